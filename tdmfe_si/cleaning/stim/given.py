"""Pulse times from the user or the file, set against the transients in the signal."""

import numpy as np

from ...core.timeline import Timeline
from .periodic import find_regular, nearest
from .train import Train, is_near, resolves_onsets

_LONGEST_LATENCY_MS = 50.0
# A filter's ringing shows up to this many frames before the pulse.
_RINGING_FRAMES = 8


def _latency(timeline: Timeline, given: np.ndarray, events: np.ndarray) -> float:
    """How long after the given times the strong transients come, if most of them agree on that; else 0."""
    onsets = events["onset"][events["peak"] >= 0.3 * np.sort(events["peak"])[-min(len(events), len(given) // 2 + 1)]]
    sample, reach = given[:: -(-len(given) // 500)], timeline.frames_in(_LONGEST_LATENCY_MS)
    firsts, ends = np.searchsorted(onsets, sample - reach), np.searchsorted(onsets, sample + reach)
    lags = np.sort(np.concatenate([onsets[a:b] - frame for frame, a, b in zip(sample, firsts, ends, strict=True)]))
    counts = np.searchsorted(lags, lags + 3) - np.searchsorted(lags, lags - 3)
    # In a regular train every period fits, so the nearest is taken.
    agreed = lags[counts >= max(0.6 * len(sample), 0.8 * counts.max(initial=0))]
    if not len(agreed):
        return 0.0
    latency = float(np.median(lags[np.abs(lags - agreed[np.abs(agreed).argmin()]) <= 3]))
    return 0.0 if -_RINGING_FRAMES <= latency <= 2 else latency


def _is_rounded(timeline: Timeline, given: np.ndarray) -> bool:
    grids = [1.0, *(timeline.frames_in(ms) for ms in (1.0, 0.1))]
    return any(grid > 0.2 and abs(np.exp(2j * np.pi * given / grid).mean()) > 0.9 for grid in grids)


def _drifts(offsets: np.ndarray) -> bool:
    parts = np.array_split(offsets, min(8, len(offsets) // 16 + 1))
    uncertainty = 1.5 * np.median(np.abs(offsets - np.median(offsets))) / np.sqrt(len(parts[0]))
    return bool(np.ptp([np.median(part) for part in parts]) > 0.6 + 4 * uncertainty)


def from_given(timeline: Timeline, given: np.ndarray, events: np.ndarray) -> Train:
    """Given times stand unless the signal's onsets clearly say better: they are late, coarse or drifting."""
    is_rounded = _is_rounded(timeline, given)
    given = given + (_latency(timeline, given, events) if len(events) else 0)
    frames, reach = given, min(timeline.frames_in(5) + 2, 0.45 * Train(given, False).interval)
    events = events[is_near(events["onset"], given, reach)]
    if len(events) >= 0.6 * len(given):
        onsets = events["onset"][events["strength"] > 0.1 * np.median(events["strength"])]
        offsets = onsets[nearest(onsets, given)] - given
        scatter = np.abs(offsets - np.median(offsets))
        is_matched = scatter <= min(6 * np.median(scatter) + 1, reach)
        if np.median(scatter) > 1.2 or _drifts(offsets[is_matched]) or (is_rounded and resolves_onsets(timeline)):
            frames = np.unique(given + np.where(is_matched, offsets, np.median(offsets)))
    if frames is given and not is_rounded:
        return Train(given, True)
    regular = find_regular(frames)
    if regular is None or np.count_nonzero(regular.members >= 0) < 0.9 * len(frames):
        return Train(frames, frames is not given and resolves_onsets(timeline))
    frames, is_seen = frames.copy(), regular.members >= 0
    frames[regular.members[is_seen]] = regular.frames[is_seen]
    return Train(np.sort(frames), regular.is_precise)
