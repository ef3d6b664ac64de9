""".npy, .npz and .mat files, read a few rows at a time where the format allows it."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, TdmfeError, reading

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
# .npz and .mat before version 7.3 can only be loaded whole. As float64, this many values take 1 GiB.
_MAX_LOADED_VALUES = 1 << 27
# These are numpy's letters for signed integers, unsigned ones and floats.
_NUMERIC_KINDS = "iuf"
# A library's own message is cut to this length, so that ours stays readable.
_MAX_QUOTED_CHARACTERS = 120
_REMEDY = "Save a plain numeric array as .npy, or from MATLAB with -v7.3."


class StoredArray(NamedTuple):
    """An array in a file, of which `take` reads a part."""

    shape: tuple[int, ...]
    dtype: np.dtype
    # Takes a numpy index, and returns a copy.
    take: Callable[[tuple], np.ndarray]


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """Turn the dozen kinds of error that numpy, scipy and h5py raise on a damaged file into ours."""
    with reading(path):
        path.open("rb").close()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TdmfeError:
        raise
    except Exception as error:
        cause = str(error)[:_MAX_QUOTED_CHARACTERS]
        raise InputError(f"{path} is no readable {path.suffix} file ({cause}). {_REMEDY}") from error


def open_npy(path: Path) -> StoredArray:
    """The array of a .npy file, which stays on disk."""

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
        raise InputError(
            f"{path} is too large to load whole, which its format demands: it has {num_values} values, "
            f"and the limit is {_MAX_LOADED_VALUES}. {_REMEDY}"
        )


def _npz_header(archive: zipfile.ZipFile, member: str) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of an archive's array, without loading it."""
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _open_npz(path: Path) -> dict[str, StoredArray]:
    """The numeric arrays of a .npz file. The others are never loaded, so their size does not count."""
    with path.open("rb") as file, np.load(file) as archive:
        headers = {name: _npz_header(archive.zip, name) for name in archive.zip.namelist() if name.endswith(".npy")}
        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in _NUMERIC_KINDS}
        # A damaged header's negative length must not make up for another's size.
        _check_size(path, sum(abs(math.prod(shape)) for shape in shapes.values()))
        return {name.removesuffix(".npy"): _loaded(archive[name]) for name in shapes}


def _open_classic_mat(path: Path) -> dict[str, StoredArray]:
    """The numeric variables of a .mat file before version 7.3."""
    import scipy.io

    shapes = {name: shape for name, shape, kind in scipy.io.whosmat(path) if _is_numeric(kind)}
    _check_size(path, sum(math.prod(shape) for shape in shapes.values()))
    variables = scipy.io.loadmat(path, variable_names=list(shapes))
    return {name: _loaded(variables[name]) for name in shapes}


def _open_hdf5_mat(path: Path) -> dict[str, StoredArray]:
    """The variables of a .mat file of version 7.3, which stay on disk."""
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

    with _parsing(path):
        if path.suffix.lower() == ".npy":
            arrays = {"": open_npy(path)}
        elif path.suffix.lower() == ".npz":
            arrays = _open_npz(path)
        elif h5py.is_hdf5(path):
            arrays = _open_hdf5_mat(path)
        else:
            arrays = _open_classic_mat(path)
    return {name: array for name, array in arrays.items() if array.dtype.kind in _NUMERIC_KINDS}


def _is_numeric(matlab_class: str) -> bool:
    return matlab_class in ("double", "single") or "int" in matlab_class
