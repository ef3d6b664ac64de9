"""Words out of text: tables with a row a frame, and analysers' exports with a word or a byte a row."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..support.tables import Row, Table, open_table
from .byte_tables import byte_rows_per_frame, framed_byte_pieces, holds_bytes, streamed_byte_pieces, with_wire_order
from .clocks import JumpWatch, RowCounter, row_counter
from .code_tables import COUNTER_NAME, Batch, table_pieces
from .layout import Layout
from .pieces import Losses, Piece
from .sigrok import is_sigrok, open_sigrok
from .text_columns import (
    COUNTING_NAMES,
    DECIMAL_RADIX,
    HEX_RADIX,
    PACKET_NAME,
    TIME_NAME,
    TYPE_NAME,
    code_columns,
    column_named,
    is_clock_name,
    packet_id_column,
    parse_rows,
    without_idle_wire,
)
from .transfers import TransferCounter, transfer_lengths, usual_length, whole_transfers, with_transfer_numbers

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")

# The columns are told apart on the first rows. These hold eight frames even with 256 words in each, a word a row.
_SAMPLE_ROWS = 2048
# Text takes far more memory than its words, so a batch has only a fraction of the frames that are asked for.
_BATCH_DIVISOR = 4
# Only an analyser's wires are taken to carry single bytes, and not if their hex has more than two digits.
_WIRE_NAME = re.compile("mosi|miso")
_WIDE_HEX = re.compile(r"0x[\da-f]{3,}", re.IGNORECASE)
_TRANSFER_NUMBER_CELL = -1

# Gives the frame number of each row.
_FramesOf = Callable[[list[Row]], np.ndarray]


class _TextCapture:
    """An open table, with what its first rows show of its columns."""

    def __init__(self, table: Table, port_names: list[str], layout: Layout, num_frames: int, losses: Losses) -> None:
        self._table = table
        self._names = table.names or []
        self._port_names = port_names
        self._layout = layout
        self._num_frames = num_frames
        self._losses = losses
        rows = with_transfer_numbers(table.rows, column_named(table, TYPE_NAME), losses)
        self._sample = list(itertools.islice(rows, _SAMPLE_ROWS))
        self._rows: Iterator[Row] = itertools.chain(self._sample, rows)
        self._columns, self._side_by_side = code_columns(table, self._sample, port_names, layout)
        if self._names and not layout.columns:
            self._columns = without_idle_wire(self._columns, self._names, self._sample, len(port_names))
        self._transfer_column = _TRANSFER_NUMBER_CELL
        self._lengths = transfer_lengths(self._sample, self._transfer_column)

    def pieces(self) -> Iterator[Piece]:
        is_analyser = bool(self._names) and any(_WIRE_NAME.search(self._names[column]) for column in self._columns)
        if is_analyser and column_named(self._table, COUNTER_NAME) is None and self._holds_bytes():
            return self._byte_pieces()
        return self._word_pieces()

    def _parsed(self, rows: list[Row]) -> np.ndarray:
        return parse_rows(rows, self._columns, self._layout.radix)

    def _holds_bytes(self) -> bool:
        if any(_WIDE_HEX.fullmatch(row.cells[column]) for row in self._sample for column in self._columns):
            return False
        packet_column = column_named(self._table, PACKET_NAME)
        if len(self._lengths) == 1 and packet_column is not None:
            self._transfer_column = packet_column
            self._lengths = transfer_lengths(self._sample, packet_column)
        return holds_bytes(self._parsed(self._sample), usual_length(self._lengths), self._port_names, self._layout)

    def _is_framed(self, rows_per_frame: int) -> bool:
        """Whether chip select marks whole frames, and the layout does not account for a late start itself."""
        length = usual_length(self._lengths)
        if rows_per_frame == 1 or not length or length % rows_per_frame:
            return False
        missed_rows = (self._layout.first_channel - 1) * rows_per_frame // self._layout.chip.num_channels
        return not missed_rows or (self._lengths[0] + missed_rows) % rows_per_frame != 0

    def _framed_batches(self, rows_per_frame: int) -> Iterator[Batch]:
        """Batches of whole transfers, with each row's frame number."""
        length = usual_length(self._lengths)
        frames_per_transfer = length // rows_per_frame
        transfers = whole_transfers(self._rows, self._transfer_column, length, self._losses)
        counter = TransferCounter(column_named(self._table, TIME_NAME), self._losses)
        transfers_per_batch = max(self._num_frames // _BATCH_DIVISOR // frames_per_transfer, 1)
        is_first = True
        while batch := list(itertools.islice(transfers, transfers_per_batch)):
            first_frames = counter.numbers(batch) * frames_per_transfer
            if is_first:
                self._losses.num_leading_frames = max(self._losses.num_leading_frames, int(first_frames[0]))
                is_first = False
            frames = np.add.outer(first_frames, np.arange(length) // rows_per_frame).ravel()
            yield Batch(frames, self._parsed([row for transfer in batch for row in transfer.rows]))

    def _plain_batches(self, rows_per_frame: int, frames_of: _FramesOf | None) -> Iterator[Batch]:
        """Batches of rows as they come. Any jump in a rising column that their frame numbers lack is noted."""
        watches = [
            JumpWatch(column, name, rows_per_frame)
            for column, name in enumerate(self._names)
            if is_clock_name(name) and column not in self._columns
        ]
        if column_named(self._table, COUNTER_NAME) is not None:
            watches = []
        while rows := list(itertools.islice(self._rows, self._num_frames // _BATCH_DIVISOR * rows_per_frame)):
            frames = None if frames_of is None else frames_of(rows)
            for watch in watches:
                watch.watch(rows, frames, self._losses)
            yield Batch(frames, self._parsed(rows))

    def _row_counter(self, rows_per_frame: int) -> RowCounter | None:
        """Find the likeliest column to count frames by, among those that are not named as a frame counter."""
        # An analyser numbers its rows of chip select too, and a late start parts frames at another row.
        if rows_per_frame > 1 and (len(self._lengths) > 1 or self._layout.first_channel > 1):
            return None
        for pattern, (column, name) in itertools.product(COUNTING_NAMES, enumerate(self._names)):
            is_candidate = pattern.fullmatch(name) and not TIME_NAME.fullmatch(name) and column not in self._columns
            if is_candidate and (counter := row_counter(self._sample, column, name, rows_per_frame)):
                return counter
        return None

    def _word_pieces(self) -> Iterator[Piece]:
        layout = self._layout
        words_per_frame = len(self._port_names) * layout.chip.num_channels
        rows_per_frame = max(words_per_frame // max(len(self._columns), 1), 1)
        counter_column = column_named(self._table, COUNTER_NAME)
        if counter_column is None:
            counter_column = packet_id_column(self._table, self._sample, rows_per_frame)
        if counter_column is not None:
            columns = [counter_column]
            batches = self._plain_batches(rows_per_frame, lambda rows: parse_rows(rows, columns, DECIMAL_RADIX)[:, 0])
        else:
            # Frames that are numbered here rise by one and do not wrap.
            layout = dataclasses.replace(layout, counter_bytes=0, counter_step=1)
            if self._is_framed(rows_per_frame):
                batches = self._framed_batches(rows_per_frame)
            elif counter := self._row_counter(rows_per_frame):
                batches = self._plain_batches(rows_per_frame, functools.partial(counter.frames, losses=self._losses))
            else:
                batches = self._plain_batches(rows_per_frame, None)
        return table_pieces(batches, len(self._columns), self._port_names, self._side_by_side, layout, self._losses)

    def _byte_pieces(self) -> Iterator[Piece]:
        num_columns = len(self._columns)
        rows_per_frame = byte_rows_per_frame(self._port_names, num_columns, self._layout)
        if self._is_framed(rows_per_frame) and not self._layout.has_packets:
            whole = whole_transfers(self._sample, self._transfer_column, usual_length(self._lengths), Losses())
            sample = self._parsed([row for transfer in whole for row in transfer.rows])
            layout = with_wire_order(sample, True, self._port_names, self._layout)
            return framed_byte_pieces(self._framed_batches(rows_per_frame), num_columns, self._port_names, layout)
        layout = with_wire_order(self._parsed(self._sample), False, self._port_names, self._layout)
        self._rows = itertools.islice(self._rows, layout.skip_bytes, None)
        if layout.has_packets:
            # A packet's rows are not those of a frame, and its own counter shows what was lost.
            self._names = []
        batches = self._plain_batches(rows_per_frame, None)
        return streamed_byte_pieces(batches, num_columns, self._port_names, layout, self._num_frames, self._losses)


def read_text(path: Path, port_names: list[str], layout: Layout, num_frames: int, losses: Losses) -> Iterator[Piece]:
    """Read the words of these ports, fewer than `num_frames` frames at a time."""
    if is_sigrok(path):
        opened = open_sigrok(path, layout.columns, losses)
        layout = dataclasses.replace(layout, columns=())
    else:
        opened = open_table(path, layout.radix == HEX_RADIX)
    with opened as table:
        yield from _TextCapture(table, port_names, layout, num_frames, losses).pieces()
