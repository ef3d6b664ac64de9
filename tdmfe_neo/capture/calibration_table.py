"""Read the table of the DAC's measured levels."""

import itertools
import re
from pathlib import Path

import numpy as np

from ..codec import CALIBRATION_ENTRIES, check_calibration
from ..config import DAC_MAX, ChipConfig
from ..errors import InputError
from ..support.output import PathLike
from ..support.tables import AMBIGUOUS_COMMA, Row, Table, open_table, parse_float

_VOLTAGE_UNITS_UV = {"uv": 1.0, "μv": 1.0, "mv": 1e3, "v": 1e6}
# A title's "1.2 V" is a quantity, and not the column's unit.
_VOLTAGE = re.compile(r"(?<!\w)\d[\d.,]* ?[uμm]?v\b")
_DAC_CODES = np.arange(-DAC_MAX, DAC_MAX + 1)
# Row numbers, DAC codes and values.
_MAX_CALIBRATION_COLUMNS = 3


def _check_calibration_shape(table: Table, rows: list[Row]) -> None:
    """Refuse a table without a row for each DAC code, or one whose commas may be decimal ones."""
    if len(rows) != CALIBRATION_ENTRIES or table.width > _MAX_CALIBRATION_COLUMNS:
        num_rows = f"over {CALIBRATION_ENTRIES}" if len(rows) > CALIBRATION_ENTRIES else len(rows)
        raise InputError(
            f"found {num_rows} rows of {table.width} cells. "
            f"Give {CALIBRATION_ENTRIES} rows of a DAC code and its value, or of values alone."
        )
    if table.has_ambiguous_comma and table.width > 1:
        # The commas do part two columns if the DAC's codes stand before them.
        first_cells = sorted(int(row.cells[0]) for row in rows)
        if first_cells != _DAC_CODES.tolist():
            raise InputError(AMBIGUOUS_COMMA)


def _calibration_values(columns: np.ndarray) -> tuple[int, np.ndarray]:
    """Find the one column of values. Returns its index, and its values in the order of the DAC's codes."""
    code_columns = [index for index, column in enumerate(columns) if np.array_equal(np.sort(column), _DAC_CODES)]
    if len(columns) > 1 and not code_columns:
        raise InputError(f"no column lists each DAC code from -{DAC_MAX} to {DAC_MAX} once. Correct it.")
    # pandas adds a column of row numbers.
    counting_columns = [index for index, column in enumerate(columns) if (np.diff(column) == 1).all()]
    value_columns = [index for index in range(len(columns)) if index not in code_columns + counting_columns]
    if len(value_columns) != 1:
        raise InputError(
            f"{len(value_columns)} of its columns hold values. Keep the DAC codes and one column of values."
        )
    values = columns[value_columns[0]]
    if code_columns:
        values = values[np.argsort(columns[code_columns[0]])]
    return value_columns[0], values


def _adc_codes_per_unit(heading: str, chip: ChipConfig) -> float:
    """The worth of the voltage unit in a column's name. Without one, the values are ADC codes already."""
    words = re.findall(r"[^\W_]+", _VOLTAGE.sub(" ", heading))
    for unit, unit_uv in _VOLTAGE_UNITS_UV.items():
        if unit in words:
            return unit_uv / chip.adc_step_uv
    return 1.0


def read_calibration(file_path: PathLike, chip: ChipConfig) -> np.ndarray:
    """Read the DAC's table: 511 values in order, or rows of (DAC code, value). A header may give µV or mV as unit."""
    with open_table(Path(file_path)) as table:
        # One row more than is needed shows a table that is too long.
        rows = list(itertools.islice(table.rows, CALIBRATION_ENTRIES + 1))
        if table.width == CALIBRATION_ENTRIES and len(rows) == 1:
            return check_calibration([parse_float(cell, rows[0].line) for cell in rows[0].cells], chip)
        _check_calibration_shape(table, rows)
        columns = np.array([[parse_float(cell, row.line) for cell in row.cells] for row in rows]).T
        value_column, values = _calibration_values(columns)
        heading = table.names[value_column] if table.names else ""
        return check_calibration(values * _adc_codes_per_unit(heading, chip), chip)
