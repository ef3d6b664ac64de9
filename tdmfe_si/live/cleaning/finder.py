"""Pulses found as they come, for a stream whose stimulator tells nothing.

A pulse is a second difference far above the background's. Pulses that keep a steady interval are timed by a clock,
which averages out the scatter of sampling, and which carries on through those that are too faint to see.
"""

import math
from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.kernels import kernel, lean_kernel

from ...cleaning.timing.clocks import TOLERANCE_FRAMES
from ...cleaning.timing.comb import RATE_TOLERANCE
from ...cleaning.timing.transients import THRESHOLD

# A transient is a pulse by its looks alone at this rms over the channels, in deviations, if it also bends by this much
# on some channel. A neuron's spike does neither.
_LARGE_STRENGTH = 25.0
_LARGE_BEND_UV = 400.0
# A channel's onset is its first second difference with this share of its largest.
_ONSET_SHARE = 0.3
# The decision waits this many frames for the pulse to reach all channels. An onset lies this far before its sample.
_WAIT_FRAMES = 3
_ONSET_LEAD_FRAMES = 1.0
# A pulse is over after this time and this many frames, once its activity has fallen to this share of its peak.
_REFRACTORY_MS = 1.0
_REFRACTORY_FRAMES = 4
_QUIET_SHARE = 0.1
# A filter's ringing before a pulse stays under this share of the last pulse's strength, which fades over this time.
_RINGING_SHARE = 0.15
_PEAK_MEMORY_S = 0.2
# The usual size of a second difference follows its median by this share a frame, and faster at first.
_SCALE_SHARE = 0.004
_FIRST_FRAMES = 12
_MEDIAN_PER_DEVIATION = 0.6745
# A clock is trusted after this many pulses, remembers this many, and stops after this long without one.
_LOCKED_PULSES = 4
_MEMORY_PULSES = 400
_SILENCE_S = 0.3

_FINDER = np.dtype(
    [
        ("frame", "i8"),
        # The frame at which a transient crossed the threshold, or -1, and its strength so far.
        ("trigger", "i8"),
        ("strength", "f8"),
        # No transient is looked for before this frame, nor until the last one has died down.
        ("deaf_until", "i8"),
        ("is_ringing", "?"),
        ("peak", "f8"),
        ("last_onset", "f8"),
        # The clock: its last beat, its period or 0, and the number of pulses that it has met.
        ("beat", "f8"),
        ("period", "f8"),
        ("count", "i8"),
        ("was_off_beat", "?"),
    ]
)


class Finder(NamedTuple):
    scalars: np.ndarray
    # For each channel, the usual size of its second difference.
    scales: np.ndarray
    # (2, channels): the last two frames.
    last_frames: np.ndarray
    # The sizes of the latest second differences, each at its frame modulo their number.
    bends: np.ndarray
    rate_hz: float
    # In frames, or 0 if the user told none.
    nominal_period: float


def make_finder(num_channels: int, rate_hz: float, nominal_hz: float | None) -> Finder:
    scalars = np.zeros(1, _FINDER)
    scalars["trigger"], scalars["last_onset"] = -1, -np.inf
    arrays = np.ones(num_channels), np.zeros((2, num_channels)), np.zeros((_WAIT_FRAMES + 2, num_channels))
    return Finder(scalars, *arrays, rate_hz, rate_hz / nominal_hz if nominal_hz else 0.0)


@lean_kernel
def _take_frame(finder: Finder, values: np.ndarray) -> float:
    """Returns the rms over the channels of the second difference, in deviations."""
    frame, last = finder.scalars[0].frame, finder.last_frames
    bends, total = finder.bends[frame % len(finder.bends)], 0.0
    step = 1 + max(_SCALE_SHARE, _FIRST_FRAMES / (frame + _FIRST_FRAMES) * 0.5)
    for channel in range(len(values)):
        bend = abs(values[channel] - 2 * last[0, channel] + last[1, channel]) if frame > 1 else 0.0
        last[1, channel], last[0, channel], bends[channel] = last[0, channel], values[channel], bend
        total += (bend / finder.scales[channel]) ** 2
        # A channel that stands still, as in a gap, tells nothing of its noise.
        if bend > 0:
            is_over = bend > _MEDIAN_PER_DEVIATION * finder.scales[channel]
            finder.scales[channel] *= step if is_over else 1 / step
    return math.sqrt(total / len(values))


@kernel
def _onset(finder: Finder) -> float:
    """The mean over the channels that see the transient. A multiplexer's channels time it to a part of a frame."""
    frame, total, count = finder.scalars[0].frame, 0.0, 0
    for channel in range(len(finder.scales)):
        largest = finder.bends[:, channel].max()
        if largest > THRESHOLD * finder.scales[channel]:
            at = frame - len(finder.bends) + 1
            while finder.bends[at % len(finder.bends), channel] < _ONSET_SHARE * largest:
                at += 1
            total, count = total + at, count + 1
    return (total / count if count else frame - _WAIT_FRAMES) - _ONSET_LEAD_FRAMES


@kernel
def _time_by_clock(finder: Finder, onset: float) -> float:
    """Feed an onset to the clock. Returns the pulse's time."""
    own = finder.scalars[0]
    error, interval = onset - own.beat - own.period, onset - own.last_onset
    own.last_onset = onset
    is_on_beat = own.period > 0 and abs(error) < TOLERANCE_FRAMES * (1 + 2 / own.count)
    # One stray transient, such as the end of a gap, does not stop a clock.
    is_stray = not is_on_beat and own.count >= _LOCKED_PULSES and not own.was_off_beat
    own.was_off_beat = not is_on_beat
    if is_stray:
        return onset
    if is_on_beat:
        # These gains fit a straight line to all the onsets so far.
        own.count += 1
        count = min(own.count, _MEMORY_PULSES)
        own.beat += own.period + error * 2 * (2 * count - 1) / (count * (count + 1))
        own.period += error * 6 / (count * (count + 1))
    elif np.isfinite(interval) and interval < _SILENCE_S * finder.rate_hz:
        own.beat, own.period, own.count = onset, interval, 2
    else:
        own.beat, own.period, own.count = onset, 0.0, 1
    return own.beat


@kernel
def _is_expected(finder: Finder, onset: float) -> bool:
    """Whether a transient that is too faint to speak for itself comes when a pulse should."""
    own = finder.scalars[0]
    if own.count >= _LOCKED_PULSES and abs(onset - own.beat - own.period) < 2 * TOLERANCE_FRAMES:
        return True
    reach = RATE_TOLERANCE * finder.nominal_period + TOLERANCE_FRAMES
    return finder.nominal_period > 0 and abs(onset - own.last_onset - finder.nominal_period) < reach


@kernel
def _decide(finder: Finder) -> float:
    """The time of the transient that was waited for, or NaN if it is no pulse."""
    own, onset = finder.scalars[0], _onset(finder)
    own.trigger = -1
    is_large = own.strength > _LARGE_STRENGTH and finder.bends.max() > _LARGE_BEND_UV
    if not is_large and not _is_expected(finder, onset):
        if own.count < _LOCKED_PULSES:
            own.last_onset = onset
        return np.nan
    own.peak, own.is_ringing = own.strength, True
    own.deaf_until = math.ceil(onset + max(_REFRACTORY_MS * finder.rate_hz / 1e3, _REFRACTORY_FRAMES))
    if not is_large and own.count >= _LOCKED_PULSES and abs(onset - own.beat - own.period) > TOLERANCE_FRAMES:
        # A faint pulse is timed too roughly to overrule a clock.
        onset = own.beat + own.period
    return _time_by_clock(finder, onset)


@lean_kernel
def _unseen_beat(finder: Finder) -> float:
    """A steady clock's beat that has passed without a transient, or NaN. Its size will be measured like any other's."""
    own = finder.scalars[0]
    if own.count < _LOCKED_PULSES or own.trigger >= 0 or own.frame < own.beat + own.period + _WAIT_FRAMES + 1:
        return np.nan
    own.beat += own.period
    # A clock that was set for long keeps time for long, as through a current that ramps to zero and back.
    if own.frame - own.last_onset > max(_SILENCE_S * finder.rate_hz, min(own.count, _MEMORY_PULSES) * own.period):
        own.count, own.period = 0, 0.0
    return own.beat


@kernel
def find_pulses(finder: Finder, traces: np.ndarray) -> np.ndarray:
    """A row for each pulse: the frame with which it became known, and its own."""
    own, found, count = finder.scalars[0], np.empty((len(traces), 2)), 0
    fading = math.exp(-1 / (_PEAK_MEMORY_S * finder.rate_hz))
    for values in traces:
        strength, time = _take_frame(finder, values), np.nan
        own.peak *= fading
        if own.trigger >= 0:
            own.strength = max(own.strength, strength)
            if own.frame - own.trigger >= _WAIT_FRAMES:
                time = _decide(finder)
        elif own.is_ringing:
            own.is_ringing = own.frame < own.deaf_until or strength > max(_QUIET_SHARE * own.peak, THRESHOLD)
        elif strength > max(THRESHOLD, _RINGING_SHARE * own.peak) and own.frame > 2 * _FIRST_FRAMES:
            own.trigger, own.strength = own.frame, strength
        if np.isnan(time):
            time = _unseen_beat(finder)
        if not np.isnan(time):
            found[count, 0], found[count, 1] = own.frame, time
            count += 1
        own.frame += 1
    return found[:count]
