"""Recordings as NWB series."""

import functools
from dataclasses import dataclass
from typing import NamedTuple, NotRequired, TypedDict

import h5py
import numpy as np
from hdmf.backends.hdf5 import H5DataIO
from numpy.typing import DTypeLike
from spikeinterface.core import BaseRecording

from tdmfe_neo.support.progress import chunks

from ..core.recordings import FrameReader, has_own_times, scaling_uv, trace_reader
from .datasets import ChunkWriter, chunk_frames, empty_dataset

_VOLTS_PER_UV = 1e-6
# Times that all lie this close to an even grid are stored as a start and a rate.
_MAX_JITTER_FRAMES = 1e-3
# Times are compared with the grid 1 MiB at a time, so that memory does not grow with a recording's length.
_TIME_CHUNK_FRAMES = 1 << 17


@dataclass
class Series:
    """A dataset to fill, and the function that reads its rows."""

    # The path of the series' group in the file, and the name of the dataset in that group.
    group_path: str
    dataset_name: str
    read: FrameReader
    num_frames: int
    dtype: DTypeLike
    row_shape: tuple[int, ...]

    @property
    def rows_per_chunk(self) -> int:
        return chunk_frames(self.num_frames, int(np.prod(self.row_shape)))

    def empty(self) -> H5DataIO:
        """Describe the dataset without rows, for pynwb to create."""
        return empty_dataset(self.dtype, self.rows_per_chunk, *self.row_shape)

    def allocate(self, file: h5py.File) -> h5py.Dataset:
        """Give the dataset that pynwb created its full length, and return it."""
        dataset = file[f"{self.group_path}/{self.dataset_name}"]
        dataset.resize(self.num_frames, axis=0)
        return dataset

    def fill(self, file: h5py.File, writer: ChunkWriter, progress_bar: bool) -> None:
        """Stream all the rows into the file."""
        dataset = self.allocate(file)
        series_name = self.group_path.rpartition("/")[-1]
        for start, stop in chunks(self.num_frames, self.rows_per_chunk, f"Writing {series_name}", progress_bar):
            writer.write(dataset, start, self.read(start, stop))


class Scaling(TypedDict):
    """The arguments of a pynwb series that give volts: data × conversion × channel_conversion + offset."""

    conversion: float
    offset: float
    channel_conversion: NotRequired[np.ndarray]


class Timing(NamedTuple):
    """The arguments of a pynwb series that give its times, and the timestamps to fill if it has any."""

    arguments: dict[str, float | H5DataIO]
    timestamps: Series | None = None


def voltage_series(group_path: str, recording: BaseRecording, segment_index: int) -> tuple[Series, Scaling]:
    """Describe one segment's traces, and their scaling to volts."""
    gains_uv, offsets_uv = scaling_uv(recording)
    read = trace_reader(recording, segment_index)
    dtype = recording.get_dtype().newbyteorder("=")
    if dtype.kind not in "iu":
        dtype = np.promote_types(dtype, np.float32)
    scaling = Scaling(conversion=float(gains_uv[0]) * _VOLTS_PER_UV, offset=float(offsets_uv[0]) * _VOLTS_PER_UV)
    gains_differ = np.ptp(gains_uv) != 0
    if gains_differ or gains_uv[0] < 0:
        scaling["conversion"] = _VOLTS_PER_UV
        scaling["channel_conversion"] = gains_uv
    offsets_differ = np.ptp(offsets_uv) != 0
    if offsets_differ:
        # NWB has one offset for all channels, so these go into the data.
        scaling["offset"] = 0.0
        dtype = np.promote_types(dtype, np.float32)
        read = functools.partial(_read_with_offsets, read, offsets_uv / gains_uv)
    num_frames = recording.get_num_samples(segment_index)
    return Series(group_path, "data", read, num_frames, dtype, (recording.get_num_channels(),)), scaling


def _read_with_offsets(read: FrameReader, offsets: np.ndarray, start: int, stop: int) -> np.ndarray:
    return read(start, stop) + offsets


def _is_evenly_spaced(read_times_s: FrameReader, num_frames: int, start_s: float, rate_hz: float) -> bool:
    """Tell whether a start and a rate give all of the times."""
    for start, stop in chunks(num_frames, _TIME_CHUNK_FRAMES):
        frames = (read_times_s(start, stop) - start_s) * rate_hz
        is_on_grid = np.abs(frames - np.arange(start, stop)) < _MAX_JITTER_FRAMES
        if not is_on_grid.all():
            return False
    return True


def segment_timing(group_path: str, recording: BaseRecording, segment_index: int) -> Timing:
    """Describe one segment's times by a start and a rate, or by timestamps where they are not regular."""
    num_frames = recording.get_num_samples(segment_index)
    rate_hz = float(recording.sampling_frequency)
    start_s = float(recording.get_start_time(segment_index))

    def read_times_s(start: int, stop: int) -> np.ndarray:
        return np.asarray(recording.get_times(segment_index, start_frame=start, end_frame=stop))

    if not has_own_times(recording, segment_index) or _is_evenly_spaced(read_times_s, num_frames, start_s, rate_hz):
        return Timing({"starting_time": start_s, "rate": rate_hz})
    timestamps = Series(group_path, "timestamps", read_times_s, num_frames, np.float64, ())
    return Timing({"timestamps": timestamps.empty()}, timestamps)
