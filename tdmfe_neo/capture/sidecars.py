"""Read the text files that lie beside a capture: stimulation times and calibration tables."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..codec import CALIBRATION_ENTRIES, check_calibration
from ..config import DAC_MAX, ChipConfig
from ..errors import InputError
from ..support.output import PathLike
from ..support.settings import brief, choose
from ..support.tables import Row, Table, open_table, parse_float

# The words of a column's name that give its unit.
_TIME_UNITS_S = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis(ec|econd)?s?": 1e-3,
    r"[uμ]s(ecs?)?|micros(ec|econd)?s?": 1e-6,
    r"ns(ecs?)?|nanos(ec|econd)?s?": 1e-9,
    r"m|mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
}
_VOLTAGE_UNITS_UV = {"uv": 1.0, "μv": 1.0, "mv": 1e3, "v": 1e6}

_TIME_WORDS = {"onset", "onsets", "time", "times", "timestamp", "timestamps", "t", "seconds"}
_COUNT_WORDS = {"sample", "samples", "frame", "frames", "index", "indices", "idx", "tick", "ticks"}
# The names of a column that tells kinds of events apart, in order of preference.
_KIND_HEADINGS = ("trial_type", "trial type", "stimulator")
# Messages list the kinds of events, so these keep them short where every row is a kind of its own.
_NUM_KINDS_SHOWN = 5
_MAX_KINDS_OFFERED = 200
# A number such as 1,250 or 12.500, whose mark may part either decimals or thousands.
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_AMBIGUOUS = "its rows may be two columns, or one of numbers with decimal commas. Add a header, or use decimal points."

_DAC_CODES = np.arange(-DAC_MAX, DAC_MAX + 1)
# Row numbers, DAC codes and values.
_MAX_CALIBRATION_COLUMNS = 3


def _headings(table: Table) -> list[str]:
    return table.names or [""] * table.width


def _words_in(heading: str) -> set[str]:
    """Split a column's name into words. Names arrive in lower case, so timeMs is parted here."""
    spaced = re.sub(r"(timestamps?|times?|onsets?)", r" \1 ", heading)
    return set(re.findall(r"[^\W\d_]+", spaced))


def _time_column(table: Table) -> int:
    """Find the times: the only column, the one named as onsets, or else the one named as times."""
    if table.width == 1:
        return 0
    if table.has_ambiguous_comma:
        raise InputError(_AMBIGUOUS)
    headings = _headings(table)
    time_columns = [column for column, heading in enumerate(headings) if _words_in(heading) & _TIME_WORDS]
    onset_columns = [column for column in time_columns if "onset" in _words_in(headings[column])]
    columns = onset_columns or time_columns
    if len(columns) != 1:
        raise InputError(f"cannot tell which of the columns {brief(headings)} holds the times. Name it 'onset'.")
    return columns[0]


def _time_unit_s(heading: str) -> float:
    """The unit that a column's name gives, or a second. Of several, the smallest counts."""
    words = _words_in(heading)
    units_s = [
        unit_s for pattern, unit_s in _TIME_UNITS_S.items() if any(re.fullmatch(pattern, word) for word in words)
    ]
    if words & _COUNT_WORDS and not units_s:
        raise InputError(f"the column {heading!r} counts samples. Give the times in seconds, as 'onset'.")
    return min(units_s, default=1.0)


def _kind_column(headings: list[str]) -> int | None:
    return next((headings.index(name) for name in _KIND_HEADINGS if name in headings), None)


def _never_falls(cells: list[str], mark: str) -> bool:
    """Whether the numbers are in order once each point and comma is replaced with `mark`."""
    numbers = [float(re.sub(r"[.,]", mark, cell).replace("\N{MINUS SIGN}", "-")) for cell in cells]
    return bool((np.diff(numbers) >= 0).all())


def _check_separators(cells: list[str], unit_s: float) -> None:
    """Refuse times such as 1,250 where they may well be numbers of thousands, and not decimals."""
    marked = [cell for cell in cells if re.search(r"[.,]", cell)]
    if not marked or not all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in marked):
        return
    rises_as_decimals = _never_falls(cells, mark=".")
    rises_as_thousands = _never_falls(cells, mark="")
    is_small_unit = unit_s < 1
    if rises_as_thousands and (is_small_unit or not rises_as_decimals):
        raise InputError(
            f"{marked[0]!r} may have a decimal or a thousands separator. Write times in seconds, with a point."
        )


class StimEvents(NamedTuple):
    """For each stimulator, its pulses' onsets in order, and each pulse's label."""

    times_s: list[np.ndarray]
    labels: list[list[str]]


def _events_by_kind(
    table: Table, kind_column: int | None, trial_types: Sequence[str], label_columns: list[int]
) -> dict[str, list[tuple[float, str]]]:
    """Read the time in seconds and the label of each event. Without a column of kinds, all are of the kind ""."""
    time_column = _time_column(table)
    unit_s = _time_unit_s(_headings(table)[time_column])
    wanted_kinds = {kind.casefold() for kind in trial_types}
    events_by_kind: dict[str, list[tuple[float, str]]] = {}
    time_cells = []
    for row in table.rows:
        kind = "" if kind_column is None else row.cells[kind_column].casefold()
        events = events_by_kind.setdefault(kind, [])
        cell = row.cells[time_column]
        # BIDS allows an event without an onset. It need not be one of those asked for.
        is_wanted = not wanted_kinds or kind in wanted_kinds
        if is_wanted or cell.casefold() != "n/a":
            label = ", ".join(row.cells[column] for column in label_columns)
            events.append((parse_float(cell, row.line) * unit_s, label))
            time_cells.append(cell)
    _check_separators(time_cells, unit_s)
    return events_by_kind


def read_stim_events(
    file_path: PathLike, trial_types: Sequence[str] = (), label_headings: Sequence[str] = ()
) -> StimEvents:
    """Read pulse onsets in seconds from a CSV or a BIDS events.tsv, labelled by the columns that are named.

    Each of `trial_types` is a stimulator. Without any, each of the table's stimulators is one, or there is just one.
    """
    with open_table(Path(file_path)) as table:
        headings = _headings(table)
        kind_column = _kind_column(headings)
        label_columns = [headings.index(choose("column", heading, headings)) for heading in label_headings]
        if kind_column in label_columns and not trial_types:
            # The user has said that these are kinds of pulse, and not kinds of event.
            kind_column = None
        events_by_kind = _events_by_kind(table, kind_column, trial_types, label_columns)
        found_kinds = list(events_by_kind)
        lists_stimulators = kind_column is not None and headings[kind_column] == "stimulator"
        if len(found_kinds) > 1 and not trial_types and not lists_stimulators:
            raise InputError(
                f"it lists {len(found_kinds)} kinds of events, such as {brief(found_kinds[:_NUM_KINDS_SHOWN])}. "
                "Name those that are pulses with trial_types (--trial-type)."
            )
        chosen_kinds = [choose("trial type", kind, found_kinds[:_MAX_KINDS_OFFERED]) for kind in trial_types]
    trains = [sorted(events_by_kind[kind]) for kind in chosen_kinds or sorted(found_kinds)]
    return StimEvents(
        [np.array([time_s for time_s, _ in train]) for train in trains],
        [[label for _, label in train] for train in trains],
    )


def read_stim_times(file_path: PathLike, trial_types: Sequence[str] = ()) -> list[np.ndarray]:
    """As `read_stim_events`, without labels."""
    return read_stim_events(file_path, trial_types).times_s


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
            raise InputError(_AMBIGUOUS)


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
    words = _words_in(heading)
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
        return check_calibration(values * _adc_codes_per_unit(_headings(table)[value_column], chip), chip)
