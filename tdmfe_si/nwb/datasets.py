"""Datasets that pynwb creates empty, and that are then filled in bounded memory."""

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import h5py
import numpy as np
from hdmf.backends.hdf5 import H5DataIO
from isal import isal_zlib

from tdmfe_neo.support.kernels import kernel

from .full_disk import UnfailingFile

_CHUNK_VALUES = 1 << 18
_MAX_THREADS = 4


def chunk_frames(num_frames: int, num_channels: int) -> int:
    return max(min(_CHUNK_VALUES // num_channels, num_frames), 1)


def empty_dataset(dtype: Any, rows_per_chunk: int, *row_shape: int) -> H5DataIO:
    return H5DataIO(
        np.empty((0, *row_shape), dtype),
        maxshape=(None, *row_shape),
        chunks=(rows_per_chunk, *row_shape),
        compression="gzip",
        shuffle=True,
    )


def compressed(values: np.ndarray) -> H5DataIO:
    return H5DataIO(values, compression="gzip", shuffle=True)


def append(dataset: h5py.Dataset, values: np.ndarray) -> None:
    dataset.resize(len(dataset) + len(values), axis=0)
    dataset[len(dataset) - len(values) :] = values


@kernel
def _shuffle(values: np.ndarray, planes: np.ndarray) -> None:
    """HDF5's shuffle filter: every value's first byte, then every value's second."""
    for byte in range(len(planes)):
        plane, shift = planes[byte], np.uint8(8 * byte)
        for at in range(len(values)):
            plane[at] = values[at] >> shift


def _encode(values: np.ndarray, values_per_chunk: int) -> bytes:
    planes = np.zeros((values.itemsize, values_per_chunk), np.uint8)
    _shuffle(values.reshape(-1).view(f"u{values.itemsize}"), planes)
    return isal_zlib.compress(planes.data, 1)


class ChunkWriter:
    """Compresses whole chunks in threads with ISA-L, whose output HDF5's own gzip filter reads."""

    def __init__(self, disk: UnfailingFile) -> None:
        self._disk = disk
        self._num_threads = min(os.cpu_count() or 1, _MAX_THREADS)
        self._pool = ThreadPoolExecutor(self._num_threads)
        self._pending: deque[tuple[h5py.Dataset, tuple[int, ...], Future[bytes]]] = deque()

    def __enter__(self) -> "ChunkWriter":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._pool:
            self._store(0 if kind is None else len(self._pending))

    def write(self, dataset: h5py.Dataset, first_row: int, rows: np.ndarray) -> None:
        self._disk.check()
        values = np.ascontiguousarray(rows, dataset.dtype)
        encoded = self._pool.submit(_encode, values, int(np.prod(dataset.chunks)))
        self._pending.append((dataset, (first_row, 0)[: values.ndim], encoded))
        self._store(2 * self._num_threads)

    def _store(self, num_left: int) -> None:
        while len(self._pending) > num_left:
            dataset, corner, encoded = self._pending.popleft()
            dataset.id.write_direct_chunk(corner, encoded.result())
