"""Rows of a BIDS events table that stand for a whole train of pulses."""

import itertools
import math
import re
import warnings
from typing import NamedTuple

from ...errors import InputError, TdmfeWarning
from ...support.tables import Row, parse_float
from .headings import stated_unit_s
from .sheets import Sheet, is_missing

STIMULATION_PREFIX = "electrical[_ ]stimulation[_ ]"
# No single pulse lasts longer, so such a row is a train or a block.
_MAX_PULSE_DURATION_S = 0.1
# A rounded duration may pass a whole number of periods by this much without adding a pulse.
_ROUNDING_PERIODS = 0.01
# Rows whose spacing is this close to the period are the train's own pulses.
_SPACING_TOLERANCE_PERIODS = 0.25
# Four hours at 130 Hz. More comes from a wrong unit, and would fill the memory.
_MAX_PULSES = 2_000_000


class _Train(NamedTuple):
    line: int
    onset_s: float
    duration_s: float
    rate_hz: float
    site: str

    @property
    def num_periods(self) -> float:
        return self.duration_s * self.rate_hz - _ROUNDING_PERIODS


def _number(row: Row, columns: list[int]) -> float:
    """The number in the first of the columns, or 0 without one."""
    if not columns or is_missing(row.cells[columns[0]]):
        return 0.0
    return parse_float(re.sub(r"(?i)\s*hz$", "", row.cells[columns[0]]), row.line)


def _trains(sheet: Sheet, rows: list[Row], onsets_s: list[float]) -> list[_Train]:
    durations = sheet.find(r"duration([_ ]*[\[(]?\w{1,7}[\])]?)?")
    rates = sheet.find(STIMULATION_PREFIX + r"(freq|frequency|rate)([_ ]*[\[(]?hz[\])]?)?")
    sites = sheet.find(STIMULATION_PREFIX + "site")
    unit_s = 1.0
    if durations:
        unit_s = stated_unit_s(sheet.headings[durations[0]]) or unit_s
    return [
        _Train(
            row.line,
            onset_s,
            _number(row, durations) * unit_s,
            _number(row, rates),
            "".join(row.cells[column] for column in sites),
        )
        for row, onset_s in zip(rows, onsets_s, strict=True)
    ]


def _lines_of_listed_pulses(trains: list[_Train]) -> set[int]:
    """The rows that repeat their train's duration, though each is a single pulse of it."""
    lines = set()
    for train, following in itertools.pairwise(sorted(trains, key=lambda each: (each.site, each.onset_s))):
        spacing_periods = (following.onset_s - train.onset_s) * train.rate_hz
        if train.site != following.site or train.num_periods <= 1 or spacing_periods >= train.num_periods:
            continue
        if abs(spacing_periods - 1) > _SPACING_TOLERANCE_PERIODS:
            raise InputError(
                f"line {following.line} starts inside the train of line {train.line}, which lasts "
                f"{train.duration_s:g} s at {train.rate_hz:g} Hz. Correct the duration, or list each pulse."
            )
        lines |= {train.line, following.line}
    return lines


def pulse_times_s(sheet: Sheet, rows: list[Row], onsets_s: list[float]) -> list[list[float]]:
    """The pulses that each row stands for."""
    if not sheet.find(STIMULATION_PREFIX + ".*"):
        return [[onset_s] for onset_s in onsets_s]
    trains = _trains(sheet, rows, onsets_s)
    listed = _lines_of_listed_pulses(trains)
    pulses_s = []
    num_pulses = 0
    for train in trains:
        if train.line in listed or train.num_periods <= 1:
            pulses_s.append([train.onset_s])
            continue
        if num_pulses + train.num_periods > _MAX_PULSES:
            raise InputError(
                f"line {train.line}: the trains hold over {_MAX_PULSES} pulses. "
                "Give the duration in seconds and the frequency in hertz."
            )
        count = math.ceil(train.num_periods)
        num_pulses += count
        pulses_s.append([train.onset_s + index / train.rate_hz for index in range(count)])
    _warn_of_trains(trains, pulses_s)
    return pulses_s


def _warn_of_trains(trains: list[_Train], pulses_s: list[list[float]]) -> None:
    expanded = [(train, len(times_s)) for train, times_s in zip(trains, pulses_s, strict=True) if len(times_s) > 1]
    if expanded:
        train, count = expanded[0]
        warnings.warn(
            f"{len(expanded)} row(s) of the events table are read as trains. Line {train.line} gives {count} pulses "
            f"at {train.rate_hz:g} Hz. If the stimulator's count or rate differs, list each pulse.",
            TdmfeWarning,
            stacklevel=2,
        )
    blocks = [train for train in trains if train.rate_hz <= 0 and train.duration_s > _MAX_PULSE_DURATION_S]
    if blocks:
        warnings.warn(
            f"Line {blocks[0].line} of the events table lasts {blocks[0].duration_s:g} s but has no frequency, so it "
            "is read as one pulse. If it is a train, give electrical_stimulation_frequency, or list each pulse.",
            TdmfeWarning,
            stacklevel=2,
        )
