"""A current stimulator, its electrode, and what the recording electrodes see of them."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from . import stimulator_circuit as circuit
from .base import PLANE_AXES, SPACE_AXES, Field, Grid, Scene
from .electrode_tails import ElectrodeTails, Pulses, TailShape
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
    amplitude_ramp_s: float = ranged(0.0, 0, 1e4)
    sites_um: tuple[tuple[float, ...], ...] = ()
    currents_ua: tuple[float, ...] = ranged((), -1e5, 1e5)
    phases_us: tuple[float, ...] = ranged((), 1, 1e6)
    pulses_per_block: int = ranged(1, 1, 1e9)
    random_order: bool = False
    alternate_polarity: bool = False
    electrode_tail_share: float = ranged(0.0, 0, 10)
    electrode_tail_ms: float = ranged(3.0, 0.01, 1000)
    electrode_tail_spread: float = ranged(0.5, 0, 1)
    electrode_tail_variability: float = ranged(0.1, 0, 0.5)

    def _check(self) -> None:
        for site_um in self.sites_um:
            if len(site_um) not in (PLANE_AXES, SPACE_AXES):
                raise InputError(f"a site of sites_um has {len(site_um)} values. Give x, y or x, y, z for each.")
        if 0 in self.currents_ua:
            raise InputError("currents_ua holds a 0, which is no pulse. Take it out, or use missed_fraction.")
        if len(self.position_um) not in (PLANE_AXES, SPACE_AXES):
            raise InputError(f"position_um has {len(self.position_um)} values. Give x, y or x, y, z.")
        if self.current_ua == 0:
            raise InputError("current_ua is 0, so there are no pulses. Set it, or leave the stimulator out.")

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        return StimulatorField(self, scene, rng)


class _Train(NamedTuple):
    """The pulses of one width at one site, which share a circuit."""

    site: int
    load: circuit.Load
    times_s: np.ndarray
    currents_a: np.ndarray
    residuals_v: np.ndarray

    def add(self, grid: Grid, uv_per_a: np.ndarray, out: np.ndarray) -> None:
        """Add the waveform, with a gain for each column."""
        # Shifts and apertures reach beyond the grid's own frames.
        span_s = np.array([grid.start - 1, grid.stop + 2]) / grid.rate_hz
        first, end = np.searchsorted(self.times_s, span_s)
        if end == 0:
            return
        # The last pulse before the span still has its tail in it.
        pulses = slice(max(first - 1, 0), end)
        pieces = circuit.solve_pieces(
            self.times_s[pulses], self.currents_a[pulses], self.residuals_v[pulses], self.load
        )
        circuit.add_pieces(pieces, grid.rate_hz, grid.start, grid.shifts, grid.aperture, uv_per_a, out)


class StimulatorField(Field):
    """One stimulator's pulses. Making it adds their times and kinds to the scene."""

    def __init__(self, model: Stimulator, scene: Scene, rng: np.random.Generator) -> None:
        timing_rng, amplitude_rng, order_rng, tail_rng = rng.spawn(4)
        self._uv_per_a = _couplings_uv_per_a(model, scene)
        self._common_uv_per_a = 1e3 * model.common_mode_mv / (abs(model.current_ua) * 1e-6)
        self.has_common_mode = model.common_mode_mv > 0
        loads = [_load_of(dataclasses.replace(model, phase_us=each)) for each in model.phases_us or [model.phase_us]]
        lengths_s = np.array([load.phase_s + load.gap_s + load.recharge_s for load in loads])
        listed_a = np.array(model.currents_ua or [model.current_ua]) * 1e-6

        # The method is private only to keep it out of the public interface.
        times_s = model._pulse_times_s(scene, lengths_s.max(), timing_rng)  # noqa: SLF001
        table_shape = (len(loads), len(listed_a), len(self._uv_per_a))
        combinations = _combinations(model, math.prod(table_shape), len(times_s), order_rng)
        widths, currents, sites = _unravelled(combinations, table_shape)
        currents_a = listed_a[currents] * _relative_amplitudes(model, times_s, amplitude_rng)
        # Even kinds have the listed polarity, and odd ones the opposite.
        kinds = 2 * combinations
        if model.alternate_polarity:
            currents_a[1::2] *= -1
            kinds[1::2] += 1
        scene.pulse_times_s.append(times_s)
        scene.pulse_kinds.append(kinds)

        self._trains = []
        for site, width in np.ndindex(len(self._uv_per_a), len(loads)):
            is_own = (sites == site) & (widths == width)
            # A lone train shares the scene's list, which can be long.
            own = slice(None) if is_own.all() else is_own
            residuals_v = circuit.solve_residuals_v(times_s[own], currents_a[own], loads[width])
            self._trains.append(_Train(site, loads[width], times_s[own], currents_a[own], residuals_v))
        self._tails = None
        if model.electrode_tail_share:
            shape = TailShape(
                model.electrode_tail_ms / 1e3, model.electrode_tail_spread, model.electrode_tail_variability
            )
            pulses = Pulses(times_s, lengths_s[widths], currents_a, sites)
            self._tails = ElectrodeTails(shape, pulses, model.electrode_tail_share * self._uv_per_a, tail_rng)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        for train in self._trains:
            train.add(grid, self._uv_per_a[train.site, grid.electrodes], out)
        if self._tails is not None:
            self._tails.add(grid, out)

    def add_common_mode(self, grid: Grid, out: np.ndarray) -> None:
        for train in self._trains:
            train.add(grid, np.full(len(grid.electrodes), self._common_uv_per_a), out)


def _couplings_uv_per_a(model: Stimulator, scene: Scene) -> np.ndarray:
    """What each electrode sees of each site's current, as (sites, electrodes)."""
    distances_um = np.array([scene.distances_um(site_um) for site_um in model.sites_um or [model.position_um]])
    distances_m = 1e-6 * np.maximum(distances_um, _CONTACT_RADIUS_UM)
    uv_per_a = 1e6 * model.resistivity_ohm_m / (4 * np.pi * distances_m)
    if model.amplitude_mv is not None:
        nearest_uv_per_a = 1e3 * model.amplitude_mv / (abs(model.current_ua) * 1e-6)
        uv_per_a *= nearest_uv_per_a / uv_per_a.max()
    return uv_per_a


def _combinations(model: Stimulator, count: int, num_pulses: int, rng: np.random.Generator) -> np.ndarray:
    """Which of the `count` combinations of width, current and site each pulse has."""
    num_blocks = math.ceil(num_pulses / model.pulses_per_block)
    by_block = rng.integers(count, size=num_blocks) if model.random_order else np.arange(num_blocks) % count
    # There is an entry for every pulse, so the type is small. It has room for both polarities.
    return by_block.astype(np.min_scalar_type(2 * count))[np.arange(num_pulses) // model.pulses_per_block]


def _unravelled(combinations: np.ndarray, table_shape: tuple[int, int, int]) -> list[np.ndarray]:
    """Each pulse's place along each axis of the table, in the same small type."""
    places = np.indices(table_shape, combinations.dtype)
    return [along_axis.ravel()[combinations] for along_axis in places]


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
    return drift * noise * _step_factors(model, times_s)


def _step_factors(model: Stimulator, times_s: np.ndarray) -> np.ndarray:
    """The factor of `amplitude_steps` at each time. It is 1 until the first step."""
    step_times_s, step_factors = np.array([(-math.inf, 1), *sorted(model.amplitude_steps)]).T
    if not model.amplitude_ramp_s:
        return step_factors[np.searchsorted(step_times_s, times_s, side="right") - 1]
    factors = np.ones(len(times_s))
    for step_time_s, change in zip(step_times_s[1:], np.diff(step_factors), strict=True):
        factors += change * np.clip((times_s - step_time_s) / model.amplitude_ramp_s, 0, 1)
    return factors
