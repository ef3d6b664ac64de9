"""A new pulse's size and delay, from all channels, before its first sample has to leave."""

import numpy as np

from tdmfe_neo.support.kernels import kernel, vector_kernel

from .shapes import Shapes, add_pulse
from .state import State
from .view import add_template, forecast, subtract_template

# The template is trusted for this from this many pulses on, and for delays from this many.
_MIN_AGE = 2
_MIN_AGE_FOR_DELAYS = 12
# The measurement is repeated, since a wrong size makes the very samples that would correct it look doubtful.
_PASSES = 3
# A change of size under this share leaves nothing for another pass.
_SETTLED_SIZE = 0.003
# The slope is taken over this many frames, which passes over the ripples of splines beside an edge.
_SLOPE_FRAMES = 1 / 6
_MAX_DELAY_FRAMES = 0.8
# Channels share their background and their misses, so a measurement has this many times the variance that it seems to.
_INFLATION = 3.0
# A size that is this many variances from its trend is a step of the current, and stands as it was measured.
_STEP_VARIANCES = 12.0
# The trend follows each pulse by this share, and the variances by this one. They never fall below this.
_TREND_SHARE = 0.3
_VARIANCE_SHARE = 0.03
_LEAST_VARIANCE = 1e-8
# A pulse this many times the template's size has outgrown what the template knows.
_OUTGROWN_SIZE = 5.0


@vector_kernel
def _normal_equations(state: State, shapes: Shapes, index: int, num_rows: int) -> np.ndarray:
    """The whitened products among the template, its change with a delay, and the residual, as a 3 by 3 matrix."""
    view, noises, pulse = state.ahead, state.background.noise_variances, state.pulses[index]
    design, parts = np.empty(view.designs.shape[1]), np.empty((2, len(noises)))
    levels, sums = np.zeros((2, len(noises))), np.zeros((3, 3))
    for row in range(num_rows):
        lag = state.scalars[0].frame + row - pulse.frame
        if lag < shapes.knots[0]:
            continue
        parts[:], design[:] = 0, 0
        add_pulse(shapes, lag, 1.0, design)
        add_template(state.template.coefficients, design, 1.0, parts[0])
        design[:] = 0
        add_pulse(shapes, lag - _SLOPE_FRAMES / 2, pulse.gain, design)
        add_pulse(shapes, lag + _SLOPE_FRAMES / 2, -pulse.gain, design)
        add_template(state.template.coefficients, design, 1 / _SLOPE_FRAMES, parts[1])
        ss = sd = dd = sr = dr = 0.0
        for channel in range(len(noises)):
            variance = view.forecast_variances[row, channel]
            weight = 1 / (variance + noises[channel] + view.doubts[row, channel])
            of_size, of_delay = parts[0, channel] - levels[0, channel], parts[1, channel] - levels[1, channel]
            error = view.residuals[row, channel] - view.forecasts[row, channel]
            ss, sd, dd = ss + weight * of_size**2, sd + weight * of_size * of_delay, dd + weight * of_delay**2
            sr, dr = sr + weight * of_size * error, dr + weight * of_delay * error
            levels[0, channel] += variance * weight * of_size
            levels[1, channel] += variance * weight * of_delay
        sums[0, 0], sums[0, 1], sums[1, 1] = sums[0, 0] + ss, sums[0, 1] + sd, sums[1, 1] + dd
        sums[0, 2], sums[1, 2] = sums[0, 2] + sr, sums[1, 2] + dr
    return sums / _INFLATION


@kernel
def _learnt_variance(variance: float, departure: float, own_variance: float) -> float:
    """One step of expectation and maximisation, from a measurement's departure and the variance of that."""
    share = variance / (variance + own_variance)
    surprise = min(departure**2 / (variance + own_variance), _STEP_VARIANCES)
    return max(variance * (1 + _VARIANCE_SHARE * (surprise - 1) * max(share, _VARIANCE_SHARE)), _LEAST_VARIANCE)


@kernel
def measure_pulse(
    state: State, shapes: Shapes, index: int, traces: np.ndarray, unusable: np.ndarray, longest_doubt_frames: float
) -> None:
    scalars, pulse = state.scalars[0], state.pulses[index]
    pulse.is_measured = True
    if scalars.age < _MIN_AGE:
        return
    told_frame, trend = pulse.frame, scalars.size_trend
    has_delay = scalars.age >= _MIN_AGE_FOR_DELAYS
    pulse.gain, size, delay, size_variance, delay_variance = trend, trend, 0.0, 1.0, 1.0
    for _ in range(_PASSES):
        subtract_template(state, shapes, traces)
        forecast(state, shapes, unusable, longest_doubt_frames)
        sums, moved = _normal_equations(state, shapes, index, len(traces)), pulse.frame - told_frame
        # The size is measured with the delay left to its prior, and then the delay with the size as it is decided.
        delay_precision = sums[1, 1] + 1 / (scalars.delay_variance if has_delay else _LEAST_VARIANCE)
        delay_pull = sums[1, 2] - moved * (delay_precision - sums[1, 1])
        size_variance = 1 / max(sums[0, 0] - sums[0, 1] ** 2 / delay_precision, _LEAST_VARIANCE)
        size = pulse.gain + size_variance * (sums[0, 2] - sums[0, 1] * delay_pull / delay_precision)
        prior_variance = scalars.size_variance
        if (size - trend) ** 2 > _STEP_VARIANCES * (prior_variance + size_variance):
            prior_variance = (size - trend) ** 2
        elif size * trend < 0 and size**2 > size_variance:
            prior_variance = 1.0
        change = trend + (size - trend) * prior_variance / (prior_variance + size_variance) - pulse.gain
        delay_variance = 1 / max(sums[1, 1], _LEAST_VARIANCE)
        delay = moved + delay_variance * (sums[1, 2] - sums[0, 1] * change)
        step = (delay_pull - sums[0, 1] * change) / delay_precision
        pulse.gain += change
        pulse.frame = told_frame + min(max(moved + step, -_MAX_DELAY_FRAMES), _MAX_DELAY_FRAMES)
        if abs(change) < _SETTLED_SIZE and abs(step) < _SETTLED_SIZE:
            break

    # Polarity may alternate, so the trend is that of the size without its sign.
    trend = np.copysign(trend, pulse.gain)
    is_step = (size - trend) ** 2 > _STEP_VARIANCES * (scalars.size_variance + size_variance)
    scalars.size_variance = _learnt_variance(scalars.size_variance, size - trend, size_variance)
    scalars.size_trend = pulse.gain if is_step else trend + _TREND_SHARE * (pulse.gain - trend)
    if has_delay:
        scalars.delay_variance = _learnt_variance(scalars.delay_variance, delay, delay_variance)
    scalars.must_restart |= abs(pulse.gain) > _OUTGROWN_SIZE
