"""An NWB file as a recording. One of ours comes back with its segments, flags and pulses."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.nwbextractors import NwbRecordingExtractor

from tdmfe_neo.errors import InputError, located
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import choose

from ..core.lineage import Markers, SideReader, ancestry
from ..core.recordings import times_to_frames
from ..core.spikeinterface_private import store_arguments

# Where write_nwb puts things.
VOLTAGE, FLAGS, PULSES, MODULE = "ElectricalSeries", "sample_flags", "stimulation", "ecephys"
SIMULATED = "simulated"


def segment_name(name: str, segment_index: int) -> str:
    return f"{name}_segment{segment_index}" if segment_index else name


def texts(dataset: h5py.Dataset) -> Any:
    """A string, or a list of them."""
    return np.asarray(dataset.asstr()[()]).tolist()


def _series_paths(path: Path, stream_name: str | None) -> list[str]:
    available = [name.lstrip("/") for name in NwbRecordingExtractor.fetch_available_electrical_series_paths(path)]
    if stream_name is not None:
        by_name = [name for name in available if name.rsplit("/", 1)[-1] == stream_name]
        return by_name if len(by_name) == 1 else [choose("series", stream_name.lstrip("/"), available)]
    segments = [segment_name(f"acquisition/{VOLTAGE}", index) for index in range(len(available))]
    if available and set(segments) == set(available):
        return segments
    if len(available) != 1:
        raise InputError(f"it has the electrical series {available}. Choose one with stream_name (--stream).")
    return available


def _other_content(file: h5py.File, series: list[str]) -> list[str]:
    """What a file holds beside these series and what goes with them."""
    folders = ["acquisition", "analysis", "events", "intervals", "stimulus/presentation"]
    folders += [f"processing/{name}" for name in file.get("processing", ())]
    paths = [f"{folder}/{name}" for folder in folders for name in file.get(folder, ())] + ["units"] * ("units" in file)
    rebuilt = [f"events/{PULSES}", f"processing/{MODULE}/{FLAGS}"]
    if f"processing/{MODULE}/{FLAGS}" in file:
        rebuilt += ["intervals/invalid_times", "intervals/estimated_times"]
    return [path for path in paths if path not in series and not path.startswith(tuple(rebuilt))]


class NwbRecording(BaseRecording):
    def __init__(self, file_path: PathLike, stream_name: str | None = None) -> None:
        self.path = Path(file_path).absolute()
        with located(self.path):
            self._series = _series_paths(self.path, stream_name)
        # Without its timestamps, a series with gaps would be given a wrong clock.
        self._parts = [
            NwbRecordingExtractor(self.path, electrical_series_path=name, load_time_vector=True)
            for name in self._series
        ]
        first = self._parts[0]
        BaseRecording.__init__(self, first.sampling_frequency, first.channel_ids, first.get_dtype())
        first.copy_metadata(self)
        for part in self._parts:
            self.add_recording_segment(part.segments[0])
        if "label" in self.get_property_keys():
            self.set_property("channel_name", self.get_property("label"))
            self.delete_property("label")
        with h5py.File(self.path) as file:
            keywords = texts(file["general/keywords"]) if "general/keywords" in file else []
            self.filtering = str(file[self._series[0]].attrs.get("filtering", ""))
            self.other_content = _other_content(file, self._series)
        self.annotate(tdmfe={"simulated": SIMULATED in keywords})
        store_arguments(self, file_path=str(self.path), stream_name=stream_name)

    def own_side_reader(self, kind: str, segment_index: int) -> SideReader | None:
        name = self._series[segment_index].replace(f"acquisition/{VOLTAGE}", f"processing/{MODULE}/{FLAGS}")
        with h5py.File(self.path) as file:
            if kind != "flags" or FLAGS not in name or name not in file:
                return None

        def read(start: int, stop: int) -> np.ndarray:
            with h5py.File(self.path) as file:
                return file[f"{name}/data"][start:stop]

        return read

    def own_markers(self, segment_index: int) -> Markers:
        with h5py.File(self.path) as file:
            if f"events/{PULSES}/segment" not in file or not self._series[0].endswith(VOLTAGE):
                return Markers(np.empty(0), np.empty(0, np.uint16))
            times_s, codes, segments = (
                file[f"events/{PULSES}/{name}"][:] for name in ("timestamp", "stimulator", "segment")
            )
        own = segments == segment_index
        return Markers(times_to_frames(self, segment_index, times_s[own]), codes[own])


def nwb_sources(recording: BaseRecording) -> list[NwbRecording]:
    """The NWB files that a recording was made from."""
    return [step for step in ancestry(recording) if isinstance(step, NwbRecording)]
