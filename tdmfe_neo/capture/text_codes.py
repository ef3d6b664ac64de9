"""Words out of CSV and TSV tables: a row a frame, or a word a row."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.settings import brief, choose
from ..support.tables import Row, Table, open_table, parse_float
from .code_tables import COUNTER_NAME, LARGEST_WORD, Batch, table_pieces
from .layout import Layout
from .words import Losses, Piece

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_NOT_CODES = re.compile(
    r"|t|n|#|id|no\.?|name|type|unnamed.*|(.*[\W_])?(time|timestamp|packet|index|sample|row|duration)([\W_].*)?"
)
_TIME = re.compile(r"(.*[\W_])?(time|timestamp)([\W_].*)?")
_CHIP_SELECT = {"enable", "disable"}


def _parse_word(cell: str, line: int, radix: int) -> int:
    text = cell.replace("\u2212", "-").lower()
    if re.fullmatch(r"-?(0x[\da-f]{1,16}|[\da-f]{1,16}h)", text) or (
        radix == 16 and re.fullmatch(r"-?[\da-f]{1,16}", text)
    ):
        value: float = int(text.removesuffix("h"), 16)
    elif re.fullmatch(r"0b[01 ]{5,40}", text):
        value = int(text.replace(" ", ""), 2)
    elif re.fullmatch(r"[\da-f]*[a-f][\da-f]*", text):
        raise InputError(f"line {line}: {brief(cell)} is not a decimal number. If the table is in hex, set radix = 16.")
    else:
        value = parse_float(cell, line)
    if value % 1 or abs(value) > LARGEST_WORD:
        raise InputError(f"line {line}: {brief(cell)} is no code. Give the chip's integers, without separators.")
    return int(value)


def _parse_rows(rows: list[Row], columns: list[int], radix: int) -> np.ndarray:
    cells = [row.cells[column] for row in rows for column in columns]
    try:
        words = np.array([int(cell, radix) for cell in cells], np.int64)
    except (ValueError, OverflowError):
        words = np.array([_parse_word(cell, rows[at // len(columns)].line, radix) for at, cell in enumerate(cells)])
    return words.reshape(len(rows), len(columns))


def _in_channel_order(columns: list[int], headings: list[str]) -> list[int]:
    """Columns whose names differ only in a number go by it: a table may have them as ch1, ch10, ch11."""
    if len({re.sub(r"\d+", "#", headings[column]) for column in columns}) > 1:
        return columns
    return sorted(columns, key=lambda column: [int(digits[:9]) for digits in re.findall(r"\d+", headings[column])])


def _code_columns(table: Table, sample: list[Row], ports: list[str], layout: Layout) -> tuple[list[int], bool]:
    """The columns, and whether they hold one port after the other."""
    headings, by_frame = table.names or [str(column + 1) for column in range(table.width)], layout.interleave == "frame"
    if layout.columns:
        columns = [headings.index(choose("column", name, headings)) for name in layout.columns]
    else:
        filled = [column for column in range(table.width) if any(row.cells[column] for row in sample)]
        columns = [
            c for c in filled if not _NOT_CODES.fullmatch(headings[c]) and not COUNTER_NAME.fullmatch(headings[c])
        ]
        columns = _in_channel_order(columns, headings)
    named = [_in_channel_order([column for column in columns if port in headings[column]], headings) for port in ports]
    if len(ports) == 2 and len(named[0]) == len(named[1]) == len(columns) / 2:
        return named[0] + named[1], True
    return columns, by_frame


def _note_time_jumps(rows: list[Row], column: int, rows_per_frame: int, losses: Losses) -> None:
    try:
        times = np.array([float(row.cells[column].replace(",", ".")) for row in rows])
    except ValueError:
        return
    steps = np.nan_to_num(times[rows_per_frame:] - times[:-rows_per_frame], posinf=0, neginf=0)
    usual = np.median(steps) if len(steps) else 0
    jumps = np.flatnonzero((steps > 1.9 * usual) & (usual > 0))
    if len(jumps) and not any("time column" in note for note in losses.notes):
        losses.notes.append(
            f"The time column jumps at line {rows[jumps[0] + rows_per_frame].line}, but frames are taken to follow "
            "each other. If some were lost, add a column named 'frame' that counts them."
        )


def read_text(path: Path, names: list[str], layout: Layout, num_frames: int, losses: Losses) -> Iterator[Piece]:
    with open_table(path, layout.radix == 16) as table:
        # A logic analyser's rows for chip select carry no word.
        rows = (row for row in table.rows if not _CHIP_SELECT.intersection(map(str.lower, row.cells[:3])))
        sample = list(itertools.islice(rows, 2048))
        columns, by_frame = _code_columns(table, sample, names, layout)
        rows_per_frame = max(len(names) * layout.chip.num_channels // max(len(columns), 1), 1)
        headings = list(enumerate(table.names or []))
        counters = [column for column, name in headings if COUNTER_NAME.fullmatch(name)]
        for column in (column for column, name in headings if "packet" in name and rows_per_frame > 1):
            # An analyser numbers its packets by chip select, which shows a frame that lacks a word.
            runs = [len(list(run)) for _, run in itertools.groupby(row.cells[column] for row in sample)]
            counters += [column] * (2 * runs.count(rows_per_frame) > len(runs))
        clocks = [column for column, name in headings if _TIME.fullmatch(name)]
        size, remaining = num_frames * rows_per_frame // 4, itertools.chain(sample, rows)

        def batches() -> Iterator[Batch]:
            while batch := list(itertools.islice(remaining, size)):
                if clocks and not (counters and COUNTER_NAME.fullmatch(headings[counters[0]][1])):
                    _note_time_jumps(batch, clocks[0], rows_per_frame, losses)
                numbers = _parse_rows(batch, counters[:1], 10)[:, 0] if counters else None
                yield numbers, _parse_rows(batch, columns, layout.radix)

        yield from table_pieces(batches(), len(columns), names, by_frame, layout, losses)
