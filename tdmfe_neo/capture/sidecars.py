"""Read the files that lie beside a recording: lists of times, and through `calibration_table` the DAC's levels."""

import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, TdmfeWarning, located
from ..support.array_files import ARRAY_SUFFIXES
from ..support.output import PathLike
from ..support.settings import brief, choose
from .calibration_table import read_calibration as read_calibration
from .time_lists.array_events import array_events
from .time_lists.events import EventList
from .time_lists.sheets import is_missing, read_sheet
from .time_lists.table_events import table_events
from .time_lists.trains import STIMULATION_PREFIX

# Messages list the kinds of events, so these keep them short where every row is a kind of its own.
_NUM_KINDS_SHOWN = 5
_MAX_KINDS_OFFERED = 200
# BIDS leaves the end of these names to the researcher, who may add a unit or a number.
_SITE_OR_CURRENT = STIMULATION_PREFIX + r"(site|current|amplitude|intensity).*"


class StimEvents(NamedTuple):
    """For each stimulator, its pulses' onsets in order, and each pulse's label."""

    times_s: list[np.ndarray]
    labels: list[list[str]]


def _read_events(path: Path, trial_types: Sequence[str], label_headings: Sequence[str], as_pulses: bool) -> EventList:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        if label_headings:
            raise InputError(f"{path}: an array has no columns to take labels from. Give a table with a header.")
        return array_events(path, trial_types, as_pulses)
    sheet = read_sheet(path)
    with located(path):
        return table_events(sheet, trial_types, label_headings, as_pulses)


def _plain_spelling(kind: str) -> str:
    return unicodedata.normalize("NFKC", kind).casefold().strip(" .*_`")


def _warn_of_other_spellings(chosen: list[str], kinds: list[str]) -> None:
    """A stray full stop makes a kind of its own, whose pulses would be left out in silence."""
    spellings = set(map(_plain_spelling, chosen))
    for kind in kinds:
        if kind not in chosen and _plain_spelling(kind) in spellings:
            message = f"Events of the kind {brief(kind)} are left out. If they are pulses, correct their spelling."
            warnings.warn(message, TdmfeWarning, stacklevel=2)


def _chosen_kinds(events: EventList, trial_types: Sequence[str]) -> list[str]:
    kinds = list(events.by_kind)
    if trial_types and kinds == [""]:
        raise InputError(
            f"unknown trial type {brief(trial_types[0])}: the list has no kinds of events. "
            "Leave trial_types (--trial-type) out, or add a column 'trial_type'."
        )
    if trial_types:
        wanted = {kind.strip().casefold() for kind in trial_types}
        offered = kinds[:_MAX_KINDS_OFFERED] + [kind for kind in kinds if kind.casefold() in wanted]
        chosen = [choose("trial type", kind, offered) for kind in trial_types]
        _warn_of_other_spellings(chosen, kinds)
        return chosen
    if len(kinds) > 1 and not events.lists_stimulators:
        likeliest = sorted(kinds, key=lambda kind: "stim" not in kind.casefold())[:_NUM_KINDS_SHOWN]
        raise InputError(
            f"it lists {len(kinds)} kinds of events, such as {', '.join(map(brief, likeliest))}. "
            "Name those that are pulses with trial_types (--trial-type)."
        )
    return sorted(kinds, key=str.casefold)


def read_stim_events(
    file_path: PathLike, trial_types: Sequence[str] = (), label_headings: Sequence[str] = ()
) -> StimEvents:
    """Read pulse onsets in seconds from a list, a table or an array file, labelled by the columns that are named.

    Each of `trial_types` is a stimulator. Without any, each of the table's stimulators is one, or there is just one.
    """
    path = Path(file_path)
    events = _read_events(path, trial_types, label_headings, as_pulses=True)
    with located(path):
        trains = [sorted(events.by_kind[kind]) for kind in _chosen_kinds(events, trial_types)]
        if not all(trains):
            raise InputError("the channel has no rising edge. Check that it is the stimulator's trigger.")
    return StimEvents(
        [np.array([event.time_s for event in train]) for train in trains],
        [[event.label for event in train] for train in trains],
    )


def read_stim_times(file_path: PathLike, trial_types: Sequence[str] = ()) -> list[np.ndarray]:
    """As `read_stim_events`, without labels."""
    return read_stim_events(file_path, trial_types).times_s


def read_event_kinds(path: PathLike) -> dict[str, np.ndarray]:
    """The times in seconds of each kind of event, in order. A list without kinds is named after the file's stem."""
    path = Path(path)
    events = _read_events(path, (), (), as_pulses=False)
    return {kind or path.stem: np.sort([event.time_s for event in train]) for kind, train in events.by_kind.items()}


def stimulation_columns(path: PathLike) -> list[str]:
    """The names of the columns that hold a BIDS stimulation site or current, without those that are all n/a."""
    path = Path(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return []
    sheet = read_sheet(path)
    columns = sheet.find(_SITE_OR_CURRENT)
    return [sheet.headings[column] for column in columns if not all(map(is_missing, sheet.column(column)))]
