"""A text file or a workbook of times, as named columns without its titles and comments."""

import itertools
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, TdmfeWarning
from ...support.cells import is_comment, is_number, split_cells, trimmed, which_are_values
from ...support.settings import brief
from ...support.table_shape import NO_DELIMITER, could_be_decimals, find_delimiter
from ...support.tables import AMBIGUOUS_COMMA, Row, filled_lines, padded, parse_float
from ...support.text import open_text
from ...support.workbooks import WORKBOOK_SUFFIXES, workbook_rows
from .headings import may_name_the_list, names_times, only_states_unit, stated_unit_s

# One row may hold every time. This admits a million of them.
_MAX_LINE_CHARACTERS = 1 << 25
# These many rows decide the delimiter and the width.
_SAMPLED_ROWS = 200
_COMMENT_MARKS = "#%/ "
_STARTS_WITH_A_NUMBER = re.compile(r'["\s\[]*[-+\u2212]?[.,]?\d')
_STARTS_WITH_A_DECIMAL = re.compile(r"\W*\d+[.,]\d")
_MISTYPED_NUMBER = re.compile(
    r"""
    [^\w\s]* \s? \d [^\s]*                      # ~0.1, 0.1O and 1..5
    | \W* (ca|approx|about)? \W* \d[\d.,\s]* ([mun\u00b5]?s|sec)? \W*
    | \W* [a-z]? \d* [.,] \d \S* | [OlI] [.,]? \d+  # A letter in place of a digit.
    | \?+
    """,
    re.VERBOSE | re.IGNORECASE,
)
# What pandas and R call the column of row numbers that they add.
_INDEX_HEADING = re.compile(r"|unnamed: 0", re.IGNORECASE)


class Sheet(NamedTuple):
    """Columns with their names as typed, which are empty without a header."""

    headings: list[str]
    rows: list[Row]

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.rows]

    def find(self, pattern: str) -> list[int]:
        """The columns whose whole name matches, in any letter case."""
        return [index for index, name in enumerate(self.headings) if re.fullmatch(pattern, name, re.IGNORECASE)]


def is_missing(cell: str) -> bool:
    return cell.casefold() in ("", "n/a", "na", "nan")


def read_sheet(path: Path) -> Sheet:
    """Read a workbook or a text file. Errors name the file."""
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        with workbook_rows(path) as rows:
            return _sheet_of(rows)
    with open_text(path) as file:
        return _sheet_of(_split(list(filled_lines(file, _MAX_LINE_CHARACTERS))))


def _is_remark(text: str) -> bool:
    first_word = re.split(r"[\t;,| ]", text.lstrip('" '), maxsplit=1)[0].rstrip('"')
    return is_comment([first_word]) or first_word.startswith(("%", "//"))


def _split(lines: list[tuple[int, str]]) -> list[Row]:
    """Split the lines at the delimiter that their data use."""
    if not lines:
        raise InputError("the file is empty. Check that it was saved.")
    data = [line for _, line in lines if not _is_remark(line)]
    if data and _STARTS_WITH_A_NUMBER.match(data[-1]):
        data = [line for line in data if _STARTS_WITH_A_NUMBER.match(line)]
    delimiter = find_delimiter(data[:_SAMPLED_ROWS])
    if delimiter == "," and could_be_decimals(data):
        delimiter = _comma_or_none([line for _, line in lines])
    rows = [Row(number, _cells(line, delimiter)) for number, line in lines]
    return [row for row in rows if row.cells]


def _cells(line: str, delimiter: str) -> list[str]:
    if line.startswith("[") and line.endswith("]") and _STARTS_WITH_A_NUMBER.match(line):
        line = line[1:-1]
    if _is_remark(line) and not line.lstrip().startswith('"'):
        # A comment's own quotes need not pair up, and its mark is no cell.
        cells = split_cells(line.lstrip(_COMMENT_MARKS).replace('"', ""), delimiter) or [""]
        return ["# " + cells[0], *trimmed(cells[1:])]
    return trimmed(split_cells(line, delimiter))


def _comma_or_none(lines: list[str]) -> str:
    """The delimiter of rows such as 1,25, which only their header can tell."""
    above = [line.lstrip(_COMMENT_MARKS) for line in itertools.takewhile(lambda x: not could_be_decimals([x]), lines)]
    named = [line for line in above if may_name_the_list(line)] or above
    if named and "," in named[-1]:
        return ","
    if named and (only_states_unit(named[-1]) or " " not in re.split(r"[(\[]", named[-1])[0].strip()):
        return NO_DELIMITER
    raise InputError(AMBIGUOUS_COMMA)


def _values(row: Row) -> list[bool]:
    if _is_remark(row.cells[0]):
        return [False]
    return which_are_values(row.cells, bare_hex=False)


def _names(row: Row) -> list[str]:
    """A row's cells as names. Spaces part "Time (s)", which is joined again."""
    names = [row.cells[0].lstrip(_COMMENT_MARKS)]
    for cell in row.cells[1:]:
        if cell.startswith(("(", "[")) and only_states_unit(cell) and names_times(names[-1]):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _sheet_of(rows: list[Row]) -> Sheet:
    with_values = [index for index, row in enumerate(rows) if any(_values(row))]
    if not with_values:
        raise InputError("no row of numbers was found. Check that this is the right file.")
    sampled = with_values[:_SAMPLED_ROWS]
    [(width, _)] = Counter(len(rows[index].cells) for index in sampled[len(sampled) // 2 :]).most_common(1)
    # A title may hold a number, as "Session,3" does. But it starts with a word.
    surely_data = next((index for index in with_values if _starts_data(rows[index], width)), with_values[-1])
    header = _header_index(rows, surely_data, width)
    if header is not None:
        return _named_table(rows[header], rows[header + 1 :])
    data = [row for row in rows[surely_data:] if not _is_remark(row.cells[0])]
    if width == 1:
        return _single_column(rows[:surely_data], data)
    if len(data) == 1:
        return _single_row(rows[:surely_data], data[0])
    raise InputError(f"cannot tell which of its {width} columns holds the times. Add a header. Name it 'onset'.")


def _starts_data(row: Row, width: int) -> bool:
    values = _values(row)
    return bool(values) and values[0] and (all(values) or len(row.cells) >= width)


def _header_index(rows: list[Row], surely_data: int, width: int) -> int | None:
    """The row that names several columns. One that names times is preferred, and then one that is no comment."""
    ranks = {}
    for index, row in enumerate(rows[:surely_data]):
        names = _names(row)
        if len(names) < width or len(names) == 1 or any(which_are_values(names, bare_hex=False)):
            continue
        has_times = any(map(names_times, names))
        is_title = width == 1 and not any(names_times(name) and " " not in name for name in names)
        if not is_title and not any(map(_MISTYPED_NUMBER.fullmatch, names)):
            ranks[index] = (has_times, not _is_remark(row.cells[0]), index)
    has_named_times = any(has_times for has_times, _, _ in ranks.values())
    if not has_named_times and rows[surely_data].cells == ["", "0"]:
        # pandas numbers a column that nobody named.
        return surely_data
    return max(ranks, key=ranks.__getitem__, default=None)


def _named_table(header: Row, below: list[Row]) -> Sheet:
    headings = _names(header)
    if below and _is_row_of_units(below[0], len(headings)):
        units = padded(Row(below[0].line, _names(below[0])), len(headings)).cells
        headings = [_with_unit(name, unit) for name, unit in zip(headings, units, strict=True)]
        below = below[1:]
    rows = [row for row in below if not _is_remark(row.cells[0]) and row.cells != header.cells]
    while rows and _is_note(rows[0], len(headings)):
        rows.pop(0)
    rows = [padded(row, len(headings)) for row in rows]
    if not rows:
        raise InputError("no row of numbers was found under the header. Check that this is the right file.")
    # A column without a name at the left holds row numbers, or nothing.
    while len(headings) > 1 and _INDEX_HEADING.fullmatch(headings[0]):
        headings = headings[1:]
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return Sheet(headings, rows)


def _is_row_of_units(row: Row, width: int) -> bool:
    names = _names(row)
    has_numbers = any(is_number(name, bare_hex=False) for name in names)
    return len(names) <= width and not has_numbers and any(map(only_states_unit, names))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit.strip('[]()')}]" if only_states_unit(unit) else name


def _is_note(row: Row, width: int) -> bool:
    """Whether a row between the header and the data is a short remark or a rule, and no mistyped event."""
    if any(_values(row)) or any(map(_MISTYPED_NUMBER.fullmatch, row.cells)):
        return False
    return len(row.cells) < width or not "".join(row.cells).strip("-=_: ")


def _heading_of_list(above: list[Row]) -> str:
    """The name of a single column, among the titles and comments above it."""
    texts = [" ".join(_names(row)).strip() for row in above]
    plain = [index for index, row in enumerate(above) if not _is_remark(row.cells[0])]
    named = [index for index, text in enumerate(texts) if may_name_the_list(text)]
    _refuse_mistyped_values([above[index] for index in plain])
    if not named:
        return ""
    # A bare name beats a sentence, and a line of the table beats a comment.
    best = max(named, key=lambda index: (_is_bare_name(texts[index]), index in plain, index))
    unit_lines = [text for text in texts if only_states_unit(text)]
    if stated_unit_s(texts[best]) is None and unit_lines:
        return unit_lines[-1]
    return texts[best]


def _refuse_mistyped_values(titles: list[Row]) -> None:
    """A first value with a slip in it would pass for a title, and its pulse would be lost."""
    is_under_header = False
    for row in titles:
        text = " ".join(row.cells)
        is_annotated_value = is_under_header and _STARTS_WITH_A_DECIMAL.match(text)
        if is_annotated_value or ((is_under_header or row is titles[-1]) and _MISTYPED_NUMBER.fullmatch(text)):
            raise InputError(f"line {row.line}: {brief(text)} is not a number. Correct it, or start a remark with #.")
        is_under_header |= may_name_the_list(text) and _is_bare_name(text)


def _is_bare_name(text: str) -> bool:
    return " " not in re.split(r"[(\[]| in ", text)[0].strip()


def _single_column(above: list[Row], data: list[Row]) -> Sheet:
    heading = _heading_of_list(above)
    headers = [row.cells for row in above]
    rows = [padded(row, 1) for row in data if row.cells not in headers]
    first, *others = (row.cells[0] for row in rows)
    if not above and first == "0" and others and all("." in cell for cell in others):
        warnings.warn(
            "The list of times starts with a bare 0, which is read as a pulse at 0 s. If it is the column name that "
            "pandas writes, replace it with 'onset'. If it is a pulse, write 0.0.",
            TdmfeWarning,
            stacklevel=2,
        )
    return Sheet([heading], rows)


def _single_row(above: list[Row], row: Row) -> Sheet:
    """A row of times, which may start with its name."""
    cells = row.cells
    if not is_number(cells[0], bare_hex=False):
        above, cells = [*above, Row(row.line, cells[:1])], cells[1:]
    if any(any(_values(title)) and len(title.cells) == len(row.cells) for title in above):
        raise InputError("cannot tell which of the columns holds the times. Add a header. Name it 'onset'.")
    times = [parse_float(cell, row.line) for cell in cells]
    if any(later <= earlier for earlier, later in itertools.pairwise(times)):
        raise InputError(
            f"line {row.line}: the numbers of the only row do not rise, so they may not all be times. "
            "Write one time a line, or add a header that names the column 'onset'."
        )
    return Sheet([_heading_of_list(above)], [Row(row.line, [cell]) for cell in cells])
