"""Tables for a terminal, for a spreadsheet and for one self-contained page. Users' text stays text in each."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from tdmfe_neo.support.text import printable

# A column of long text does not get an equally long rule under its heading.
_MAX_RULE_CHARACTERS = 40
_COLUMN_GAP = "  "
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")
# Three significant digits need an exponent from 1000 on. Up to nine digits are written out instead.
_MIN_WRITTEN_OUT = 1e3
_MAX_WRITTEN_OUT = 1e9


@dataclass
class Table:
    """Rows of text under column headings. `str` lays them out for a terminal."""

    columns: list[str]
    rows: list[list[str]]
    # These are set left; the others hold numbers.
    text_columns: tuple[int, ...] = (0,)

    def __str__(self) -> str:
        headings = [printable(heading) for heading in self.columns]
        rows = [[printable(cell) for cell in row] for row in self.rows]
        widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
        rules = ["-" * min(width, _MAX_RULE_CHARACTERS) for width in widths]
        return "\n".join(self._aligned(cells, widths) for cells in (headings, rules, *rows))

    def _aligned(self, cells: list[str], widths: list[int]) -> str:
        """Pad the cells of one line to their columns' widths, and join them."""
        padded = []
        for column, (cell, width) in enumerate(zip(cells, widths, strict=True)):
            if column in self.text_columns:
                padded.append(cell.ljust(width))
            else:
                padded.append(cell.rjust(width))
        return _COLUMN_GAP.join(padded).rstrip()


def _csv_cell(value: object) -> object:
    """Keep a spreadsheet from running text as a formula. A leading apostrophe marks a cell as text."""
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith(_FORMULA_STARTS):
        return "'" + printable(value)
    return printable(value)


def csv_text(columns: Sequence[str], rows: Sequence[Mapping[str, object]]) -> str:
    """Write the rows as CSV under a line of headings. A value that a row lacks is left empty."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    for row in rows:
        writer.writerow([_csv_cell(row.get(column)) for column in columns])
    return text.getvalue()


def format_number(value: float | None) -> str:
    """Format a value with three significant digits, without an exponent where that reads better."""
    if value is None or math.isnan(value):
        return "–"
    # The half accounts for rounding: 999.5 is shown as 1000.
    if _MIN_WRITTEN_OUT <= abs(value) + 0.5 < _MAX_WRITTEN_OUT:
        return f"{value:.0f}"
    return f"{value:.3g}"
