"""Spiking units, through SpikeInterface's generators."""

from dataclasses import dataclass

import numpy as np
from spikeinterface.core import BaseSorting
from spikeinterface.core.generate import InjectTemplatesRecording, generate_sorting, generate_templates

from tdmfe_neo.support.settings import ranged

from .base import PLANE_AXES, Field, Grid, Scene, Source, replay

# The rate of the templates, and their extent around the trough, are those that SpikeInterface's generators default to.
_RATE_HZ = 30_000.0
_BEFORE_MS = 1.0
_AFTER_MS = 3.0
# Assumed: each unit lies this far above its electrode, and its trough is within this range of `amplitude_uv`.
_UNIT_HEIGHT_UM = 20.0
_RELATIVE_TROUGH_RANGE = (0.75, 1.25)
# The generators' seeds are drawn as signed 32-bit integers.
_MAX_GENERATOR_SEED = 2**31


@dataclass(frozen=True, kw_only=True)
class Spikes(Source):
    """Simulated neurons that fire beside the electrodes.

    Pass it to `simulate` as `neural`. The result's `sorting` then holds the true spike times.

    Parameters
    ----------
    num_units : int, default 8
        The number of neurons. They are placed beside one electrode after another.
    firing_rate_hz : float, default 10.0
        Each neuron's mean number of spikes in a second.
    amplitude_uv : float, default 150.0
        The typical depth of a spike's trough in µV. Each neuron has 0.75 to 1.25 times this.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", neural=[ts.Spikes(num_units=2)])
    >>> sim.sorting.get_num_units()
    2
    """

    num_units: int = ranged(8, 1, 10_000)
    firing_rate_hz: float = ranged(10.0, 0.01, 200)
    amplitude_uv: float = ranged(150.0, 0, 1e4)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        scene.reserve_events(self.num_units * self.firing_rate_hz * scene.duration_s, "spikes")
        return SpikeField(self, scene, rng)


class SpikeField(Field):
    """Each unit's template at each of its spikes. `sorting` has the spikes, and each unit's largest channel."""

    def __init__(self, model: Spikes, scene: Scene, rng: np.random.Generator) -> None:
        train_seed, shape_seed = rng.integers(_MAX_GENERATOR_SEED, size=2).tolist()
        self.sorting: BaseSorting = generate_sorting(
            num_units=model.num_units,
            sampling_frequency=_RATE_HZ,
            durations=[scene.duration_s],
            firing_rates=model.firing_rate_hz,
            seed=train_seed,
        )
        positions_um = scene.positions_um[:, :PLANE_AXES]
        electrode_of_unit = np.arange(model.num_units) % scene.num_electrodes
        units_um = np.column_stack([positions_um[electrode_of_unit], np.full(model.num_units, _UNIT_HEIGHT_UM)])
        # The templates' axes are units, samples and channels.
        templates = generate_templates(positions_um, units_um, _RATE_HZ, _BEFORE_MS, _AFTER_MS, seed=shape_seed)
        wanted_troughs_uv = model.amplitude_uv * rng.uniform(*_RELATIVE_TROUGH_RANGE, model.num_units)
        generated_troughs = -templates.min(axis=(1, 2))
        templates *= (wanted_troughs_uv / generated_troughs)[:, None, None]
        self.sorting.set_property("channel_index", templates.min(axis=1).argmin(axis=1))
        recording = InjectTemplatesRecording(
            self.sorting,
            templates,
            nbefore=round(_BEFORE_MS * _RATE_HZ / 1e3),
            num_samples=[int(scene.duration_s * _RATE_HZ) + 1],
        )
        self._replay = replay("the spikes", recording, scene.num_electrodes)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        self._replay.add(grid, out)
