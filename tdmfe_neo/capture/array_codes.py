"""Words out of the arrays in .npy, .npz and .mat files."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, located
from ..support.array_files import StoredArray, open_arrays
from ..support.progress import chunks
from ..support.settings import choose
from .code_tables import COUNTER_NAME, LARGEST_WORD, Batch, table_pieces
from .layout import Layout
from .pieces import Losses, Piece

# Frames, channels and ports.
_MAX_AXES = 3


class _ArrayTable(NamedTuple):
    """An array seen as a table, with a row for each step along its time axis."""

    array: StoredArray
    is_time_last: bool
    num_rows: int
    num_columns: int

    def read(self, values_per_batch: int) -> Iterator[np.ndarray]:
        """Give the rows as integers, in batches."""
        for start, stop in chunks(self.num_rows, max(values_per_batch // self.num_columns, 1)):
            if self.is_time_last:
                values = self.array.take((..., slice(start, stop))).T
            else:
                values = self.array.take((slice(start, stop), ...))
            is_in_range = np.isfinite(values) & (np.abs(values, dtype=np.float64) <= LARGEST_WORD)
            if not is_in_range.all() or (values != np.rint(values)).any():
                raise InputError(
                    f"rows {start} to {stop} hold values that are no codes. Give the chip's integers, not µV."
                )
            yield values.astype(np.int64).reshape(stop - start, self.num_columns)


def _num_values(array: StoredArray) -> int:
    return math.prod(array.shape)


def _as_table(array: StoredArray, valid_widths: tuple[int, ...]) -> _ArrayTable:
    """Take the first axis for time, unless only the last leaves a valid number of columns."""
    shape = array.shape
    if not 1 <= len(shape) <= _MAX_AXES or 0 in shape:
        raise InputError(f"the array has shape {shape}. Give (frames, channels).")
    width_if_time_first = math.prod(shape[1:])
    width_if_time_last = math.prod(shape[:-1])
    if width_if_time_first not in valid_widths and width_if_time_last in valid_widths:
        return _ArrayTable(array, is_time_last=True, num_rows=shape[-1], num_columns=width_if_time_last)
    return _ArrayTable(array, is_time_last=False, num_rows=shape[0], num_columns=width_if_time_first)


def _code_variables(
    arrays: dict[str, StoredArray], counters: list[StoredArray], port_names: list[str], layout: Layout
) -> list[str]:
    """Name the variables that hold the words: the layout's, the only one large enough, or one for each port."""
    large_names = [
        name
        for name, array in arrays.items()
        if _num_values(array) >= layout.chip.num_channels and array not in counters
    ]
    if not layout.columns and len(large_names) == 1:
        return large_names
    return [choose("variable", name, arrays) for name in layout.columns or port_names]


def _batches(tables: list[_ArrayTable], counter: StoredArray | None, values_per_batch: int) -> Iterator[Batch]:
    """Read tables of one shape side by side, with the frame counter of each row if there is one."""
    parts = zip(*(table.read(values_per_batch) for table in tables), strict=True)
    words = (np.hstack(part) for part in parts)
    if counter is None:
        return (Batch(None, rows) for rows in words)
    if _num_values(counter) != tables[0].num_rows:
        raise InputError("its frame counter must have one value for each row of codes. Correct it, or leave it out.")
    rows_per_batch = max(values_per_batch // tables[0].num_columns, 1)
    counters = _as_table(counter, valid_widths=(1,)).read(rows_per_batch)
    return (Batch(column[:, 0], rows) for column, rows in zip(counters, words, strict=True))


def read_arrays(path: Path, port_names: list[str], layout: Layout, num_frames: int, losses: Losses) -> Iterator[Piece]:
    """Read the words of these ports, about `num_frames` frames at a time."""
    arrays = open_arrays(path)
    num_channels = layout.chip.num_channels
    with located(path):
        counters = [array for name, array in arrays.items() if COUNTER_NAME.fullmatch(name) and _num_values(array) > 1]
        variables = _code_variables(arrays, counters, port_names, layout)
        ports_per_variable = len(port_names) // len(variables)
        valid_widths = (1, ports_per_variable, ports_per_variable * num_channels)
        tables = [_as_table(arrays[name], valid_widths) for name in variables]
        if len({table.array.shape for table in tables}) > 1:
            raise InputError(f"the variables {variables} differ in shape. Cut them to the same frames.")
        batches = _batches(tables, next(iter(counters), None), num_frames * num_channels)
        num_columns = sum(table.num_columns for table in tables)
        side_by_side = layout.interleave == "frame" or len(variables) > 1
        yield from table_pieces(batches, num_columns, port_names, side_by_side, layout, losses)
