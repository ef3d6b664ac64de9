""".npy, .npz and .mat files, read a few rows at a time where the format allows it."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, TdmfeError, reading

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
# .npz and .mat before version 7.3 can only be loaded whole.
_MAX_LOADED_VALUES = 1 << 27
_REMEDY = "Save a plain numeric array as .npy, or from MATLAB with -v7.3."


class StoredArray(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    # Takes a numpy index, and returns a copy.
    take: Callable[[tuple], np.ndarray]


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """numpy, scipy and h5py raise errors of a dozen kinds on a damaged file."""
    with reading(path):
        path.open("rb").close()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TdmfeError:
        raise
    except Exception as error:
        raise InputError(f"{path} is no readable {path.suffix} file ({str(error)[:120]}). {_REMEDY}") from error


def open_npy(path: Path) -> StoredArray:
    def take(index: tuple) -> np.ndarray:
        # A map that stayed open would keep every page it had touched, and pin the file.
        with _parsing(path):
            return np.array(np.lib.format.open_memmap(path, mode="r")[index])

    with _parsing(path):
        mapped = np.lib.format.open_memmap(path, mode="r")
        return StoredArray(mapped.shape, mapped.dtype, take)


def _loaded(array: np.ndarray) -> StoredArray:
    return StoredArray(array.shape, array.dtype, lambda index: array[index].copy())


def _check_size(path: Path, num_values: int) -> None:
    if num_values > _MAX_LOADED_VALUES:
        raise InputError(f"{path} is too large to load whole, which its format demands. {_REMEDY}")


def _open_hdf5(path: Path) -> dict[str, StoredArray]:
    import h5py

    def stored(name: str, dataset: h5py.Dataset) -> StoredArray:
        def take(index: tuple) -> np.ndarray:
            with _parsing(path), h5py.File(path) as file:
                # MATLAB stores the axes in reverse.
                return file[name][index[::-1]].T

        return StoredArray(dataset.shape[::-1], dataset.dtype, take)

    with h5py.File(path) as file:
        return {name: stored(name, item) for name, item in file.items() if isinstance(item, h5py.Dataset)}


def open_arrays(path: Path) -> dict[str, StoredArray]:
    """The numeric arrays of a file by name; that of a .npy file is ""."""
    import h5py
    import scipy.io

    with _parsing(path):
        if path.suffix.lower() == ".npy":
            arrays = {"": open_npy(path)}
        elif path.suffix.lower() == ".npz":
            with path.open("rb") as file, np.load(file) as archive:
                _check_size(path, sum(item.file_size for item in archive.zip.infolist()) // 2)
                arrays = {name: _loaded(archive[name]) for name in archive}
        elif h5py.is_hdf5(path):
            arrays = _open_hdf5(path)
        else:
            shapes = {name: shape for name, shape, kind in scipy.io.whosmat(path) if _is_numeric(kind)}
            _check_size(path, sum(map(math.prod, shapes.values())))
            variables = scipy.io.loadmat(path, variable_names=list(shapes))
            arrays = {name: _loaded(variables[name]) for name in shapes}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}


def _is_numeric(matlab_class: str) -> bool:
    return matlab_class in ("double", "single") or "int" in matlab_class
