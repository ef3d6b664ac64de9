"""Turn a table of words, from a text file or an array, into frames."""

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .counters import Packets, in_order
from .layout import Layout
from .pieces import Losses, Piece, cut_into_frames, split_ports

# The name of a column or a variable that counts frames.
COUNTER_NAME = re.compile(r"(frame|counter)s?([\W_]*(counter|count|number|index|id|no))?", re.IGNORECASE)
# No layout has words of more than four bytes.
LARGEST_WORD = 1 << 32
# Unless the layout gives its size, a table's counter wraps like the widest that a layout allows.
_DEFAULT_COUNTER_BITS = 32
# A number that stays the same for longer is not counting frames, and its rows would pile up in memory.
_MAX_UNCHANGED_FRAMES = 64
# Nor is it counting frames if, in a batch of at least so many, a smaller share has the right number of rows.
_MIN_JUDGED_FRAMES = 5
_MIN_WHOLE_SHARE = 0.5


class Batch(NamedTuple):
    """Rows of a table's words, and the frame counter of each row if the table has one."""

    counters: np.ndarray | None
    rows: np.ndarray


def _check_frame_lengths(is_whole: np.ndarray, num_open_rows: int, rows_per_frame: int) -> None:
    """Refuse a column that only seems to count frames. The open rows are those of the last, unfinished frame."""
    is_stuck = num_open_rows > _MAX_UNCHANGED_FRAMES * rows_per_frame
    is_irregular = len(is_whole) >= _MIN_JUDGED_FRAMES and is_whole.mean() < _MIN_WHOLE_SHARE
    if is_stuck or is_irregular:
        raise InputError(
            f"its frame numbers do not change every {rows_per_frame} rows. Check num_channels, or rename them."
        )


def _whole_frames(batches: Iterable[Packets], rows_per_frame: int, losses: Losses) -> Iterator[Packets]:
    """Join the rows that share a frame number. A frame with too few or too many is left out."""
    held: Packets | None = None
    # The closing None lets out the frame that is held last.
    for batch in itertools.chain(batches, [None]):
        parts = [part for part in (held, batch) if part is not None]
        counters = np.concatenate([part.numbers for part in parts])
        rows = np.concatenate([part.payloads for part in parts])
        edges = np.flatnonzero(np.diff(counters, prepend=counters[0] - 1))
        if batch is None:
            edges = np.append(edges, len(counters))
        else:
            # The last frame may go on in the next batch.
            held = Packets(counters, rows).rows(slice(edges[-1], None))
        starts = edges[:-1]
        lengths = np.diff(edges)
        is_whole = lengths == rows_per_frame
        _check_frame_lengths(is_whole, len(counters) - edges[-1], rows_per_frame)
        for start, length in zip(starts[~is_whole], lengths[~is_whole], strict=True):
            losses.damage.add("incomplete frame", f"frame {counters[start]} has {length} rows, not {rows_per_frame}")
        whole_starts = starts[is_whole]
        if len(whole_starts):
            frames = rows[whole_starts[:, None] + np.arange(rows_per_frame)]
            yield Packets(counters[whole_starts], frames.reshape(len(whole_starts), -1))


def _as_stored_words(values: np.ndarray, word_bits: int) -> np.ndarray:
    """Replace each negative number with the word that holds it in two's complement, if one can."""
    num_words = 1 << word_bits
    fits_negative = (values < 0) & (values >= -num_words // 2)
    return np.where(fits_negative, values + num_words, values)


def table_pieces(
    batches: Iterable[Batch],
    num_columns: int,
    port_names: list[str],
    side_by_side: bool,
    layout: Layout,
    losses: Losses,
) -> Iterator[Piece]:
    """Make frames of a table whose rows hold one word, one channel's words or a whole frame."""
    num_channels = layout.chip.num_channels
    num_ports = len(port_names)
    words_per_frame = num_ports * num_channels
    if num_columns not in (1, num_ports, words_per_frame):
        raise InputError(
            f"the table has {num_columns} columns of codes. For {' and '.join(port_names)} of {num_channels} "
            f"channels, give {words_per_frame} (a row a frame) or {num_ports} (a row a channel's word). Pick them "
            "with `columns` in the layout, or check its mode and num_channels."
        )
    if num_columns == num_ports:
        # With a column for each port, the ports alternate from word to word.
        side_by_side = False

    stored = (Batch(counters, _as_stored_words(rows, layout.word_bits)) for counters, rows in batches)
    first = next(stored, None)
    if first is None:
        return
    batches = itertools.chain([first], stored)
    if first.counters is None:
        yield from cut_into_frames((batch.rows.ravel() for batch in batches), port_names, side_by_side, layout, losses)
        return

    period = 2 ** (layout.counter_bits or _DEFAULT_COUNTER_BITS)
    counted: Iterator[Packets] = (
        Packets(counters % period, rows) for counters, rows in batches if counters is not None
    )
    if num_columns < num_channels:
        counted = _whole_frames(counted, words_per_frame // num_columns, losses)
    for frames, rows in in_order(counted, losses, period=period, step=layout.counter_step, frames_per_packet=1):
        yield split_ports(frames, rows, port_names, side_by_side)
