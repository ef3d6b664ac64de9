"""An NWB file's tables of events and intervals, and its other series."""

import h5py
import numpy as np

from .. import nwb_layout as layout
from ..nwb import NwbRecording
from .lines import Lines
from .table import DURATION, EventTable, annotations

# These tables tell of the samples, and come back as flags.
_SPAN_TABLES = (layout.INVALID_TIMES_TABLE, layout.ESTIMATED_TIMES_TABLE)
_TIME_COLUMNS = ("timestamp", "start_time", "stop_time", layout.SEGMENT_COLUMN)
_SERIES_GROUPS = ("acquisition", "stimulus/presentation")


def _is_in_segment(source: NwbRecording, segment_index: int, table: h5py.Group, times_s: np.ndarray) -> np.ndarray:
    """Each event belongs to the last segment that started before it, unless `write_nwb` noted which."""
    if layout.SEGMENT_COLUMN in table and (ours := source.our_segment_index(segment_index)) is not None:
        return table[layout.SEGMENT_COLUMN][()] == ours
    starts_s = [source.file_start_s(index) for index in range(1, source.get_num_segments())]
    return np.searchsorted(starts_s, times_s, side="right") == segment_index


def _table(source: NwbRecording, segment_index: int, table: h5py.Group, time_column: str) -> EventTable:
    times_s = table[time_column][()].astype(np.float64)
    names = [name for name in layout.column_names(table) if name not in _TIME_COLUMNS]
    columns = {name: values for name in names if (values := layout.read_column(table, name)) is not None}
    if "stop_time" in table:
        columns[DURATION] = table["stop_time"][()] - times_s
    is_own = np.isfinite(times_s) & _is_in_segment(source, segment_index, table, times_s)
    name, description = table.name.rpartition("/")[-1], str(table.attrs.get("description", ""))
    frames = source.frames_of(segment_index, times_s[is_own])
    own = {key: values[is_own] for key, values in columns.items()}
    return EventTable(name, description, frames, own, is_of_intervals=time_column == "start_time")


def _series(source: NwbRecording) -> list[h5py.Group]:
    items = [item for group in _SERIES_GROUPS for item in source.file.get(group, {}).values()]
    return [item for item in items if isinstance(item, h5py.Group) and "data" in item]


def events_of(source: NwbRecording, segment_index: int) -> list[EventTable]:
    """Our own table of pulses is left out, since those are the recording's markers."""
    tables = []
    for name, table in source.file.get("events", {}).items():
        if "timestamp" in table and not (name == layout.PULSE_TABLE and layout.has_our_pulses(source.file)):
            tables.append(_table(source, segment_index, table, "timestamp"))
    for name, table in source.file.get("intervals", {}).items():
        if "start_time" in table and not name.startswith(_SPAN_TABLES):
            tables.append(_table(source, segment_index, table, "start_time"))
    for series in _series(source):
        if series.attrs.get("neurodata_type") == "AnnotationSeries":
            times_s, names = series["timestamps"][()], layout.read_column(series, "data")
            is_own = _is_in_segment(source, segment_index, series, times_s)
            tables.append(annotations(source.frames_of(segment_index, times_s[is_own]), np.asarray(names)[is_own]))
    return tables


def streams_of(source: NwbRecording, segment_index: int) -> list[Lines]:
    """The series of one evenly sampled channel, each under its own name."""
    streams = []
    for series in _series(source):
        data = series["data"]
        if "starting_time" in series and data.dtype.kind in "biuf" and data.shape[1:] in ((), (1,)):
            streams.append(
                Lines(
                    [(series.name.rpartition("/")[-1],)],
                    lambda start, stop, data=data: data[start:stop].reshape(-1, 1),  # type: ignore[misc]
                    len(data),
                    float(series["starting_time"].attrs["rate"]),
                    float(series["starting_time"][()]) - source.file_start_s(segment_index),
                )
            )
    return streams
