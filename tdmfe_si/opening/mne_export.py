"""A recording as an MNE Raw. `to_mne` loads this file, since MNE is slow to import."""

from datetime import UTC, timedelta
from typing import Self

import mne
import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.format.header import parse_start_time

from ..core.coding import coding
from ..core.lineage import ancestry
from ..core.recordings import channel_names, checked_segment_index, has_own_times, scaling_uv
from .events.sources import pulse_events, source_events
from .events.table import DURATION, EventTable
from .mne_raw import CHANNEL_TYPE, UV_PER_V, RawChannels
from .origin import Start, start_of

# MNE has no type for an extracellular electrode. A depth electrode's comes nearest, in use and in scale.
_USUAL_CHANNEL_TYPE = "seeg"
# MNE's clock is even, so a segment may fall behind it by this much at most.
_MAX_DRIFT_FRAMES = 1.0


class _Volts:
    """A segment's reader. MNE copies a Raw deeply and often, and all copies can share it."""

    def __init__(self, recording: BaseRecording, segment_index: int) -> None:
        self._recording, self._segment_index = recording, segment_index
        self._gains_uv, self._offsets_uv = scaling_uv(recording)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def read(self, start: int, stop: int) -> np.ndarray:
        traces = self._recording.get_traces(self._segment_index, start, stop)
        return ((traces * self._gains_uv + self._offsets_uv) / UV_PER_V).T


class LazyRaw(mne.io.BaseRaw):
    """The Raw that `to_mne` returns."""

    def __init__(self, info: mne.Info, volts: _Volts, num_frames: int) -> None:
        extras = [{"volts": volts}]
        super().__init__(
            info, False, last_samps=[num_frames - 1], raw_extras=extras, orig_format="single", verbose="error"
        )

    def _read_segment_file(
        self, data: np.ndarray, idx: object, fi: int, start: int, stop: int, cals: object, mult: np.ndarray | None
    ) -> None:
        """MNE's own names. Every calibration is 1, and `mult` is a projection where the user has set one."""
        volts = self._raw_extras[fi]["volts"].read(start, stop)[idx]
        data[:] = volts if mult is None else mult @ volts


def _make_info(recording: BaseRecording) -> mne.Info:
    names = channel_names(recording).tolist()
    if len(set(names)) < len(names):
        names = recording.channel_ids.astype(str).tolist()
    types = recording.get_property(CHANNEL_TYPE)
    is_typed = types is not None and set(types) <= set(mne.io.get_channel_type_constants())
    info = mne.create_info(names, recording.sampling_frequency, list(types) if is_typed else _USUAL_CHANNEL_TYPE)
    for source in ancestry(recording):
        if isinstance(source, RawChannels):
            _inherit_channels(info, source.raw.info)
    return info


def _inherit_channels(info: mne.Info, source: mne.Info) -> None:
    """What MNE knew of the channels and a recording cannot hold: their places, and which are bad."""
    known = {channel["ch_name"]: channel for channel in source["chs"]}
    for channel in info["chs"]:
        if channel["ch_name"] in known:
            channel.update({key: np.copy(known[channel["ch_name"]][key])[()] for key in ("loc", "coord_frame")})
    info["bads"] = [name for name in info.ch_names if name in (*info["bads"], *source["bads"])]
    info["line_freq"] = source["line_freq"]


def _annotations(tables: list[EventTable], rate_hz: float, num_frames: int) -> mne.Annotations:
    onsets_s, durations_s, names = [np.empty(0)], [np.empty(0)], []
    for whole in tables:
        table = whole.take((whole.frames >= 0) & (whole.frames < num_frames))
        onsets_s.append(table.frames / rate_hz)
        durations_s.append(np.nan_to_num(table.columns.get(DURATION, np.zeros(len(table.frames)))))
        names += table.names().tolist()
    return mne.Annotations(np.concatenate(onsets_s), np.concatenate(durations_s), names)


def make_raw(recording: BaseRecording, segment_index: int | None, with_pulses: bool) -> mne.io.BaseRaw:
    segment_index = checked_segment_index(recording, segment_index)
    num_frames, rate_hz = recording.get_num_samples(segment_index), recording.sampling_frequency
    if not num_frames:
        raise InputError("to_mne got a segment with no samples. Check how it was sliced.")
    first_s = float(recording.get_start_time(segment_index))
    drift_frames = (recording.get_end_time(segment_index) - first_s) * rate_hz - (num_frames - 1)
    if has_own_times(recording, segment_index) and abs(drift_frames) > _MAX_DRIFT_FRAMES:
        raise InputError(
            f"the recording's times stray from its rate by {drift_frames:.0f} samples, and MNE knows only even ones. "
            "Slice it at its gaps, or call reset_times() on it."
        )
    raw = LazyRaw(_make_info(recording), _Volts(recording, segment_index), num_frames)
    start = start_of(recording)
    if noted := coding(recording).get("start_time"):
        start = Start(parse_start_time(noted))
    if start is not None:
        # As MNE's own readers do, a time without a zone is called UTC.
        moment = start.clock_zero + timedelta(seconds=first_s)
        raw.set_meas_date(moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC))
    tables = source_events(recording, segment_index)
    if with_pulses:
        tables += pulse_events(recording, segment_index)
    return raw.set_annotations(_annotations(tables, rate_hz, num_frames), emit_warning=False, verbose="error")
