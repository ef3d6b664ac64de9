"""Sharp transients: where the second difference stands far above its usual size."""

import numpy as np
from scipy import ndimage

from tdmfe_neo.support.kernels import kernel, vector_kernel

from ...core.timeline import Timeline

# onset: in frames of the timeline. delay: from there to the centre of its energy.
# strength: rms over channels, in deviations of the background.
# breadth: the share of channels that see it. peak: in the traces' units, or µV if they have a gain.
# is_step: the signal stays at another level.
# is_endless: too long for a pulse, as when pulses run into each other.
EVENT_DTYPE = np.dtype(
    [
        ("onset", "f8"),
        ("delay", "f4"),
        ("strength", "f4"),
        ("breadth", "f4"),
        ("peak", "f4"),
        ("sign", "f4"),
        ("is_step", "?"),
        ("is_endless", "?"),
    ]
)
THRESHOLD = 7.0
_JOIN_MS = 1.05
_LONGEST_MS = 12.0
_ONSET_SHARE = 0.15


def second_difference_scales(traces: np.ndarray) -> np.ndarray:
    """The background's deviation on each channel, from the median; infinite on channels that are flat."""
    at = np.linspace(0, traces.shape[1] - 3, min(509, traces.shape[1] - 2)).astype(int)
    sizes = np.abs(traces[:, at] - 2 * traces[:, at + 1] + traces[:, at + 2])
    scales = np.maximum(1.48 * np.median(sizes, axis=1), 1e-4 * sizes.max(axis=1))
    if not scales.any():
        return np.full(len(scales), 1e-6 * np.ptp(traces) or np.inf)
    # A channel that rests on one code would turn each flicker into an event.
    return np.where(np.ptp(traces, axis=1) > 0, np.maximum(scales, 0.3 * np.median(scales[scales > 0])), np.inf)


@vector_kernel
def _activity(traces: np.ndarray, weights: np.ndarray) -> np.ndarray:
    activity = np.zeros(traces.shape[1], np.float32)
    target = activity[2:]
    for channel in range(len(traces)):
        early, middle, late, weight = traces[channel], traces[channel, 1:], traces[channel, 2:], weights[channel]
        for at in range(len(target)):
            bend = late[at] - np.float32(2) * middle[at] + early[at]
            target[at] += weight * bend * bend
    return activity


@kernel
def _describe(
    traces: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    gains: np.ndarray,
    spans: np.ndarray,
    settling: int,
    out: np.ndarray,
) -> None:
    """Fill in each event's onset, breadth, peak and sign."""
    live = max(int(np.count_nonzero(np.isfinite(scales))), 1)
    for event in range(len(spans)):
        first, end = max(spans[event, 0] - 1, 2), min(spans[event, 1] + 1, traces.shape[1])
        onsets, weights, seen, largest, sign, is_step = 0.0, 1e-12, 0, 0.0, 0.0, False
        for channel in range(len(traces)):
            peak = 0.0
            for at in range(first, end):
                peak = max(peak, abs(traces[channel, at] - 2 * traces[channel, at - 1] + traces[channel, at - 2]))
            size = peak / scales[channel]
            seen += size > THRESHOLD
            if size < 0.7 * THRESHOLD:
                continue
            level = max(_ONSET_SHARE * peak, 4 * scales[channel])
            for at in range(first, end):
                bend = traces[channel, at] - 2 * traces[channel, at - 1] + traces[channel, at - 2]
                if abs(bend) >= level:
                    # The edge fell between this sample and the last; a weak first sample means it fell late.
                    weight = min(size, 30.0) ** 2
                    onsets += weight * (at + shifts[channel] - 0.5 + min(level / abs(bend), 1.0) - 0.3)
                    weights += weight
                    if peak * gains[channel] > largest:
                        largest, sign = peak * gains[channel], np.sign(bend)
                        course = np.abs(traces[channel, first - 2 : end + settling] - traces[channel, first - 2])
                        is_step = course[end - first + 1 :].min() > 0.7 * course[: end - first + 2].max()
                    break
        record = out[event]
        record["onset"] = onsets / weights if weights > 1 else first + 0.5
        record["breadth"], record["peak"], record["sign"] = seen / live, largest / 2, sign
        record["is_step"] = is_step


def _block_events(timeline: Timeline, traces: np.ndarray, gains: np.ndarray) -> np.ndarray:
    scales = second_difference_scales(traces)
    activity = _activity(traces, (scales**-2 / max(np.isfinite(scales).sum(), 1)).astype(np.float32))
    nearby = ndimage.maximum_filter1d(activity, 2 * round(timeline.frames_in(2.0)) + 1)
    strong = np.flatnonzero(activity > np.maximum(THRESHOLD**2, 0.005 * nearby))
    if not len(strong):
        return np.empty(0, EVENT_DTYPE)
    firsts = np.flatnonzero(np.diff(strong, prepend=-np.inf) > max(timeline.frames_in(_JOIN_MS), 2))
    spans = np.column_stack([strong[firsts], strong[np.append(firsts[1:], len(strong)) - 1] + 1])
    events = np.empty(len(spans), EVENT_DTYPE)
    events["strength"] = np.sqrt(np.maximum.reduceat(activity[strong], firsts))
    _describe(traces, scales, timeline.shifts, gains, spans, round(timeline.frames_in(2.0)), events)
    energies = activity[strong].astype(np.float64)
    events["delay"] = np.add.reduceat(energies * strong, firsts) / np.add.reduceat(energies, firsts) - events["onset"]
    events["is_endless"] = spans[:, 1] - spans[:, 0] > _longest_frames(timeline)
    return events


def _longest_frames(timeline: Timeline) -> int:
    return max(round(timeline.frames_in(_LONGEST_MS)), 24)


def find_events(timeline: Timeline, progress_bar: bool) -> tuple[np.ndarray, bool]:
    """The transients that may be pulses, and whether there were also stretches without a pause."""
    gains = timeline.recording.get_channel_gains()
    gains = np.ones(timeline.num_channels) if gains is None else np.abs(gains).astype(np.float64)
    margin, found = 2 * _longest_frames(timeline), [np.empty(0, EVENT_DTYPE)]
    size = int(np.clip((1 << 19) // timeline.num_channels, 16 * margin, max(2 * timeline.rate_hz, 16 * margin)))
    for segment, start, stop in timeline.blocks(size, "Finding pulses", progress_bar):
        first, end = max(min(start - margin, stop - size), 0), min(stop + margin, timeline.lengths[segment])
        if end - first < 8:
            continue
        traces = timeline.traces(segment, first, end)
        if not np.isfinite(traces.sum()):
            traces = _held(traces)
        events = _block_events(timeline, traces, gains)
        events = events[(events["onset"] >= start - first) & (events["onset"] < stop - first)]
        events["onset"] += timeline.starts[segment] + first
        found.append(events)
    events = np.concatenate(found)
    pulses = events[~events["is_endless"]]
    return _first_edges(pulses[np.argsort(pulses["onset"])], timeline), len(pulses) < len(events)


def _held(traces: np.ndarray) -> np.ndarray:
    known = np.maximum.accumulate(np.isfinite(traces) * np.arange(traces.shape[1]), axis=1)
    return np.nan_to_num(np.take_along_axis(traces, known, axis=1), posinf=0, neginf=0)


def _first_edges(events: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Each edge of a long pulse is an event. They come in like groups, and unlike a burst's, differ in sign."""
    if len(events) < 6:
        return events
    is_strong = events["strength"] > 0.1 * np.percentile(events["strength"], 95)
    strong = events[is_strong]
    intervals = np.diff(strong["onset"])
    for share in (1 / 2, 2 / 3, 3 / 4):
        longest = 1.1 * np.quantile(intervals, 0.9 * share) + 1.5 if len(intervals) else np.inf
        firsts = np.flatnonzero(np.append(np.inf, intervals) > longest)
        if longest > timeline.frames_in(35) or len(firsts) < 2:
            continue
        sizes = np.diff(firsts, append=len(strong))
        is_mixed = np.abs(np.add.reduceat(strong["sign"], firsts)) < sizes
        if np.mean(is_mixed & (sizes == round(1 / (1 - share)))) > 0.8:
            strong["is_step"] = False
            return strong[firsts]
    return events
