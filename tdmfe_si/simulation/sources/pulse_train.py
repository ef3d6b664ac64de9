"""When a stimulator fires."""

import math
from dataclasses import dataclass

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from .base import Source


@dataclass(frozen=True, kw_only=True)
class PulseTrain(Source):
    rate_hz: float = ranged(130.0, 1e-3, 20_000)
    times_s: tuple[float, ...] | None = ranged(None, 0, 1e7)
    start_s: float = ranged(0.05, 0, 1e7)
    stop_s: float | None = ranged(None, 0, 1e7)
    irregular: bool = False
    jitter_us: float = ranged(0.0, 0, 1e6)
    clock_wander_ppm: float = ranged(0.0, 0, 1e4)
    missed_fraction: float = ranged(0.0, 0, 1)
    on_s: float | None = ranged(None, 1e-4, 1e7)
    off_s: float = ranged(0.0, 0, 1e7)

    def _pulse_times_s(self, duration_s: float, length_s: float, rng: np.random.Generator) -> np.ndarray:
        """Onsets at least `length_s` apart. Each use of chance has its own stream, so a longer run extends it."""
        spacing_rng, jitter_rng, missed_rng = rng.spawn(3)
        stop_s = duration_s if self.stop_s is None else min(self.stop_s, duration_s)
        if self.times_s is not None:
            times_s = np.sort(self.times_s)
            if len(times_s) and times_s[0] >= duration_s:
                raise InputError(
                    f"times_s starts at {times_s[0]:g}, after the recording's {duration_s:g} s. "
                    "Use seconds from the ground truth's first sample."
                )
        else:
            times_s = self.start_s + self._elapsed_s(max(stop_s - self.start_s, 0), length_s, spacing_rng)
        # The stimulator's clock runs fast and slow by turns, once a minute.
        wander_s = self.clock_wander_ppm * 1e-6 * 60 / (2 * np.pi) * (1 - np.cos(2 * np.pi * times_s / 60))
        times_s = times_s + wander_s + self.jitter_us * 1e-6 * jitter_rng.standard_normal(len(times_s))
        times_s = np.sort(times_s[missed_rng.random(len(times_s)) >= self.missed_fraction])
        times_s = times_s[(times_s >= 0) & (times_s < stop_s)]
        if len(times_s) > 1 and np.diff(times_s).min() < length_s * (1 - 1e-9):
            raise InputError(
                f"two pulses start {np.diff(times_s).min() * 1e6:.0f} µs apart, but each lasts "
                f"{length_s * 1e6:.0f} µs. Lower rate_hz or jitter_us, or shorten phase_us."
            )
        return times_s

    def _elapsed_s(self, span_s: float, length_s: float, rng: np.random.Generator) -> np.ndarray:
        period_s, expected = 1 / self.rate_hz, span_s * self.rate_hz
        if self.irregular:
            dead_s = min(max(2 * length_s, 0.2 * period_s), period_s)
            intervals_s = dead_s + rng.exponential(period_s - dead_s, math.ceil(expected + 8 * expected**0.5 + 8))
            elapsed_s = np.cumsum(intervals_s) - intervals_s[0]
            return elapsed_s if self.on_s is None else elapsed_s[elapsed_s % (self.on_s + self.off_s) < self.on_s]
        if self.on_s is None:
            return np.arange(math.ceil(expected)) * period_s
        burst_s = np.arange(math.ceil(min(self.on_s, span_s) * self.rate_hz - 1e-9)) * period_s
        return np.add.outer(np.arange(0, span_s, self.on_s + self.off_s), burst_s).ravel()
