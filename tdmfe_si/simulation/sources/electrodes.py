"""The recording electrodes: their offset, drift and noise, and how the amplifier loads them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import constants

from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Field, Grid, SampledField, Scene, Source
from .noise import ShapedNoise

_BODY_KELVIN = 310.0
# The noise ends at 0.4 of the rate at which it is made, up to which the interpolation is flat.
_NOISE_RATE_HZ = 25_000.0
_NOISE_BANDWIDTH_HZ = 10_000
# Blocks of twice this length resolve the noise's spectrum to 0.4 Hz.
_NOISE_HOP_SAMPLES = 1 << 15


@dataclass(frozen=True, kw_only=True)
class Electrodes(Source):
    """The impedance, offset, drift and noise of simulated recording electrodes.

    Each electrode is a resistor in series with the double layer at its surface, which is a leaky capacitor. Pass it to
    `simulate` among the `artifacts`.

    Parameters
    ----------
    series_kohm : float, default 10.0
        The series resistance in kilohms.
    double_layer_nf : float, default 10.0
        The double layer's capacitance in nF.
    transfer_mohm : float, default 2.0
        The resistance in megohms through which the double layer leaks.
    mismatch : float, default 0.1
        The relative deviation of the impedance between electrodes.
    reference_ratio : float, default 0.03
        The reference electrode's impedance, as a multiple of the nominal one.
    offset_mv : float, default 20.0
        Each electrode's offset is drawn uniformly within plus and minus this many mV.
    drift_uv_per_s : float, default 20.0
        Each electrode's rate of drift is drawn uniformly within plus and minus this many µV a second.
    drift_turn_s : float, default 300.0
        The number of seconds after which a drift turns back.
    noise : bool, default True
        Whether to add the thermal noise of the impedance.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", artifacts=[ts.Electrodes(offset_mv=5)])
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
    """One draw of the electrodes. `scales` is each one's impedance over the nominal one."""

    def __init__(self, model: Electrodes, count: int, rng: np.random.Generator) -> None:
        self.model = model
        self.scales = np.exp(model.mismatch * rng.standard_normal(count))
        self._offsets_uv = 1e3 * model.offset_mv * rng.uniform(-1, 1, count)
        self.resting_uv = self._offsets_uv
        self._drifts_uv_per_s = model.drift_uv_per_s * rng.uniform(-1, 1, count)
        self._time_constant_s = model.transfer_mohm * model.double_layer_nf * 1e-3
        self._noise = None
        if model.noise:
            # Each electrode's noise is its own, and grows with the root of its impedance.
            mixing = np.diag(self.scales**0.5)
            noise = ShapedNoise(self._thermal_density_uv, _NOISE_RATE_HZ, _NOISE_HOP_SAMPLES, mixing, rng)
            self._noise = SampledField(noise.read, _NOISE_RATE_HZ)

    def _thermal_density_uv(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """The noise of the nominal impedance's real part, √(4kTR), in µV/√Hz."""
        roll_off = 1 + (2 * np.pi * frequencies_hz * self._time_constant_s) ** 2
        resistance_ohm = 1e3 * self.model.series_kohm + 1e6 * self.model.transfer_mohm / roll_off
        density_uv = 1e6 * np.sqrt(4 * constants.k * _BODY_KELVIN * resistance_ohm)
        return np.where(frequencies_hz < _NOISE_BANDWIDTH_HZ, density_uv, 0.0)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        # The drift is a sine that starts with the drawn slope, and peaks at `drift_turn_s`.
        radians_per_s = np.pi / 2 / self.model.drift_turn_s
        times_s = np.arange(grid.start, grid.stop) / grid.rate_hz
        drifted_s = np.sin(times_s * radians_per_s) / radians_per_s
        out += self._offsets_uv[grid.electrodes] + np.outer(drifted_s, self._drifts_uv_per_s[grid.electrodes])
        if self._noise:
            self._noise.add(grid, out)


class Divider:
    """Electrodes of `scales` times the model's impedance, each into a resistive input.

    The gain is (1 + sT) / ((1 + series)(1 + sT) + transfer), where T is the double layer's time constant and both
    resistances are relative to the input's. Call it with consecutive chunks: it starts settled on the first frame.
    """

    def __init__(self, model: Electrodes, scales: np.ndarray, input_mohm: np.ndarray, rate_hz: float) -> None:
        series = scales * model.series_kohm / 1e3 / input_mohm
        transfer = scales * model.transfer_mohm / input_mohm
        self.dc_gains = 1 / (1 + series + transfer)
        # The bilinear transform puts span * (z - 1) / (z + 1) for sT.
        span = 2 * rate_hz * model.transfer_mohm * model.double_layer_nf * 1e-3
        norm = (1 + series) * (1 + span) + transfer
        self._taps = _Taps(
            input=(1 + span) / norm,
            last_input=(1 - span) / norm,
            last_output=((1 + series) * (1 - span) + transfer) / norm,
        )
        self._state: np.ndarray | None = None

    def __call__(self, voltages_uv: np.ndarray) -> np.ndarray:
        if self._state is None:
            self._state = voltages_uv[0] * (self.dc_gains - self._taps.input)
        return _filter_columns(voltages_uv, self._taps, self._state)


class _Taps(NamedTuple):
    """The coefficients b0, b1 and a1 of a first-order filter for each column."""

    input: np.ndarray
    last_input: np.ndarray
    last_output: np.ndarray


@kernel
def _filter_columns(samples: np.ndarray, taps: _Taps, state: np.ndarray) -> np.ndarray:
    """Filter each column with taps of its own, which scipy cannot do in one call."""
    out = np.empty_like(samples)
    for frame in range(samples.shape[0]):
        for column in range(samples.shape[1]):
            value = taps.input[column] * samples[frame, column] + state[column]
            state[column] = taps.last_input[column] * samples[frame, column] - taps.last_output[column] * value
            out[frame, column] = value
    return out
