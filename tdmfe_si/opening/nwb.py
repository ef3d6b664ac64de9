"""An NWB file as a recording. One of ours comes back with its segments, flags and pulses."""

from pathlib import Path

import h5py
import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.nwbextractors import NwbRecordingExtractor

from tdmfe_neo.errors import InputError, located
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import choose

from ..core.coding import CLEANING_VERDICT, CODING, VERDICT_OPENING
from ..core.lineage import Markers, SideReader, ancestry
from ..core.recordings import times_to_frames
from ..core.spikeinterface_private import store_arguments
from . import nwb_layout as layout

# The groups of an NWB file that hold data, besides the processing modules and the table of units.
_DATA_GROUPS = ("acquisition", "analysis", "events", "intervals", "stimulus/presentation")


def _series_paths(path: Path, stream_name: str | None) -> list[str]:
    """Choose the electrical series to read, one for each segment. `stream_name` is a series' name or path."""
    available = [name.lstrip("/") for name in NwbRecordingExtractor.fetch_available_electrical_series_paths(path)]
    if stream_name is not None:
        with_that_name = [series for series in available if series.rpartition("/")[-1] == stream_name]
        if len(with_that_name) == 1:
            return with_that_name
        return [choose("series", stream_name.lstrip("/"), available)]
    our_segments = [layout.segment_name(layout.VOLTAGE_PATH, index) for index in range(len(available))]
    if available and set(our_segments) == set(available):
        return our_segments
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
    rebuilt = [layout.PULSES_PATH, layout.FLAGS_PATH]
    if layout.FLAGS_PATH in file:
        rebuilt += [f"intervals/{layout.INVALID_TIMES_TABLE}", f"intervals/{layout.ESTIMATED_TIMES_TABLE}"]
    return [path for path in paths if path not in series_paths and not path.startswith(tuple(rebuilt))]


def _is_simulated(file: h5py.File) -> bool:
    return "general/keywords" in file and layout.SIMULATED_KEYWORD in layout.read_strings(file["general/keywords"])


class NwbRecording(BaseRecording):
    """An electrical series of an NWB file, or all the segments that `write_nwb` wrote.

    `filtering` tells which steps made the series, and `other_content` lists the data that the recording leaves out.
    """

    def __init__(self, file_path: PathLike, stream_name: str | None = None) -> None:
        self.path = Path(file_path).absolute()
        with located(self.path):
            self._series_paths = _series_paths(self.path, stream_name)
        # Without its timestamps, a series with gaps would be given a wrong clock.
        self._segment_recordings = [
            NwbRecordingExtractor(self.path, electrical_series_path=name, load_time_vector=True)
            for name in self._series_paths
        ]
        first = self._segment_recordings[0]
        BaseRecording.__init__(self, first.sampling_frequency, first.channel_ids, first.get_dtype())
        first.copy_metadata(self)
        for recording in self._segment_recordings:
            self.add_recording_segment(recording.segments[0])
        # In NWB, `channel_name` holds the channels' ids, so `write_nwb` stores their names as `label`.
        if "label" in self.get_property_keys():
            self.set_property("channel_name", self.get_property("label"))
            self.delete_property("label")
        with h5py.File(self.path) as file:
            is_simulated = _is_simulated(file)
            self.filtering = str(file[self._series_paths[0]].attrs.get("filtering", ""))
            _, opening, verdict = str(file[self._series_paths[0]].attrs.get("comments")).partition(VERDICT_OPENING)
            self.other_content = _other_content(file, self._series_paths)
        self.annotate(**{CODING: {"simulated": is_simulated}})
        if opening:
            self.annotate(**{CLEANING_VERDICT: opening + verdict})
        store_arguments(self, file_path=str(self.path), stream_name=stream_name)

    def own_side_reader(self, kind: str, segment_index: int) -> SideReader | None:
        """Return a reader of the flags that `write_nwb` stored beside the voltage, if there are any."""
        flags_path = self._series_paths[segment_index].replace(layout.VOLTAGE_PATH, layout.FLAGS_PATH)
        with h5py.File(self.path) as file:
            if kind != "flags" or layout.FLAG_SERIES not in flags_path or flags_path not in file:
                return None

        def read(start: int, stop: int) -> np.ndarray:
            with h5py.File(self.path) as file:
                return file[f"{flags_path}/data"][start:stop]

        return read

    def own_markers(self, segment_index: int) -> Markers:
        """Return the stimulation pulses that `write_nwb` stored for a segment."""
        with h5py.File(self.path) as file:
            has_our_pulses = f"{layout.PULSES_PATH}/segment" in file
            if not has_our_pulses or not self._series_paths[0].endswith(layout.VOLTAGE_SERIES):
                return Markers(np.empty(0), np.empty(0, np.uint16))
            pulses = file[layout.PULSES_PATH]
            times_s = pulses["timestamp"][:]
            codes = pulses["stimulator"][:]
            in_segment = pulses["segment"][:] == segment_index
            labels = np.array(pulses["label"].asstr()[:], str)[in_segment] if "label" in pulses else None
        return Markers(times_to_frames(self, segment_index, times_s[in_segment]), codes[in_segment], labels)


def nwb_sources(recording: BaseRecording) -> list[NwbRecording]:
    """List the NWB files that a recording was made from."""
    return [step for step in ancestry(recording) if isinstance(step, NwbRecording)]
