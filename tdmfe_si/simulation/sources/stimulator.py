"""A current stimulator, its electrode, and what the recording electrodes see of them."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from . import stimulator_circuit as circuit
from .base import PLANE_AXES, SPACE_AXES, Field, Grid, Scene
from .pulse_train import PulseTrain

# A point source's voltage has no bound, so no electrode counts as nearer than a contact's radius.
_CONTACT_RADIUS_UM = 15.0
# Assumed: `amplitude_drift` is a sine of this period.
_DRIFT_PERIOD_S = 20


@dataclass(frozen=True, kw_only=True)
class Stimulator(PulseTrain):
    """A current source that drives `series_kohm`, then `double_layer_nf` in parallel with `transfer_kohm`.

    An electrode at distance r sees resistivity / (4 pi r) times the current, plus `polarisation` times
    the current that the double layer's voltage would drive through the series resistance. That second
    term is the tail. docs/simulating.md lists every setting.
    """

    current_ua: float = ranged(-100.0, -1e5, 1e5)
    shape: Literal["biphasic", "monophasic"] = "biphasic"
    phase_us: float = ranged(200.0, 1, 1e6)
    gap_us: float = ranged(0.0, 0, 1e6)
    recharge_ratio: float = ranged(1.0, 0.1, 100)
    charge_mismatch: float = ranged(0.0, -1, 1)
    discharge_ms: float = ranged(0.0, 0, 1e4)
    compliance_v: float = ranged(10.0, 0.01, 1000)
    series_kohm: float = ranged(5.0, 0.01, 1e4)
    double_layer_nf: float = ranged(100.0, 0.01, 1e6)
    transfer_kohm: float = ranged(10.0, 0.01, 1e9)
    polarisation: float = ranged(0.5, 0, 10)
    position_um: tuple[float, ...] = (-700.0, -700.0)
    resistivity_ohm_m: float = ranged(3.0, 0.01, 100)
    amplitude_mv: float | None = ranged(None, 0, 1e4)
    common_mode_mv: float = ranged(0.0, 0, 1e4)
    amplitude_noise: float = ranged(0.0, 0, 1)
    amplitude_drift: float = ranged(0.0, 0, 1)
    amplitude_steps: tuple[tuple[float, float], ...] = ranged((), 0, 1e7)

    def _check(self) -> None:
        if len(self.position_um) not in (PLANE_AXES, SPACE_AXES):
            raise InputError(f"position_um has {len(self.position_um)} values. Give x, y or x, y, z.")
        if self.current_ua == 0:
            raise InputError("current_ua is 0, so there are no pulses. Set it, or leave the stimulator out.")

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        return StimulatorField(self, scene, rng)


class StimulatorField(Field):
    """One stimulator's pulses. Making it adds their times to the scene."""

    def __init__(self, model: Stimulator, scene: Scene, rng: np.random.Generator) -> None:
        timing_rng, amplitude_rng = rng.spawn(2)
        self._load = _load_of(model)
        length_s = self._load.phase_s + self._load.gap_s + self._load.recharge_s
        # The method is private only to keep it out of the public interface.
        self._times_s = model._pulse_times_s(scene, length_s, timing_rng)  # noqa: SLF001
        scene.pulse_times_s.append(self._times_s)
        self._currents_a = model.current_ua * 1e-6 * _relative_amplitudes(model, self._times_s, amplitude_rng)
        self._residuals_v = circuit.solve_residuals_v(self._times_s, self._currents_a, self._load)

        distances_m = 1e-6 * np.maximum(scene.distances_um(model.position_um), _CONTACT_RADIUS_UM)
        self._uv_per_a = 1e6 * model.resistivity_ohm_m / (4 * np.pi * distances_m)
        nominal_a = abs(model.current_ua) * 1e-6
        if model.amplitude_mv is not None:
            nearest_uv_per_a = 1e3 * model.amplitude_mv / nominal_a
            self._uv_per_a *= nearest_uv_per_a / self._uv_per_a.max()
        self._common_uv_per_a = 1e3 * model.common_mode_mv / nominal_a
        self.has_common_mode = model.common_mode_mv > 0

    def _add(self, grid: Grid, uv_per_a: np.ndarray, out: np.ndarray) -> None:
        """Add the waveform, with a gain for each column."""
        # Shifts and apertures reach beyond the grid's own frames.
        span_s = np.array([grid.start - 1, grid.stop + 2]) / grid.rate_hz
        first, end = np.searchsorted(self._times_s, span_s)
        if end == 0:
            return
        # The last pulse before the span still has its tail in it.
        pulses = slice(max(first - 1, 0), end)
        pieces = circuit.solve_pieces(
            self._times_s[pulses], self._currents_a[pulses], self._residuals_v[pulses], self._load
        )
        circuit.add_pieces(pieces, grid.rate_hz, grid.start, grid.shifts, grid.aperture, uv_per_a, out)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        self._add(grid, self._uv_per_a[grid.electrodes], out)

    def add_common_mode(self, grid: Grid, out: np.ndarray) -> None:
        self._add(grid, np.full(len(grid.electrodes), self._common_uv_per_a), out)


def _load_of(model: Stimulator) -> circuit.Load:
    """The circuit's settings in SI units."""
    phase_s = model.phase_us * 1e-6
    recharge_s = 0.0
    if model.shape == "biphasic":
        recharge_s = phase_s * model.recharge_ratio
    return circuit.Load(
        phase_s=phase_s,
        gap_s=model.gap_us * 1e-6,
        recharge_s=recharge_s,
        recharge_current_ratio=-(1 - model.charge_mismatch) / model.recharge_ratio,
        discharge_s=model.discharge_ms * 1e-3,
        compliance_v=model.compliance_v,
        series_ohm=model.series_kohm * 1e3,
        transfer_ohm=model.transfer_kohm * 1e3,
        capacitance_f=model.double_layer_nf * 1e-9,
        polarisation=model.polarisation,
    )


def _relative_amplitudes(model: Stimulator, times_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each pulse's current over the nominal one, after drift, noise and steps."""
    drift_cycles = times_s / _DRIFT_PERIOD_S + rng.random()
    drift = 1 + model.amplitude_drift * np.sin(2 * np.pi * drift_cycles)
    noise = 1 + model.amplitude_noise * rng.standard_normal(len(times_s))
    # The factor is 1 until the first step.
    step_times_s, step_factors = np.array([(-math.inf, 1), *sorted(model.amplitude_steps)]).T
    latest_steps = np.searchsorted(step_times_s, times_s, side="right") - 1
    return drift * noise * step_factors[latest_steps]
