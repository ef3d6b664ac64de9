"""The cells of an Excel workbook, as the text that a table would hold."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, located, reading
from .cells import trimmed
from .settings import brief
from .tables import Row

# The last two cannot be read, and are listed so that they get a message of their own.
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")

_Sheets = dict[str, list[tuple[object, ...]]]


def _load(path: Path, formulas_as_results: bool) -> _Sheets:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=formulas_as_results)
            sheets = {}
            for sheet in book.worksheets:
                # Some programs record a wrong size, at which the reading would stop.
                sheet.reset_dimensions()
                sheets[sheet.title] = list(sheet.iter_rows(values_only=True))
        except Exception as error:
            # A damaged file raises the errors of zipfile, of the XML parser and of openpyxl.
            raise InputError(f"no readable .xlsx workbook ({brief(str(error))}). Save it as .xlsx or CSV.") from error
    return sheets


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and not value.is_integer():
        # A fourth decimal shows that the point of 1.125 is no thousands separator.
        text = repr(value)
        return text + "0" if len(text.partition(".")[2]) == len("000") and "e" not in text else text
    return str(value).strip()


def _only_sheet(sheets: _Sheets) -> str:
    """The name of the sheet with numbers, or else that of the one with anything."""
    values = {name: [value for row in rows for value in row if value is not None] for name, rows in sheets.items()}
    numeric = [name for name in sheets if any(isinstance(value, int | float) for value in values[name])]
    names = numeric or [name for name in sheets if values[name]]
    if not names:
        raise InputError("the workbook is empty. Check that it was saved.")
    if len(names) > 1:
        raise InputError(f"the sheets {brief(names)} each hold a table. Save the right one as a file of its own.")
    return names[0]


def _rows(path: Path) -> list[Row]:
    results = _load(path, formulas_as_results=True)
    name = _only_sheet(results)
    typed = _load(path, formulas_as_results=False)[name]
    rows = []
    for line, (values, typed_values) in enumerate(zip(results[name], typed, strict=True), start=1):
        # A formula without a stored result keeps its text, so that it is refused and not skipped.
        cells = [_text(entry if value is None else value) for value, entry in zip(values, typed_values, strict=True)]
        if any(cells):
            rows.append(Row(line, trimmed(cells)))
    margin = min((next(index for index, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows]


@contextmanager
def workbook_rows(path: Path) -> Iterator[list[Row]]:
    """The filled rows of the one sheet that holds a table. InputErrors from the block get the file's name."""
    with reading(path), located(path):
        yield _rows(path)
