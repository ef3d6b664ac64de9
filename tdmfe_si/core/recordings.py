"""Small helpers for any SpikeInterface recording."""

from collections.abc import Callable
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief

# (start, stop) -> (frames, all channels)
Compute = Callable[[int, int], np.ndarray]


def select(traces: np.ndarray, channel_indices: Any) -> np.ndarray:
    return traces if channel_indices is None else traces[:, channel_indices]


def read_computed(
    compute: Compute, num_frames: int, start_frame: int | None, end_frame: int | None, channel_indices: Any
) -> np.ndarray:
    """Every channel is computed before any is picked, so that a subset equals the full read."""
    start, stop = int(start_frame or 0), num_frames if end_frame is None else int(end_frame)
    if not 0 <= start <= stop <= num_frames:
        raise InputError(f"frames {start} to {stop} are not within the segment's 0 to {num_frames}.")
    if start == stop:
        return select(compute(0, 1)[:0], channel_indices)
    return select(compute(start, stop), channel_indices)


class ComputedSegment(BaseRecordingSegment):
    """A segment with a time base of its own, whose traces come from a function."""

    def __init__(self, compute: Compute, num_frames: int, rate_hz: float, start_s: float) -> None:
        BaseRecordingSegment.__init__(self, sampling_frequency=rate_hz, t_start=start_s)
        self._compute, self._num_frames = compute, num_frames

    def get_num_samples(self) -> int:
        return self._num_frames

    def get_traces(
        self, start_frame: int | None = None, end_frame: int | None = None, channel_indices: Any = None
    ) -> np.ndarray:
        return read_computed(self._compute, self._num_frames, start_frame, end_frame, channel_indices)


def check_recording(name: str, value: object) -> None:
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
    count = recording.get_num_channels()
    gains = np.ones(count) if gains is None else np.asarray(gains, np.float64)
    offsets = np.zeros(count) if offsets is None else np.asarray(offsets, np.float64)
    if not np.isfinite(gains + offsets).all() or not gains.all():
        raise InputError("some gains are zero or not finite. Set them, or leave those channels out.")
    return gains, offsets


def read_uv(recording: BaseRecording, segment_index: int, start: int, stop: int) -> np.ndarray:
    gains, offsets = scaling_uv(recording)
    traces = recording.get_traces(segment_index, start, stop).astype(np.float32)
    if (gains != 1).any():
        traces *= gains.astype(np.float32)
    if offsets.any():
        traces += offsets.astype(np.float32)
    return traces


def read_padded(read: Compute, num_frames: int, start: int, stop: int) -> np.ndarray:
    """Frames `start` to `stop`, repeating the first and last frame beyond the ends."""
    first, end = min(max(start, 0), num_frames - 1), max(min(stop, num_frames), 1)
    traces = read(first, end)
    return traces if (first, end) == (start, stop) else traces[np.clip(np.arange(start, stop), first, end - 1) - first]


def trace_reader(recording: BaseRecording, segment_index: int) -> Compute:
    return lambda start, stop: recording.get_traces(segment_index, start, stop)


def sample_shifts(recording: BaseRecording) -> np.ndarray:
    """How many frames late each channel is sampled."""
    shifts = recording.get_property("inter_sample_shift")
    return np.zeros(recording.get_num_channels()) if shifts is None else np.asarray(shifts, np.float64)


def positions_um(recording: BaseRecording) -> np.ndarray | None:
    if not recording.has_probe():
        return None
    return np.asarray(recording.get_channel_locations(axes="xyz" if recording.has_3d_probe() else "xy"), np.float64)


def frames_to_times(recording: BaseRecording, segment_index: int, frames: np.ndarray) -> np.ndarray:
    """The times of fractional frames."""
    rate_hz = recording.sampling_frequency
    if not recording.has_time_vector(segment_index):
        return recording.get_start_time(segment_index) + frames / rate_hz
    whole = np.clip(np.floor(frames), 0, recording.get_num_samples(segment_index) - 1).astype(np.int64)
    return np.asarray(recording.sample_index_to_time(whole, segment_index)) + (frames - whole) / rate_hz


def times_to_frames(recording: BaseRecording, segment_index: int, times_s: np.ndarray) -> np.ndarray:
    rate_hz = recording.sampling_frequency
    if not recording.has_time_vector(segment_index):
        return (times_s - recording.get_start_time(segment_index)) * rate_hz
    whole = recording.time_to_sample_index(times_s, segment_index)
    whole = np.clip(whole, 0, recording.get_num_samples(segment_index) - 1)
    return whole + (times_s - np.asarray(recording.sample_index_to_time(whole, segment_index))) * rate_hz


def one_segment(recording: BaseRecording, segment_index: int | None) -> int:
    check_recording("recording", recording)
    count = recording.get_num_segments()
    if segment_index not in range(count) and (segment_index, count) != (None, 1):
        raise InputError(f"the recording has {count} segment(s). Pass a segment_index from 0 to {count - 1}.")
    return segment_index or 0


def shape_of(recording: BaseRecording) -> list[int]:
    return [recording.get_num_channels(), *map(recording.get_num_samples, range(recording.get_num_segments()))]
