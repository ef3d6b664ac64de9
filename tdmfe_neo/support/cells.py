"""One line of a table: its cells, and what kind of text they hold."""

import csv
import re

from ..errors import InputError
from .settings import brief

_NUMBER = re.compile(
    r"""
    [-+\u2212]? (\d[\d.,]* | [.,]\d+) ([eE][-+]?\d+)?  # Decimal, with a point or a comma.
    | 0[xX][\da-fA-F]+
    | 0[bB][01]+
    | \d[\da-fA-F]*[hH]?  # Hex that starts with a digit, as in 1FFh.
    """,
    re.VERBOSE,
)
_BARE_HEX = re.compile(r"[\da-fA-F]{1,8}")
# What programs write for a value that is missing. Such a row is data, and an error, not a header or a comment.
_MISSING = re.compile(r"#?n/?a|nan|null|none|-?inf|#[a-z/0]+[!?]|#{3,}", re.IGNORECASE)
_PORT_NAME = re.compile(r"(adc|dac)\d*", re.IGNORECASE)
# A name such as adc0 is a hex number too, but a row with this many of them is a header.
_MIN_PORT_NAMES_IN_HEADER = 8


def split_cells(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and outer spaces. A run of spaces is one delimiter."""
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"the line {brief(line)} cannot be parsed ({error}). Check its quotes.") from error
    elif delimiter == " ":
        cells = line.split()
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last one that is filled."""
    last_filled = max((index for index, cell in enumerate(cells) if cell), default=-1)
    return cells[: last_filled + 1]


def is_number(cell: str, bare_hex: bool) -> bool:
    """Whether a cell looks like a number. With `bare_hex`, hex digits need no prefix."""
    return bool(_NUMBER.fullmatch(cell) or (bare_hex and _BARE_HEX.fullmatch(cell)))


def is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and not _MISSING.fullmatch(cells[0])


def which_are_values(cells: list[str], bare_hex: bool) -> list[bool]:
    """For each filled cell, whether it holds a number or stands for a missing one."""
    filled = [cell for cell in cells if cell]
    if is_comment(cells):
        return [False] * len(filled)
    num_port_names = sum(bool(_PORT_NAME.fullmatch(cell)) for cell in filled)
    bare_hex = bare_hex and num_port_names < _MIN_PORT_NAMES_IN_HEADER
    return [is_number(cell, bare_hex) or bool(_MISSING.fullmatch(cell)) for cell in filled]
