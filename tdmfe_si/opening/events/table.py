"""Events, and their way from a source through a recording's slices and steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from spikeinterface.core import BaseRecording

from ...core.lineage import parents
from ...core.links import find_links, follow_link

# Most formats keep all events in one list, where each has a name. That is this table, and these are its columns.
ANNOTATIONS = "annotations"
NAME, VALUE, DURATION = "annotation", "value", "duration"
# In other tables, the first of these columns tells kinds of event apart.
_LABEL_COLUMNS = ("label", NAME, "event_type", "trial_type")


@dataclass(frozen=True)
class EventTable:
    """The events of one segment."""

    name: str
    description: str
    # Fractional frames of the segment.
    frames: np.ndarray
    # Numbers or text, with a value for each event. Durations are in seconds.
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    # Whether NWB keeps it among its intervals, and not among its events.
    is_of_intervals: bool = False

    def take(self, rows: np.ndarray) -> "EventTable":
        return replace(self, frames=self.frames[rows], columns={key: own[rows] for key, own in self.columns.items()})

    def names(self) -> np.ndarray:
        """What users call each event."""
        if self.name == ANNOTATIONS and NAME in self.columns:
            return self.columns[NAME].astype(str)
        return np.full(len(self.frames), self.name)

    def labels(self) -> np.ndarray:
        """Text that tells events of one name apart. It may be empty."""
        keys = (VALUE,) if self.name == ANNOTATIONS else _LABEL_COLUMNS
        key = next((key for key in keys if key in self.columns), None)
        return np.full(len(self.frames), "") if key is None else self.columns[key].astype(str)


def annotations(
    frames: np.ndarray,
    names: Sequence[str] | np.ndarray | str,
    durations_s: np.ndarray | float = 0.0,
    values: Sequence[str] | np.ndarray | str = "",
) -> EventTable:
    """A name, duration or value that is given once holds for all."""
    given = {NAME: np.array(names, str), DURATION: np.array(durations_s, np.float64), VALUE: np.array(values, str)}
    columns = {key: np.broadcast_to(own, len(frames)) for key, own in given.items()}
    return EventTable(ANNOTATIONS, "The events that the recorder noted.", np.asarray(frames, np.float64), columns)


def merged(tables: Sequence[EventTable]) -> list[EventTable]:
    """One table for each name, in the order of time, with each event once. Empty ones are left out."""
    result = []
    for name in dict.fromkeys(table.name for table in tables if len(table.frames)):
        parts = [table for table in tables if table.name == name and len(table.frames)]
        keys = [key for key in parts[0].columns if all(key in part.columns for part in parts)]
        columns = {key: np.concatenate([part.columns[key] for part in parts]) for key in keys}
        whole = replace(parts[0], frames=np.concatenate([part.frames for part in parts]), columns=columns)
        rows = np.argsort(whole.frames, kind="stable")
        if len(parts) > 1:
            # Channel groups of one file bring the same events.
            texts = [np.unique_inverse(own.astype(str))[1] for own in columns.values()]
            rows = np.unique(np.column_stack([whole.frames, *texts]), axis=0, return_index=True)[1]
        result.append(whole.take(rows))
    return result


def carry(
    recording: BaseRecording, segment_index: int, own_events: Callable[[BaseRecording, int], list[EventTable]]
) -> list[EventTable]:
    """The events that `own_events` finds in a recording's sources, at the frames where their samples now are."""
    sources = parents(recording)
    if not sources:
        return merged(own_events(recording, segment_index))
    tables = []
    for link in find_links(recording, sources, segment_index):
        for table in carry(link.parent, link.parent_segment_index, own_events):
            frames, is_inside = follow_link(recording, link, table.frames)
            tables.append(replace(table, frames=frames).take(is_inside))
    return merged(tables)
