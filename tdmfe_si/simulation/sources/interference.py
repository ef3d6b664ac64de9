"""Motion, mains and test tones."""

import math
from dataclasses import dataclass

import numpy as np

from tdmfe_neo.support.settings import ranged

from .base import Field, Grid, SampledField, Scene, Source
from .noise import ShapedNoise


class Sinusoids(Field):
    """Sines with a complex amplitude for each frequency on each electrode, and on all in common."""

    def __init__(self, frequencies_hz: np.ndarray, amplitudes_uv: np.ndarray, common_uv: np.ndarray) -> None:
        self._frequencies_hz, self._amplitudes_uv, self._common_uv = frequencies_hz, amplitudes_uv, common_uv
        self.has_common_mode = bool(common_uv.any())

    def _add(self, grid: Grid, amplitudes_uv: np.ndarray, out: np.ndarray) -> None:
        for frequency_hz, amplitudes in zip(self._frequencies_hz, amplitudes_uv, strict=True):
            cycles = frequency_hz / grid.rate_hz
            columns = amplitudes * np.exp(2j * np.pi * cycles * grid.shifts) * np.sinc(cycles * grid.aperture)
            angles = 2 * np.pi * (cycles * np.arange(grid.start, grid.stop) % 1)
            out += np.outer(np.sin(angles), columns.real) + np.outer(np.cos(angles), columns.imag)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        self._add(grid, self._amplitudes_uv[:, grid.electrodes], out)

    def add_common_mode(self, grid: Grid, out: np.ndarray) -> None:
        self._add(grid, self._common_uv[:, None], out)


@dataclass(frozen=True, kw_only=True)
class Tone(Source):
    """A sine on `channels` (all by default), and optionally on the electrodes and the reference alike."""

    frequency_hz: float = ranged(10.0, 0, 1e6)
    amplitude_mvpp: float = ranged(1.0, 0, 1e4)
    common_mode_mvpp: float = ranged(0.0, 0, 1e4)
    phase_deg: float = ranged(0.0, -360, 360)
    channels: tuple[int, ...] | None = ranged(None, 0, 1023)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        peak_uv = 500 * np.exp(1j * math.radians(self.phase_deg))
        amplitudes_uv = peak_uv * self.amplitude_mvpp * scene.selection(self.channels)
        common_uv = np.array([peak_uv * self.common_mode_mvpp])
        return Sinusoids(np.array([self.frequency_hz]), amplitudes_uv[None], common_uv)


@dataclass(frozen=True, kw_only=True)
class Mains(Source):
    """Mains pick-up that differs by ±30% between electrodes, with third and fifth harmonics."""

    frequency_hz: float = ranged(50.0, 1, 1000)
    amplitude_mvpp: float = ranged(0.2, 0, 1e4)
    common_mode_mvpp: float = ranged(0.0, 0, 1e4)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        orders = np.array([1, 3, 5])
        peaks_uv = 500 * np.array([1, 0.2, 0.08]) * np.exp(2j * np.pi * rng.random(3))
        spread = rng.uniform(0.7, 1.3, scene.num_electrodes)
        amplitudes_uv = np.outer(peaks_uv * self.amplitude_mvpp, spread)
        return Sinusoids(orders * self.frequency_hz, amplitudes_uv, peaks_uv * self.common_mode_mvpp)


@dataclass(frozen=True, kw_only=True)
class Motion(Source):
    """A slow random movement, up to about `bandwidth_hz`, that every electrode sees with its own gain.

    `amplitude_mvpp` is its range over the first minute on the electrode that moves most. The others see
    up to `spread` less.
    """

    amplitude_mvpp: float = ranged(100.0, 0, 1e4)
    bandwidth_hz: float = ranged(2.0, 0.01, 100)
    spread: float = ranged(0.5, 0, 1)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        rate_hz = 16 * self.bandwidth_hz

        def density(frequencies_hz: np.ndarray) -> np.ndarray:
            relative = frequencies_hz / self.bandwidth_hz
            return np.exp(-(relative**2)) * relative / (relative + 0.1)

        noise = ShapedNoise(density, rate_hz, 512, np.ones((1, 1)), rng)
        shown = noise.read(0, max(math.ceil(min(scene.duration_s, 60) * rate_hz), 16))
        centre, span = (shown.max() + shown.min()) / 2, np.ptp(shown)
        gains = 1 - self.spread * rng.random(scene.num_electrodes)
        gains_uv = gains / gains.max() * 1e3 * self.amplitude_mvpp / span
        return SampledField(lambda start, stop: (noise.read(start, stop) - centre) * gains_uv, rate_hz)
