"""Delimited text as people and instruments save it."""

import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from ..errors import InputError
from .cells import is_comment, split_cells, trimmed
from .settings import brief
from .table_shape import TableShape, could_be_decimals, find_shape
from .text import open_text

# This bounds the memory that a file without line ends can take.
MAX_LINE_CHARACTERS = 1 << 16
# Only these lines are held in memory, and they alone decide the table's shape.
_SAMPLED_LINES = 200
# With at most two digits of exponent, a number this short cannot overflow a float. Windows pads them to three.
_MAX_NUMBER_CHARACTERS = 100
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?0?\d{1,2})?")
# The byte order mark, the line ends, and the end-of-file mark of DOS.
_LINE_MARKS = "\ufeff\r\n\x1a"
# A row of nothing but these is empty.
_EMPTY_ROW_CHARACTERS = ' \t;,|"\xa0'
_EXCEL_SEPARATOR_LINE = re.compile(r'"?sep=."?\W*', re.IGNORECASE)
AMBIGUOUS_COMMA = (
    "its rows may be two columns, or one of numbers with decimal commas. Add a header, or use decimal points."
)


class Row(NamedTuple):
    """The cells of one row of data, with the number of its line in the file."""

    line: int
    cells: list[str]


class Table(NamedTuple):
    """An open table. Its rows can be read once, and each has `width` cells."""

    # Lower-case column names, or None without a header.
    names: list[str] | None
    width: int
    rows: Iterator[Row]
    # Whether its two columns may be one of numbers with decimal commas.
    has_ambiguous_comma: bool


@contextmanager
def open_table(path: Path, bare_hex: bool = False) -> Iterator[Table]:
    """Titles above the header, comments and empty rows are passed over. InputErrors get the file's name."""
    with open_text(path) as file:
        lines = filled_lines(file)
        sample = list(itertools.islice(lines, _SAMPLED_LINES))
        if not sample:
            raise InputError("the file is empty. Check that it was saved.")
        shape = find_shape(sample, bare_hex)
        sampled_data = sample[shape.first_data_index :]
        names = None
        if shape.header is not None:
            names = [cell.casefold() for cell in trimmed(shape.header)]
        width = len(names) if names else shape.width
        is_ambiguous = shape.delimiter == "," and names is None and could_be_decimals(line for _, line in sampled_data)
        yield Table(names, width, _data_rows(itertools.chain(sampled_data, lines), shape, width), is_ambiguous)


def filled_lines(file: TextIO, max_characters: int = MAX_LINE_CHARACTERS) -> Iterator[tuple[int, str]]:
    """Each line that holds something, with its number."""
    for number in itertools.count(1):
        line = file.readline(max_characters + 1)
        if not line:
            return
        if len(line) > max_characters or "\0" in line:
            raise InputError(
                f"line {number} has over {max_characters} characters, or binary data. "
                "Give a table with a row a line; name a binary capture .bin."
            )
        line = line.strip(_LINE_MARKS)
        if line.strip(_EMPTY_ROW_CHARACTERS) and not _EXCEL_SEPARATOR_LINE.fullmatch(line):
            yield number, line


def _data_rows(lines: Iterable[tuple[int, str]], shape: TableShape, width: int) -> Iterator[Row]:
    """The rows, padded to `width` cells, without comments and repeats of the header."""
    for number, line in lines:
        cells = split_cells(line, shape.delimiter)
        if is_comment(cells) or cells == shape.header:
            continue
        yield padded(Row(number, cells), width)


def padded(row: Row, width: int) -> Row:
    """The row with exactly `width` cells. One with more filled cells is refused."""
    if len(row.cells) == width:
        return row
    if any(row.cells[width:]):
        raise InputError(
            f"line {row.line} has {len(trimmed(row.cells))} cells, where the table has {width}. If its "
            "commas are decimal ones, separate the cells with semicolons."
        )
    return Row(row.line, (row.cells + [""] * width)[:width])


def parse_float(cell: str, line: int) -> float:
    """A number with a decimal point or comma."""
    text = cell.replace("\N{MINUS SIGN}", "-").replace(",", ".")
    if not _PLAIN_NUMBER.fullmatch(text) or len(text) > _MAX_NUMBER_CHARACTERS:
        raise InputError(f"line {line}: {brief(cell)} is not a plain number. Write it without units or separators.")
    return float(text)
