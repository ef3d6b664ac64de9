"""Regular trains among onsets, and their times once the scatter of single onsets is averaged out."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from tdmfe_neo.support.kernels import kernel

from .lines import RATE_TOLERANCE

_MAX_SKIPPED = 24
_MIN_RUN = 6
_SMOOTHING_PULSES = 64
_PHASES = 16


class Regular(NamedTuple):
    period: float
    # Every beat from the first to the last pulse of each run, and the onset that was seen on it, or -1.
    frames: np.ndarray
    members: np.ndarray
    # Whether `frames` are good to a small fraction of a sample.
    is_precise: bool


def nearest(sorted_values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The index of the value nearest to each target."""
    return np.searchsorted((sorted_values[1:] + sorted_values[:-1]) / 2, targets)


def _likeliest_period(onsets: np.ndarray, nominal: float | None) -> float | None:
    """The shortest spacing that occurs about as often as any."""
    sample = onsets[:20_000]
    spacings = np.sort(np.concatenate([sample[step:] - sample[:-step] for step in range(1, min(6, len(sample)))]))
    if nominal is not None:
        spacings = spacings[np.abs(spacings - nominal) < RATE_TOLERANCE * nominal + 1]
    if len(spacings) < _MIN_RUN - 1:
        return None
    counts = np.searchsorted(spacings, spacings + 2.2) - np.arange(len(spacings))
    first = spacings[np.argmax(counts >= 0.7 * counts.max())]
    # Another train may hide pulses in a pattern that makes a multiple of the period the commonest spacing.
    for divisor in range(6, 1, -1):
        near = np.abs(spacings + 1 - (first + 1) / divisor) < 1.5
        if counts[near].max(initial=0) > 0.25 * counts.max():
            first = spacings[near][counts[near].argmax()]
            break
    period = float(first + 1)
    for _ in range(3):
        period = float(spacings[np.abs(spacings - period) <= 1.3].mean())
    # An onset that is seen a frame late makes one spacing long and the next short; count both or neither.
    return float(spacings[np.abs(spacings - period) <= min(2.3, max(0.2 * period, 1.3))].mean())


@kernel
def _link(onsets: np.ndarray, period: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The run that each onset belongs to (-1 for none), and its beat within it."""
    runs, beats = np.full(len(onsets), -1), np.zeros(len(onsets), np.int64)
    members = np.empty(len(onsets), np.int64)
    for seed in range(len(onsets)):
        if runs[seed] >= 0:
            continue
        members[0], beats[seed], count = seed, 0, 1
        at, beat, expected, skipped, spacing = seed, 0, onsets[seed], 0, period
        # A young run may not skip much, or chance would start runs everywhere.
        while skipped <= min(2 * count, _MAX_SKIPPED):
            beat, expected, skipped = beat + 1, expected + spacing, skipped + 1
            while at < len(onsets) and (onsets[at] < expected - tolerance or runs[at] >= 0):
                at += 1
            if at < len(onsets) and onsets[at] <= expected + tolerance:
                members[count], beats[at], skipped = at, beat, 0
                count += 1
                error = onsets[at] - expected
                expected += error * max(1 / count, 0.2)
                spacing += error * 0.01
                at += 1
        if count >= _MIN_RUN and 3 * count > beats[members[count - 1]]:
            runs[members[:count]] = seed
    return runs, beats


def _num_links(runs: np.ndarray, beats: np.ndarray) -> int:
    """How many onsets lie one beat after the one before them."""
    return int(np.count_nonzero((runs[1:] >= 0) & (np.diff(runs) == 0) & (np.diff(beats) == 1)))


def _local_line(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A weighted straight line through the neighbourhood of each point, read at that point."""
    offsets = np.arange(-_SMOOTHING_PULSES, _SMOOTHING_PULSES + 1) / (_SMOOTHING_PULSES + 1)
    window = 1 - offsets**2

    def moment(series: np.ndarray, power: int) -> np.ndarray:
        return signal.oaconvolve(series, (window * offsets**power)[::-1])[_SMOOTHING_PULSES:-_SMOOTHING_PULSES]

    w0, w1, w2 = (moment(weights, power) + 1e-7 * (power != 1) for power in range(3))
    return (w2 * moment(weights * values, 0) - w1 * moment(weights * values, 1)) / (w0 * w2 - w1**2)


def smoothed(frames: np.ndarray) -> np.ndarray:
    """Consecutive beats, with gaps where the train was off, on the local line through each stretch."""
    intervals = np.diff(frames)
    stretches = []
    for stretch in np.split(frames, np.flatnonzero(intervals > 1.5 * np.median(intervals)) + 1):
        grid = np.linspace(stretch[0], stretch[-1], len(stretch))
        stretches.append(grid + _robust_line(stretch - grid, np.ones(len(stretch))))
    return np.concatenate(stretches)


def _robust_line(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As `_local_line`, without outliers, such as an onset that another pulse ran into."""
    line = _local_line(errors, weights)
    for _ in range(2):
        distances = np.abs(errors - line)
        line = _local_line(errors, weights * (distances <= 4 * np.median(distances[weights > 0]) + 0.02))
    return line


def _on_lines(onsets: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Every beat of each run, on the local line through the onsets that were seen."""
    frames = []
    for seen in members:
        grid = np.linspace(onsets[seen[0]], onsets[seen[-1]], len(seen))
        frames.append(grid + _robust_line(np.where(seen >= 0, onsets[seen] - grid, 0), (seen >= 0).astype(np.float64)))
    return np.concatenate(frames)


def by_phase(errors: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """For each error, the median of those whose beats lie at the same place between samples."""
    order = np.argsort(frames % 1)
    typical = np.empty(len(errors))
    typical[order] = ndimage.median_filter(errors[order], min(len(errors) // _PHASES, 101) | 1, mode="wrap")
    return typical


def find_regular(onsets: np.ndarray, nominal: float | None = None) -> Regular | None:
    """The most prominent regular train, in runs that may each start at any phase."""
    period = _likeliest_period(onsets, nominal) if len(onsets) >= _MIN_RUN else None
    if period is None:
        return None
    # The wider reach is for pulses whose first phase is often missed, so that they seem a frame late.
    strict, wide = (_link(onsets, period, min(reach + 0.001 * period, 0.25 * period)) for reach in (1.3, 2.1))
    runs, beats = wide if _num_links(*wide) > 1.1 * _num_links(*strict) else strict
    order = np.argsort(runs, kind="stable")
    order = order[runs[order] >= 0]
    if not len(order):
        return None
    groups = np.split(order, np.flatnonzero(np.diff(runs[order])) + 1)
    members, previous_end = [], -np.inf
    for group in groups:
        # A run beside another is a second stimulator's.
        if onsets[group[0]] >= previous_end:
            previous_end = onsets[group[-1]]
            members.append(np.full(beats[group[-1]] + 1, -1))
            members[-1][beats[group]] = group
    all_members = np.concatenate(members)
    is_seen = all_members >= 0
    count, seen = np.count_nonzero(is_seen), all_members[is_seen]
    if count < 0.15 * len(onsets) or count < 0.3 * len(all_members):
        return None
    frames = _on_lines(onsets, members)
    scatter = np.percentile(np.abs(onsets[seen] - frames[is_seen]), 80)
    if count >= 8 * _PHASES:
        # Sampling alone moves an onset, by a frame or more if no sample falls on a brief first phase.
        corrected, refined = onsets.copy(), frames
        for _ in range(3):
            typical = by_phase(onsets[seen] - refined[is_seen], refined[is_seen])
            corrected[seen] = onsets[seen] - (typical - typical.mean())
            refined = _on_lines(corrected, members)
        if np.percentile(np.abs(corrected[seen] - refined[is_seen]), 70) < 0.1:
            frames, scatter = refined, 0
    # Otherwise, more than half a frame is the stimulator's own jitter.
    if scatter > 0.55:
        return Regular(period, np.where(is_seen, onsets[all_members], frames), all_members, False)
    num_smoothed = sum(size for size in (np.count_nonzero(run >= 0) for run in members) if size >= 32)
    return Regular(period, frames, all_members, bool(num_smoothed > 0.9 * count))
