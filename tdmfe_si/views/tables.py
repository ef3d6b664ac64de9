"""Tables for a terminal, for a spreadsheet and for one self-contained page. Users' text stays text in each."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tdmfe_neo.support.text import printable


@dataclass
class Table:
    columns: list[str]
    rows: list[list[str]]
    # These are set left; the others hold numbers.
    text_columns: tuple[int, ...] = (0,)

    def __str__(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.columns, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * min(width, 40) for width in widths])
        aligners = [str.ljust if at in self.text_columns else str.rjust for at in range(len(widths))]
        return "\n".join(
            "  ".join(align(cell, width) for align, cell, width in zip(aligners, line, widths, strict=True)).rstrip()
            for line in lines
        )


def csv_text(columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> str:
    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # A spreadsheet would run these as formulas.
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    text = io.StringIO()
    csv.writer(text).writerows([columns, *([cell(row.get(column)) for column in columns] for row in rows)])
    return text.getvalue()


def number(value: float | None) -> str:
    """Three significant digits, without an exponent where that reads better."""
    if value is None or value != value:
        return "–"
    return f"{value:.0f}" if 1e3 <= abs(value) + 0.5 < 1e9 else f"{value:.3g}"
