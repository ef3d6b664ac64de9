"""From the electrodes to the amplifier's input: sampling instants, loading, bipolar pairs, common mode."""

import numpy as np

from .front_ends.base import Circuit, FrontEnd, device_of
from .sources.base import Grid
from .sources.electrodes import Divider, ElectrodeField
from .world import World, sample, with_spare_inputs


class Wiring:
    """Gives a circuit its inputs. Call `read` with consecutive ranges: the electrodes' loading has a memory.

    The world is sampled in columns. Each electrode has one, at the instant of its own slot. A bipolar slot
    subtracts the electrode before its own, at that same instant, so each such slot adds a column after those.
    """

    def __init__(self, world: World, front_end: FrontEnd, circuit: Circuit) -> None:
        device = device_of(circuit)
        num_electrodes = world.scene.num_electrodes
        self.rate_hz = device.frame_rate_hz * circuit.inputs_per_frame
        self._fields = world.truth_fields + world.artifact_fields
        self._aperture = circuit.aperture
        self._num_electrodes = num_electrodes
        self._num_channels = device.num_channels
        self._common_mode_gains = np.broadcast_to(circuit.common_mode_gain, device.num_channels)[:num_electrodes]

        self._paired_slots = np.arange(0)
        if device.bipolar:
            # The first slot has no electrode before it, but the first spare slot has.
            self._paired_slots = np.arange(1, min(num_electrodes + 1, device.num_channels))
        slot_of_column = np.concatenate([np.arange(num_electrodes), self._paired_slots])
        self._electrode_of_column = np.concatenate([np.arange(num_electrodes), self._paired_slots - 1])
        self._shifts = np.array(device.shifts)[slot_of_column] * circuit.inputs_per_frame

        self._loading = None
        if world.electrodes is not None:
            inputs_mohm = np.broadcast_to(front_end.input_impedance_mohm, device.num_channels)[slot_of_column]
            # Every input that is measured against the reference loads it.
            num_reference_loads = 1 if device.bipolar else num_electrodes
            self._loading = _Loading(
                world.electrodes, self._electrode_of_column, num_reference_loads, inputs_mohm, self.rate_hz
            )

    def read(self, start: int, stop: int) -> np.ndarray:
        """The circuit's (samples, channels) inputs in µV."""
        grid = Grid(self.rate_hz, start, stop, self._electrode_of_column, self._shifts, self._aperture)
        columns_uv = sample(self._fields, grid)
        common_uv = self._common_mode_uv(grid)
        if self._loading is not None:
            columns_uv = self._loading(columns_uv, common_uv)

        own = slice(self._num_electrodes)
        inputs_uv = with_spare_inputs(columns_uv[:, own], self._num_channels)
        if len(self._paired_slots):
            inputs_uv = inputs_uv.copy()
            inputs_uv[:, self._paired_slots] -= columns_uv[:, self._num_electrodes :]
        if common_uv is not None:
            inputs_uv[:, own] += common_uv[:, own] * self._common_mode_gains
        return inputs_uv

    def _common_mode_uv(self, grid: Grid) -> np.ndarray | None:
        """The voltage that the electrodes and the reference share, or None if no source has one."""
        fields = [field for field in self._fields if field.has_common_mode]
        if not fields:
            return None
        common_uv = grid.zeros()
        for field in fields:
            field.add_common_mode(grid, common_uv)
        return common_uv


class _Loading:
    """The amplifier's inputs load the electrodes and the reference. Where they differ, common mode gets through."""

    def __init__(
        self,
        electrodes: ElectrodeField,
        electrode_of_column: np.ndarray,
        num_reference_loads: int,
        inputs_mohm: np.ndarray,
        rate_hz: float,
    ) -> None:
        model = electrodes.model
        reference_scales = np.full(len(electrode_of_column), model.reference_ratio * num_reference_loads)
        self._electrodes = Divider(model, electrodes.scales[electrode_of_column], inputs_mohm, rate_hz)
        self._reference = Divider(model, reference_scales, inputs_mohm, rate_hz)

    def __call__(self, columns_uv: np.ndarray, common_uv: np.ndarray | None) -> np.ndarray:
        if common_uv is None:
            return self._electrodes(columns_uv)
        return self._electrodes(columns_uv + common_uv) - self._reference(common_uv)


def resting_inputs_uv(world: World, front_end: FrontEnd) -> np.ndarray:
    """Each electrode's level before the recording, as the amplifier sees it."""
    resting_uv = world.resting_uv()
    if world.electrodes is not None:
        inputs_mohm = np.broadcast_to(front_end.input_impedance_mohm, front_end.num_channels)[: len(resting_uv)]
        # The gain at DC is the same at any rate.
        divider = Divider(world.electrodes.model, world.electrodes.scales, inputs_mohm, rate_hz=1.0)
        resting_uv = resting_uv * divider.dc_gains
    return with_spare_inputs(resting_uv, front_end.num_channels)
