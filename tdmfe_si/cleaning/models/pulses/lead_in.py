"""A train that was running before the recording started has left tails in its first samples."""

import dataclasses
import math

import numpy as np

from ....core.timeline import Stretch
from ...signals import Signals
from .model import PulseModel
from .nearby import TAIL, Pulses

# A train may have been running if its first intervals, this many, agree to within this share.
_STEADY_INTERVALS = 4
_STEADY_TOLERANCE = 0.02
# Earlier pulses are assumed over this long, which is several of the longest time constants.
_EARLIER_MS = 3000.0
# They stay if they leave under this share of the variance over this long. A train that starts at once has none.
_WINNING_SHARE = 0.8
_COMPARED_MS = 500.0


def with_earlier_pulses(signals: Signals, model: PulseModel) -> PulseModel:
    """The model, with pulses before the start of each segment whose first samples show their tails."""
    for segment, length in enumerate(signals.timeline.lengths):
        longer = _continued_backwards(signals, model.pulses, signals.timeline.starts[segment])
        if longer is not None:
            opening = Stretch(segment, 0, min(math.ceil(signals.frames_in(_COMPARED_MS)), length))
            other = dataclasses.replace(model, pulses=longer)
            without, with_them = (each.clean(signals, opening).traces.var(axis=1).sum() for each in (model, other))
            model = other if with_them < _WINNING_SHARE * without else model
    return model


def _continued_backwards(signals: Signals, pulses: Pulses, start: int) -> Pulses | None:
    """None unless a steady train is there from the frame `start` on."""
    reach = signals.frames_in(_EARLIER_MS)
    first = int(np.searchsorted(pulses.frames, start - reach))
    intervals = np.diff(pulses.frames[first : first + _STEADY_INTERVALS + 1])
    if len(intervals) < _STEADY_INTERVALS:
        return None
    period = intervals.mean()
    if np.ptp(intervals) > _STEADY_TOLERANCE * period + 1 or pulses.frames[first] - start > period or period < 1:
        return None
    steps = np.arange(-math.floor(reach / period), 0)
    # The very first pulse may be cut off, so the next two stand for the earlier ones. Their polarity may alternate.
    indices = np.insert(np.arange(len(pulses.frames)), first, first + 2 - steps % 2)
    frames = np.insert(pulses.frames, first, pulses.frames[first] + steps * period)
    # The first pulses' own tails were fitted to make up for the missing ones.
    weights = pulses.weights[indices]
    weights[first : np.searchsorted(frames, start + signals.frames_in(_COMPARED_MS)), TAIL:] = 0
    return Pulses(frames, pulses.kinds[indices], weights, pulses.misfit_powers[indices])
