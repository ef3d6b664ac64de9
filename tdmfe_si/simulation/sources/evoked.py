"""Responses locked to the stimulus."""

from dataclasses import dataclass

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from .base import Field, Grid, Scene, Source

# The response fades by this many time constants over its duration, which makes its peak smaller than its trough.
_DECAY_TIME_CONSTANTS = 2
# The response falls evenly from the first electrode to the last, which sees this share of it.
_LAST_ELECTRODE_GAIN = 0.5
# The trough is found to a thousandth of the response's duration.
_SHAPE_POINTS = 1001


@dataclass(frozen=True, kw_only=True)
class Evoked(Source):
    """A simulated neural response that follows each pulse of every stimulator.

    The response is a trough and then a smaller peak. Pass it to `simulate` as `neural`, with a `Stimulator` among the
    `artifacts`.

    Parameters
    ----------
    amplitude_uv : float, default 200.0
        The trough's depth in µV on the first electrode. It falls to half of that on the last.
    latency_ms : float, default 3.0
        The time in ms from a pulse's onset to the start of its response.
    duration_ms : float, default 20.0
        The response's length in ms.
    variability : float, default 0.1
        The relative deviation of the response from one pulse to the next.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", artifacts=[ts.Stimulator(rate_hz=4)], neural=[ts.Evoked(latency_ms=5)])
    """

    amplitude_uv: float = ranged(200.0, -1e5, 1e5)
    latency_ms: float = ranged(3.0, 0, 1e4)
    duration_ms: float = ranged(20.0, 0.1, 1e4)
    variability: float = ranged(0.1, 0, 1)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        if not scene.pulse_times_s:
            raise InputError("an evoked response needs pulses to follow. Add a Stimulator to the artifacts.")
        scene.reserve_events(sum(len(times_s) for times_s in scene.pulse_times_s), "responses")
        return EvokedField(self, scene, rng)


def _shape(progress: np.ndarray) -> np.ndarray:
    """The response while `progress` goes from 0 to 1: one tapered, fading cycle of a sine. Outside, it is 0."""
    inside = np.clip(progress, 0, 1)
    cycle = -np.sin(2 * np.pi * inside)
    taper = np.sin(np.pi * inside)
    decay = np.exp(-_DECAY_TIME_CONSTANTS * inside)
    return np.where(progress < 1, cycle * taper * decay, 0.0)


class EvokedField(Field):
    """A response to each pulse of the scene, each with a size of its own."""

    def __init__(self, model: Evoked, scene: Scene, rng: np.random.Generator) -> None:
        self._onsets_s = np.sort(np.concatenate(scene.pulse_times_s)) + model.latency_ms / 1e3
        self._duration_s = model.duration_ms / 1e3
        self._trial_gains = 1 + model.variability * rng.standard_normal(len(self._onsets_s))
        depth = -_shape(np.linspace(0, 1, _SHAPE_POINTS)).min()
        electrode_gains = np.linspace(1, _LAST_ELECTRODE_GAIN, scene.num_electrodes)
        self._gains_uv = model.amplitude_uv / depth * electrode_gains

    def add(self, grid: Grid, out: np.ndarray) -> None:
        # Each range has a frame to spare on both sides, since a column may be shifted by up to one.
        earliest_onset_s = (grid.start - 1) / grid.rate_hz - self._duration_s
        latest_onset_s = (grid.stop + 1) / grid.rate_hz
        first_trial, end_trial = np.searchsorted(self._onsets_s, (earliest_onset_s, latest_onset_s))
        for trial in range(first_trial, end_trial):
            onset_s = self._onsets_s[trial]
            onset_frame = int(onset_s * grid.rate_hz)
            end_frame = int((onset_s + self._duration_s) * grid.rate_hz) + 1
            first = max(onset_frame - 1, grid.start)
            end = min(end_frame + 1, grid.stop)
            if first < end:
                times_s = np.add.outer(np.arange(first, end), grid.shifts) / grid.rate_hz
                progress = (times_s - onset_s) / self._duration_s
                gains_uv = self._trial_gains[trial] * self._gains_uv[grid.electrodes]
                out[first - grid.start : end - grid.start] += gains_uv * _shape(progress)
