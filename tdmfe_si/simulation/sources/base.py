"""A source is settings; bound to a scene and a seed, it is a voltage at any electrode and instant."""

import math
from dataclasses import dataclass, field

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import Settings

from ...core.interpolation import REACH, add_interpolated, phase_table
from ...core.recordings import Compute, read_padded, read_uv, sample_shifts, scaling_uv

_DEFAULT_PITCH_UM = 300.0


def default_positions_um(num_electrodes: int) -> np.ndarray:
    """Rows of four at the pitch of the paper's array."""
    rows, columns = np.divmod(np.arange(num_electrodes), 4)
    return np.column_stack([columns, rows]) * _DEFAULT_PITCH_UM


@dataclass
class Scene:
    duration_s: float
    positions_um: np.ndarray
    # Those of each stimulator bound so far.
    pulse_times_s: list[np.ndarray] = field(default_factory=list)

    @property
    def num_electrodes(self) -> int:
        return len(self.positions_um)

    def distances_um(self, position_um: tuple[float, ...]) -> np.ndarray:
        positions = np.pad(self.positions_um, ((0, 0), (0, 3 - self.positions_um.shape[1])))
        return np.linalg.norm(positions - np.pad(position_um, (0, 3 - len(position_um))), axis=1)

    def selection(self, channels: tuple[int, ...] | None) -> np.ndarray:
        """1 on the listed electrodes, or on all."""
        if channels and max(channels) >= self.num_electrodes:
            raise InputError(
                f"channels lists {max(channels)}, but the ground truth has {self.num_electrodes} channels. "
                f"The nearest valid value is {self.num_electrodes - 1}."
            )
        electrodes = np.arange(self.num_electrodes)
        return np.isin(electrodes, electrodes if channels is None else channels).astype(np.float64)


@dataclass(frozen=True)
class Grid:
    """Column c of frame f is electrodes[c] at (f + shifts[c]) / rate_hz, averaged over `aperture` frames."""

    rate_hz: float
    start: int
    stop: int
    electrodes: np.ndarray
    shifts: np.ndarray
    aperture: float = 0.0

    def zeros(self) -> np.ndarray:
        return np.zeros((self.stop - self.start, len(self.electrodes)), np.float32)


class Field:
    """Voltages in µV that depend on the instant alone, never on what was asked before."""

    # The level before the recording, to which offset loops have settled.
    resting_uv: np.ndarray | float = 0.0
    has_common_mode = False

    def add(self, grid: Grid, out: np.ndarray) -> None:
        """Add each electrode's voltage against the reference."""
        raise NotImplementedError

    def add_common_mode(self, grid: Grid, out: np.ndarray) -> None:
        """Add the voltage that the electrodes and the reference share."""


@dataclass(frozen=True, kw_only=True)
class Source(Settings):
    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        raise NotImplementedError


class SampledField(Field):
    """The band-limited signal through regular samples. One row of samples serves every electrode."""

    def __init__(self, read: Compute, rate_hz: float, shifts: np.ndarray | None = None) -> None:
        self._read, self._rate_hz, self._shifts = read, rate_hz, shifts

    def add(self, grid: Grid, out: np.ndarray) -> None:
        ratio = self._rate_hz / grid.rate_hz
        shifts = grid.shifts
        if self._shifts is not None:
            shifts = shifts - self._shifts[np.minimum(grid.electrodes, len(self._shifts) - 1)] / ratio
        first = math.floor((grid.start + shifts.min()) * ratio) - REACH - 1
        end = math.floor((grid.stop + shifts.max()) * ratio) + REACH + 2
        rows = np.ascontiguousarray(self._read(first, end).T, np.float32)
        row_of_column = np.minimum(grid.electrodes, len(rows) - 1)
        table = phase_table(grid.aperture * ratio)
        add_interpolated(rows, first, ratio, grid.start, row_of_column, shifts, table, out)


def replay(name: str, recording: BaseRecording, num_electrodes: int) -> Field:
    """A recording from its first sample on. It holds its first and last value beyond its ends."""
    if recording.get_num_segments() != 1:
        raise InputError(
            f"{name} has {recording.get_num_segments()} segments. Pick one with select_segments(), "
            "or join them with concatenate_recordings()."
        )
    if recording.get_num_channels() not in (1, num_electrodes):
        raise InputError(
            f"{name} has {recording.get_num_channels()} channels. Give it {num_electrodes} like the "
            "ground truth, or one for all."
        )
    scaling_uv(recording)

    def read(start: int, stop: int) -> np.ndarray:
        traces = read_uv(recording, 0, start, stop)
        if not np.isfinite(traces).all():
            frame, channel = np.argwhere(~np.isfinite(traces))[0]
            raise InputError(
                f"{name} is {traces[frame, channel]} at sample {start + frame} of channel {channel}. "
                "Fill such samples first, for example with fill_masked_samples()."
            )
        return traces

    length, rate_hz = recording.get_num_samples(0), recording.sampling_frequency
    return SampledField(lambda start, stop: read_padded(read, length, start, stop), rate_hz, sample_shifts(recording))
