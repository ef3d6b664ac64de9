"""The charge that each pulse leaves on the recording electrodes themselves."""

from typing import NamedTuple

import numpy as np

from .base import MAX_SEED, Field, Grid

# By then a tail has fallen to a 160,000th, which is under any converter's step.
_TIME_CONSTANTS_KEPT = 12
# Draws are limited to this many deviations, so that a tail's length has a bound.
_LARGEST_DEVIATIONS = 3


class TailShape(NamedTuple):
    """The nominal tail, and its relative deviations between electrodes and between pulses."""

    time_constant_s: float
    spread: float
    variability: float


class Pulses(NamedTuple):
    """An entry for each pulse of a stimulator."""

    times_s: np.ndarray
    lengths_s: np.ndarray
    currents_a: np.ndarray
    sites: np.ndarray


def _deviations(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return np.clip(rng.standard_normal(shape), -_LARGEST_DEVIATIONS, _LARGEST_DEVIATIONS)


class ElectrodeTails(Field):
    """A ramp during each pulse and a decay after it. `uv_per_a` is the nominal size, by site and electrode."""

    def __init__(self, shape: TailShape, pulses: Pulses, uv_per_a: np.ndarray, rng: np.random.Generator) -> None:
        self._pulses = pulses
        self._variability = shape.variability
        self._uv_per_a = uv_per_a * (1 + shape.spread * _deviations(rng, uv_per_a.shape))
        self._time_constants_s = shape.time_constant_s * np.exp(shape.spread * _deviations(rng, uv_per_a.shape[1:]))
        self._seed = int(rng.integers(MAX_SEED))
        slowest_s = self._time_constants_s.max() * np.exp(_LARGEST_DEVIATIONS * shape.variability)
        self._reach_s = pulses.lengths_s.max(initial=0) + _TIME_CONSTANTS_KEPT * slowest_s

    def _tail_uv(self, pulse: int, electrodes: np.ndarray, ages_s: np.ndarray) -> np.ndarray:
        # Each pulse has a random stream of its own, so nothing is kept for every pulse and electrode.
        rng = np.random.default_rng([self._seed, pulse])
        size_factors, time_factors = np.exp(self._variability * _deviations(rng, (2, len(self._time_constants_s))))
        sizes_uv = self._pulses.currents_a[pulse] * self._uv_per_a[self._pulses.sites[pulse]] * size_factors
        time_constants_s = self._time_constants_s * time_factors
        length_s = self._pulses.lengths_s[pulse]
        ramp = np.clip(ages_s / length_s, 0, 1)
        decay = np.exp(-np.maximum(ages_s - length_s, 0) / time_constants_s[electrodes])
        return sizes_uv[electrodes] * ramp * decay

    def add(self, grid: Grid, out: np.ndarray) -> None:
        # Each range has frames to spare, since a column may be shifted by up to one.
        span_s = ((grid.start - 1) / grid.rate_hz - self._reach_s, (grid.stop + 2) / grid.rate_hz)
        for pulse in range(*np.searchsorted(self._pulses.times_s, span_s)):
            onset_s = self._pulses.times_s[pulse]
            first = max(int(onset_s * grid.rate_hz) - 1, grid.start)
            end = min(int((onset_s + self._reach_s) * grid.rate_hz), grid.stop)
            if first < end:
                ages_s = np.add.outer(np.arange(first, end), grid.shifts) / grid.rate_hz - onset_s
                out[first - grid.start : end - grid.start] += self._tail_uv(pulse, grid.electrodes, ages_s)
