"""Responses locked to the stimulus."""

from dataclasses import dataclass

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from .base import Field, Grid, Scene, Source


@dataclass(frozen=True, kw_only=True)
class Evoked(Source):
    """A trough, then a smaller peak, from `latency_ms` after each pulse of every stimulator.

    `amplitude_uv` is the trough's depth on the first electrode; it falls to half on the last. Trials vary
    by the relative deviation `variability`.
    """

    amplitude_uv: float = ranged(200.0, -1e5, 1e5)
    latency_ms: float = ranged(3.0, 0, 1e4)
    duration_ms: float = ranged(20.0, 0.1, 1e4)
    variability: float = ranged(0.1, 0, 1)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        if not scene.pulse_times_s:
            raise InputError("an evoked response needs pulses to follow. Add a Stimulator to the artifacts.")
        return EvokedField(self, scene, rng)


def _shape(progress: np.ndarray) -> np.ndarray:
    inside = np.clip(progress, 0, 1)
    return -np.sin(2 * np.pi * inside) * np.sin(np.pi * inside) * np.exp(-2 * inside) * (progress < 1)


class EvokedField(Field):
    def __init__(self, model: Evoked, scene: Scene, rng: np.random.Generator) -> None:
        self._onsets_s = np.sort(np.concatenate(scene.pulse_times_s)) + model.latency_ms / 1e3
        self._duration_s = model.duration_ms / 1e3
        self._trials = 1 + model.variability * rng.standard_normal(len(self._onsets_s))
        depth = -_shape(np.linspace(0, 1, 1001)).min()
        self._gains_uv = model.amplitude_uv / depth * np.linspace(1, 0.5, scene.num_electrodes)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        span_s = ((grid.start - 1) / grid.rate_hz - self._duration_s, (grid.stop + 1) / grid.rate_hz)
        for trial in range(*np.searchsorted(self._onsets_s, span_s)):
            onset_s = self._onsets_s[trial]
            first = max(int(onset_s * grid.rate_hz) - 1, grid.start)
            end = min(int((onset_s + self._duration_s) * grid.rate_hz) + 2, grid.stop)
            if first < end:
                times_s = np.add.outer(np.arange(first, end), grid.shifts) / grid.rate_hz
                gains_uv = self._trials[trial] * self._gains_uv[grid.electrodes]
                out[first - grid.start : end - grid.start] += gains_uv * _shape((times_s - onset_s) / self._duration_s)
