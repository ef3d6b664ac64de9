"""All that the live cleaner remembers. Its size does not depend on how long the stream has run."""

from typing import NamedTuple

import numpy as np

from .shapes import Shapes

# No more pulses than this reach into the view at once. Further ones are left out.
MAX_PULSES = 64
# So many frames are gathered for learning before they are added up, which is quicker than one by one.
_GATHERED_FRAMES = 128
# Before any sample is seen, the level is unknown and the noise is that of a usual amplifier.
_UNKNOWN_UV2 = 1e14
_USUAL_NOISE_UV2 = 25.0

PULSE = np.dtype(
    [
        ("frame", "f8"),
        # Its size, as a multiple of the template.
        ("gain", "f8"),
        ("is_measured", "?"),
        # Of its samples so far: their number, and how many of them the template missed.
        ("num_samples", "f8"),
        ("num_missed", "f8"),
    ]
)
SCALARS = np.dtype(
    [
        # The next frame to clean, the number of pulses in view, and the number of frames gathered.
        ("frame", "i8"),
        ("num_pulses", "i8"),
        ("num_gathered", "i8"),
        # Pulses since the template was started afresh, and since it was last solved for.
        ("age", "i8"),
        ("num_unsolved", "i8"),
        ("last_solved_frame", "i8"),
        # The background is a random walk plus white noise. This is the variance of a step over that of the noise.
        ("walk_ratio", "f8"),
        # How many channels' worth of background is the same: 1 if each has its own, and their number if all share it.
        ("channels_alike", "f8"),
        # The variance of the level in the filter that all channels share for learning, over that of the noise.
        ("shared_variance", "f8"),
        # The largest departure from the level that a pulse has shown, in variances of the noise.
        ("peak_power", "f8"),
        # The size that the next pulse is expected to have, and how far sizes and delays stray.
        ("size_trend", "f8"),
        ("size_variance", "f8"),
        ("delay_variance", "f8"),
        # The share of a pulse's samples that the template usually misses, and how many pulses in a row had far more.
        ("usual_missed_share", "f8"),
        ("num_unlike", "i8"),
        ("must_restart", "?"),
        # Whether each pulse comes before the splines of the last one have ended.
        ("is_dense", "?"),
    ]
)


class Background(NamedTuple):
    """For each channel."""

    levels: np.ndarray
    level_variances: np.ndarray
    noise_variances: np.ndarray
    num_seen: np.ndarray
    # The last sample's departure from its forecast, in deviations. It is 0 if that sample was not trusted.
    last_innovations: np.ndarray
    last_residuals: np.ndarray
    # What is left of the last miss in a pulse's core, squared.
    fading_misses: np.ndarray


class Template(NamedTuple):
    # (functions, channels)
    coefficients: np.ndarray
    # (intervals, channels): the variance of what it misses of a pulse of size 1, and how often each interval was seen.
    misfits: np.ndarray
    misfit_counts: np.ndarray
    # For each exponential, what is left of the pulses that are out of view.
    carried: np.ndarray


class Lesson(NamedTuple):
    """The whitened frames that are yet to be learnt from, and the shared filter's levels."""

    designs: np.ndarray
    traces: np.ndarray
    design_levels: np.ndarray
    trace_levels: np.ndarray


class View(NamedTuple):
    """Working space for the frames in view. Each part has a row for each."""

    designs: np.ndarray
    # The samples less the template, and the variance that they have beyond the background's.
    residuals: np.ndarray
    doubts: np.ndarray
    # The level as the earlier samples forecast it, with its variance.
    forecasts: np.ndarray
    forecast_variances: np.ndarray
    fading_misses: np.ndarray
    # For each frame, the pulse in view whose onset is nearest, and the interval of its lag. Both are -1 if none is.
    nearest: np.ndarray
    intervals: np.ndarray


class State(NamedTuple):
    # One record of SCALARS, and `MAX_PULSES` of PULSE.
    scalars: np.ndarray
    pulses: np.ndarray
    background: Background
    template: Template
    lesson: Lesson
    ahead: View


def make_state(shapes: Shapes, num_channels: int, num_in_view: int) -> State:
    scalars = np.zeros(1, SCALARS)
    scalars["walk_ratio"], scalars["shared_variance"], scalars["must_restart"] = 1.0, _UNKNOWN_UV2, True

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((*shape, num_channels))

    num_intervals, num_gathered = len(shapes.knots) - 1, _GATHERED_FRAMES + num_in_view
    return State(
        scalars,
        np.zeros(MAX_PULSES, PULSE),
        Background(zeros(), zeros() + _UNKNOWN_UV2, zeros() + _USUAL_NOISE_UV2, *zeros(4)),
        Template(zeros(shapes.size), zeros(num_intervals), np.zeros(num_intervals), np.zeros(len(shapes.decays))),
        Lesson(np.zeros((num_gathered, shapes.size)), zeros(num_gathered), np.zeros(shapes.size), zeros()),
        View(
            np.zeros((num_in_view, shapes.size)),
            *(zeros(num_in_view) for _ in range(5)),
            *np.zeros((2, num_in_view), np.int64),
        ),
    )
