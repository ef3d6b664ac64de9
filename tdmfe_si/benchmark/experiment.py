"""A stretch of a real recording, with what is known of its stimulation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import check_number

from ..cleaning.timing import told
from ..core.lineage import source_paths
from ..core.recordings import check_recording, read_uv, sample_shifts
from ..core.timeline import Timeline
from ..preprocessing.remove_stim_artifacts import find_stim_pulses
from .clues import Clues, labels_of

# The peers hold a whole recording in memory, and tuning runs each of them dozens of times.
_DEFAULT_DURATION_S = 30.0
# Scores leave out the first half second, and methods need some signal before the first pulse.
_LEAD_S = 1.0
# A train is regular if this share of its intervals lie this close to their median. The rest are pauses.
_REGULAR_SHARE = 0.75
_INTERVAL_TOLERANCE = 0.1
_FEWEST_REGULAR_PULSES = 3


@dataclass(frozen=True)
class Experiment:
    """The traces of a real recording, in one segment that starts at time 0."""

    name: str
    traces_uv: np.ndarray
    rate_hz: float
    shifts: np.ndarray
    clues: Clues


def bare_recording(traces_uv: np.ndarray, rate_hz: float, shifts: np.ndarray) -> BaseRecording:
    """A copy of the traces as a recording with no parent, which a method could compare it with."""
    recording = NumpyRecording(traces_uv.astype(np.float32), rate_hz)
    recording.set_channel_gains(1.0)
    recording.set_channel_offsets(0.0)
    recording.set_property("inter_sample_shift", shifts.copy())
    return recording


def _joined_starts(timeline: Timeline) -> np.ndarray:
    """Each segment's first frame once they lie end to end, without the timeline's gaps."""
    return np.cumsum([0, *timeline.lengths[:-1]])


def _joined_pulses(pulses: told.ToldPulses, timeline: Timeline) -> told.ToldPulses:
    """Move the pulses with their segments. Those in a gap are dropped."""
    segments = np.maximum(np.searchsorted(timeline.starts, pulses.frames, side="right") - 1, 0)
    frames = pulses.frames - np.array(timeline.starts)[segments]
    is_inside = (frames >= 0) & (frames < np.array(timeline.lengths)[segments])
    labels = None if pulses.labels is None else pulses.labels[is_inside]
    joined_frames = frames + _joined_starts(timeline)[segments]
    return told.ToldPulses(joined_frames[is_inside], pulses.stimulators[is_inside], labels)


def _joined_uv(recording: BaseRecording, timeline: Timeline, start: int, stop: int) -> np.ndarray:
    """Read frames of the segments laid end to end and moved to meet, since the peers take only one."""
    pieces: list[np.ndarray] = []
    for segment, (offset, length) in enumerate(zip(_joined_starts(timeline), timeline.lengths, strict=True)):
        first, end = max(start - offset, 0), min(stop - offset, length)
        if first < end:
            piece_uv = read_uv(recording, segment, int(first), int(end))
            pieces.append(piece_uv - piece_uv[0] + pieces[-1][-1] if pieces else piece_uv)
    if not pieces:
        raise InputError("the recording has no samples to score. Check how it was sliced, and duration_s.")
    traces_uv = np.concatenate(pieces)
    if not np.isfinite(traces_uv).all():
        raise InputError("the recording holds NaN or infinity. Fill such samples first, with fill_masked_samples().")
    return traces_uv


def _regular_rates_hz(trains_s: list[np.ndarray]) -> list[float] | None:
    rates_hz = []
    for train_s in trains_s:
        if len(train_s) < _FEWEST_REGULAR_PULSES:
            return None
        intervals_s = np.diff(train_s)
        is_usual = np.abs(intervals_s / np.median(intervals_s) - 1) < _INTERVAL_TOLERANCE
        if is_usual.mean() < _REGULAR_SHARE:
            return None
        rates_hz.append(float(1 / intervals_s[is_usual].mean()))
    return rates_hz


def _trains_within(
    pulses: told.ToldPulses, start: int, num_frames: int, rate_hz: float
) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
    """Each stimulator's times and labels, on the clock of the stretch."""
    frames = pulses.frames - start
    is_inside = (frames >= 0) & (frames < num_frames)
    members = [is_inside & (pulses.stimulators == each) for each in np.unique(pulses.stimulators[is_inside])]
    labels = None if pulses.labels is None else labels_of([pulses.labels[is_own] for is_own in members])
    return [frames[is_own] / rate_hz for is_own in members], labels


def read_experiment(
    recording: BaseRecording,
    *,
    pulse_times_s: told.PulseTimes | None,
    pulse_labels: told.PulseLabels | None,
    rate_hz: float | list[float] | None,
    max_artifact_ms: float | None,
    duration_s: float | None,
    num_channels: int,
) -> Experiment:
    """Cut out the stretch to score. Pulses that are neither given nor marked are found once, for all methods."""
    check_recording("recording", recording)
    if pulse_times_s is not None and rate_hz is not None:
        raise InputError("pulse_times_s and rate_hz are both given. Pass one of them: the times say more.")
    if max_artifact_ms is not None:
        max_artifact_ms = check_number("max_artifact_ms", max_artifact_ms, 0)
    duration_s = check_number("duration_s", _DEFAULT_DURATION_S if duration_s is None else duration_s, 0)
    recording = recording.select_channels(recording.channel_ids[:num_channels])
    timeline = Timeline(recording, parts_chain=False)
    sampling_rate_hz = recording.sampling_frequency
    pulses = told.given_pulses(timeline, pulse_times_s, pulse_labels)
    if pulses is None and rate_hz is None:
        pulses = told.marked_pulses(timeline)
    start = 0
    if pulses is not None:
        pulses = _joined_pulses(pulses, timeline)
        start = max(int(min(pulses.frames, default=0) - _LEAD_S * sampling_rate_hz), 0)
    traces_uv = _joined_uv(recording, timeline, start, start + round(duration_s * sampling_rate_hz))
    shifts = sample_shifts(recording)

    if pulses is None:
        trains_s = find_stim_pulses(bare_recording(traces_uv, sampling_rate_hz, shifts), rate_hz=rate_hz)
        labels = None
    else:
        trains_s, labels = _trains_within(pulses, start, len(traces_uv), sampling_rate_hz)
    if not trains_s:
        raise InputError(
            f"there is no pulse in the {len(traces_uv) / sampling_rate_hz:.3g} s that would be scored. "
            "Give the pulses' times or their rate, or slice the recording to its stimulation."
        )
    clues = Clues(np.sort(np.concatenate(trains_s)), trains_s, _regular_rates_hz(trains_s), max_artifact_ms, labels)
    name = next((Path(path).stem for path in source_paths(recording)), "recording")
    return Experiment(name, traces_uv, sampling_rate_hz, shifts, clues)
