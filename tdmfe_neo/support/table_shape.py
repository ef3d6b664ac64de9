"""The delimiter, header and width of a table, worked out from its first lines."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import InputError
from .cells import is_comment, is_number, split_cells, trimmed, which_are_values
from .settings import brief

# They are tried in this order. The comma comes late, since it may be a decimal one.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# For a single column: the csv module needs some character.
NO_DELIMITER = "\x1f"
# A decimal comma splits one number into this many cells.
_CELLS_OF_A_DECIMAL = 2
# A shorter row that counts up is taken for data. A capture has at least this many columns.
_MIN_NUMBERED_COLUMNS = 16
# Only this much of a cell is converted, since int() refuses text of thousands of digits.
_MAX_RAMP_DIGITS = 9

_QUOTED = re.compile(r'"[^"]*"')
_SPACE_BETWEEN_NUMBERS = re.compile(r"\d +[-+]?\d")
_UNIT = re.compile(r"[\[(]?([mµμun]?s|sec|[mµμu]?v|codes?|lsb|-|)[\])]?", re.IGNORECASE)
_BARE_NAME = re.compile(r"(# *)?[^\s#]*( ?[\[(]\w+[\])])?")
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+~<>]?[\d.]+\S*$")
_DECIMAL_WITH_COMMA = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")


class TableShape(NamedTuple):
    """How to read a table. `first_data_index` counts the sampled lines."""

    delimiter: str
    header: list[str] | None
    width: int
    first_data_index: int


def find_shape(sample: list[tuple[int, str]], bare_hex: bool) -> TableShape:
    """The shape of the table that starts with `sample`, a list of lines with their numbers."""
    lines = [line for _, line in sample]
    delimiter = find_delimiter(lines)
    rows = _SampledRows(lines, delimiter, bare_hex)
    width, first_data = rows.width, rows.first_data_index
    header_index = rows.header_index()
    if header_index < 0:
        return TableShape(delimiter, None, width, first_data)

    header = split_cells(lines[header_index].lstrip("# "), delimiter)
    header = rows.with_names_above_units(header, header_index)
    if width == 1 and _STARTS_LIKE_A_NUMBER.match(header[0]):
        line_number, _ = sample[header_index]
        raise InputError(f"line {line_number}: {brief(header[0])} is not a number. Correct it.")

    has_one_heading = delimiter == "," and width <= _CELLS_OF_A_DECIMAL and len(header) == 1
    if has_one_heading and could_be_decimals(lines[first_data:]):
        # One word names a single column, whose commas are then decimal ones. Several words may be a title.
        heading_without_unit = header[0].partition("(")[0].strip()
        if " " not in heading_without_unit:
            return TableShape(NO_DELIMITER, header, 1, first_data)
        return TableShape(delimiter, None, width, first_data)
    if len(trimmed(header)) < width:
        return TableShape(delimiter, None, width, first_data)
    return TableShape(delimiter, header, width, first_data)


def could_be_decimals(lines: Iterable[str]) -> bool:
    """Whether each line may be a single number with a decimal comma."""
    return all(_DECIMAL_WITH_COMMA.fullmatch(line) for line in lines)


def find_delimiter(lines: list[str]) -> str:
    """The first delimiter that occurs in most lines of the later half, which lies below any titles."""
    data = [_QUOTED.sub("x", line) for line in lines[len(lines) // 2 :]]
    # In "1,5 2,5" the spaces separate the cells, and the commas are decimal ones.
    commas_are_decimal = all(_SPACE_BETWEEN_NUMBERS.search(line) and ", " not in line for line in data)
    for delimiter in _DELIMITERS:
        if delimiter == "," and commas_are_decimal:
            continue
        if delimiter == " ":
            num_lines_with_it = sum(delimiter in line.strip() for line in data)
        else:
            num_lines_with_it = sum(delimiter in line for line in data)
        if num_lines_with_it > len(data) / 2:
            return delimiter
    return NO_DELIMITER


class _SampledRows:
    """A table's first rows, told apart as titles, rows of names and data."""

    def __init__(self, lines: list[str], delimiter: str, bare_hex: bool) -> None:
        self._rows = [trimmed(split_cells(line, delimiter)) for line in lines]
        self._are_values = [which_are_values(cells, bare_hex) for cells in self._rows]
        later_widths = Counter(len(cells) for cells in self._rows[len(lines) // 2 :])
        self.width, _ = later_widths.most_common(1)[0]
        data_indices = [index for index in range(len(lines)) if self._may_be_data(index)]
        if not data_indices:
            raise InputError("no row of numbers was found. Check that this is the right file.")
        self._name_indices = self._find_rows_of_names(data_indices)
        self.first_data_index = self._find_first_data(data_indices)

    def header_index(self) -> int:
        """The index of the row that may be the header, or -1 if the table starts with its data."""
        if self._name_indices:
            # Rows with fewer cells, such as a logic analyser's "enable", may lie between the header and the data.
            last_names = self._name_indices[-1]
            between = range(last_names + 1, self.first_data_index)
            if all(any(self._are_values[index]) or is_comment(self._rows[index]) for index in between):
                return last_names
        return self.first_data_index - 1

    def with_names_above_units(self, header: list[str], header_index: int) -> list[str]:
        """If `header` is a row of units under a row of names, the two joined. Otherwise `header` itself."""
        above = header_index - 1
        has_names_above = above in self._name_indices and len(self._rows[above]) == self.width
        if has_names_above and all(_UNIT.fullmatch(cell) for cell in header):
            return [f"{name} {unit}" for name, unit in zip(self._rows[above], header, strict=False)]
        return header

    def _is_full(self, index: int) -> bool:
        return len(self._rows[index]) >= self.width

    def _may_be_data(self, index: int) -> bool:
        are_values = self._are_values[index]
        return any(are_values) and (all(are_values) or self._is_full(index))

    def _find_rows_of_names(self, data_indices: list[int]) -> list[int]:
        """The full rows without a number that lie above the data."""
        # A title may hold a number, as "Session,3" does. But it starts with a word, and a header follows it.
        starting_with_a_value = (index for index in data_indices if self._are_values[index][0])
        surely_data = next(starting_with_a_value, data_indices[-1])
        indices = [index for index in range(surely_data) if self._is_full(index) and not any(self._are_values[index])]
        return self._without_comments_under_header(indices)

    def _without_comments_under_header(self, indices: list[int]) -> list[int]:
        """A comment can be the header, but a sentence does not displace a row of names above it."""
        bare = [index for index in indices if all(_BARE_NAME.fullmatch(cell) for cell in self._rows[index])]
        if not bare:
            return indices
        return [index for index in indices if index <= bare[-1] or not is_comment(self._rows[index])]

    def _find_first_data(self, data_indices: list[int]) -> int:
        last_names = max(self._name_indices, default=-1)
        first = next(index for index in data_indices if index > last_names)
        following = min(first + 1, len(self._rows) - 1)
        # A counting test pattern looks like column numbers, but it goes on in the next row.
        if _is_column_numbering(self._rows[first]) and not _is_ramp(self._rows[following]):
            return first + 1
        return first


def _is_column_numbering(cells: list[str]) -> bool:
    """pandas names columns 0, 1, 2, ... when nobody else does. Numbering from 1 counts too."""
    numbers = [cell for cell in cells if is_number(cell, bare_hex=False)]
    if len(numbers) < _MIN_NUMBERED_COLUMNS:
        return False
    counting = [str(number) for number in range(len(numbers) + 1)]
    return numbers in (counting[:-1], counting[1:])


def _is_ramp(cells: list[str]) -> bool:
    """Whether the cells after the first count up by one."""
    return all(
        cell.isdigit() and following == str(int(cell[:_MAX_RAMP_DIGITS]) + 1)
        for cell, following in itertools.pairwise(cells[1:])
    )
