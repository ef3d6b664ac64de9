"""Choose between proposals for the same pulses, by how well each pulse is predicted from the others.

With the right times, pulses that fall at the same place between samples look alike. So each pulse is held out, and
predicted from the two that are nearest to it in that place. This takes no model, and a few milliseconds.
"""

import math

import numpy as np

from ..signals import Signals
from ..snippets import evenly, read_snippets

_PULSES_SAMPLED = 240
# Pulses are compared over this long each way from their time, and this many frames at least.
_REACH_MS = 1.0
_MIN_REACH_FRAMES = 5
# A later proposal must leave less than this share of what an earlier one leaves. Times that were read from the
# samples sort those samples well even where they are wrong, so they must not win by a little.
_WINNING_SHARE = 0.5
# No pulse is predicted better than this share of its energy, so that noiseless proposals tie.
_MIN_UNEXPLAINED = 1e-4
# Sizes are of different pulses if none lies between them and they differ by this factor.
_SIZE_GAP_RATIO = 1.08
# A pulse is held out against two others.
_MIN_PULSES = 3


def principal_parts(snippets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pulse as a pattern over the channels, a size and a waveform. Pattern and waveform have a norm of 1."""
    waveforms = np.linalg.eigh(snippets.swapaxes(1, 2) @ snippets)[1][..., -1]
    patterns = np.einsum("pcl,pl->pc", snippets, waveforms)
    sizes = np.linalg.norm(patterns, axis=1)
    return patterns / np.maximum(sizes, np.finfo(np.float32).tiny)[:, None], sizes, waveforms


def unexplained(vectors: np.ndarray, frames: np.ndarray, groups: np.ndarray) -> float:
    """The typical share of a pulse's energy that its two neighbours in phase, within its group, cannot predict."""
    if len(vectors) < _MIN_PULSES:
        return 1.0
    order = np.lexsort((-frames % 1, groups))
    vectors, groups = vectors[order].astype(np.float64), groups[order]
    places = np.arange(len(order))
    first, last = np.searchsorted(groups, groups), np.searchsorted(groups, groups, side="right") - 1
    # At either end of its group a pulse takes the two next to it on the one side.
    neighbours = np.column_stack([np.where(places > first, -1, 2), np.where(places < last, 1, -2)]) + places[:, None]
    is_there = (neighbours >= first[:, None]) & (neighbours <= last[:, None])
    others = vectors[np.clip(neighbours, 0, len(order) - 1)] * is_there[..., None]
    products = np.einsum("pnl,pl->pn", others, vectors)
    explained = np.einsum("pn,pnm,pm->p", products, np.linalg.pinv(others @ others.swapaxes(1, 2)), products)
    shares = 1 - explained / np.maximum(np.sum(vectors**2, axis=1), np.finfo(float).tiny)
    # The mean of the roots heeds a minority of bad pulses, but not the odd one that another train ran into.
    return float(np.mean(np.sqrt(np.maximum(shares, _MIN_UNEXPLAINED))) ** 2)


def best_times(signals: Signals, proposals: list[np.ndarray]) -> np.ndarray:
    """Of several arrays of frames for the same pulses, the earliest that no later one clearly beats."""
    sample = evenly(np.arange(len(proposals[0])), _PULSES_SAMPLED)
    reach = max(math.ceil(signals.frames_in(_REACH_MS)), _MIN_REACH_FRAMES)
    best, least = proposals[0], np.inf
    for frames in proposals if len(proposals) > 1 else ():
        sampled = np.sort(frames[sample])
        steps = np.diff(read_snippets(signals, sampled, range(-reach, reach + 1))[0])
        # The waveform alone does not depend on a pulse's site, polarity or current.
        _, sizes, waveforms = principal_parts(steps)
        # It does on its width, which mostly shows in its size too. Mixed widths must not be blamed on the times.
        groupings = (np.zeros(len(sampled)), _size_groups(sizes))
        share = min(unexplained(waveforms, sampled, groups) for groups in groupings)
        if share < _WINNING_SHARE * least:
            best, least = frames, share
    return best


def _size_groups(sizes: np.ndarray) -> np.ndarray:
    """Groups that are parted by clear gaps in size."""
    order, groups = np.argsort(sizes), np.zeros(len(sizes))
    groups[order[1:]] = np.cumsum(sizes[order[1:]] > _SIZE_GAP_RATIO * sizes[order[:-1]])
    return groups
