"""What the user or the file tells of the pulses, checked and put on the timeline."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief, check_number

from ...core import lineage
from ...core.recordings import times_to_frames
from ...core.timeline import Timeline

# One list, a list for each stimulator, or either of those for each segment.
PulseTimes = ArrayLike | Sequence[ArrayLike] | Mapping[int | str, ArrayLike | Sequence[ArrayLike]]
# In the same arrangement as the times.
PulseLabels = Sequence[object] | np.ndarray | Mapping[int | str, Sequence[object] | np.ndarray]

# A pulse this far outside a segment can still reach into it.
_OVERHANG_S = 0.2
# Times are refused as being on another clock once this share of them lie outside the recording.
_MAX_SHARE_OUTSIDE = 0.5
_RATE_LIMITS_HZ = (0.01, 20_000)


class ToldPulses(NamedTuple):
    """An entry for each pulse, in the order of their times."""

    frames: np.ndarray
    # The list that it came in, or its marker's code.
    stimulators: np.ndarray
    # Its label as text, or None if there are no labels.
    labels: np.ndarray | None


def checked_rates_hz(rate_hz: object) -> list[float]:
    if rate_hz is None:
        return []
    rates = rate_hz if isinstance(rate_hz, list | tuple | np.ndarray) else [rate_hz]
    return [check_number("rate_hz", rate, *_RATE_LIMITS_HZ) for rate in rates]


def _as_trains(times_s: object) -> list[np.ndarray]:
    lists = [times_s]
    if isinstance(times_s, list | tuple) and len(times_s) > 0 and np.iterable(times_s[0]):
        lists = list(times_s)
    try:
        trains = [np.atleast_1d(np.asarray(train, np.float64)) for train in lists]
    except (TypeError, ValueError) as error:
        raise InputError(f"pulse_times_s must be numbers, found {brief(times_s)}.") from error
    if any(train.ndim != 1 or not np.isfinite(train).all() for train in trains):
        raise InputError("pulse_times_s must be a flat list of finite seconds, or one such list a stimulator.")
    return trains


def _as_text(label: object) -> str:
    """A label of several parts, such as a site and a current, becomes one text."""
    if isinstance(label, list | tuple | np.ndarray):
        return ", ".join(map(_as_text, label))
    return str(label)


def _flat_labels(labels: object, trains: list[np.ndarray]) -> list[str]:
    """One text for each pulse of the trains in turn."""
    if isinstance(labels, str | bytes | Mapping) or not np.iterable(labels):
        raise InputError(f"pulse_labels must be a list with a label for each pulse, found {brief(labels)}.")
    items, counts = list(labels), [len(train) for train in trains]
    sizes = [
        len(item)
        if isinstance(item, list | np.ndarray) or (len(items) != sum(counts) and isinstance(item, tuple))
        else None
        for item in items
    ]
    if sizes == counts:
        items = [label for own in items for label in own]
    if len(items) != sum(counts):
        raise InputError(f"there are {len(items)} pulse_labels for {sum(counts)} pulse_times_s. Give each pulse one.")
    return [_as_text(label) for label in items]


def _by_segment(times_s: object, labels: object) -> dict[str | None, tuple[object, object]]:
    """The times and labels of each segment that is named, or of None for the whole recording."""
    if not isinstance(times_s, Mapping):
        return {None: (times_s, labels)}
    if labels is None:
        return {str(key): (own, None) for key, own in times_s.items()}
    if not isinstance(labels, Mapping) or set(map(str, labels)) != set(map(str, times_s)):
        raise InputError("pulse_times_s is {segment_index: times}, so give pulse_labels for the same segments.")
    own_labels = {str(key): own for key, own in labels.items()}
    return {str(key): (own, own_labels[str(key)]) for key, own in times_s.items()}


def as_json(times_s: PulseTimes | None, labels: PulseLabels | None) -> tuple[object, object]:
    """Both arguments as JSON can hold them."""
    if times_s is None:
        return None, None
    plain_times, plain_labels = {}, {}
    for key, (own_times_s, own_labels) in _by_segment(times_s, labels).items():
        trains = _as_trains(own_times_s)
        plain_times[key] = [train.tolist() for train in trains]
        if own_labels is not None:
            plain_labels[key] = _flat_labels(own_labels, trains)
    if None in plain_times:
        return plain_times[None], plain_labels.get(None)
    return plain_times, plain_labels or None


def segments_named(timeline: Timeline, key: str | None, argument: str) -> list[int]:
    """The one segment that a key of `argument` names, or for None all of them."""
    recording, segments = timeline.recording, list(range(len(timeline.lengths)))
    if key is None:
        if any(recording.get_start_time(at) < recording.get_end_time(at - 1) for at in segments[1:]):
            raise InputError(
                "the segments' clocks overlap, so a time could lie in several. "
                f"Give {argument} as {{segment_index: times}}."
            )
        return segments
    if key not in map(str, segments):
        raise InputError(f"{argument} names segment {brief(key)}. Use 0 to {segments[-1]}.")
    return [int(key)]


def _place(timeline: Timeline, times_s: np.ndarray, segments: list[int]) -> np.ndarray:
    """The frame of each time, in the segment that it is in or nearest to. It is NaN if there is none in reach."""
    recording = timeline.recording
    placed, distances = np.full(len(times_s), np.nan), np.full(len(times_s), _OVERHANG_S * timeline.rate_hz)
    for segment in segments:
        frames = times_to_frames(recording, segment, times_s)
        beyond = np.maximum(-frames, frames - timeline.lengths[segment] + 1)
        placed = np.where(beyond < distances, frames + timeline.starts[segment], placed)
        distances = np.minimum(distances, beyond)
    first_s, last_s = recording.get_start_time(segments[0]), recording.get_end_time(segments[-1])
    is_outside = np.isnan(placed) & ((times_s < first_s) | (times_s > last_s))
    are_whole_numbers = not (times_s % 1).any()
    if is_outside.any() and (is_outside.mean() > _MAX_SHARE_OUTSIDE or are_whole_numbers):
        raise InputError(
            f"{is_outside.sum()} of {len(times_s)} pulse_times_s lie outside the recording's {first_s:g} to "
            f"{last_s:g} s (they run from {times_s.min():g} to {times_s.max():g}). Give seconds on the clock of "
            "get_times(), not samples, and leave out those of other stretches."
        )
    return placed


def _in_order(frames: np.ndarray, stimulators: np.ndarray, labels: np.ndarray | None) -> ToldPulses:
    """Sorted, without pulses that are out of reach or listed twice for one stimulator."""
    placed = np.flatnonzero(np.isfinite(frames))
    _, firsts = np.unique(np.column_stack([frames[placed], stimulators[placed]]), axis=0, return_index=True)
    order = placed[firsts]
    return ToldPulses(frames[order], stimulators[order], None if labels is None else labels[order])


def given_pulses(timeline: Timeline, times_s: PulseTimes | None, labels: PulseLabels | None) -> ToldPulses | None:
    if times_s is None:
        if labels is not None:
            raise InputError("pulse_labels has a label for each of pulse_times_s, so pass those too.")
        return None
    frames, stimulators, texts = [np.empty(0)], [np.empty(0, np.int64)], []
    for key, (own_times_s, own_labels) in _by_segment(times_s, labels).items():
        trains, segments = _as_trains(own_times_s), segments_named(timeline, key, "pulse_times_s")
        frames += [_place(timeline, train, segments) for train in trains]
        stimulators += [np.full(len(train), index) for index, train in enumerate(trains)]
        if own_labels is not None:
            texts += _flat_labels(own_labels, trains)
    return _in_order(np.concatenate(frames), np.concatenate(stimulators), None if labels is None else np.array(texts))


def marked_pulses(timeline: Timeline) -> ToldPulses | None:
    """The file's markers, or the pulses that an earlier step found."""
    found = [lineage.markers(timeline.recording, segment) for segment in range(len(timeline.lengths))]
    frames = np.concatenate([own.frames + start for own, start in zip(found, timeline.starts, strict=True)])
    if not len(frames):
        return None
    codes = np.concatenate([own.codes for own in found]).astype(np.int64)
    return _in_order(frames, codes, lineage.joined_labels(found))
