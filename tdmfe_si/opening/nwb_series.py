"""An NWB electrical series: its samples, its clock and its electrodes.

SpikeInterface's reader drops the third dimension, refuses positions that are all zero, and takes a rate from the
median of rounded intervals. So these few datasets are read here.
"""

import h5py
import numpy as np
from probeinterface import ProbeGroup
from spikeinterface.core import BaseRecording, BaseRecordingSegment

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.progress import chunks

from ..core.probes import are_distinct_places, probe_at
from ..core.recordings import ChannelIndices, read_computed
from .nwb_layout import column_names, read_column
from .units import UV_PER_UNIT

_TIME_CHUNK_FRAMES = 1 << 18
# An interval of this many times the usual one is a gap, and has no part in the rate.
_GAP_RATIO = 1.5
# Timestamps may be rounded to the microsecond. A whole rate that they cannot be told from is the true one.
_ROUNDING_S = 1e-6
_POSITION_COLUMNS = ("rel_x", "rel_y", "rel_z")
# These columns become a recording's ids, groups, probe and offsets.
_COLUMNS_USED_OTHERWISE = ("id", "group", "group_name", "channel_name", "offset", *_POSITION_COLUMNS)
# In NWB, `channel_name` holds the channels' ids, so their names are stored as `label`.
_PROPERTY_NAMES = {"location": "brain_area", "label": "channel_name"}


class _LazyTimes:
    """Timestamps that stay on disk. Unlike a dataset, they take indices in any order."""

    ndim, dtype = 1, np.dtype(np.float64)

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self.shape, self.size = dataset, dataset.shape, dataset.size

    def __len__(self) -> int:
        return self.size

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._dataset[()], dtype or self.dtype)

    def __getitem__(self, index: int | slice | np.ndarray) -> np.ndarray:
        if isinstance(index, slice) or np.ndim(index) == 0:
            return self._dataset[index].astype(self.dtype)
        frames = np.asarray(index, np.int64) % self.size
        times_s = np.empty(frames.shape)
        for start in np.unique(frames // _TIME_CHUNK_FRAMES) * _TIME_CHUNK_FRAMES:
            is_own = (frames >= start) & (frames < start + _TIME_CHUNK_FRAMES)
            first, last = frames[is_own].min(), frames[is_own].max()
            times_s[is_own] = self._dataset[first : last + 1][frames[is_own] - first]
        return times_s


def _rate_hz(timestamps: h5py.Dataset, num_frames: int) -> float:
    """Check every timestamp, and return the mean rate outside the gaps."""
    if len(timestamps) != num_frames or num_frames <= 1:
        raise InputError(f"{timestamps.name} has {len(timestamps)} times for {num_frames} samples. Mend the file.")
    total_s, count, num_runs = 0.0, 0, 1
    for start, stop in chunks(num_frames - 1, _TIME_CHUNK_FRAMES):
        times_s = timestamps[start : stop + 1].astype(np.float64)
        intervals_s = np.diff(times_s)
        if (is_bad := ~np.isfinite(times_s) | np.append(False, intervals_s < 0)).any():
            at = int(is_bad.argmax())
            raise InputError(
                f"{timestamps.name}[{start + at}] is {times_s[at]}, but timestamps must be numbers that never fall. "
                "Mend the file, or read it with SpikeInterface's read_nwb_recording, which ignores them."
            )
        # Where timestamps are coarser than samples, the usual interval is that of those that move at all.
        is_plain = intervals_s <= _GAP_RATIO * np.median(intervals_s[intervals_s > 0] if intervals_s.any() else 0)
        total_s, count = total_s + intervals_s[is_plain].sum(), count + int(is_plain.sum())
        num_runs += int(np.sum(~is_plain))
    if not total_s:
        raise InputError(f"{timestamps.name} holds one time for all samples. Mend the file.")
    rate_hz = count / total_s
    is_whole = abs(rate_hz - round(rate_hz)) <= rate_hz * num_runs * _ROUNDING_S / total_s
    return float(round(rate_hz) if is_whole else rate_hz)


class SeriesSegment(BaseRecordingSegment):
    def __init__(self, series: h5py.Group) -> None:
        self._data = series["data"]
        if self._data.ndim not in (1, 2):
            raise InputError(f"{series.name} has the shape {self._data.shape}. Choose a series of (samples, channels).")
        if "starting_time" in series:
            self.rate_hz = float(series["starting_time"].attrs["rate"])
            BaseRecordingSegment.__init__(self, self.rate_hz, t_start=float(series["starting_time"][()]))
        else:
            self.rate_hz = _rate_hz(series["timestamps"], len(self._data))
            BaseRecordingSegment.__init__(self, self.rate_hz, time_vector=_LazyTimes(series["timestamps"]))

    def get_num_samples(self) -> int:
        return len(self._data)

    def _read(self, start: int, stop: int) -> np.ndarray:
        traces = self._data[start:stop]
        return traces[:, None] if traces.ndim == 1 else traces

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: ChannelIndices) -> np.ndarray:
        return read_computed(self._read, len(self._data), start_frame, end_frame, channel_indices)


class Electrodes:
    """The rows of the table of electrodes that a series refers to."""

    def __init__(self, file: h5py.File, series: h5py.Group) -> None:
        self._series, self._rows = series, series["electrodes"][()]
        self._table = file[series["electrodes"].attrs["table"]]
        num_channels = series["data"].shape[1:] or (1,)
        if num_channels != self._rows.shape:
            raise InputError(
                f"{series.name} has the shape {series['data'].shape} for {len(self._rows)} electrodes. "
                "Store it as (samples, channels)."
            )

    def _column(self, name: str) -> np.ndarray | None:
        values = read_column(self._table, name)
        return None if values is None else values[self._rows]

    def ids(self) -> np.ndarray:
        names = self._column("channel_name")
        if names is not None and len(set(names)) == len(names):
            return names
        return self._table["id"][()][self._rows]

    def describe(self, recording: BaseRecording) -> None:
        """Set a recording's scaling, groups, probe and other properties."""
        data, ones = self._series["data"], np.ones(len(self._rows))
        by_channel = self._series["channel_conversion"][()] if "channel_conversion" in self._series else ones
        recording.set_channel_gains(float(data.attrs.get("conversion", 1)) * by_channel * UV_PER_UNIT["v"])
        offsets_v = self._column("offset")
        if data.attrs.get("offset", 0) or offsets_v is None:
            offsets_v = float(data.attrs.get("offset", 0)) * ones
        recording.set_channel_offsets(offsets_v * UV_PER_UNIT["v"])

        groups = self._column("group_name")
        if groups is None:
            groups = np.array([self._table.file[each].name.rpartition("/")[-1] for each in self._table["group"][()]])
            groups = groups[self._rows]
        self._set_probes(recording, groups)
        recording.set_channel_groups(groups)
        for name in column_names(self._table):
            if name not in _COLUMNS_USED_OTHERWISE and (values := self._column(name)) is not None:
                recording.set_property(_PROPERTY_NAMES.get(name, name), values)

    def _set_probes(self, recording: BaseRecording, groups: np.ndarray) -> None:
        """A probe for each group, since positions count from each group's own origin."""
        axes = {name: values for name in _POSITION_COLUMNS if (values := self._column(name)) is not None}
        # An axis that is unknown throughout is left out.
        axes = {name: values.astype(np.float64) for name, values in axes.items() if np.isfinite(values).any()}
        members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        positions_um = np.column_stack([np.empty((len(groups), 0)), *axes.values()])
        if not {"rel_x", "rel_y"} <= set(axes) or not all(are_distinct_places(positions_um[own]) for own in members):
            if np.nan_to_num(positions_um).any():
                for name, values in axes.items():
                    recording.set_property(name, values)
            return
        probes = ProbeGroup()
        for own in members:
            probes.add_probe(probe_at(positions_um[own], own))
        recording.set_probegroup(probes, check_overlap=False)
