"""What is kept of the frames that leave the view: the background, the template's misses, and rows to learn from."""

import math

import numpy as np

from tdmfe_neo.support.kernels import lean_kernel

from .shapes import Shapes
from .state import State
from .view import MISSING_UV2

# The noise follows each sample by a share that starts at a half, and ends as its memory says.
_FIRST_SAMPLES = 8.0
# A spike counts as no more than this many variances, and the noise never falls below this, in µV².
_MAX_SURPRISE = 9.0
_LEAST_NOISE_UV2 = 1e-4
# The random walk's steps stay between these multiples of the white noise, in variance.
_WALK_LIMITS = (0.003, 100.0)
# Misses are learnt once the template has seen this many pulses, from pulses of this size, over this many of them.
_MIN_AGE = 6
_MIN_SIZE = 0.1
_MISFIT_MEMORY = 16.0
# A misfit that is this many times what a sample shows is from before the template knew better, and falls to this share.
_OUTDATED_RATIO = 20.0
_OUTDATED_FALL = 0.5
# A miss of this many variances counts against a pulse. A sudden swing of the background stays under it.
_GROSS_VARIANCES = 100.0
# A frame in which every function is under this teaches nothing.
_NEGLIGIBLE = 1e-3


@lean_kernel
def advance_background(state: State, row: int, memory_frames: float) -> None:
    """Take a frame into the background's filter, and into its measures of the noise."""
    background, view, scalars = state.background, state.ahead, state.scalars[0]
    correlation, total, count = 0.0, 0.0, 0
    for channel in range(len(background.levels)):
        noise, variance = background.noise_variances[channel], view.forecast_variances[row, channel]
        error, doubt = view.residuals[row, channel] - view.forecasts[row, channel], view.doubts[row, channel]
        usual = variance + noise
        background.levels[channel] = view.forecasts[row, channel] + variance / (usual + doubt) * error
        background.level_variances[channel] = variance * (noise + doubt) / (usual + doubt)
        # A number that only ever decays would become subnormal, and very slow.
        miss = view.fading_misses[row, channel]
        background.fading_misses[channel] = miss if miss > _LEAST_NOISE_UV2 else 0.0
        innovation = 0.0
        if doubt == 0:
            innovation = math.copysign(math.sqrt(min(error * error / usual, _MAX_SURPRISE)), error)
            share = max(_FIRST_SAMPLES / 2 / (background.num_seen[channel] + _FIRST_SAMPLES), 1 / memory_frames)
            background.noise_variances[channel] = max(noise * (1 + share * (innovation**2 - 1)), _LEAST_NOISE_UV2)
            background.num_seen[channel] += 1
            correlation += innovation * background.last_innovations[channel]
            total += innovation
            count += 1
        background.last_innovations[channel] = innovation
        background.last_residuals[channel] = view.residuals[row, channel]
    # A filter that lags behind the level errs the same way twice in a row.
    share = max(_FIRST_SAMPLES / 2 / (scalars.frame + row + _FIRST_SAMPLES), 1 / memory_frames)
    if count:
        scalars.channels_alike += share * (total**2 / count - scalars.channels_alike)
    ratio = scalars.walk_ratio * math.exp(share * correlation / max(count, 1))
    scalars.walk_ratio = min(max(ratio, _WALK_LIMITS[0]), _WALK_LIMITS[1])


@lean_kernel
def note_misses(state: State, shapes: Shapes, row: int) -> None:
    """Learn how far the template misses at this frame's lag, and count the misses against the pulse."""
    view, template, interval = state.ahead, state.template, state.ahead.intervals[row]
    if interval < 0:
        return
    scalars, pulse = state.scalars[0], state.pulses[view.nearest[row]]
    is_learnt = scalars.age >= _MIN_AGE and abs(pulse.gain) > _MIN_SIZE
    template.misfit_counts[interval] += is_learnt
    share = 1 / min(max(template.misfit_counts[interval], 1), _MISFIT_MEMORY)
    for channel in range(view.doubts.shape[1]):
        if view.doubts[row, channel] >= MISSING_UV2:
            continue
        noise, misfit = state.background.noise_variances[channel], template.misfits[interval, channel]
        square = (view.residuals[row, channel] - view.forecasts[row, channel]) ** 2
        usual = view.forecast_variances[row, channel] + noise
        expected = usual + pulse.gain**2 * max(misfit, 0)
        scalars.peak_power = max(scalars.peak_power, square / noise)
        if shapes.knots[interval] < shapes.core_end:
            pulse.num_samples += 1
            pulse.num_missed += square > _GROSS_VARIANCES * expected
        if is_learnt:
            # Beyond the core a large miss may be a neuron's spike. And a sample that runs on from the one before it is
            # not missed, or a doubt that lets the forecast fall behind would keep itself alive.
            if shapes.knots[interval] >= shapes.core_end:
                step = view.residuals[row, channel] - state.background.last_residuals[channel]
                square = min(square, step**2, _MAX_SURPRISE * expected)
            misfit += share * ((square - usual) / pulse.gain**2 - misfit)
            if pulse.gain**2 * misfit > _OUTDATED_RATIO * max(square, usual):
                misfit *= _OUTDATED_FALL
            template.misfits[interval, channel] = misfit


@lean_kernel
def gather_frame(state: State, row: int, traces: np.ndarray) -> None:
    """Whiten a frame and its design alike. All channels share the filter, so that they share one Gram matrix."""
    view, lesson, scalars = state.ahead, state.lesson, state.scalars[0]
    noises, design = state.background.noise_variances, view.designs[row]
    total, count = 0.0, 0
    for channel in range(len(noises)):
        if view.doubts[row, channel] < MISSING_UV2:
            total, count = total + view.doubts[row, channel] / noises[channel], count + 1
    variance, own = scalars.shared_variance + scalars.walk_ratio, 1 + (total / count if count else MISSING_UV2)
    gain, scale = variance / (variance + own), (variance + own) ** -0.5
    scalars.shared_variance = variance * own / (variance + own)

    gathered, largest = scalars.num_gathered, 0.0
    for function in range(len(design)):
        change = design[function] - lesson.design_levels[function]
        # Numbers that only ever decay would become subnormal, and very slow.
        change = change if abs(change) > _NEGLIGIBLE**4 else 0.0
        lesson.designs[gathered, function] = scale * change
        lesson.design_levels[function] += gain * change
        largest += change * change
    for channel in range(len(noises)):
        value = traces[channel]
        if view.doubts[row, channel] >= MISSING_UV2:
            # A missing sample is taken to be as the template and the forecast say, which teaches nothing new.
            value += view.forecasts[row, channel] - view.residuals[row, channel]
        change = value - lesson.trace_levels[channel]
        lesson.traces[gathered, channel] = scale * change
        lesson.trace_levels[channel] += gain * change
    scalars.num_gathered += largest > _NEGLIGIBLE**4
