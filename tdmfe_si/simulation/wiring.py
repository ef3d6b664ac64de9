"""From the electrodes to the amplifier's input: sampling instants, loading, bipolar pairs, common mode."""

import numpy as np

from .front_ends.base import Circuit, FrontEnd, device_of
from .sources.base import Grid
from .sources.electrodes import Divider
from .world import World, sample, with_spare_inputs


class Wiring:
    """Call `read` with consecutive ranges: the electrodes' loading has a memory."""

    def __init__(self, world: World, front_end: FrontEnd, circuit: Circuit) -> None:
        device, live = device_of(circuit), world.scene.num_electrodes
        self._fields = world.truth_fields + world.artifact_fields
        self._circuit, self._live, self._num_channels = circuit, live, device.num_channels
        self.rate_hz = device.frame_rate_hz * circuit.inputs_per_frame
        # A bipolar slot takes its own electrode and the one before, both at its own instant.
        self._paired_slots = np.arange(1, min(live + 1, device.num_channels) if device.bipolar else 0)
        self._slots = np.concatenate([np.arange(live), self._paired_slots])
        self._electrodes = np.concatenate([np.arange(live), self._paired_slots - 1])
        self._shifts = np.array(device.shifts)[self._slots] * circuit.inputs_per_frame
        self._common_mode_gains = np.broadcast_to(circuit.common_mode_gain, device.num_channels)[:live]
        self._dividers = None
        if world.electrodes is not None:
            model, scales = world.electrodes.model, world.electrodes.scales[self._electrodes]
            inputs_mohm = np.broadcast_to(front_end.input_impedance_mohm, device.num_channels)[self._slots]
            # Every input that is measured against the reference loads it.
            reference = np.full(len(scales), model.reference_ratio * (1 if device.bipolar else live))
            self._dividers = [Divider(model, each, inputs_mohm, self.rate_hz) for each in (scales, reference)]

    def read(self, start: int, stop: int) -> np.ndarray:
        grid = Grid(self.rate_hz, start, stop, self._electrodes, self._shifts, self._circuit.aperture)
        columns, common = sample(self._fields, grid), None
        for field in self._fields:
            if field.has_common_mode:
                common = grid.zeros() if common is None else common
                field.add_common_mode(grid, common)
        if self._dividers:
            electrodes, reference = self._dividers
            columns = electrodes(columns) if common is None else electrodes(columns + common) - reference(common)
        inputs = with_spare_inputs(columns[:, : self._live], self._num_channels)
        if len(self._paired_slots):
            inputs = inputs.copy()
            inputs[:, self._paired_slots] -= columns[:, self._live :]
        if common is not None:
            inputs[:, : self._live] += common[:, : self._live] * self._common_mode_gains
        return inputs


def resting_inputs_uv(world: World, front_end: FrontEnd) -> np.ndarray:
    """Each electrode's level before the recording, as the amplifier sees it."""
    resting_uv, num_channels = world.resting_uv(), front_end.num_channels
    if world.electrodes is not None:
        inputs_mohm = np.broadcast_to(front_end.input_impedance_mohm, num_channels)[: len(resting_uv)]
        resting_uv = resting_uv * Divider(world.electrodes.model, world.electrodes.scales, inputs_mohm, 1.0).dc_gains
    return with_spare_inputs(resting_uv, num_channels)
