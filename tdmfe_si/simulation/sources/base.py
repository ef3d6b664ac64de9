"""A source is settings; bound to a scene and a seed, it is a voltage at any electrode and instant."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import Settings

from ...core.interpolation import REACH, add_interpolated, phase_table
from ...core.recordings import FrameReader, read_padded, read_uv, sample_shifts, scaling_uv

# Seeds are kept to the size of a 64-bit integer.
MAX_SEED = 2**63
# A position is x and y, or x, y and z.
PLANE_AXES = 2
SPACE_AXES = 3
# Samples stream, but pulses, responses and spikes are listed whole. This many take about 1 GB at the peak, and
# allow a day of stimulation at 130 Hz.
_MAX_EVENTS = 12_000_000

# Without a probe, electrodes lie in rows at the pitch of the arrays in Pérez-Prieto et al. 2021, section V.
_DEFAULT_PITCH_UM = 300.0
_DEFAULT_ROW_LENGTH = 4


def default_positions_um(num_electrodes: int) -> np.ndarray:
    """The x and y of electrodes that have no probe."""
    rows, columns = np.divmod(np.arange(num_electrodes), _DEFAULT_ROW_LENGTH)
    return np.column_stack([columns, rows]) * _DEFAULT_PITCH_UM


@dataclass
class Scene:
    """What a source needs to know of the simulation that it is part of."""

    duration_s: float
    positions_um: np.ndarray
    # Those of each stimulator bound so far.
    pulse_times_s: list[np.ndarray] = field(default_factory=list)
    num_events: int = 0
    # Beside each time, a number that pulses share if they have the same site, current, width and polarity.
    pulse_kinds: list[np.ndarray] = field(default_factory=list)

    @property
    def num_electrodes(self) -> int:
        return len(self.positions_um)

    def reserve_events(self, count: float, kind: str) -> None:
        """Count events that a source is about to list, and refuse more than the memory should hold."""
        self.num_events += math.ceil(count)
        if self.num_events > _MAX_EVENTS:
            raise InputError(
                f"its {math.ceil(count):,} {kind} in {self.duration_s:g} s bring the simulation to "
                f"{self.num_events:,} pulses, responses and spikes, but at most {_MAX_EVENTS:,} are kept in memory. "
                "Shorten duration_s, lower the rates, or simulate several files."
            )

    def distances_um(self, position_um: tuple[float, ...]) -> np.ndarray:
        """How far each electrode is from a point. A missing z is 0."""
        electrodes_um = np.pad(self.positions_um, ((0, 0), (0, SPACE_AXES - self.positions_um.shape[1])))
        point_um = np.pad(position_um, (0, SPACE_AXES - len(position_um)))
        return np.linalg.norm(electrodes_um - point_um, axis=1)

    def selection(self, channels: tuple[int, ...] | None) -> np.ndarray:
        """A gain for each electrode: 1 if it is listed, or if there is no list, and otherwise 0."""
        if channels and max(channels) >= self.num_electrodes:
            raise InputError(
                f"channels lists {max(channels)}, but the ground truth has {self.num_electrodes} channels. "
                f"The nearest valid value is {self.num_electrodes - 1}."
            )
        if channels is None:
            return np.ones(self.num_electrodes)
        return np.isin(np.arange(self.num_electrodes), channels).astype(np.float64)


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
        """A (frames, columns) array for fields to add to."""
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
    """The settings of something that puts a voltage on the electrodes."""

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        """The field that these settings make in `scene`, with everything random drawn from `rng`."""
        raise NotImplementedError


class SampledField(Field):
    """The band-limited signal through regular samples. A single channel of samples serves every electrode.

    `shifts` tells how many samples late each channel was itself sampled.
    """

    def __init__(self, read: FrameReader, rate_hz: float, shifts: np.ndarray | None = None) -> None:
        self._read = read
        self._rate_hz = rate_hz
        self._shifts = shifts

    def add(self, grid: Grid, out: np.ndarray) -> None:
        samples_per_frame = self._rate_hz / grid.rate_hz
        shifts = grid.shifts
        if self._shifts is not None:
            own_shifts = self._shifts[np.minimum(grid.electrodes, len(self._shifts) - 1)]
            shifts = shifts - own_shifts / samples_per_frame
        # Every sample that the interpolation reaches, and one more on each side against rounding.
        margin = REACH + 1
        first = math.floor((grid.start + shifts.min()) * samples_per_frame) - margin
        last = math.floor((grid.stop + shifts.max()) * samples_per_frame) + margin
        rows = np.ascontiguousarray(self._read(first, last + 1).T, np.float32)
        row_of_column = np.minimum(grid.electrodes, len(rows) - 1)
        table = phase_table(grid.aperture * samples_per_frame)
        add_interpolated(rows, first, samples_per_frame, grid.start, row_of_column, shifts, table, out)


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
    # This refuses a recording that cannot be scaled to µV, before anything is written.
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

    read_anywhere = functools.partial(read_padded, read, recording.get_num_samples(0))
    return SampledField(read_anywhere, recording.sampling_frequency, sample_shifts(recording))
