"""An NWB file as a recording. One of ours comes back with its segments, flags and pulses."""

import copy
import re
from pathlib import Path

import h5py
import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.nwbextractors import NwbRecordingExtractor

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import choose

from ..core.coding import CLEANING_VERDICT, CODING, VERDICT_OPENING
from ..core.lineage import Markers, SideReader, ancestry
from ..core.recordings import times_to_frames
from ..core.spikeinterface_private import store_arguments
from . import nwb_layout as layout
from .nwb_series import Electrodes, SeriesSegment
from .source import Source

# The groups of an NWB file that hold data, besides the processing modules and the table of units.
_DATA_GROUPS = ("acquisition", "analysis", "events", "intervals", "stimulus/presentation")


def _electrical_series(path: Path) -> list[str]:
    return [name.lstrip("/") for name in NwbRecordingExtractor.fetch_available_electrical_series_paths(path)]


def _our_segments(available: list[str]) -> list[str]:
    """The series that `write_nwb` wrote for a recording's segments, if the file has no others but the raw signal."""
    for first in (layout.CLEANED_PATH, layout.VOLTAGE_PATH):
        own = [name for name in available if name.startswith(first)]
        expected = [layout.segment_name(first, index) for index in range(len(own))]
        others = set(available) - set(own)
        if own and set(own) == set(expected) and all(name.startswith(layout.VOLTAGE_PATH) for name in others):
            return expected
    return []


def _series_paths(path: Path, stream_name: str | None) -> list[str]:
    """Choose the electrical series to read, one for each segment. `stream_name` is a series' name or path."""
    available = _electrical_series(path)
    if stream_name is not None:
        with_that_name = [series for series in available if series.rpartition("/")[-1] == stream_name]
        if len(with_that_name) == 1:
            return with_that_name
        return [choose("series", stream_name.lstrip("/"), available)]
    if ours := _our_segments(available):
        return ours
    if len(available) != 1:
        raise InputError(f"it has the electrical series {available}. Choose one with stream_name (--stream).")
    return available


def _other_content(file: h5py.File, series_paths: list[str]) -> list[str]:
    """List what a file holds beside these series and what `write_nwb` would rebuild from them."""
    modules = [f"processing/{name}" for name in file.get("processing", ())]
    paths = [f"{group}/{name}" for group in (*_DATA_GROUPS, *modules) for name in file.get(group, ())]
    if "units" in file:
        paths.append("units")
    # These are prefixes, so that they also cover the names of later segments.
    rebuilt = [layout.FLAGS_PATH, "events/"]
    if layout.FLAGS_PATH in file:
        rebuilt += [f"intervals/{layout.INVALID_TIMES_TABLE}", f"intervals/{layout.ESTIMATED_TIMES_TABLE}"]
    # A container that holds nothing but these series is rebuilt too.
    paths = [path for path in paths if {f"{path}/{name}" for name in _children(file[path])} != set(series_paths)]
    return [path for path in paths if path not in series_paths and not path.startswith(tuple(rebuilt))]


def _children(item: h5py.Group | h5py.Dataset) -> list[str]:
    return list(item) if isinstance(item, h5py.Group) else []


def _is_simulated(file: h5py.File) -> bool:
    return "general/keywords" in file and layout.SIMULATED_KEYWORD in layout.read_strings(file["general/keywords"])


class NwbRecording(BaseRecording):
    """An electrical series of an NWB file, or all the segments that `write_nwb` wrote.

    `filtering` tells which steps made the series, and `other_content` lists the data that the recording leaves out.
    """

    def __init__(self, file_path: PathLike, stream_name: str | None = None) -> None:
        self.path = Path(file_path).absolute()
        self.series_paths = _series_paths(self.path, stream_name)
        self.file = h5py.File(self.path)
        first = self.file[self.series_paths[0]]
        segments = [SeriesSegment(self.file[name]) for name in self.series_paths]
        electrodes = Electrodes(self.file, first)
        BaseRecording.__init__(self, segments[0].rate_hz, electrodes.ids(), first["data"].dtype)
        for segment in segments:
            self.add_recording_segment(copy.copy(segment))
        electrodes.describe(self)
        # The user may shift or set this recording's times, and events must stay with their samples.
        self._as_stored = BaseRecording(self.sampling_frequency, self.channel_ids, self.dtype)
        for segment in segments:
            self._as_stored.add_recording_segment(segment)
        self.filtering = str(first.attrs.get("filtering", ""))
        self.other_content = _other_content(self.file, self.series_paths)
        _, opening, verdict = str(first.attrs.get("comments")).partition(VERDICT_OPENING)
        self.annotate(**{CODING: {"simulated": _is_simulated(self.file)}})
        if opening:
            self.annotate(**{CLEANING_VERDICT: opening + verdict})
        store_arguments(self, file_path=str(self.path), stream_name=stream_name)

    def file_start_s(self, segment_index: int) -> float:
        """A segment's start as the file has it, whatever the user has shifted since."""
        return float(self._as_stored.get_start_time(segment_index))

    def frames_of(self, segment_index: int, times_s: np.ndarray) -> np.ndarray:
        """The frames of times on the file's own clock."""
        return times_to_frames(self._as_stored, segment_index, times_s)

    def our_segment_index(self, segment_index: int) -> int | None:
        """Which of the segments that `write_nwb` wrote this one is. Flags and pulses belong to the cleaned series."""
        first = layout.CLEANED_PATH if layout.CLEANED_PATH in self.file else layout.VOLTAGE_PATH
        match = re.fullmatch(rf"{first}(?:_segment(\d+))?", self.series_paths[segment_index])
        return int(match[1] or 0) if match else None

    def own_side_reader(self, kind: str, segment_index: int) -> SideReader | None:
        """Return a reader of the flags that `write_nwb` stored beside the voltage, if there are any."""
        index = self.our_segment_index(segment_index)
        if kind != "flags" or index is None or layout.segment_name(layout.FLAGS_PATH, index) not in self.file:
            return None
        flags = self.file[f"{layout.segment_name(layout.FLAGS_PATH, index)}/data"]
        return lambda start, stop: flags[start:stop]

    def own_markers(self, segment_index: int) -> Markers:
        """Return the stimulation pulses that `write_nwb` stored for a segment."""
        index = self.our_segment_index(segment_index)
        if index is None and self.series_paths[segment_index] == layout.VOLTAGE_PATH:
            # The raw signal beside a cleaned one has the same pulses.
            index = 0
        if index is None or not layout.has_our_pulses(self.file):
            return Markers(np.empty(0), np.empty(0, np.uint16))
        pulses = self.file[layout.PULSES_PATH]
        in_segment = pulses["segment"][:] == index
        labels = np.array(pulses["label"].asstr()[:], str)[in_segment] if "label" in pulses else None
        frames = self.frames_of(segment_index, pulses["timestamp"][:][in_segment])
        return Markers(frames, pulses["stimulator"][:][in_segment], labels)


class NwbSource(Source):
    format_name = "NWB"

    def streams(self) -> list[str]:
        return _electrical_series(self.path)

    def choose_stream(self) -> str:
        """An empty name stands for all the segments that `write_nwb` wrote."""
        return self.options.stream_name or ""

    def main_streams(self) -> list[str]:
        return _our_segments(self.streams())[:1] or self.streams()

    def open(self, stream: str) -> BaseRecording:
        return NwbRecording(self.path, stream or None)


def nwb_sources(recording: BaseRecording) -> list[NwbRecording]:
    """List the NWB files that a recording was made from."""
    return [step for step in ancestry(recording) if isinstance(step, NwbRecording)]
