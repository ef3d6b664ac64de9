"""Tables of words as frames, and the tables in .npy, .npz and .mat files."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError, located
from ..support.array_files import StoredArray, open_arrays
from ..support.progress import chunks
from ..support.settings import choose
from .counters import Packets, in_order
from .layout import Layout
from .words import Losses, Piece, frame_words, split_ports

COUNTER_NAME = re.compile(r"(frame|counter)s?([\W_]*(counter|count|number|index|id|no))?", re.IGNORECASE)
LARGEST_WORD = 1 << 32
# Each row's frame number, if the table has them, and the rows.
Batch = tuple[np.ndarray | None, np.ndarray]


def _whole_frames(batches: Packets, rows_per_frame: int, losses: Losses) -> Packets:
    """Join the rows that share a frame number. A frame with too few or too many is left out."""
    held: tuple[np.ndarray, np.ndarray] | None = None
    for batch in itertools.chain(batches, [None]):
        parts = [part for part in (held, batch) if part is not None]
        counters, rows = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        edges = np.append(np.flatnonzero(np.diff(counters, prepend=counters[0] - 1)), len(counters))
        if batch is not None:
            edges = edges[:-1]
            held = counters[edges[-1] :], rows[edges[-1] :]
        is_whole = np.diff(edges) == rows_per_frame
        if len(counters) - edges[-1] > 64 * rows_per_frame or (len(is_whole) > 4 and is_whole.mean() < 0.5):
            raise InputError(
                f"its frame numbers do not change every {rows_per_frame} rows. Check num_channels, or rename them."
            )
        for first, size in zip(edges[:-1][~is_whole], np.diff(edges)[~is_whole], strict=True):
            losses.damage.add("incomplete frame", f"frame {counters[first]} has {size} rows, not {rows_per_frame}")
        firsts = edges[:-1][is_whole]
        if len(firsts):
            yield counters[firsts], rows[firsts[:, None] + np.arange(rows_per_frame)].reshape(len(firsts), -1)


def table_pieces(
    batches: Iterable[Batch],
    width: int,
    names: list[str],
    by_frame: bool,
    layout: Layout,
    losses: Losses,
) -> Iterator[Piece]:
    channels, mask = layout.chip.num_channels, 256**layout.word_bytes - 1
    if width not in (1, len(names), len(names) * channels):
        raise InputError(
            f"the table has {width} columns of codes. For {' and '.join(names)} of {channels} channels, give "
            f"{len(names) * channels} (a row a frame) or {len(names)} (a row a channel's word). Pick them with "
            "`columns` in the layout, or check its mode and num_channels."
        )
    by_frame &= width != len(names)
    # A negative number is the word that holds it in two's complement.
    batches = (
        (counters, np.where(rows >= -(mask // 2) - 1, np.where(rows < 0, rows & mask, rows), rows))
        for counters, rows in batches
    )
    first = next(batches, None)
    batches = itertools.chain([first] if first else [], batches)
    if first is None or first[0] is None:
        yield from frame_words((rows.ravel() for _, rows in batches), names, by_frame, layout, losses)
        return
    period = 256 ** (layout.counter_bytes or 4)
    counted: Packets = ((counters % period, rows) for counters, rows in batches if counters is not None)
    if width < channels:
        counted = _whole_frames(counted, len(names) * channels // width, losses)
    for frames, rows in in_order(counted, period, layout.counter_step, 1, losses):
        yield split_ports(frames, rows, names, by_frame)


def _array_rows(array: StoredArray, widths: tuple[int, ...], size: int) -> tuple[int, Iterator[np.ndarray]]:
    """A row for each step along the array's time axis, which is its first unless only the last can be."""
    if not 1 <= len(array.shape) <= 3 or 0 in array.shape:
        raise InputError(f"the array has shape {array.shape}. Give (frames, channels).")
    is_flipped = math.prod(array.shape[1:]) not in widths and math.prod(array.shape[:-1]) in widths
    length = array.shape[-is_flipped]
    width = math.prod(array.shape) // length

    def rows() -> Iterator[np.ndarray]:
        for start, stop in chunks(length, max(size // width, 1)):
            values = array.take((..., slice(start, stop))).T if is_flipped else array.take((slice(start, stop), ...))
            is_code = np.isfinite(values) & (np.abs(values, dtype=np.float64) <= LARGEST_WORD)
            if not is_code.all() or (values != np.rint(values)).any():
                raise InputError(
                    f"rows {start} to {stop} hold values that are no codes. Give the chip's integers, not µV."
                )
            yield values.astype(np.int64).reshape(stop - start, width)

    return width, rows()


def read_arrays(path: Path, names: list[str], layout: Layout, num_frames: int, losses: Losses) -> Iterator[Piece]:
    arrays, channels = open_arrays(path), layout.chip.num_channels
    with located(path):
        counters = [
            array for name, array in arrays.items() if COUNTER_NAME.fullmatch(name) and math.prod(array.shape) > 1
        ]
        large = [name for name, array in arrays.items() if math.prod(array.shape) >= channels and array not in counters]
        if not layout.columns and len(large) == 1:
            chosen = large
        else:
            chosen = [choose("variable", name, arrays) for name in layout.columns or names]
        widths = (1, len(names) // len(chosen), len(names) // len(chosen) * channels)
        parts = [_array_rows(arrays[name], widths, num_frames * channels) for name in chosen]
        if len({arrays[name].shape for name in chosen}) > 1:
            raise InputError(f"the variables {chosen} differ in shape. Cut them to the same frames.")
        batches: Iterator[Batch] = ((None, np.hstack(rows)) for rows in zip(*(rows for _, rows in parts), strict=True))
        if counters:
            width = parts[0][0]
            if math.prod(counters[0].shape) * width != math.prod(arrays[chosen[0]].shape):
                raise InputError(
                    "its frame counter must have one value for each row of codes. Correct it, or leave it out."
                )
            numbers = _array_rows(counters[0], (1,), max(num_frames * channels // width, 1))[1]
            batches = ((own[:, 0], rows) for own, (_, rows) in zip(numbers, batches, strict=True))
        by_frame = layout.interleave == "frame" or len(chosen) > 1
        yield from table_pieces(batches, sum(width for width, _ in parts), names, by_frame, layout, losses)
