"""The recording electrodes: their offset, drift and noise, and how the amplifier loads them."""

from dataclasses import dataclass

import numpy as np
from scipy import constants

from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Field, Grid, SampledField, Scene, Source
from .noise import ShapedNoise

_BODY_KELVIN = 310.0
_NOISE_RATE_HZ = 25_000.0


@dataclass(frozen=True, kw_only=True)
class Electrodes(Source):
    """Each electrode is `series_kohm`, then `double_layer_nf` in parallel with `transfer_mohm`.

    Impedances differ between electrodes by the relative deviation `mismatch`, and the reference's is
    `reference_ratio` times the nominal one. Offsets and drift rates are uniform within plus and minus
    their setting; a drift turns back after `drift_turn_s`. The noise is the impedance's thermal noise.
    """

    series_kohm: float = ranged(10.0, 0, 1e5)
    double_layer_nf: float = ranged(10.0, 1e-3, 1e6)
    transfer_mohm: float = ranged(2.0, 0, 1e5)
    mismatch: float = ranged(0.1, 0, 1)
    reference_ratio: float = ranged(0.03, 0, 100)
    offset_mv: float = ranged(20.0, 0, 1000)
    drift_uv_per_s: float = ranged(20.0, 0, 1e5)
    drift_turn_s: float = ranged(300.0, 0.1, 1e6)
    noise: bool = True

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        return ElectrodeField(self, scene.num_electrodes, rng)


class ElectrodeField(Field):
    def __init__(self, model: Electrodes, count: int, rng: np.random.Generator) -> None:
        self.model = model
        self.scales = np.exp(model.mismatch * rng.standard_normal(count))
        self._offsets_uv = self.resting_uv = 1e3 * model.offset_mv * rng.uniform(-1, 1, count)
        self._drifts_uv_per_s = model.drift_uv_per_s * rng.uniform(-1, 1, count)
        self._time_constant_s = model.transfer_mohm * model.double_layer_nf * 1e-3
        noise = ShapedNoise(self._thermal_density, _NOISE_RATE_HZ, 1 << 15, np.diag(self.scales**0.5), rng)
        self._noise = SampledField(noise.read, _NOISE_RATE_HZ) if model.noise else None

    def _thermal_density(self, frequencies_hz: np.ndarray) -> np.ndarray:
        rolled_off = 1 + (2 * np.pi * frequencies_hz * self._time_constant_s) ** 2
        resistance_ohm = 1e3 * self.model.series_kohm + 1e6 * self.model.transfer_mohm / rolled_off
        return 1e6 * np.sqrt(4 * constants.k * _BODY_KELVIN * resistance_ohm) * (frequencies_hz < 10_000)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        radians_per_s = np.pi / 2 / self.model.drift_turn_s
        drifted_s = np.sin(np.arange(grid.start, grid.stop) / grid.rate_hz * radians_per_s) / radians_per_s
        out += self._offsets_uv[grid.electrodes] + np.outer(drifted_s, self._drifts_uv_per_s[grid.electrodes])
        if self._noise:
            self._noise.add(grid, out)


class Divider:
    """Electrodes of `scales` times the model's impedance, each into a resistive input."""

    def __init__(self, model: Electrodes, scales: np.ndarray, input_mohm: np.ndarray, rate_hz: float) -> None:
        series, transfer = scales * model.series_kohm / 1e3 / input_mohm, scales * model.transfer_mohm / input_mohm
        # Bilinear transform of (1 + sT) / ((1 + series)(1 + sT) + transfer).
        span = 2 * rate_hz * model.transfer_mohm * model.double_layer_nf * 1e-3
        norm = (1 + series) * (1 + span) + transfer
        self._taps = np.array([1 + span + 0 * norm, 1 - span + 0 * norm, (1 + series) * (1 - span) + transfer]) / norm
        self.dc_gains = 1 / (1 + series + transfer)
        self._state: np.ndarray | None = None

    def __call__(self, voltages_uv: np.ndarray) -> np.ndarray:
        if self._state is None:
            self._state = voltages_uv[0] * (self.dc_gains - self._taps[0])
        return _first_order(voltages_uv, self._taps, self._state)


@kernel
def _first_order(samples: np.ndarray, taps: np.ndarray, state: np.ndarray) -> np.ndarray:
    out = np.empty_like(samples)
    for frame in range(samples.shape[0]):
        for column in range(samples.shape[1]):
            value = taps[0, column] * samples[frame, column] + state[column]
            state[column] = taps[1, column] * samples[frame, column] - taps[2, column] * value
            out[frame, column] = value
    return out
