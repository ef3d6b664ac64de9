"""Small helpers for any SpikeInterface recording."""

from collections.abc import Callable, Sequence

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief, choose

# (start, stop) -> (frames, all channels)
FrameReader = Callable[[int, int], np.ndarray]
# The ways in which SpikeInterface asks a segment for channels. None means all.
ChannelIndices = slice | Sequence[int] | np.ndarray | None

_UM_PER_UNIT = {"um": 1.0, "mm": 1e3, "m": 1e6}
# Times that are this close to an even grid at a segment's end are taken to be on it throughout.
_ON_GRID_FRAMES = 1e-3


def read_computed(
    compute: FrameReader,
    num_frames: int,
    start_frame: int | None,
    end_frame: int | None,
    channel_indices: ChannelIndices,
) -> np.ndarray:
    """Every channel is computed before any is picked, so that a subset equals the full read."""
    start = int(start_frame or 0)
    # SpikeInterface's `decimate` asks past the end, and its own recordings then give what they have.
    stop = num_frames if end_frame is None else min(int(end_frame), num_frames)
    if not 0 <= start <= stop <= num_frames:
        raise InputError(f"frames {start} to {stop} are not within the segment's 0 to {num_frames}.")
    if start == stop:
        # One frame is computed for its type and width, since `compute` need not handle an empty range.
        return _select(compute(0, 1)[:0], channel_indices)
    return _select(compute(start, stop), channel_indices)


def _select(traces: np.ndarray, channel_indices: ChannelIndices) -> np.ndarray:
    if channel_indices is None:
        return traces
    return traces[:, channel_indices]


class ComputedSegment(BaseRecordingSegment):
    """A segment with a time base of its own, whose traces come from a function."""

    def __init__(self, compute: FrameReader, num_frames: int, rate_hz: float, start_s: float) -> None:
        BaseRecordingSegment.__init__(self, sampling_frequency=rate_hz, t_start=start_s)
        self._compute = compute
        self._num_frames = num_frames

    def get_num_samples(self) -> int:
        return self._num_frames

    def get_traces(
        self, start_frame: int | None = None, end_frame: int | None = None, channel_indices: ChannelIndices = None
    ) -> np.ndarray:
        return read_computed(self._compute, self._num_frames, start_frame, end_frame, channel_indices)


def check_recording(name: str, value: object) -> None:
    """Refuse an argument that is not a recording."""
    if not isinstance(value, BaseRecording):
        raise InputError(
            f"{name} must be a SpikeInterface recording, found {brief(value)}. "
            "Open files with open_recording(), and wrap arrays in a NumpyRecording."
        )


def scaling_uv(recording: BaseRecording) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's gain and offset to µV. As in SpikeInterface, floats without a gain are µV."""
    gains, offsets = recording.get_channel_gains(), recording.get_channel_offsets()
    if gains is None and recording.get_dtype().kind != "f":
        raise InputError(
            f"the recording holds {recording.get_dtype()} codes with no gain, so its µV are unknown. "
            "Call set_channel_gains() on it."
        )
    if gains is None:
        gains = np.ones(recording.get_num_channels())
    if offsets is None:
        offsets = np.zeros(recording.get_num_channels())
    gains, offsets = np.asarray(gains, np.float64), np.asarray(offsets, np.float64)
    if not np.isfinite(gains + offsets).all() or not gains.all():
        raise InputError("some gains are zero or not finite. Set them, or leave those channels out.")
    return gains, offsets


def read_uv(recording: BaseRecording, segment_index: int, start: int, stop: int) -> np.ndarray:
    """Frames `start` to `stop` in µV, as float32."""
    gains, offsets = scaling_uv(recording)
    traces = recording.get_traces(segment_index, start, stop).astype(np.float32)
    if (gains != 1).any():
        traces *= gains.astype(np.float32)
    if offsets.any():
        traces += offsets.astype(np.float32)
    return traces


def read_padded(read: FrameReader, num_frames: int, start: int, stop: int) -> np.ndarray:
    """Frames `start` to `stop`, repeating the first and last frame beyond the ends."""
    # At least one frame is read, even if the range lies wholly outside.
    first = min(max(start, 0), num_frames - 1)
    end = max(min(stop, num_frames), 1)
    traces = read(first, end)
    if (first, end) == (start, stop):
        return traces
    nearest_frames = np.clip(np.arange(start, stop), first, end - 1)
    return traces[nearest_frames - first]


def trace_reader(recording: BaseRecording, segment_index: int) -> FrameReader:
    """A function that reads one segment's unscaled traces."""
    return lambda start, stop: recording.get_traces(segment_index, start, stop)


def sample_shifts(recording: BaseRecording) -> np.ndarray:
    """How many frames late each channel is sampled."""
    shifts = recording.get_property("inter_sample_shift")
    if shifts is None:
        return np.zeros(recording.get_num_channels())
    return np.asarray(shifts, np.float64)


def positions_um(recording: BaseRecording) -> np.ndarray | None:
    """Each channel's place in two or three dimensions, or None without a probe."""
    if not recording.has_probe():
        return None
    axes = "xyz" if recording.has_3d_probe() else "xy"
    # SpikeInterface gives the numbers as they are, and probeinterface holds all probes of a group to no one unit.
    contacts = recording.get_probegroup().to_numpy(complete=True)
    units = contacts["si_units"][np.argsort(contacts["device_channel_indices"])]
    um_per_unit = np.array([_UM_PER_UNIT[str(unit)] for unit in units])
    return np.asarray(recording.get_channel_locations(axes=axes), np.float64) * um_per_unit[:, None]


def has_own_times(recording: BaseRecording, segment_index: int) -> bool:
    """Whether a start and a rate may not give the times. A step after a slice hides its parent's time vector."""
    num_frames = recording.get_num_samples(segment_index)
    if not num_frames or recording.has_time_vector(segment_index):
        return bool(num_frames)
    duration_s = recording.get_end_time(segment_index) - recording.get_start_time(segment_index)
    return bool(abs(duration_s * recording.sampling_frequency - (num_frames - 1)) > _ON_GRID_FRAMES)


def frames_to_times(recording: BaseRecording, segment_index: int, frames: np.ndarray) -> np.ndarray:
    """The times of fractional frames."""
    rate_hz = recording.sampling_frequency
    if not has_own_times(recording, segment_index):
        return recording.get_start_time(segment_index) + frames / rate_hz
    whole = np.clip(np.floor(frames), 0, recording.get_num_samples(segment_index) - 1).astype(np.int64)
    return np.asarray(recording.sample_index_to_time(whole, segment_index)) + (frames - whole) / rate_hz


def times_to_frames(recording: BaseRecording, segment_index: int, times_s: np.ndarray) -> np.ndarray:
    """The fractional frames of times, which may lie outside the segment."""
    rate_hz = recording.sampling_frequency
    if not has_own_times(recording, segment_index):
        return (times_s - recording.get_start_time(segment_index)) * rate_hz
    whole = recording.time_to_sample_index(times_s, segment_index)
    whole = np.clip(whole, 0, recording.get_num_samples(segment_index) - 1)
    return whole + (times_s - np.asarray(recording.sample_index_to_time(whole, segment_index))) * rate_hz


def checked_segment_index(recording: BaseRecording, segment_index: int | None) -> int:
    """The segment that a user means. None will do only if there is just one."""
    check_recording("recording", recording)
    count = recording.get_num_segments()
    if segment_index is None and count == 1:
        return 0
    if segment_index not in range(count):
        raise InputError(f"the recording has {count} segment(s). Pass a segment_index from 0 to {count - 1}.")
    return segment_index or 0


def shape_of(recording: BaseRecording) -> list[int]:
    """The number of channels, followed by each segment's number of frames."""
    return [recording.get_num_channels(), *map(recording.get_num_samples, range(recording.get_num_segments()))]


def channel_names(recording: BaseRecording) -> np.ndarray:
    """What users call the channels: their names if they have any, and else their ids, as text."""
    names = recording.get_property("channel_name")
    return np.asarray(recording.channel_ids if names is None else names).astype(str)


def channel_index(recording: BaseRecording, id_or_name: object) -> int:
    """The index of the channel that a user means. An id wins over another channel's name."""
    names, ids = channel_names(recording).tolist(), recording.channel_ids.astype(str).tolist()
    wanted = str(id_or_name)
    if wanted not in ids + names:
        wanted = choose("channel", wanted, dict.fromkeys(names + ids))
    if wanted in ids:
        return ids.index(wanted)
    if names.count(wanted) > 1:
        same = [each for each, name in zip(ids, names, strict=True) if name == wanted]
        raise InputError(f"several channels are named {brief(wanted)}. Choose one by its id: {', '.join(same)}.")
    return names.index(wanted)
