"""A logic analyser's export, whose rows are levels and not pulses."""

import re

import numpy as np

from .headings import words_in
from .sheets import Sheet

_LEVEL_HEADING = re.compile(
    r"(channel|chan|ch|d|di|din|dio|gpio|pin|line)[ _]?\d+|.*(ttl|digital|logic).*|level|state|trig(ger)?|sync",
    re.IGNORECASE,
)
# Saleae's software writes this heading, and lets the user rename the channels.
_ANALYSER_TIME_HEADING = re.compile(r"Time ?\[s\]")
# These describe a pulse, and may well alternate between 0 and 1.
PULSE_PROPERTIES = {"polarity", "site", "channel", "electrode", "current", "amplitude", "side", "phase", "sign"}
_LOW = re.compile(r"0([.,]0*)?|low|false|off", re.IGNORECASE)
_HIGH = re.compile(r"[1-9]\d*([.,]\d*)?|high|true|on", re.IGNORECASE)


def levels_of(cells: list[str]) -> np.ndarray | None:
    """Whether each cell is high, if the column holds one low and one high value and nothing else."""
    values = set(cells)
    lows = [value for value in values if _LOW.fullmatch(value)]
    highs = [value for value in values if _HIGH.fullmatch(value)]
    if len(lows) != 1 or len(highs) != 1 or values != {*lows, *highs}:
        return None
    return np.array([cell == highs[0] for cell in cells])


def level_columns(sheet: Sheet, time_column: int) -> dict[int, np.ndarray]:
    """The levels of each digital channel that changes. A table of onsets or durations lists events, and has none."""
    if "onset" in words_in(sheet.headings[time_column]) or sheet.find("duration.*"):
        return {}
    is_export = bool(_ANALYSER_TIME_HEADING.fullmatch(sheet.headings[time_column]))
    channels = {}
    for column, heading in enumerate(sheet.headings):
        is_renamed = is_export and PULSE_PROPERTIES.isdisjoint(words_in(heading))
        if column != time_column and (is_renamed or _LEVEL_HEADING.fullmatch(heading)):
            levels = levels_of(sheet.column(column))
            if levels is not None:
                channels[column] = levels
    return channels


def rising_rows(levels: np.ndarray, first_time_s: float) -> np.ndarray:
    """The rows in which a channel goes high."""
    # The first row is the state at the start, unless the table lists nothing but edges and starts later.
    starts_with_edge = first_time_s > 0 and bool((levels[1:] != levels[:-1]).all())
    before = np.concatenate([[not starts_with_edge], levels[:-1]])
    return np.flatnonzero(levels & ~before)
