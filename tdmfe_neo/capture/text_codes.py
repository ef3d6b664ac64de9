"""Words out of CSV and TSV tables: a row a frame, or a word a row."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.settings import brief, choose
from ..support.tables import Row, Table, open_table, parse_float
from .code_tables import COUNTER_NAME, LARGEST_WORD, Batch, table_pieces
from .layout import Layout
from .pieces import Losses, Piece

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")

_BINARY_RADIX = 2
_DECIMAL_RADIX = 10
_HEX_RADIX = 16
# Hex with its mark, as in 0x1f or 1fh, and without.
_MARKED_HEX = re.compile(r"-?(0x[\da-f]{1,16}|[\da-f]{1,16}h)")
_BARE_HEX = re.compile(r"-?[\da-f]{1,16}")
_HEX_WITH_LETTER = re.compile(r"[\da-f]*[a-f][\da-f]*")
_BINARY = re.compile(r"0b[01 ]{5,40}")

# The names of columns that hold something other than codes.
_NOT_CODES = re.compile(
    r"|t|n|#|id|no\.?|name|type|unnamed.*|(.*[\W_])?(time|timestamp|packet|index|sample|row|duration)([\W_].*)?"
)
_TIME_NAME = re.compile(r"(.*[\W_])?(time|timestamp)([\W_].*)?")
# A logic analyser's rows for chip select carry no word. They have one of these among their first cells.
_CHIP_SELECT = {"enable", "disable"}
_CHIP_SELECT_CELLS = 3
# The columns are told apart on the first rows. These hold eight frames even with 256 words in each, a word a row.
_SAMPLE_ROWS = 2048
# A number in a column's name is cut to this length, since `int` refuses thousands of digits.
_MAX_NAME_DIGITS = 9
# One lost frame doubles the time from a frame to the next. The limit lies just below, for times that are rounded.
_MIN_JUMP_RATIO = 1.9
# Text takes far more memory than its words, so a batch has only a fraction of the frames that are asked for.
_BATCH_DIVISOR = 4


class _CodeColumns(NamedTuple):
    indices: list[int]
    # Whether all of one port's columns come before the other's.
    side_by_side: bool


def _parse_word(cell: str, line: int, radix: int) -> int:
    """Read a word in any notation: decimal, hex or binary."""
    text = cell.replace("\N{MINUS SIGN}", "-").lower()
    value: float
    if _MARKED_HEX.fullmatch(text) or (radix == _HEX_RADIX and _BARE_HEX.fullmatch(text)):
        value = int(text.removesuffix("h"), _HEX_RADIX)
    elif _BINARY.fullmatch(text):
        value = int(text.replace(" ", ""), _BINARY_RADIX)
    elif _HEX_WITH_LETTER.fullmatch(text):
        raise InputError(f"line {line}: {brief(cell)} is not a decimal number. If the table is in hex, set radix = 16.")
    else:
        value = parse_float(cell, line)
    if value % 1 or abs(value) > LARGEST_WORD:
        raise InputError(f"line {line}: {brief(cell)} is no code. Give the chip's integers, without separators.")
    return int(value)


def _parse_rows(rows: list[Row], columns: list[int], radix: int) -> np.ndarray:
    """Read these columns as integers. Plain ones take a quick way."""
    try:
        words = np.array([int(row.cells[column], radix) for row in rows for column in columns], np.int64)
    except (ValueError, OverflowError):
        words = np.array([_parse_word(row.cells[column], row.line, radix) for row in rows for column in columns])
    return words.reshape(len(rows), len(columns))


def _in_channel_order(columns: list[int], headings: list[str]) -> list[int]:
    """Sort columns whose names differ only in a number by it: a table may have them as ch1, ch10, ch11."""
    name_patterns = {re.sub(r"\d+", "#", headings[column]) for column in columns}
    if len(name_patterns) > 1:
        return columns

    def numbers_in_name(column: int) -> list[int]:
        return [int(digits[:_MAX_NAME_DIGITS]) for digits in re.findall(r"\d+", headings[column])]

    return sorted(columns, key=numbers_in_name)


def _may_name_codes(heading: str) -> bool:
    return not _NOT_CODES.fullmatch(heading) and not COUNTER_NAME.fullmatch(heading)


def _code_columns(table: Table, sample: list[Row], port_names: list[str], layout: Layout) -> _CodeColumns:
    """Find the columns of codes: the layout's, or else all that are filled and not named as something else."""
    headings = table.names or [str(column + 1) for column in range(table.width)]
    if layout.columns:
        columns = [headings.index(choose("column", name, headings)) for name in layout.columns]
    else:
        filled = [column for column in range(table.width) if any(row.cells[column] for row in sample)]
        columns = _in_channel_order([column for column in filled if _may_name_codes(headings[column])], headings)
    if len(port_names) > 1:
        # Names such as adc7 and arl7 tell the ports apart, in whatever order they come.
        first, second = ([column for column in columns if port in headings[column]] for port in port_names)
        if len(first) == len(second) == len(columns) / 2:
            by_port = _in_channel_order(first, headings) + _in_channel_order(second, headings)
            return _CodeColumns(by_port, side_by_side=True)
    return _CodeColumns(columns, side_by_side=layout.interleave == "frame")


def _column_named(table: Table, pattern: re.Pattern[str]) -> int | None:
    return next((column for column, name in enumerate(table.names or []) if pattern.fullmatch(name)), None)


def _packet_id_column(table: Table, sample: list[Row], rows_per_frame: int) -> int | None:
    """Find a logic analyser's packet id, if most of its packets are one frame of several rows.

    An analyser numbers its packets by chip select, which shows a frame that lacks a word.
    """
    if rows_per_frame == 1:
        return None
    for column, name in enumerate(table.names or []):
        if "packet" in name:
            lengths = [len(list(packet)) for _, packet in itertools.groupby(row.cells[column] for row in sample)]
            if lengths.count(rows_per_frame) > len(lengths) / 2:
                return column
    return None


def _note_time_jumps(rows: list[Row], column: int, rows_per_frame: int, losses: Losses) -> None:
    """Note the capture's first jump in a time column. A column that holds no plain numbers is passed over."""
    try:
        times = np.array([float(row.cells[column].replace(",", ".")) for row in rows])
    except ValueError:
        return
    steps = np.nan_to_num(times[rows_per_frame:] - times[:-rows_per_frame], posinf=0, neginf=0)
    if not len(steps):
        return
    usual_step = np.median(steps)
    jumps = np.flatnonzero(steps > _MIN_JUMP_RATIO * usual_step)
    is_noted = any("time column" in note for note in losses.notes)
    if usual_step > 0 and len(jumps) and not is_noted:
        losses.notes.append(
            f"The time column jumps at line {rows[jumps[0] + rows_per_frame].line}, but frames are taken to follow "
            "each other. If some were lost, add a column named 'frame' that counts them."
        )


def _is_chip_select(row: Row) -> bool:
    return not _CHIP_SELECT.isdisjoint(map(str.lower, row.cells[:_CHIP_SELECT_CELLS]))


def read_text(path: Path, port_names: list[str], layout: Layout, num_frames: int, losses: Losses) -> Iterator[Piece]:
    """Read the words of these ports, fewer than `num_frames` frames at a time."""
    with open_table(path, layout.radix == _HEX_RADIX) as table:
        rows = itertools.filterfalse(_is_chip_select, table.rows)
        sample = list(itertools.islice(rows, _SAMPLE_ROWS))
        columns, side_by_side = _code_columns(table, sample, port_names, layout)
        words_per_frame = len(port_names) * layout.chip.num_channels
        rows_per_frame = max(words_per_frame // max(len(columns), 1), 1)

        counter_column = _column_named(table, COUNTER_NAME)
        time_column = None
        if counter_column is None:
            # Without a frame counter, only the times can give away that whole frames are missing.
            time_column = _column_named(table, _TIME_NAME)
            counter_column = _packet_id_column(table, sample, rows_per_frame)

        def batches() -> Iterator[Batch]:
            all_rows = itertools.chain(sample, rows)
            rows_per_batch = num_frames * rows_per_frame // _BATCH_DIVISOR
            while batch := list(itertools.islice(all_rows, rows_per_batch)):
                if time_column is not None:
                    _note_time_jumps(batch, time_column, rows_per_frame, losses)
                counters = None
                if counter_column is not None:
                    counters = _parse_rows(batch, [counter_column], _DECIMAL_RADIX)[:, 0]
                yield Batch(counters, _parse_rows(batch, columns, layout.radix))

        yield from table_pieces(batches(), len(columns), port_names, side_by_side, layout, losses)
