"""Delimited text as people and instruments save it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from ..errors import InputError
from .settings import brief
from .text import open_text

MAX_LINE_CHARACTERS = 1 << 16
_SNIFFED_LINES = 200
_DELIMITERS = ("\t", ";", "|", ",", " ")
# For a single column: the csv module needs some character.
_NO_DELIMITER = "\x1f"
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|0[xX][\da-fA-F]+|0[bB][01]+|\d[\da-fA-F]*[hH]?")
_BARE_HEX = re.compile(r"[\da-fA-F]{1,8}")
# What programs write for a value that is missing. Such a row is data, and an error, not a header or a comment.
_MISSING = re.compile(r"#?n/?a|nan|null|none|-?inf|#[a-z/0]+[!?]|#{3,}", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?([mµμun]?s|sec|[mµμu]?v|codes?|lsb|-|)[\])]?", re.IGNORECASE)
_PORT_NAME = re.compile(r"(adc|dac)\d*", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    # Lower-case column names, or None without a header.
    names: list[str] | None
    width: int
    rows: Iterator[Row]
    # Whether its two columns may be one of numbers with decimal commas.
    has_ambiguous_comma: bool


def _lines(file: TextIO) -> Iterator[tuple[int, str]]:
    for number in itertools.count(1):
        line = file.readline(MAX_LINE_CHARACTERS + 1)
        if not line:
            return
        if len(line) > MAX_LINE_CHARACTERS or "\0" in line:
            raise InputError(
                f"line {number} has over {MAX_LINE_CHARACTERS} characters, or binary data. "
                "Give a table with a row a line; name a binary capture .bin."
            )
        line = line.strip("\ufeff\r\n\x1a")
        if line.strip(' \t;,|"\xa0') and not re.fullmatch(r'"?sep=."?\W*', line, re.IGNORECASE):
            yield number, line


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"the line {brief(line)} cannot be parsed ({error}). Check its quotes.") from error
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _is_number(cell: str, bare_hex: bool) -> bool:
    return bool(_NUMBER.fullmatch(cell) or (bare_hex and _BARE_HEX.fullmatch(cell)))


def _delimiter(lines: list[str]) -> str:
    """The first that occurs in most lines of numbers; the comma comes late, since it may be a decimal one."""
    data = [re.sub(r'"[^"]*"', "x", line) for line in lines[len(lines) // 2 :]]
    for delimiter in _DELIMITERS:
        found = [delimiter in (line.strip() if delimiter == " " else line) for line in data]
        if delimiter == "," and all(re.search(r"\d +[-+]?\d", line) and ", " not in line for line in data):
            continue
        if 2 * sum(found) > len(data):
            return delimiter
    return _NO_DELIMITER


def _numbers(cells: list[str], bare_hex: bool) -> list[bool]:
    """Which of the filled cells are numbers. adc0 is hex too, but several such are a header."""
    bare_hex = bare_hex and sum(bool(_PORT_NAME.fullmatch(cell)) for cell in cells) < 8
    is_comment = _is_comment(cells)
    return [not is_comment and (_is_number(c, bare_hex) or bool(_MISSING.fullmatch(c))) for c in cells if c]


def _is_comment(cells: list[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and not _MISSING.fullmatch(cells[0])


def _is_numbering(cells: list[str]) -> bool:
    """pandas names columns 0, 1, 2, ... when nobody else does."""
    names = [cell for cell in cells if _is_number(cell, False)]
    return len(names) >= 16 and names in ([str(first + i) for i in range(len(names))] for first in (0, 1))


def _is_ramp(cells: list[str]) -> bool:
    return all(a.isdigit() and b == str(int(a[:9]) + 1) for a, b in itertools.pairwise(cells[1:]))


def _sniff(sample: list[tuple[int, str]], bare_hex: bool) -> tuple[str, list[str] | None, int, int]:
    """The delimiter, the header's cells, the width, and the index of the first line of data."""
    lines = [line for _, line in sample]
    delimiter = _delimiter(lines)
    split = [_trimmed(_split(line, delimiter)) for line in lines]
    numbers = [_numbers(cells, bare_hex) for cells in split]
    width = Counter(map(len, split[len(split) // 2 :])).most_common(1)[0][0]
    data = [at for at, own in enumerate(numbers) if any(own) and (all(own) or len(split[at]) >= width)]
    if not data:
        raise InputError("no row of numbers was found. Check that this is the right file.")
    # A title may hold a number, as "Session,3" does. But it starts with a word, and a header follows it.
    sure = next((at for at in data if numbers[at][0]), len(lines))
    headers = [at for at in range(min(sure, data[-1])) if not any(numbers[at]) and len(split[at]) >= width]
    first = next(at for at in data if at > max(headers, default=-1))
    # A counting test pattern goes on in the next row.
    first += _is_numbering(split[first]) and not _is_ramp(split[min(first + 1, len(split) - 1)])
    # Rows with fewer cells, such as a logic analyser's "enable", may lie between the header and the data.
    header_index = headers[-1] if headers and all(map(any, numbers[headers[-1] + 1 : first])) else first - 1
    if header_index < 0:
        return delimiter, None, width, first
    header = _split(lines[header_index].lstrip("# "), delimiter)
    if header_index - 1 in headers and all(map(_UNIT.fullmatch, header)) and len(split[header_index - 1]) == width:
        # A row of units under the names.
        header = [f"{name} {unit}" for name, unit in zip(split[header_index - 1], header, strict=False)]
    if width == 1 and re.match(r"[-+]?[\d.]+\S*$", header[0]):
        raise InputError(f"line {sample[header_index][0]}: {brief(header[0])} is not a number. Correct it.")
    if delimiter == "," and width <= 2 and len(header) == 1 and _could_be_decimals(lines[first:]):
        return (
            (_NO_DELIMITER, header, 1, first)
            if " " not in header[0].partition("(")[0].strip()
            else (",", None, width, first)
        )
    return delimiter, header if len(_trimmed(header)) >= width else None, width, first


def _could_be_decimals(lines: Iterable[str]) -> bool:
    return all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for line in lines)


@contextmanager
def open_table(path: Path, bare_hex: bool = False) -> Iterator[Table]:
    """Titles above the header, comments and empty rows are passed over. InputErrors get the file's name."""
    with open_text(path) as file:
        lines = _lines(file)
        sample = list(itertools.islice(lines, _SNIFFED_LINES))
        if not sample:
            raise InputError("the file is empty. Check that it was saved.")
        delimiter, header, width, first = _sniff(sample, bare_hex)
        names = None if header is None else [cell.casefold() for cell in _trimmed(header)]
        width = len(names) if names else width
        is_ambiguous = delimiter == "," and names is None and _could_be_decimals(line for _, line in sample[first:])

        def rows() -> Iterator[Row]:
            for number, line in itertools.chain(sample[first:], lines):
                cells = _split(line, delimiter)
                if _is_comment(cells) or cells == header:
                    continue
                if any(cells[width:]):
                    raise InputError(
                        f"line {number} has {len(_trimmed(cells))} cells, where the table has {width}. If its "
                        "commas are decimal ones, separate the cells with semicolons."
                    )
                yield Row(number, cells if len(cells) == width else (cells + [""] * width)[:width])

        yield Table(names, width, rows(), is_ambiguous)


def parse_float(cell: str, line: int) -> float:
    """A number with a decimal point or comma."""
    text = cell.replace("\u2212", "-").replace(",", ".")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", text) or len(text) > 100:
        raise InputError(f"line {line}: {brief(cell)} is not a plain number. Write it without units or separators.")
    return float(text)
