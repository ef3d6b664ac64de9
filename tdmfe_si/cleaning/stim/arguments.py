"""Users' pulse times and rates, checked and put on the timeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief, check_number

from ...core import lineage
from ...core.recordings import times_to_frames
from ...core.timeline import Timeline

# A pulse just outside a segment can still reach into it.
_OVERHANG_S = 0.2


def checked_rates_hz(rate_hz: Any) -> list[float]:
    rates = [] if rate_hz is None else rate_hz if isinstance(rate_hz, list | tuple | np.ndarray) else [rate_hz]
    return [check_number("rate_hz", rate, 0.01, 20_000) for rate in rates]


def _as_trains(times_s: Any) -> list[np.ndarray]:
    is_nested = isinstance(times_s, list | tuple) and len(times_s) > 0 and np.ndim(times_s[0]) > 0
    try:
        trains = [np.atleast_1d(np.asarray(train, np.float64)) for train in (times_s if is_nested else [times_s])]
    except (TypeError, ValueError) as error:
        raise InputError(f"pulse_times_s must be numbers, found {brief(times_s)}.") from error
    if any(train.ndim != 1 or not np.isfinite(train).all() for train in trains):
        raise InputError("pulse_times_s must be a flat list of finite seconds, or one such list a stimulator.")
    return [np.unique(train) for train in trains]


def plain_times(times_s: Any) -> Any:
    """The argument as JSON can hold it."""
    if isinstance(times_s, Mapping):
        return {str(segment): plain_times(times) for segment, times in times_s.items()}
    return None if times_s is None else [train.tolist() for train in _as_trains(times_s)]


def _place(timeline: Timeline, times_s: np.ndarray, segments: list[int]) -> np.ndarray:
    recording, placed = timeline.recording, [np.empty(0)]
    overhang, is_used = _OVERHANG_S * timeline.rate_hz, np.zeros(len(times_s), bool)
    for segment in segments:
        frames = times_to_frames(recording, segment, times_s)
        is_near = (frames > -overhang) & (frames < timeline.lengths[segment] + overhang)
        placed.append(frames[is_near] + timeline.starts[segment])
        is_used |= is_near
    first_s, last_s = recording.get_start_time(segments[0]), recording.get_end_time(segments[-1])
    is_outside = ~is_used & ((times_s < first_s) | (times_s > last_s))
    if is_outside.any() and (is_outside.mean() > 0.5 or not (times_s % 1).any()):
        raise InputError(
            f"{is_outside.sum()} of {len(times_s)} pulse_times_s lie outside the recording's {first_s:g} to "
            f"{last_s:g} s (they run from {times_s[0]:g} to {times_s[-1]:g}). Give seconds on the clock of "
            "get_times(), not samples, and leave out those of other stretches."
        )
    return np.concatenate(placed)


def given_frames(timeline: Timeline, times_s: Any) -> list[np.ndarray]:
    """One array of frames for each stimulator."""
    if times_s is None:
        return []
    recording, segments = timeline.recording, list(range(len(timeline.lengths)))
    if not isinstance(times_s, Mapping):
        if any(recording.get_start_time(at) < recording.get_end_time(at - 1) for at in segments[1:]):
            raise InputError(
                "the segments' clocks overlap, so a time could lie in several. "
                "Give pulse_times_s as {segment_index: times}."
            )
        return [_place(timeline, train, segments) for train in _as_trains(times_s)]
    trains: dict[int, list[np.ndarray]] = {0: []}
    for key, own_times_s in times_s.items():
        if str(key) not in map(str, segments):
            raise InputError(f"pulse_times_s names segment {brief(key)}. Use 0 to {segments[-1]}.")
        for index, train in enumerate(_as_trains(own_times_s)):
            trains.setdefault(index, []).append(_place(timeline, train, [int(key)]))
    return [np.sort(np.concatenate([np.empty(0), *parts])) for parts in trains.values()]


def marked_frames(timeline: Timeline) -> list[np.ndarray]:
    """The file's markers, one array for each code."""
    found = [lineage.markers(timeline.recording, segment) for segment in range(len(timeline.lengths))]
    frames = np.concatenate([own.frames + start for own, start in zip(found, timeline.starts, strict=True)])
    codes = np.concatenate([own.codes for own in found])
    return [np.unique(frames[codes == code]) for code in np.unique(codes)]
