"""Tell a text table's columns apart by their names, and read the integers in them."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.settings import brief, choose
from ..support.tables import Row, Table, parse_float
from .code_tables import COUNTER_NAME, LARGEST_WORD
from .layout import Layout

_BINARY_RADIX = 2
DECIMAL_RADIX = 10
HEX_RADIX = 16
# Hex with its mark, as in 0x1f or 1fh, and without.
_MARKED_HEX = re.compile(r"-?(0x[\da-f]{1,16}|[\da-f]{1,16}h)")
_BARE_HEX = re.compile(r"-?[\da-f]{1,16}")
_HEX_WITH_LETTER = re.compile(r"[\da-f]*[a-f][\da-f]*")
_BINARY = re.compile(r"0b[01 ]{5,40}")

# The names of columns that hold something other than codes.
_NOT_CODES = re.compile(r"|name|type|unnamed.*|(.*[\W_])?duration([\W_].*)?")
TIME_NAME = re.compile(r"(.*[\W_])?(time|timestamp)([\W_].*)?")
SHORT_TIME_NAME = re.compile(r"t|t[\W_]+([mµμun]?s|sec)\W?")
TYPE_NAME = re.compile("type")
PACKET_NAME = re.compile(".*packet.*")
# Columns that may count frames, the likeliest first. A row's number may have been given after a loss.
COUNTING_NAMES = (
    re.compile(r"(.*[\W_])?(packet|pkt|sample|seq|sequence|tick)([\W_].*|id|no|num|number|index|count)?|count|cnt"),
    SHORT_TIME_NAME,
    re.compile(r"n|#|id|idx|no\.?|(.*[\W_])?(index|row)([\W_].*)?"),
)
_WIRES = {"mosi", "miso"}
# A number in a column's name is cut to this length, since `int` refuses thousands of digits.
_MAX_NAME_DIGITS = 9


class _CodeColumns(NamedTuple):
    indices: list[int]
    # Whether all of one port's columns come before the other's.
    side_by_side: bool


def _parse_word(cell: str, line: int, radix: int) -> int:
    """Read a word in any notation: decimal, hex or binary."""
    text = cell.replace("\N{MINUS SIGN}", "-").lower()
    value: float
    if _MARKED_HEX.fullmatch(text) or (radix == HEX_RADIX and _BARE_HEX.fullmatch(text)):
        value = int(text.removesuffix("h"), HEX_RADIX)
    elif _BINARY.fullmatch(text):
        value = int(text.replace(" ", ""), _BINARY_RADIX)
    elif _HEX_WITH_LETTER.fullmatch(text):
        raise InputError(f"line {line}: {brief(cell)} is not a decimal number. If the table is in hex, set radix = 16.")
    else:
        value = parse_float(cell, line)
    if value % 1 or abs(value) > LARGEST_WORD:
        raise InputError(f"line {line}: {brief(cell)} is no code. Give the chip's integers, without separators.")
    return int(value)


def parse_rows(rows: list[Row], columns: list[int], radix: int) -> np.ndarray:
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


def is_clock_name(heading: str) -> bool:
    """Whether a column of this name rises as the capture goes on."""
    return any(pattern.fullmatch(heading) for pattern in (TIME_NAME, *COUNTING_NAMES))


def _may_name_codes(heading: str) -> bool:
    return not (_NOT_CODES.fullmatch(heading) or COUNTER_NAME.fullmatch(heading) or is_clock_name(heading))


def _found_columns(sample: list[Row], headings: list[str]) -> list[int]:
    filled = [column for column in range(len(headings)) if any(row.cells[column] for row in sample)]
    columns = _in_channel_order([column for column in filled if _may_name_codes(headings[column])], headings)
    # Where there are no others, "count" names the ADC's counts.
    return columns or [column for column in filled if headings[column] in ("count", "cnt")]


def code_columns(table: Table, sample: list[Row], port_names: list[str], layout: Layout) -> _CodeColumns:
    """Find the columns of codes: the layout's, or else all that are filled and not named as something else."""
    headings = table.names or [str(column + 1) for column in range(table.width)]
    if layout.columns:
        columns = [headings.index(choose("column", name, headings)) for name in layout.columns]
    else:
        columns = _found_columns(sample, headings)
    if len(port_names) > 1:
        # Names such as adc7 and arl7 tell the ports apart, in whatever order they come.
        first, second = ([column for column in columns if port in headings[column]] for port in port_names)
        if len(first) == len(second) == len(columns) / 2:
            by_port = _in_channel_order(first, headings) + _in_channel_order(second, headings)
            return _CodeColumns(by_port, side_by_side=True)
    return _CodeColumns(columns, side_by_side=layout.interleave == "frame")


def column_named(table: Table, pattern: re.Pattern[str]) -> int | None:
    return next((column for column, name in enumerate(table.names or []) if pattern.fullmatch(name)), None)


def packet_id_column(table: Table, sample: list[Row], rows_per_frame: int) -> int | None:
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


def without_idle_wire(columns: list[int], names: list[str], sample: list[Row], num_ports: int) -> list[int]:
    """Leave out an analyser's wire that never changes. Beside an ADC's wire, it may be a correction at rest."""
    if {names[column] for column in columns} != _WIRES:
        return columns
    busy = [column for column in columns if len({row.cells[column] for row in sample}) > 1]
    if len(busy) == 1 and num_ports == 1:
        return busy
    return columns
