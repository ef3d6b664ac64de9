"""Recordings as NWB series."""

import functools
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.support.progress import chunks

from ..core.recordings import Compute, scaling_uv, trace_reader
from .datasets import ChunkWriter, chunk_frames, empty_dataset

_TIME_CHUNK = 1 << 17


@dataclass
class Series:
    """A dataset to fill, and its source."""

    path: str
    read: Compute
    num_frames: int
    dtype: Any
    row_shape: tuple[int, ...]

    @property
    def rows_per_chunk(self) -> int:
        return chunk_frames(self.num_frames, int(np.prod(self.row_shape)))

    def empty(self) -> Any:
        return empty_dataset(self.dtype, self.rows_per_chunk, *self.row_shape)

    def dataset(self, file: h5py.File) -> h5py.Dataset:
        dataset = file[self.path]
        dataset.resize(self.num_frames, axis=0)
        return dataset

    def fill(self, file: h5py.File, writer: ChunkWriter, progress_bar: bool) -> None:
        dataset, label = self.dataset(file), f"Writing {self.path.split('/')[-2]}"
        for start, stop in chunks(self.num_frames, self.rows_per_chunk, label, progress_bar):
            writer.write(dataset, start, self.read(start, stop))


def voltage_series(path: str, recording: BaseRecording, segment_index: int) -> tuple[Series, dict[str, Any]]:
    """The series, and its scaling to volts. NWB has one offset, so offsets that differ go into the data."""
    gains_uv, offsets_uv = scaling_uv(recording)
    read, dtype = trace_reader(recording, segment_index), recording.get_dtype().newbyteorder("=")
    if dtype.kind not in "iu":
        dtype = np.promote_types(dtype, np.float32)
    scaling: dict[str, Any] = {"conversion": float(gains_uv[0]) * 1e-6, "offset": float(offsets_uv[0]) * 1e-6}
    if np.ptp(gains_uv) or gains_uv[0] < 0:
        scaling |= {"conversion": 1e-6, "channel_conversion": gains_uv}
    if np.ptp(offsets_uv):
        scaling["offset"], dtype = 0.0, np.promote_types(dtype, np.float32)
        read = functools.partial(_shifted, read, offsets_uv / gains_uv)
    shape = (recording.get_num_channels(),)
    return Series(f"{path}/data", read, recording.get_num_samples(segment_index), dtype, shape), scaling


def _shifted(read: Compute, offsets: np.ndarray, start: int, stop: int) -> np.ndarray:
    return read(start, stop) + offsets


def timing(path: str, recording: BaseRecording, segment_index: int) -> tuple[list[Series], dict[str, Any]]:
    """A start and a rate; or, where the times are not regular, timestamps and the series that fills them."""
    length, rate_hz = recording.get_num_samples(segment_index), float(recording.sampling_frequency)
    start_s = float(recording.get_start_time(segment_index))

    def read(start: int, stop: int) -> np.ndarray:
        return np.asarray(recording.get_times(segment_index, start_frame=start, end_frame=stop))

    if not recording.has_time_vector(segment_index) or all(
        np.abs((read(start, stop) - start_s) * rate_hz - np.arange(start, stop)).max() < 1e-3
        for start, stop in chunks(length, _TIME_CHUNK)
    ):
        return [], {"starting_time": start_s, "rate": rate_hz}
    timestamps = Series(f"{path}/timestamps", read, length, np.float64, ())
    return [timestamps], {"timestamps": timestamps.empty()}
