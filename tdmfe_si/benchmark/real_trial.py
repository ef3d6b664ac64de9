"""Score a method on a real recording: by the judge, and by how it returns a known signal that was added."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage
from spikeinterface.core import BaseRecording

from ..core.spectra import spectrum
from ..preprocessing.assess_cleaning import assess_cleaning
from ..simulation.sources.base import Grid, replay
from ..simulation.sources.lfp import generate_lfp
from ..simulation.world import sample
from . import scores
from .experiment import Experiment, bare_recording
from .trial import checked_output_uv

# A median over this many bins of 1 Hz steps over a spectral line, whose main lobe covers eight.
_BACKGROUND_BINS = 21
# A flat channel gets a signal of this size, so that its share kept is defined.
_SMALLEST_ADDED_UV = 1e-3
# Rankings follow this order. The judge says "no stimulation" where nothing showed and nothing was changed.
_VERDICT_PLACES = {"clean": 0, "no stimulation": 0, "partial": 1, "failed": 2}


class RealScores(scores.Scores, total=False):
    """`error_uv` is here the root of the summed squares of the two figures below."""

    verdict: str
    locked_residue_uv: float
    added_signal_error_uv: float


def verdict_place(verdict: str | None) -> int:
    """A simulated trial has no verdict, and its methods all stand level."""
    return 0 if verdict is None else _VERDICT_PLACES[verdict]


def _background_uv(traces_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    """Each channel's rms in band, without its spectral lines."""
    frequencies_hz, density = spectrum(traces_uv, rate_hz, scores.SPECTRUM_WINDOW_S)
    smooth = ndimage.median_filter(density, (_BACKGROUND_BINS, 1), mode="nearest")
    low_hz, high_hz = scores.BAND_HZ
    inside = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
    return np.sqrt(smooth[inside].sum(axis=0) * frequencies_hz[1])


class RealTrial:
    """An experiment, and a synthetic LFP of the size of its background to add to it."""

    def __init__(self, experiment: Experiment, seed: int, num_channels: int) -> None:
        self.clues = experiment.clues
        self.rate_hz = experiment.rate_hz
        self._raw_uv = experiment.traces_uv[:, :num_channels]
        self._shifts = experiment.shifts[:num_channels]
        num_frames, num_channels = self._raw_uv.shape
        # This refuses a stretch that is too short to score.
        scores.without_edges(self._raw_uv, self.rate_hz)
        lfp = generate_lfp(num_frames / self.rate_hz, num_channels, rms_uv=1, seed=seed)
        grid = Grid(self.rate_hz, 0, num_frames, np.arange(num_channels), self._shifts)
        sizes_uv = np.maximum(_background_uv(self._raw_uv, self.rate_hz), _SMALLEST_ADDED_UV)
        self.added_uv = sample([replay("the added signal", lfp, num_channels)], grid) * sizes_uv

    def _recording(self, traces_uv: np.ndarray) -> BaseRecording:
        return bare_recording(traces_uv, self.rate_hz, self._shifts)

    def _cleaned_uv(self, clean: Callable[[BaseRecording], object], traces_uv: np.ndarray) -> np.ndarray:
        return checked_output_uv(clean(self._recording(traces_uv)), self._recording(traces_uv))

    def run(self, clean: Callable[[BaseRecording], object]) -> tuple[np.ndarray, np.ndarray]:
        """Return the cleaned recording, and how it changes when the signal is added."""
        cleaned_uv = self._cleaned_uv(clean, self._raw_uv)
        return cleaned_uv, self._cleaned_uv(clean, self._raw_uv + self.added_uv) - cleaned_uv

    def score(self, cleaned_uv: np.ndarray, returned_uv: np.ndarray) -> RealScores:
        # The judge gets a bare array, so that it cannot tell our method from the others.
        report = assess_cleaning(self._recording(self._raw_uv), cleaned_uv, self.clues.pulse_trains_s)
        residue_uv = math.sqrt((report.channels["locked_residue_uv"] ** 2).mean())
        fidelity = scores.fidelity(returned_uv, self.added_uv, self.rate_hz)
        return {
            "verdict": report.verdict,
            "locked_residue_uv": residue_uv,
            "added_signal_error_uv": fidelity.error_uv,
            "error_uv": math.hypot(residue_uv, fidelity.error_uv),
            "signal_kept": fidelity.signal_kept,
            "destroys_signal": fidelity.destroys_signal,
        }
