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


@kernel
def mark_unusable(rails: Rails, traces: np.ndarray, unusable: np.ndarray) -> None:
    """Mark the samples on a rail and those that are no numbers. The latter get the value before them."""
    last_values, extremes, extreme_hits, landings, landing_hits, turns = rails
    for row in range(len(traces)):
        for channel in range(traces.shape[1]):
            value, last = traces[row, channel], last_values[channel]
            if not np.isfinite(value):
                traces[row, channel], unusable[row, channel] = last, True
                continue
            last_values[channel], hits = value, 0
            for side, sign in enumerate((-1.0, 1.0)):
                if sign * value > sign * extremes[channel, side]:
                    extremes[channel, side], extreme_hits[channel, side] = value, 1
                elif value == extremes[channel, side] and extremes[channel, 1] - extremes[channel, 0] > _MIN_RANGE_UV:
                    extreme_hits[channel, side] += 1
                    hits = extreme_hits[channel, side]
            if value == last or abs(value - last) > _MIN_RANGE_UV:
                hits = max(hits, _land(landings[channel], landing_hits[channel], turns[channel:], value, last))
            unusable[row, channel] |= hits >= _MIN_HITS


@kernel
def _land(landings: np.ndarray, hits: np.ndarray, turn: np.ndarray, value: float, last: float) -> int:
    """How often a channel has landed on a value. A new one takes the place of one that is no longer met."""
    for index in range(len(landings)):
        if landings[index] == value:
            hits[index] = min(hits[index] + (value != last), _MAX_HITS)
            return int(hits[index])
    if value != last:
        index = turn[0] = (turn[0] + 1) % len(landings)
        if hits[index] > 1:
            hits[index] -= 1
        else:
            landings[index], hits[index] = value, 1
    return 0
