"""Samples that cannot be used, in a stream that may not say which they are.

A rail is a value that comes again and again, to the last bit. It is either the stream's extreme, or it is reached by a
jump: a recorder that limits its steps, or that changes its range, has several rails.
"""

from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.kernels import kernel

# A value is a rail once this many samples have lain exactly on it. The count stops at this, so that rails can move.
_MIN_HITS = 4
_MAX_HITS = 40
# The extremes must be this far apart, or the jump this large. No brain signal does that between two samples.
_MIN_RANGE_UV = 1000.0
# So many values that were reached by a jump are remembered for each channel. A pulse leaves up to six.
_NUM_LANDINGS = 24


class Rails(NamedTuple):
    last_values: np.ndarray
    # (channels, 2): the lowest and the highest value, and how often each was met.
    extremes: np.ndarray
    extreme_hits: np.ndarray
    # (channels, _NUM_LANDINGS), and for each channel the one that is next in turn to give way.
    landings: np.ndarray
    landing_hits: np.ndarray
    turns: np.ndarray


def make_rails(num_channels: int) -> Rails:
    return Rails(
        np.zeros(num_channels),
        np.tile([np.inf, -np.inf], (num_channels, 1)),
        np.zeros((num_channels, 2), np.int64),
        np.full((num_channels, _NUM_LANDINGS), np.nan),
        np.zeros((num_channels, _NUM_LANDINGS), np.int64),
        np.zeros(num_channels, np.int64),
    )


def mark_unusable(rails: Rails, traces: np.ndarray, unusable: np.ndarray) -> None:
    """Mark the samples on a rail and those that are no numbers. The latter get the value before them."""
    steps = _fill_and_step(rails.last_values, traces, unusable)
    _mark_extremes(rails.extremes, rails.extreme_hits, traces, unusable)
    _mark_landings(rails.landings, rails.landing_hits, rails.turns, traces, steps, unusable)


@kernel
def _fill_and_step(last_values: np.ndarray, traces: np.ndarray, unusable: np.ndarray) -> np.ndarray:
    """Fill in what is no number, and return each sample's distance from the one before it."""
    steps = np.empty(traces.shape)
    for row in range(len(traces)):
        for channel in range(traces.shape[1]):
            if not np.isfinite(traces[row, channel]):
                traces[row, channel], unusable[row, channel] = last_values[channel], True
            steps[row, channel] = abs(traces[row, channel] - last_values[channel])
            last_values[channel] = traces[row, channel]
    return steps


@kernel
def _mark_extremes(extremes: np.ndarray, hits: np.ndarray, traces: np.ndarray, unusable: np.ndarray) -> None:
    for row in range(len(traces)):
        for channel in range(traces.shape[1]):
            value, low, high = traces[row, channel], extremes[channel, 0], extremes[channel, 1]
            if low < value < high or unusable[row, channel]:
                continue
            if value < low:
                extremes[channel, 0], hits[channel, 0] = value, 0
            if value > high:
                extremes[channel, 1], hits[channel, 1] = value, 0
            side = int(value >= high)
            hits[channel, side] += 1
            unusable[row, channel] = hits[channel, side] >= _MIN_HITS and high - low > _MIN_RANGE_UV


@kernel
def _mark_landings(
    landings: np.ndarray,
    hits: np.ndarray,
    turns: np.ndarray,
    traces: np.ndarray,
    steps: np.ndarray,
    unusable: np.ndarray,
) -> None:
    for row in range(len(traces)):
        for channel in range(traces.shape[1]):
            if 0 < steps[row, channel] <= _MIN_RANGE_UV:
                continue
            has_jumped, index = steps[row, channel] > 0, 0
            while index < _NUM_LANDINGS and landings[channel, index] != traces[row, channel]:
                index += 1
            if index < _NUM_LANDINGS:
                hits[channel, index] = min(hits[channel, index] + has_jumped, _MAX_HITS)
                unusable[row, channel] |= hits[channel, index] >= _MIN_HITS
            elif has_jumped:
                # A new value wears down the one whose turn it is, and takes its place once that is no longer met.
                index = turns[channel] = (turns[channel] + 1) % _NUM_LANDINGS
                hits[channel, index] -= 1
                if hits[channel, index] < 1:
                    landings[channel, index], hits[channel, index] = traces[row, channel], 1
