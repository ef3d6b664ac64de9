"""Stimulation times and calibration tables from text files."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..codec import TABLE_SIZE, check_calibration
from ..config import DAC_MAX, ChipConfig
from ..errors import InputError
from ..support.output import PathLike
from ..support.settings import brief, choose
from ..support.tables import Table, open_table, parse_float

_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis(ec|econd)?s?": 1e-3,
    r"[uμ]s(ecs?)?|micros(ec|econd)?s?": 1e-6,
    r"ns(ecs?)?|nanos(ec|econd)?s?": 1e-9,
    r"m|mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
}
_TIME_WORDS = {"onset", "onsets", "time", "times", "timestamp", "timestamps", "t", "seconds"}
_COUNT_WORDS = {"sample", "samples", "frame", "frames", "index", "indices", "idx", "tick", "ticks"}
_KIND_NAMES = ("trial_type", "trial type", "stimulator")
_AMBIGUOUS = "its rows may be two columns, or one of numbers with decimal commas. Add a header, or use decimal points."


def _name_words(name: str) -> set[str]:
    """Names arrive in lower case, so timeMs is parted here."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(timestamps?|times?|onsets?)", r" \1 ", name)))


def _time_column(table: Table) -> tuple[int, float]:
    """The column, and its unit in seconds."""
    if table.has_ambiguous_comma and table.width > 1:
        raise InputError(_AMBIGUOUS)
    names = table.names or [""] * table.width
    columns = [column for column, name in enumerate(names) if _name_words(name) & _TIME_WORDS or table.width == 1]
    columns = [column for column in columns if "onset" in _name_words(names[column])] or columns
    if len(columns) != 1:
        raise InputError(f"cannot tell which of the columns {brief(names)} holds the times. Name it 'onset'.")
    words = _name_words(names[columns[0]])
    units = {seconds for unit, seconds in _SECONDS.items() if any(re.fullmatch(unit, word) for word in words)}
    if words & _COUNT_WORDS and not units:
        raise InputError(f"the column {names[columns[0]]!r} counts samples. Give the times in seconds, as 'onset'.")
    return columns[0], min(units, default=1.0)


def _check_separators(cells: list[str], unit_s: float) -> None:
    """1,250 may be a decimal, or a number of thousands."""
    marked = [cell for cell in cells if re.search(r"[.,]", cell)]
    if not marked or not all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        return
    rises = [
        (np.diff([float(re.sub(r"[.,]", mark, cell).replace("\u2212", "-")) for cell in cells]) >= 0).all()
        for mark in (".", "")
    ]
    if rises[1] and (unit_s < 1 or not rises[0]):
        raise InputError(
            f"{marked[0]!r} may have a decimal or a thousands separator. Write times in seconds, with a point."
        )


def read_stim_times(file_path: PathLike, trial_types: Sequence[str] = ()) -> list[np.ndarray]:
    """Pulse onsets in seconds from a CSV or a BIDS events.tsv: one array for each of `trial_types`, or one."""
    with open_table(Path(file_path)) as table:
        column, unit_s = _time_column(table)
        kind_name = next((name for name in _KIND_NAMES if name in (table.names or ())), None)
        kind_column = None if kind_name is None or table.names is None else table.names.index(kind_name)
        trains: dict[str, list[float]] = {}
        cells = []
        for row in table.rows:
            kind = "" if kind_column is None else row.cells[kind_column].casefold()
            times_s = trains.setdefault(kind, [])
            # BIDS allows an event without an onset. It need not be one of those asked for.
            if row.cells[column].casefold() != "n/a" or kind in map(str.casefold, trial_types) or not trial_types:
                times_s.append(parse_float(row.cells[column], row.line) * unit_s)
                cells.append(row.cells[column])
        _check_separators(cells, unit_s)
        if len(trains) > 1 and not trial_types and kind_name != "stimulator":
            raise InputError(
                f"it lists {len(trains)} kinds of events, such as {brief(list(trains)[:5])}. Name those that "
                "are pulses with trial_types (--trial-type)."
            )
        kinds = [choose("trial type", kind, list(trains)[:200]) for kind in trial_types] or sorted(trains)
        return [np.sort(trains[kind]) for kind in kinds]


def read_calibration(file_path: PathLike, chip: ChipConfig) -> np.ndarray:
    """511 values in order, or rows of (DAC code, value). A header may give their unit as µV or mV."""
    with open_table(Path(file_path)) as table:
        rows = list(itertools.islice(table.rows, TABLE_SIZE + 1))
        if table.width == TABLE_SIZE and len(rows) == 1:
            return check_calibration([parse_float(cell, rows[0].line) for cell in rows[0].cells], chip)
        if len(rows) != TABLE_SIZE or table.width > 3:
            found = f"{'over ' * (len(rows) > TABLE_SIZE)}{min(len(rows), TABLE_SIZE)} rows of {table.width} cells"
            raise InputError(f"found {found}. Give {TABLE_SIZE} rows of a DAC code and its value, or of values alone.")
        names, all_codes = table.names or [""] * table.width, np.arange(-DAC_MAX, DAC_MAX + 1)
        if (
            table.has_ambiguous_comma
            and table.width > 1
            and sorted(int(row.cells[0]) for row in rows) != all_codes.tolist()
        ):
            raise InputError(_AMBIGUOUS)
        columns = np.array([[parse_float(cell, row.line) for cell in row.cells] for row in rows]).T
        is_code = [np.array_equal(np.sort(column), all_codes) for column in columns]
        if table.width > 1 and not any(is_code):
            raise InputError(f"no column lists each DAC code from -{DAC_MAX} to {DAC_MAX} once. Correct it.")
        # pandas adds a column of row numbers.
        others = [at for at, own in enumerate(columns) if not is_code[at] and (np.diff(own) != 1).any()]
        if len(others) != 1:
            raise InputError(f"{len(others)} of its columns hold values. Keep the DAC codes and one column of values.")
        column = others[0]
        values = columns[column][np.argsort(columns[is_code.index(True)])] if table.width > 1 else columns[0]
        units_uv = [
            uv for unit, uv in {"uv": 1, "μv": 1, "mv": 1e3, "v": 1e6}.items() if unit in _name_words(names[column])
        ]
        return check_calibration(values * (units_uv[0] / chip.adc_step_uv if units_uv else 1), chip)
