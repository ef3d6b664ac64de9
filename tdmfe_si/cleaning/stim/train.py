"""One stimulator's pulses."""

from dataclasses import dataclass

import numpy as np

from ...core.timeline import Timeline
from .periodic import nearest


@dataclass
class Train:
    """One stimulator's pulses, in frames of the timeline."""

    frames: np.ndarray
    is_precise: bool
    # From the spectrum, `frames` have the right spacing but any phase, and overhang where the train stops.
    is_comb: bool = False

    def __post_init__(self) -> None:
        self.amplitudes = np.ones(len(self.frames), np.float32)

    @property
    def interval(self) -> float:
        return float(np.median(np.diff(self.frames))) if len(self.frames) > 1 else np.inf


def is_near(frames: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    if not len(others):
        return np.zeros(len(frames), bool)
    return np.abs(others[nearest(others, frames)] - frames) <= distance


def resolves_onsets(timeline: Timeline) -> bool:
    """A multiplexer's slots sample each edge at many instants, which times it within a fraction of a frame."""
    shifts = np.sort(timeline.shifts % 1)
    return bool(np.diff(shifts, append=shifts[0] + 1).max() < 0.1)
