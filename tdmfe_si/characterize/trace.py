"""The output of one run on the rig, and what an analyser would read from it."""

import functools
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
HIGHEST_HARMONIC = 6
# The bins of a spectrum are 0.5 Hz apart.
_SPECTRUM_WINDOW_S = 2.0


class ToneFit(NamedTuple):
    """One channel, split into a tone and the rest."""

    # Each harmonic has a complex peak amplitude. The fundamental comes first.
    harmonics_uv: np.ndarray
    residual_uv: np.ndarray


class Analyser:
    """Evenly sampled (frames, channels) voltages, and what a bench analyser would read from them."""

    def __init__(self, uv: np.ndarray, rate_hz: float, start_s: float = 0.0) -> None:
        self.uv = uv.astype(np.float64)
        self.rate_hz = rate_hz
        self.times_s = start_s + np.arange(len(uv)) / rate_hz
        self._delays_s = np.zeros(uv.shape[1])

    def fit_tone(self, *, channel: int, frequency_hz: float, num_harmonics: int = 1) -> ToneFit:
        """Fit a tone's harmonics and an offset by least squares, at the channel's own sampling instants."""
        times_s = self.times_s + self._delays_s[channel]
        angles = 2 * np.pi * frequency_hz * np.outer(times_s, np.arange(1, num_harmonics + 1))
        design = np.column_stack([np.sin(angles), np.cos(angles), np.ones(len(angles))])
        # The columns are nearly orthogonal, so the much faster normal equations lose nothing.
        weights = np.linalg.lstsq(design.T @ design, design.T @ self.uv[:, channel])[0]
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
        fit = self.fit_tone(channel=channel, frequency_hz=frequency_hz, num_harmonics=HIGHEST_HARMONIC)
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


class Trace(Analyser):
    """What a run recorded on its live channels, once it had settled."""

    def __init__(self, simulation: Simulation, recording: BaseRecording, num_live: int, settle_s: float) -> None:
        rate_hz = recording.sampling_frequency
        first_frame = round(settle_s * rate_hz)
        self.simulation = simulation
        self._kept = (slice(first_frame, None), slice(num_live))
        # Spare inputs are left out before they are scaled, which is most of the work.
        counts = recording.get_traces(start_frame=first_frame)[:, :num_live]
        uv = counts * recording.get_channel_gains()[:num_live] + recording.get_channel_offsets()[:num_live]
        super().__init__(uv, rate_hz, recording.get_start_time() + first_frame / rate_hz)
        self._delays_s = sample_shifts(recording) / rate_hz

    @functools.cached_property
    def input_uv(self) -> np.ndarray:
        return (self.simulation.truth.get_traces() + self.simulation.artifact.get_traces())[self._kept]

    @property
    def saturated(self) -> np.ndarray:
        return get_saturation_mask(self.simulation.recording).get_traces()[self._kept] != 0
