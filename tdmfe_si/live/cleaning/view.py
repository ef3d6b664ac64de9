"""The frames in view: what the template leaves of them, how far each is trusted, and the best guess of each."""

import math

import numpy as np

from tdmfe_neo.support.kernels import lean_kernel, vector_kernel

from .shapes import Shapes, add_pulse, interval_at
from .state import State

# The variance of a sample that is missing. Infinity would turn sums into NaN.
MISSING_UV2 = 1e20
# Within a pulse's core, a sample is missed by the template at this many variances from its forecast. After the core
# it takes only this many, but the doubt is no more than what is left of the core's miss. So a tail that is unlike the
# template's is bridged until it has died away, and the brain's own swings are not.
_MISSED_VARIANCES = 12.0
_STILL_MISSED_VARIANCES = 5.0
# Anywhere, a sample is missed at this many if it was far nearer to its forecast before the template was subtracted.
_HARM_VARIANCES = 100.0
# It is the end of the core that tells of the tail, so within the core a miss fades by this factor a frame.
_CORE_FADING = 0.25
# A sample that was missed is given this many times its miss, squared, for a variance.
_MISS_SAFETY = 4.0
# A function that is this small beside 1 is not worth adding.
_NEGLIGIBLE = 1e-9


@lean_kernel
def add_template(coefficients: np.ndarray, design: np.ndarray, factor: float, out: np.ndarray) -> None:
    for function in range(len(design)):
        if abs(design[function]) > _NEGLIGIBLE:
            weight = factor * design[function]
            for channel in range(len(out)):
                out[channel] += weight * coefficients[function, channel]


@lean_kernel
def subtract_template(state: State, shapes: Shapes, traces: np.ndarray) -> None:
    """Fill in the view's designs, residuals and nearest pulses, for as many frames as `traces` has."""
    scalars, view, num_splines = state.scalars[0], state.ahead, len(shapes.sites)
    for row in range(len(traces)):
        design, least_lag = view.designs[row], np.inf
        design[:num_splines] = 0
        for index, decay in enumerate(shapes.decays):
            design[num_splines + index] = state.template.carried[index] * math.exp(-row / decay)
        view.nearest[row] = view.intervals[row] = -1
        for index in range(scalars.num_pulses):
            lag = scalars.frame + row - state.pulses[index].frame
            add_pulse(shapes, lag, state.pulses[index].gain, design)
            # A pulse's core reaches further on than back.
            distance = max(lag - shapes.core_end, -lag)
            if distance < least_lag and interval_at(shapes, lag) >= 0:
                least_lag, view.nearest[row], view.intervals[row] = distance, index, interval_at(shapes, lag)
        for channel in range(traces.shape[1]):
            view.residuals[row, channel] = traces[row, channel]
        add_template(state.template.coefficients, design, -1.0, view.residuals[row])


@vector_kernel
def forecast(state: State, shapes: Shapes, traces: np.ndarray, unusable: np.ndarray, miss_fading: float) -> None:
    """Run the background's filter through the view, and decide on the way how far each sample is doubted."""
    background, view, ratio = state.background, state.ahead, state.scalars[0].walk_ratio
    levels, variances = background.levels.copy(), background.level_variances.copy()
    misses = background.fading_misses.copy()
    for row in range(len(unusable)):
        interval = view.intervals[row]
        power = state.pulses[view.nearest[row]].gain ** 2 if interval >= 0 else 0.0
        is_in_core = interval >= 0 and shapes.knots[interval] < shapes.core_end
        for channel in range(len(levels)):
            noise = background.noise_variances[channel]
            variance = variances[channel] + ratio * noise
            error, usual = view.residuals[row, channel] - levels[channel], variance + noise
            # Chance alone would give a learnt misfit about the usual variance.
            doubt = max(power * state.template.misfits[max(interval, 0), channel] - usual, 0.0)
            square = error * error
            misses[channel] *= min(_CORE_FADING, miss_fading) if is_in_core else miss_fading
            if unusable[row, channel]:
                doubt = MISSING_UV2
            elif is_in_core and square > _MISSED_VARIANCES * (usual + doubt):
                doubt = _MISS_SAFETY * square
                misses[channel] = max(misses[channel], square)
            elif square > _HARM_VARIANCES * usual and 2 * abs(traces[row, channel] - levels[channel]) < abs(error):
                doubt = _MISS_SAFETY * square
            elif square > _STILL_MISSED_VARIANCES * (usual + doubt):
                doubt = max(doubt, min(_MISS_SAFETY * square, misses[channel] - usual))
            view.fading_misses[row, channel] = misses[channel]
            view.doubts[row, channel], view.forecasts[row, channel] = doubt, levels[channel]
            view.forecast_variances[row, channel] = variance
            levels[channel] += variance / (usual + doubt) * error
            variances[channel] = variance * (noise + doubt) / (usual + doubt)


@vector_kernel
def smooth(state: State, num_rows: int, cleaned: np.ndarray, is_estimated: np.ndarray) -> None:
    """Move each doubtful sample of the first rows towards what the samples on both sides of it say."""
    view, noises, ratio = state.ahead, state.background.noise_variances, state.scalars[0].walk_ratio
    # What the later samples say of the level: its precision, and that times its departure from the present level.
    precisions, pulls = np.zeros(len(noises)), np.zeros(len(noises))
    origins = state.background.levels
    for row in range(num_rows - 1, -1, -1):
        for channel in range(len(noises)):
            residual, doubt = view.residuals[row, channel], view.doubts[row, channel]
            if row < len(cleaned):
                earlier = 1 / view.forecast_variances[row, channel]
                variance = 1 / (earlier + precisions[channel])
                departure = variance * (earlier * (view.forecasts[row, channel] - origins[channel]) + pulls[channel])
                share = doubt / (doubt + noises[channel] + variance)
                cleaned[row, channel] = residual + share * (origins[channel] + departure - residual)
                is_estimated[row, channel] = 2 * share > 1
            weight = 1 / (noises[channel] + doubt)
            fading = 1 / (1 + ratio * noises[channel] * (precisions[channel] + weight))
            precisions[channel] = fading * (precisions[channel] + weight)
            pulls[channel] = fading * (pulls[channel] + weight * (residual - origins[channel]))
