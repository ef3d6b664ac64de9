"""Pulses and the source's events as NWB tables."""

import re
from dataclasses import replace

import numpy as np
import pynwb
from hdmf.common import ElementIdentifiers, VectorData
from pynwb.event import DurationVectorData, EventsTable, TimestampVectorData
from spikeinterface.core import BaseRecording

from tdmfe_neo.support.text import storable

from ..core import lineage
from ..core.recordings import frames_to_times
from ..opening import nwb_layout as layout
from ..opening.events.sources import source_events
from ..opening.events.table import ANNOTATIONS, DURATION, NAME, VALUE, merged
from .datasets import compressed

_DESCRIPTIONS = {
    "stimulator": "The stimulator's number.",
    layout.SEGMENT_COLUMN: "The segment's number.",
    "label": "The kind of event, as it was given.",
    NAME: "The event's name in the source.",
    VALUE: "What the source notes of the event beside its name.",
}


def add_table(
    nwb: pynwb.NWBFile, name: str, description: str, times_s: np.ndarray, columns: dict[str, np.ndarray]
) -> None:
    """Add a table of events, unless it would be empty."""
    if not len(times_s):
        return
    made = [TimestampVectorData(name="timestamp", description="The event's onset.", data=compressed(times_s))]
    for key, values in columns.items():
        data = list(map(storable, values.tolist())) if values.dtype.kind == "U" else compressed(values)
        if key == DURATION:
            made.append(DurationVectorData(name=key, description="The event's duration.", data=data))
        else:
            made.append(VectorData(name=key, description=_DESCRIPTIONS.get(key, f"The event's {key}."), data=data))
    ids = ElementIdentifiers(name="id", data=compressed(np.arange(len(times_s))))
    nwb.add_events_table(EventsTable(name=name, description=storable(description), columns=made, id=ids))


def add_pulses(nwb: pynwb.NWBFile, recording: BaseRecording, segments: list[int]) -> None:
    """Add the stimulation pulses of these segments as one table."""
    pulses = [lineage.markers(recording, segment) for segment in segments]
    times_s = [frames_to_times(recording, segment, own.frames) for segment, own in zip(segments, pulses, strict=True)]
    columns = {
        "stimulator": np.concatenate([own.codes for own in pulses]),
        layout.SEGMENT_COLUMN: np.repeat(np.arange(len(segments), dtype=np.uint32), list(map(len, times_s))),
    }
    if (labels := lineage.joined_labels(pulses)) is not None:
        columns["label"] = labels.astype(str)
    description = "Stimulation pulses, as cleaning found them, or else as the recording marks them."
    add_table(nwb, layout.PULSE_TABLE, description, np.concatenate(times_s), columns)


def add_source_events(nwb: pynwb.NWBFile, recording: BaseRecording, segments: list[int]) -> None:
    """Add a table for each of the source's. One whose name is taken gets another."""
    tables = []
    for file_index, segment in enumerate(segments):
        for table in source_events(recording, segment):
            columns = dict(table.columns)
            if len(segments) > 1:
                columns[layout.SEGMENT_COLUMN] = np.full(len(table.frames), file_index, np.uint32)
            if not table.is_of_intervals:
                tables.append(replace(table, frames=frames_to_times(recording, segment, table.frames), columns=columns))
    for table in merged(tables):
        name = re.sub(r"[/:\\]", "_", table.name)
        while name in nwb.events:
            name += "_of_source"
        # Most formats have neither durations nor values, and an archive counts an empty column as a fault.
        is_blank = {DURATION: 0.0, VALUE: ""} if table.name == ANNOTATIONS else {}
        columns = {
            key: own for key, own in table.columns.items() if key not in is_blank or (own != is_blank[key]).any()
        }
        add_table(nwb, name, table.description or "Events of the source.", table.frames, columns)
