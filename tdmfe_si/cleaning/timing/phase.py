"""From a comb to a mark for each of its cycles, by following its phase wherever it is present."""

import numpy as np
from scipy import ndimage

from tdmfe_neo.support.progress import chunks

from ...core.timeline import Stretch
from ..signals import Signals
from ..snippets import evenly, read_snippets
from .clocks import local_line
from .comb import Comb, folded

# A line is measured in Hann windows of this many hops.
_HOPS_PER_WINDOW = 4
# A window holds this many cycles at least, and this many beats between the line and its nearest neighbour's alias,
_WINDOW_CYCLES = 6
_WINDOW_BEATS = 3
# though a neighbour closer than this is not waited for.
_CLOSEST_HZ = 1.0
_READ_VALUES = 1 << 21
# A line's level while it is on is the median of the windows over this share of the highest percentile.
_ON_SHARE = 0.3
# It is averaged over ever longer, up to a second, while it scatters by more than this share of that level.
_MAX_SCATTER = 0.04
_LONGEST_AVERAGE_S = 1.0
# It is present while it is over this many times its scatter, within these shares of its level.
_PRESENT_SCATTERS = 5.0
_PRESENT_LIMITS = (0.003, 0.25)
# Marks carry on beyond a segment by two cycles and this many frames, since a pulse there rings into it.
_OVERHANG_FRAMES = 16
# A run of marks lies on one straight line if it strays from it by less than this share of a cycle.
_STRAIGHT_CYCLES = 0.01
# Else it lies on a local one over this long each way.
_SMOOTHING_S = 2.0
# A run ends where an interval is off the usual one by this share.
_RUN_TOLERANCE = 0.25
_MIN_RUN_CYCLES = 4
# The sharpest point of a cycle is looked for in so many of them.
_CYCLES_SAMPLED = 32


def _phasors(signals: Signals, segment: int, cycles: np.ndarray, hop: int) -> np.ndarray:
    """(frequencies, hops): one channel's complex amplitudes in the window that starts at each hop."""
    size = _HOPS_PER_WINDOW * hop
    probes = (np.hanning(size + 2)[1:-1] * np.exp(-2j * np.pi * np.outer(cycles, np.arange(size)))).reshape(-1, hop)
    # Each hop's share of each of the windows that cover it.
    parts = [np.empty((0, len(probes)), complex)]
    usable_frames = max(signals.timeline.lengths[segment] - 1, 0) // hop * hop
    for start, stop in chunks(usable_frames, hop * max(_READ_VALUES // signals.timeline.num_channels // hop, 1)):
        # Steps keep the large, slow background from leaking in.
        steps = np.diff(signals.read(Stretch(segment, start, stop + 1)).traces[0])
        parts.append(steps.reshape(-1, hop) @ probes.T)
    shares = np.concatenate(parts).reshape(-1, len(cycles), _HOPS_PER_WINDOW)
    count = max(len(shares) - _HOPS_PER_WINDOW + 1, 0)
    phasors = np.sum([shares[part : part + count, :, part] for part in range(_HOPS_PER_WINDOW)], axis=0).T
    return phasors * np.exp(-2j * np.pi * (np.outer(cycles, hop * np.arange(count)) % 1))


def _level_and_scatter(phasors: np.ndarray) -> tuple[float, float]:
    """A line's size while it is on, and its change from one window to the next as a share of that."""
    is_on = np.abs(phasors) >= _ON_SHARE * np.percentile(np.abs(phasors), 99)
    level = float(np.median(np.abs(phasors[is_on]))) + np.finfo(float).tiny
    return level, float(np.median(np.abs(phasors - np.roll(phasors, _HOPS_PER_WINDOW))[is_on])) / level


def _averaged(tracks: list[np.ndarray], longest_hops: float) -> tuple[list[np.ndarray], float]:
    """A weak line needs long averages, and a strong one keeps its sharp starts. Returns its threshold too."""
    level, scatter = _level_and_scatter(np.concatenate(tracks))
    width_hops = 1
    while scatter > _MAX_SCATTER and width_hops < longest_hops:
        tracks = [ndimage.gaussian_filter1d(phasors, width_hops, mode="nearest") for phasors in tracks]
        level, scatter = _level_and_scatter(np.concatenate([phasors[::width_hops] for phasors in tracks]))
        width_hops *= 2
    return tracks, level * float(np.clip(_PRESENT_SCATTERS * scatter, *_PRESENT_LIMITS))


def follow(signals: Signals, comb: Comb) -> np.ndarray:
    """A mark for each turn of the fundamental, timed by the clearest harmonic, at the cycle's sharpest point."""
    cycles, timeline, guide = comb.cycles_per_frame, signals.timeline, signals.select(np.array([comb.channel]))
    closest = max(folded(np.arange(1, 2 * comb.orders.max() + 1) * cycles).min(), _CLOSEST_HZ / signals.rate_hz)
    window_frames = min(max(_WINDOW_BEATS / closest, _WINDOW_CYCLES / cycles), max(timeline.lengths) / 2)
    hop = max(round(window_frames / _HOPS_PER_WINDOW), 2)
    harmonics = [_phasors(guide, segment, cycles * comb.orders, hop) for segment in range(len(timeline.lengths))]
    if not np.hstack(harmonics).any():
        return np.empty(0)
    clearest = int(np.argmin([_level_and_scatter(phasors)[1] for phasors in np.hstack(harmonics)]))
    order = comb.orders[clearest]
    tracks, threshold = _averaged([own[clearest] for own in harmonics], _LONGEST_AVERAGE_S * signals.rate_hz / hop)

    overhang = 2 / cycles + _OVERHANG_FRAMES
    marks, reference = [np.empty(0)], None
    for start, length, track, own in zip(timeline.starts, timeline.lengths, tracks, harmonics, strict=True):
        edges = np.flatnonzero(np.diff(np.abs(track) > threshold, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            leads = np.unwrap(np.angle(track[first:end])) / (2 * np.pi * order)
            # A harmonic leaves open which of its turns starts the cycle. The fundamental settles that.
            fundamental = np.angle(np.sum(own[0, first:end] * np.exp(-2j * np.pi * leads))) / (2 * np.pi)
            reference = fundamental if reference is None else reference
            leads += round((fundamental - reference) * order) / order
            centres = (np.arange(first, end) + _HOPS_PER_WINDOW / 2) * hop
            # A run that reaches a segment's end carries on beyond it, so that a mark may move either way.
            before = -overhang if first == 0 else centres[0] - hop / 2
            after = length + overhang if end == len(track) else centres[-1] + hop / 2
            marks.append(start + _turns(cycles, centres, leads, before, after))
    smooth = smoothed(signals, np.concatenate(marks))
    return smooth + _sharpest_lag(guide, smooth, 1 / cycles) if len(smooth) else smooth


def _turns(cycles: float, centres: np.ndarray, leads: np.ndarray, before: float, after: float) -> np.ndarray:
    """The frames from `before` to `after` at which the phase is whole. At both ends it keeps its mean pace."""
    pace = cycles + (np.median(np.diff(leads) / np.diff(centres)) if len(centres) > 1 else 0)
    turns = cycles * centres + leads
    turns = np.concatenate(
        [[turns[0] + pace * (before - centres[0])], turns, [turns[-1] + pace * (after - centres[-1])]]
    )
    turns = np.maximum.accumulate(turns)
    return np.interp(np.arange(np.ceil(turns[0]), turns[-1]), turns, np.concatenate([[before], centres, [after]]))


def runs_of(marks: np.ndarray) -> list[np.ndarray]:
    """The marks in runs of consecutive cycles. Runs too short to hold a waveform are left out."""
    if len(marks) < _MIN_RUN_CYCLES:
        return []
    intervals = np.diff(marks)
    breaks = np.flatnonzero(np.abs(intervals / np.median(intervals) - 1) > _RUN_TOLERANCE) + 1
    return [run for run in np.split(marks, breaks) if len(run) >= _MIN_RUN_CYCLES]


def smoothed(signals: Signals, marks: np.ndarray) -> np.ndarray:
    """The runs of marks without their scatter. Any scatter would modulate a waveform, and spread its lines."""
    smooth = [np.empty(0)]
    for run in runs_of(marks):
        beats = np.arange(len(run))
        period, first = np.polyfit(beats, run - run[0], 1)
        straight = run[0] + first + period * beats
        reach = max(round(_SMOOTHING_S * signals.rate_hz / period), _MIN_RUN_CYCLES)
        wander = local_line(run - straight, np.ones(len(run)), reach)
        smooth.append(straight + wander * (np.abs(wander).max() > _STRAIGHT_CYCLES * period))
    return np.concatenate(smooth)


def _sharpest_lag(guide: Signals, marks: np.ndarray, period: float) -> float:
    reach = int(np.ceil(period / 2)) + 1
    sample = evenly(marks, _CYCLES_SAMPLED)
    bends = np.diff(read_snippets(guide, sample, range(-reach, reach + 1))[0][:, 0], 2)
    return float(np.argmax(np.median(bends**2, axis=0)) + 1 - reach + np.mean(-sample % 1))
