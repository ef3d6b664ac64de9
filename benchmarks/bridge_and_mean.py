"""The strongest simple thing that a user would try: bridge each pulse with a line, then subtract each kind's mean.

It is told the pulses' times and kinds, and its three windows are tuned on the very truth that it is scored on.
"""

import numpy as np

FRAMES_BEFORE = (0, 1, 2, 4, 7)
FRAMES_AFTER = (1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40, 60)
MEAN_MS = (0, 2, 4, 8, 16, 40, 100, 300)


def bridge_and_mean(raw_uv, frames, labels, before, after, mean_frames):
    is_gap = np.zeros(len(raw_uv), bool)
    is_gap[np.clip(frames[:, None] + np.arange(-before, after), 0, len(raw_uv) - 1)] = True
    gaps, kept = np.flatnonzero(is_gap), np.flatnonzero(~is_gap)
    if not len(kept):
        return raw_uv

    def bridged(traces):
        for trace in traces.T:
            trace[gaps] = np.interp(gaps, kept, trace[kept])
        return traces

    cleaned = bridged(raw_uv.copy())
    # Each mean runs until the next pulse at most, and counts from the level before the pulse.
    lags = np.arange(after, after + min(mean_frames, np.diff(frames).max(initial=mean_frames)))
    at = frames[:, None] + lags
    is_own = at < np.append(frames[1:] - before, len(raw_uv))[:, None]
    epochs = cleaned[np.minimum(at, len(raw_uv) - 1)] * is_own[..., None]
    for label in np.unique(labels):
        own = labels == label
        mean = epochs[own].sum(axis=0) / np.maximum(is_own[own].sum(axis=0), 1)[:, None]
        ends = cleaned[np.minimum(frames[own] + after + is_own[own].sum(axis=1) - 1, len(raw_uv) - 1)]
        pulse, lag = np.nonzero(is_own[own])
        cleaned[at[own][pulse, lag]] -= (mean - ends.mean(axis=0))[lag]
    return bridged(cleaned)


def peer_error_uv(experiment):
    """The least error that a search over one window at a time finds."""
    protocol = experiment.protocol
    frames = np.ceil(protocol.times_s * protocol.rate_hz).astype(int)
    labels = np.zeros(len(frames)) if protocol.labels is None else protocol.labels
    choices = (FRAMES_BEFORE, FRAMES_AFTER, [round(ms * protocol.rate_hz / 1e3) for ms in MEAN_MS])
    raw_uv, errors_uv = np.float32(experiment.raw_uv), {}

    def error_uv(windows):
        if windows not in errors_uv:
            errors_uv[windows] = experiment.error_uv(bridge_and_mean(raw_uv, frames, labels, *windows))
        return errors_uv[windows]

    best = (1, min(FRAMES_AFTER, key=lambda count: abs(count - 4 - protocol.rate_hz / 2000)), 0)
    for axis in (2, 1, 0, 2, 1):
        best = min(((*best[:axis], value, *best[axis + 1 :]) for value in choices[axis]), key=error_uv)
    return error_uv(best)
