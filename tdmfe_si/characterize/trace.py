"""The output of one run on the rig, and what an analyser would read from it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording

from ..core.recordings import sample_shifts
from ..preprocessing.flags import get_saturation_mask
from ..simulation.simulate import Simulation
from .levels import decibels

# Distortion counts the second to the sixth harmonic.
_HIGHEST_HARMONIC = 6
# The bins of a spectrum are 0.5 Hz apart.
_SPECTRUM_WINDOW_S = 2.0


class ToneFit(NamedTuple):
    """One channel, split into a tone and the rest."""

    # Each harmonic has a complex peak amplitude. The fundamental comes first.
    harmonics_uv: np.ndarray
    residual_uv: np.ndarray


class Trace:
    """What a run recorded on its live channels, once it had settled."""

    def __init__(self, simulation: Simulation, recording: BaseRecording, num_live: int, settle_s: float) -> None:
        self.simulation = simulation
        self.rate_hz = recording.sampling_frequency
        settled = slice(round(settle_s * self.rate_hz), None)
        self._kept = (settled, slice(num_live))
        self.uv = recording.get_traces(return_in_uV=True)[self._kept].astype(np.float64)
        self.times_s = recording.get_times()[settled]
        self._delays_s = sample_shifts(recording) / self.rate_hz

    @property
    def input_uv(self) -> np.ndarray:
        return (self.simulation.truth.get_traces() + self.simulation.artifact.get_traces())[self._kept]

    @property
    def saturated(self) -> np.ndarray:
        return get_saturation_mask(self.simulation.recording).get_traces()[self._kept] != 0

    def fit_tone(self, *, channel: int, frequency_hz: float, num_harmonics: int = 1) -> ToneFit:
        """Fit a tone's harmonics and an offset by least squares, at the channel's own sampling instants."""
        times_s = self.times_s + self._delays_s[channel]
        angles = 2 * np.pi * frequency_hz * np.outer(times_s, np.arange(1, num_harmonics + 1))
        design = np.column_stack([np.sin(angles), np.cos(angles), np.ones(len(angles))])
        weights = np.linalg.lstsq(design, self.uv[:, channel])[0]
        sines_uv = weights[:num_harmonics]
        cosines_uv = weights[num_harmonics:-1]
        return ToneFit(sines_uv + 1j * cosines_uv, self.uv[:, channel] - design @ weights)

    def peak_uv(self, *, channel: int, frequency_hz: float) -> float:
        """Measure a tone's peak amplitude."""
        return float(abs(self.fit_tone(channel=channel, frequency_hz=frequency_hz).harmonics_uv[0]))

    def sndr_db(self, *, channel: int, frequency_hz: float) -> float:
        """Measure a tone's rms over that of the noise and the distortion."""
        fit = self.fit_tone(channel=channel, frequency_hz=frequency_hz)
        return float(decibels(fit.harmonics_uv[0] / math.sqrt(2) / fit.residual_uv.std()))

    def distortion(self, *, channel: int, frequency_hz: float) -> float:
        """Measure the total harmonic distortion, as a ratio of amplitudes."""
        fit = self.fit_tone(channel=channel, frequency_hz=frequency_hz, num_harmonics=_HIGHEST_HARMONIC)
        peaks_uv = np.abs(fit.harmonics_uv)
        return float(np.linalg.norm(peaks_uv[1:]) / peaks_uv[0])

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies, and each channel's µV²/Hz."""
        size = min(round(_SPECTRUM_WINDOW_S * self.rate_hz), len(self.uv))
        return signal.welch(self.uv, self.rate_hz, "blackmanharris", size, axis=0)

    def band_uv(self, *, low_hz: float, high_hz: float = math.inf, channels: slice = slice(None)) -> float:
        """Measure the rms over channels, within a band."""
        frequencies_hz, density = signal.periodogram(self.uv[:, channels], self.rate_hz, "hann", axis=0)
        inside = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
        bin_width_hz = frequencies_hz[1]
        return float(np.sqrt(density[inside].mean(axis=1).sum() * bin_width_hz))

    def density_nv_per_root_hz(self, *, low_hz: float, high_hz: float) -> float:
        """Measure the mean noise density within a band."""
        return 1e3 * self.band_uv(low_hz=low_hz, high_hz=high_hz) / math.sqrt(high_hz - low_hz)
