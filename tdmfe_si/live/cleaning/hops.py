"""Clean hop after hop, for as long as the view is full and the template needs no solving."""

import math
from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.kernels import kernel, lean_kernel

from .gathering import advance_background, gather_frame, note_misses
from .shapes import Shapes
from .sizing import DENSE_SLOWNESS, measure_pulse
from .state import MAX_PULSES, State
from .view import forecast, smooth, subtract_template

# A young template is solved for before every pulse. From this age on, it is before every so many.
_YOUNG_PULSES = 24
_PULSES_PER_SOLVE = 8
# A pulse is unlike the template if that misses this many times the usual share of its samples, plus this share.
_UNLIKE_RATIO = 2.0
_UNLIKE_SHARE = 0.06
# The template starts afresh after so many such pulses in a row, unless it is younger than this.
_UNLIKE_PULSES = 2
_MIN_RESTART_AGE = 12
_USUAL_MEMORY_PULSES = 8
# A pulse is measured as late as it can be: in the hop that reaches this lag.
_MEASURING_LAG = -1.0
# A tail that has fallen to this is dropped, before it becomes a subnormal number.
_DEAD_TAIL = 1e-12


class Pace(NamedTuple):
    """In frames."""

    hop: int
    # The view holds a hop's first frame and so many after it.
    latency: int
    # The factor by which a miss in a pulse's core fades with each frame, in variance.
    miss_fading: float
    noise_memory: float
    # A slow train's template is solved for before every pulse that comes this long after the last solving.
    solving_interval: float


@kernel
def _retire_pulses(state: State, shapes: Shapes) -> None:
    """Hand the pulses whose splines have ended over to the carried tails."""
    scalars, pulses = state.scalars[0], state.pulses
    slowness = DENSE_SLOWNESS if scalars.is_dense else 1
    while scalars.num_pulses and scalars.frame - pulses[0].frame >= shapes.knots[-1]:
        for index, decay in enumerate(shapes.decays):
            state.template.carried[index] += pulses[0].gain * math.exp((pulses[0].frame - scalars.frame) / decay)
        missed_share = pulses[0].num_missed / max(pulses[0].num_samples, 1)
        is_unlike = missed_share > _UNLIKE_RATIO * scalars.usual_missed_share + _UNLIKE_SHARE
        if is_unlike and scalars.age >= _MIN_RESTART_AGE * slowness:
            scalars.num_unlike += 1
        else:
            scalars.num_unlike = 0
            scalars.usual_missed_share += (missed_share - scalars.usual_missed_share) / _USUAL_MEMORY_PULSES
        scalars.must_restart |= scalars.num_unlike >= _UNLIKE_PULSES * slowness
        scalars.age += 1
        scalars.num_unsolved += 1
        scalars.num_pulses -= 1
        for index in range(scalars.num_pulses):
            pulses[index] = pulses[index + 1]


@lean_kernel
def _is_solving_due(state: State, pace: Pace) -> bool:
    scalars = state.scalars[0]
    is_long_ago = scalars.frame - scalars.last_solved_frame > pace.solving_interval
    return scalars.num_unsolved >= (1 if scalars.age < _YOUNG_PULSES or is_long_ago else _PULSES_PER_SOLVE)


@kernel
def _clean_hop(
    state: State,
    shapes: Shapes,
    pace: Pace,
    traces: np.ndarray,
    unusable: np.ndarray,
    cleaned: np.ndarray,
    is_estimated: np.ndarray,
) -> None:
    scalars = state.scalars[0]
    for index in range(scalars.num_pulses):
        if (
            not state.pulses[index].is_measured
            and scalars.frame + pace.hop - state.pulses[index].frame > _MEASURING_LAG
        ):
            measure_pulse(state, shapes, index, traces, unusable, pace.miss_fading)
    # Only a doubtful sample needs the view beyond its hop.
    num_rows = pace.hop
    subtract_template(state, shapes, traces[:num_rows])
    forecast(state, shapes, traces, unusable[:num_rows], pace.miss_fading)
    if state.ahead.doubts[:num_rows].any():
        num_rows = len(traces)
        subtract_template(state, shapes, traces)
        forecast(state, shapes, traces, unusable, pace.miss_fading)
    smooth(state, num_rows, cleaned, is_estimated)
    for row in range(pace.hop):
        note_misses(state, shapes, row)
        gather_frame(state, row, traces[row])
        advance_background(state, row, pace.noise_memory)
    scalars.frame += pace.hop
    for index, decay in enumerate(shapes.decays):
        left = state.template.carried[index] * math.exp(-pace.hop / decay)
        state.template.carried[index] = left if abs(left) > _DEAD_TAIL else 0.0
    _retire_pulses(state, shapes)


@kernel
def clean_hops(
    state: State,
    shapes: Shapes,
    pace: Pace,
    traces: np.ndarray,
    unusable: np.ndarray,
    waiting: np.ndarray,
    cleaned: np.ndarray,
    is_estimated: np.ndarray,
) -> tuple[int, int, bool]:
    """Clean from the state's frame, at which `traces` start. `waiting` has a row for each pulse that is not in view
    yet: the frame with which it became known, and its own.

    Returns the numbers of frames cleaned and of pulses taken, and whether it stopped for the template to be solved.
    """
    scalars, done, num_taken = state.scalars[0], 0, 0
    while done + pace.latency < len(traces) and scalars.num_gathered + pace.hop <= len(state.lesson.designs):
        while num_taken < len(waiting) and waiting[num_taken, 0] <= scalars.frame + pace.latency:
            if scalars.must_restart or _is_solving_due(state, pace):
                return done, num_taken, True
            if scalars.num_pulses < MAX_PULSES:
                pulse = state.pulses[scalars.num_pulses]
                pulse.frame, pulse.gain, pulse.is_measured = waiting[num_taken, 1], scalars.size_trend, False
                pulse.num_samples = pulse.num_missed = 0
                scalars.num_pulses += 1
            num_taken += 1
        in_view, own = slice(done, done + pace.latency + 1), slice(done, done + pace.hop)
        _clean_hop(state, shapes, pace, traces[in_view], unusable[in_view], cleaned[own], is_estimated[own])
        done += pace.hop
    return done, num_taken, False
