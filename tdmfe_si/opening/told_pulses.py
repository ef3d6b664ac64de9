"""A source's events and triggers, as the times and labels that `remove_stim_artifacts` takes."""

import fnmatch
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import choose

from ..core.recordings import frames_to_times
from .events.table import EventTable, annotations
from .pulse_times import all_events, trigger_frames

# Events this close are one pulse, as on the two electrodes of a bipolar pair.
_SAME_PULSE_FRAMES = 1.0


class SourcePulses(NamedTuple):
    """For each segment, a list for each stimulator."""

    times_s: dict[int | str, list[np.ndarray]]
    labels: dict[int | str, list[np.ndarray]] | None


def _matching(patterns: Sequence[str], names: list[str]) -> list[str]:
    """A name also stands for all that have it before a slash, as a line stands for all its codes."""
    if patterns and not names:
        raise InputError("the recording has no events. Use --trigger-channel or --stim-times, or give no times at all.")
    chosen = []
    for pattern in patterns:
        wider = [name for name in names if fnmatch.fnmatchcase(name, pattern) or name.startswith(f"{pattern}/")]
        chosen += [pattern] if pattern in names else wider or [choose("event", pattern, names)]
    return list(dict.fromkeys(chosen))


def _trains(tables: list[EventTable], names: list[str]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The frames and labels of each name. If some come at the same instants, all are one train."""
    frames = np.concatenate([np.empty(0), *(table.frames for table in tables)])
    all_names, values = (
        np.concatenate([np.empty(0, str), *map(part, tables)]).astype(str)
        for part in (EventTable.names, EventTable.labels)
    )
    rows = np.flatnonzero(np.isin(all_names, names))
    rows = rows[np.argsort(frames[rows], kind="stable")]
    labels = np.array(
        [f"{name} {value}".strip() for name, value in zip(all_names[rows], values[rows], strict=True)], str
    )
    is_new = np.diff(frames[rows], prepend=-np.inf) >= _SAME_PULSE_FRAMES
    if is_new.all():
        return [(frames[rows][all_names[rows] == name], labels[all_names[rows] == name]) for name in names]
    joined = [", ".join(dict.fromkeys(part)) for part in np.split(labels, np.flatnonzero(is_new)[1:])]
    return [(frames[rows][is_new], np.array(joined))]


def pulses_in_source(recording: BaseRecording, events: Sequence[str], trigger_channels: Sequence[str]) -> SourcePulses:
    segments = range(recording.get_num_segments())
    tables = [all_events(recording, segment) if events else [] for segment in segments]
    names = _matching(events, sorted({name for own in tables for table in own for name in set(table.names().tolist())}))
    for segment in segments:
        tables[segment] += [annotations(trigger_frames(recording, each, segment), each) for each in trigger_channels]
    times_s: dict[int | str, list[np.ndarray]] = {}
    labels: dict[int | str, list[np.ndarray]] = {}
    for segment in segments:
        trains = _trains(tables[segment], [*names, *trigger_channels])
        times_s[segment] = [frames_to_times(recording, segment, frames) for frames, _ in trains]
        labels[segment] = [own for _, own in trains]
    distinct = {label for own in labels.values() for train in own for label in train.tolist()}
    if not distinct:
        raise InputError(f"there is no trigger on {', '.join(trigger_channels)}. Check the channel with `tdmfe info`.")
    return SourcePulses(times_s, labels if len(distinct) > 1 else None)
