"""Datasets that pynwb creates empty, and that are then filled in bounded memory."""

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import h5py
import numpy as np
from hdmf.backends.hdf5 import H5DataIO
from isal import isal_zlib
from numpy.typing import DTypeLike

from tdmfe_neo.support.kernels import kernel

from .full_disk import UnfailingFile

# A chunk is what is read, compressed and stored at a time. This makes it 1 MiB of 32-bit values.
_CHUNK_VALUES = 1 << 18
# These two bound the chunks in memory. Each thread has one to compress and one waiting.
_MAX_THREADS = 4
_PENDING_CHUNKS_PER_THREAD = 2
# After the shuffle, this fast level gives files only a few percent larger than gzip's level 4.
_ISAL_LEVEL = 1
_BITS_PER_BYTE = 8


def chunk_frames(num_frames: int, num_channels: int) -> int:
    """Choose the frames of a chunk: at least one, and no more than the series has."""
    return max(min(_CHUNK_VALUES // num_channels, num_frames), 1)


def empty_dataset(dtype: DTypeLike, rows_per_chunk: int, *row_shape: int) -> H5DataIO:
    """Describe a compressed dataset that has no rows yet, and can grow."""
    return H5DataIO(
        np.empty((0, *row_shape), dtype),
        maxshape=(None, *row_shape),
        chunks=(rows_per_chunk, *row_shape),
        compression="gzip",
        shuffle=True,
    )


def compressed(values: np.ndarray) -> H5DataIO:
    """Describe a compressed dataset that pynwb writes whole."""
    return H5DataIO(values, compression="gzip", shuffle=True)


def append(dataset: h5py.Dataset, values: np.ndarray) -> None:
    """Add rows to the end of a dataset."""
    old_length = len(dataset)
    dataset.resize(old_length + len(values), axis=0)
    dataset[old_length:] = values


@kernel
def _shuffle(values: np.ndarray, planes: np.ndarray) -> None:
    """Do what HDF5's shuffle filter does: store every value's first byte, then every value's second."""
    for byte in range(len(planes)):
        plane = planes[byte]
        shift_bits = np.uint8(_BITS_PER_BYTE * byte)
        for index in range(len(values)):
            plane[index] = values[index] >> shift_bits


def _encode(values: np.ndarray, values_per_chunk: int) -> bytes:
    """Shuffle and compress one chunk. HDF5 stores only whole chunks, so a short one is padded with zeros."""
    planes = np.zeros((values.itemsize, values_per_chunk), np.uint8)
    as_unsigned = values.reshape(-1).view(f"u{values.itemsize}")
    _shuffle(as_unsigned, planes)
    return isal_zlib.compress(planes.data, _ISAL_LEVEL)


class _PendingChunk(NamedTuple):
    """A chunk that a thread is compressing, and the place where it belongs."""

    dataset: h5py.Dataset
    first_index: tuple[int, ...]
    encoded: Future[bytes]


class ChunkWriter:
    """Compresses whole chunks in threads with ISA-L, whose output HDF5's own gzip filter reads."""

    def __init__(self, disk: UnfailingFile) -> None:
        self._disk = disk
        self._num_threads = min(os.cpu_count() or 1, _MAX_THREADS)
        self._pool = ThreadPoolExecutor(self._num_threads)
        self._pending: deque[_PendingChunk] = deque()

    def __enter__(self) -> "ChunkWriter":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with self._pool:
            if error_type is None:
                self._store_oldest(num_left=0)

    def write(self, dataset: h5py.Dataset, first_row: int, rows: np.ndarray) -> None:
        """Queue the rows of the chunk that starts at `first_row`."""
        self._disk.check()
        values = np.ascontiguousarray(rows, dataset.dtype)
        encoded = self._pool.submit(_encode, values, int(np.prod(dataset.chunks)))
        # Timestamps have no axis of channels.
        first_index = (first_row, 0)[: values.ndim]
        self._pending.append(_PendingChunk(dataset, first_index, encoded))
        self._store_oldest(num_left=_PENDING_CHUNKS_PER_THREAD * self._num_threads)

    def _store_oldest(self, num_left: int) -> None:
        """Wait for chunks and store them in order, until no more than `num_left` are pending."""
        while len(self._pending) > num_left:
            chunk = self._pending.popleft()
            chunk.dataset.id.write_direct_chunk(chunk.first_index, chunk.encoded.result())
