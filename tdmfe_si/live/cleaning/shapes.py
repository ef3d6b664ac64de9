"""The functions of the lag since a pulse, of which the live template is a weighted sum."""

import math
from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.kernels import lean_kernel

from ...cleaning.models.pulses.basis import Basis

# A pulse's edges lie within this time and this many frames after its onset, and no more than this many before it.
_CORE_MS = 1.0
_CORE_FRAMES = 2.0
_EARLY_FRAMES = 1.5
# There the knots lie this far apart in frames, unless that would make more than this many.
_CORE_KNOT_FRAMES = 1 / 12
_MAX_CORE_KNOTS = 100
# An anti-alias filter rings for this many frames each way, and knots this far apart follow that.
_RINGING_FRAMES = 11
_RINGING_KNOT_FRAMES = 1 / 3
# Ringing before a pulse may take this share of the view ahead. The rest is for measuring the pulse.
_EARLY_SHARE_OF_LATENCY = 0.35
# The tail's time constants run from this many frames, or this time if that is more, to this time, in this ratio.
_SHORTEST_DECAY_FRAMES = 1.5
_SHORTEST_DECAY_MS = 0.15
_LONGEST_DECAY_MS = 60.0
_DECAY_RATIO = 1.5
# The exponentials set in over this many frames, since splines could not make up for a jump.
_RISE_FRAMES = 2.0


class Shapes(NamedTuple):
    """Lags are in frames. The splines come first, and then the exponentials."""

    knots: np.ndarray
    # (intervals, 4, 4): the cubics of the splines that reach into each interval, from the one before it on.
    pieces: np.ndarray
    # The lag at which each spline matters most.
    sites: np.ndarray
    decays: np.ndarray
    # The core holds the pulse's edges. Until its end, a sample that disagrees with the template is put down to the
    # pulse, and not to the brain.
    core_start: float
    core_end: float

    @property
    def size(self) -> int:
        return len(self.sites) + len(self.decays)


def make_shapes(rate_hz: float, latency_frames: int) -> Shapes:
    frames_per_ms = rate_hz / 1e3
    core_end = _CORE_MS * frames_per_ms + _CORE_FRAMES
    num_core = min(math.ceil((core_end + _EARLY_FRAMES) / _CORE_KNOT_FRAMES), _MAX_CORE_KNOTS)
    early_frames = min(_RINGING_FRAMES, _EARLY_SHARE_OF_LATENCY * latency_frames) - _EARLY_FRAMES
    before = -_EARLY_FRAMES - np.arange(max(early_frames, 0) // _RINGING_KNOT_FRAMES, 0, -1) * _RINGING_KNOT_FRAMES
    after = core_end + np.arange(_RINGING_KNOT_FRAMES, _RINGING_FRAMES, _RINGING_KNOT_FRAMES)
    knots = np.concatenate([before, np.linspace(-_EARLY_FRAMES, core_end, num_core + 1), after])
    splines = Basis(knots, core_end, np.empty(0), np.empty(0, complex))
    shortest, longest = (
        max(_SHORTEST_DECAY_FRAMES, _SHORTEST_DECAY_MS * frames_per_ms),
        _LONGEST_DECAY_MS * frames_per_ms,
    )
    decays = np.geomspace(
        shortest, max(longest, shortest), max(round(math.log(longest / shortest, _DECAY_RATIO)), 0) + 1
    )
    return Shapes(knots, splines.spline_pieces, splines.sites, decays, -_EARLY_FRAMES, core_end)


@lean_kernel
def interval_at(shapes: Shapes, lag: float) -> int:
    """The interval between knots that holds a lag, or -1."""
    if lag < shapes.knots[0] or lag >= shapes.knots[-1]:
        return -1
    return int(np.searchsorted(shapes.knots, lag, side="right")) - 1


@lean_kernel
def add_pulse(shapes: Shapes, lag: float, size: float, design: np.ndarray) -> None:
    """Add each function's value at a lag, times a size, to `design`."""
    num_splines, interval = len(shapes.sites), interval_at(shapes, lag)
    if interval >= 0:
        within = lag - shapes.knots[interval]
        for row in range(max(interval - 1, 0), min(interval + 3, num_splines)):
            cubic = shapes.pieces[interval, row - interval + 1]
            design[row] += size * (cubic[0] + within * (cubic[1] + within * (cubic[2] + within * cubic[3])))
    if lag > 0:
        risen = min(lag / _RISE_FRAMES, 1.0)
        height = size * risen**3 * (10 + risen * (6 * risen - 15))
        for index, decay in enumerate(shapes.decays):
            design[num_splines + index] += height * math.exp(-lag / decay)
