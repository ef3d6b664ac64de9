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
    """A simulated stimulator that delivers pulses of current.

    The current flows through the stimulating electrode, which is a resistor in series with a leaky capacitor, the
    double layer. A recording electrode at the distance r sees the current times the tissue's resistivity over 4πr. It
    also sees a tail after each pulse, while the double layer discharges. Pass the stimulator to `simulate` among the
    `artifacts`.

    Parameters
    ----------
    rate_hz : float, default 130.0
        The number of pulses in a second.
    times_s : tuple of float, optional
        The pulses' onsets in seconds. By default, the pulses follow `rate_hz` instead.
    start_s : float, default 0.05
        The time in seconds at which the train starts.
    stop_s : float, optional
        The time in seconds at which it stops. By default, it goes on to the end.
    irregular : bool, default False
        Whether the intervals are random (Poisson, with a dead time), at a mean rate of `rate_hz`.
    jitter_us : float, default 0.0
        The standard deviation in µs of a random error in each onset.
    clock_wander_ppm : float, default 0.0
        How far the stimulator's clock wanders from its rate, in parts per million.
    missed_fraction : float, default 0.0
        The share of pulses that are left out at random.
    on_s : float, optional
        The length in seconds of each burst of pulses. By default, there are no bursts.
    off_s : float, default 0.0
        The pause in seconds between bursts.
    current_ua : float, default -100.0
        The current of the first phase in µA.
    shape : {"biphasic", "monophasic"}, default "biphasic"
        A biphasic pulse has a second phase of opposite sign, which returns the charge. A monophasic one does not.
    phase_us : float, default 200.0
        The length of the first phase in µs.
    gap_us : float, default 0.0
        The pause between the phases in µs.
    recharge_ratio : float, default 1.0
        The second phase is this many times longer and weaker than the first.
    charge_mismatch : float, default 0.0
        The share of charge that the second phase fails to return, which builds up on the electrode.
    discharge_ms : float, default 0.0
        How long the electrode is shorted after each pulse, in ms.
    compliance_v : float, default 10.0
        The largest voltage in V that the stimulator can apply.
    series_kohm : float, default 5.0
        The stimulating electrode's series resistance in kilohms.
    double_layer_nf : float, default 100.0
        Its double layer's capacitance in nF.
    transfer_kohm : float, default 10.0
        The resistance in kilohms through which the double layer leaks. Together with the capacitance it sets the tail's
        time constant, which is 1 ms by default.
    polarisation : float, default 0.5
        How much of the double layer's voltage shows in the recording, relative to the drop across the series
        resistance. It sets the tail's size.
    position_um : tuple of float, default (-700.0, -700.0)
        The stimulating electrode's x, y or x, y, z in µm, in the coordinates of the ground truth's probe.
    resistivity_ohm_m : float, default 3.0
        The tissue's resistivity in ohm metres.
    amplitude_mv : float, optional
        The step in mV that `current_ua` makes on the nearest electrode. By default, it follows from the current, the
        distance and the resistivity.
    common_mode_mv : float, default 0.0
        The step in mV that the first phase makes on all electrodes and the reference alike.
    amplitude_noise : float, default 0.0
        The relative deviation of the amplitude from pulse to pulse.
    amplitude_drift : float, default 0.0
        The relative size of a slow swing in the amplitude, which is a sine with a period of 20 s.
    amplitude_steps : tuple of (float, float), optional
        Pairs of a time in seconds and the factor by which the amplitude is scaled from then on.
    amplitude_ramp_s : float, default 0.0
        How many seconds each of those steps takes.
    sites_um : tuple of tuple of float, optional
        Several positions in µm, which replace `position_um`. The stimulator goes through every combination of site,
        current and width. The site changes fastest, then the current.
    currents_ua : tuple of float, optional
        Several currents in µA to go through. By default, every pulse has `current_ua`.
    phases_us : tuple of float, optional
        Several lengths of the first phase in µs to go through. By default, every pulse has `phase_us`.
    pulses_per_block : int, default 1
        How many pulses in a row keep one combination.
    random_order : bool, default False
        Whether each block's combination is drawn at random.
    alternate_polarity : bool, default False
        Whether every second pulse is inverted.
    electrode_tail_share : float, default 0.0
        The height of a further tail that each recording electrode has of its own, as a share of the pulse's step on
        that electrode. With 0, there is none.
    electrode_tail_ms : float, default 3.0
        That tail's time constant in ms.
    electrode_tail_spread : float, default 0.5
        The relative deviation of its height and time constant between electrodes.
    electrode_tail_variability : float, default 0.1
        The relative deviation of both from pulse to pulse.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", artifacts=[ts.Stimulator(rate_hz=10, amplitude_mv=2)])
    >>> sim.pulse_times_s[:3].round(2).tolist()
    [0.05, 0.15, 0.25]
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
