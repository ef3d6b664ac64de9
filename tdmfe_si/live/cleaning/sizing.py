"""A new pulse's size and delay, from all channels, before its first sample has to leave."""

import numpy as np

from tdmfe_neo.support.kernels import kernel, vector_kernel

from .shapes import Shapes, add_pulse
from .state import State
from .view import add_template, forecast, subtract_template

# The template is trusted for small changes of size from this many pulses on, and for delays from this many.
# Before it has seen most phases of sampling, its own errors would be taken for those, and then be learnt as true.
_MIN_AGE_FOR_SIZES = 24
_MIN_AGE_FOR_DELAYS = 40
# A dense train shows only a few samples of each pulse, and its template takes this many times as long to grow up.
DENSE_SLOWNESS = 6
# Sizes and delays of its single pulses would take up the brain's signal. So it has no delays, and a size follows its
# measurement by this share at most.
_DENSE_SHARE = 0.1
# The size has jumped if another explains this share of what the expected one leaves, and differs from it by this much.
# A young template has seen few phases of sampling, and is easily off by more.
_EXPLAINED_SHARE = 0.7
_AGREED_COST_SHARE = 0.8
_JUMP_SIZE = 0.1
_YOUNG_JUMP_SIZE = 0.5
# The measurement is repeated, since a wrong size makes the very samples that would correct it look doubtful.
_PASSES = 3
# A change of size under this share leaves nothing for another pass.
_SETTLED_SIZE = 0.003
# The slope is taken over this many frames, which passes over the ripples of splines beside an edge.
_SLOPE_FRAMES = 1 / 6
_MAX_DELAY_FRAMES = 0.8
# Successive samples share their background and their misses, so a measurement has this many times the variance that it
# seems to. What the channels share comes on top.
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
    return sums / (_INFLATION * max(state.scalars[0].channels_alike, 1.0))


@kernel
def _learnt_variance(variance: float, departure: float, own_variance: float) -> float:
    """One step of expectation and maximisation, from a measurement's departure and the variance of that."""
    share = variance / (variance + own_variance)
    surprise = min(departure**2 / (variance + own_variance), _STEP_VARIANCES)
    return max(variance * (1 + _VARIANCE_SHARE * (surprise - 1) * max(share, _VARIANCE_SHARE)), _LEAST_VARIANCE)


@kernel
def _plain_size(state: State, shapes: Shapes, index: int, traces: np.ndarray, unusable: np.ndarray) -> float:
    """The size that best explains the steps from sample to sample, or NaN if it does little better than the present
    one. No sample is doubted, so this finds a size that is far from the expected one."""
    view, pulse, noises = state.ahead, state.pulses[index], state.background.noise_variances
    design = np.empty(view.designs.shape[1])
    # The steps of a pulse of size 1, and those that are left at the present size. Both are 0 where they are unknown.
    own, left = np.zeros(traces.shape), np.zeros(traces.shape)
    own_power = shared_power = left_power = 0.0
    for row in range(1, len(traces)):
        lag = state.scalars[0].frame + row - pulse.frame
        design[:] = 0
        add_pulse(shapes, lag, 1.0, design)
        add_pulse(shapes, lag - 1, -1.0, design)
        add_template(state.template.coefficients, design, 1.0, own[row])
        for channel in range(len(noises)):
            if unusable[row, channel] or unusable[row - 1, channel]:
                own[row, channel] = 0
                continue
            left[row, channel] = view.residuals[row, channel] - view.residuals[row - 1, channel]
            own_power += own[row, channel] ** 2
            shared_power += own[row, channel] * left[row, channel]
            left_power += left[row, channel] ** 2
    if shared_power**2 <= _EXPLAINED_SHARE * own_power * left_power:
        return np.nan
    # A sample on an edge can outweigh all others in those sums, so the others must agree, on a logarithmic scale.
    change, cost_before, cost_after = shared_power / own_power, 0.0, 0.0
    for row in range(1, len(traces)):
        for channel in range(len(noises)):
            usual = (2 + state.scalars[0].walk_ratio) * noises[channel]
            cost_before += np.log1p(left[row, channel] ** 2 / usual)
            cost_after += np.log1p((left[row, channel] - change * own[row, channel]) ** 2 / usual)
    return pulse.gain + change if cost_after < _AGREED_COST_SHARE * cost_before else np.nan


@kernel
def measure_pulse(
    state: State, shapes: Shapes, index: int, traces: np.ndarray, unusable: np.ndarray, miss_fading: float
) -> None:
    scalars, pulse = state.scalars[0], state.pulses[index]
    pulse.is_measured = True
    age = scalars.age // DENSE_SLOWNESS if scalars.is_dense else scalars.age
    if age == 0:
        return
    pulse.gain = scalars.size_trend
    subtract_template(state, shapes, traces)
    plain_size = _plain_size(state, shapes, index, traces, unusable)
    if not scalars.is_dense and abs(plain_size - pulse.gain) > (
        _JUMP_SIZE if age >= _MIN_AGE_FOR_SIZES else _YOUNG_JUMP_SIZE
    ):
        # A reversal of polarity is most likely just that.
        is_reversal = abs(plain_size + pulse.gain) < _YOUNG_JUMP_SIZE * abs(pulse.gain)
        pulse.gain = scalars.size_trend = -pulse.gain if is_reversal else plain_size
        subtract_template(state, shapes, traces)
    scalars.must_restart |= abs(pulse.gain) > _OUTGROWN_SIZE
    if age < _MIN_AGE_FOR_SIZES:
        return
    told_frame, trend = pulse.frame, scalars.size_trend
    has_delay = age >= _MIN_AGE_FOR_DELAYS and not scalars.is_dense
    size, delay, size_variance, delay_variance = trend, 0.0, 1.0, 1.0
    for repeat in range(_PASSES):
        if repeat:
            subtract_template(state, shapes, traces)
        forecast(state, shapes, traces, unusable, miss_fading)
        sums, moved = _normal_equations(state, shapes, index, len(traces)), pulse.frame - told_frame
        # The size is measured with the delay left to its prior, and then the delay with the size as it is decided.
        delay_precision = sums[1, 1] + 1 / (scalars.delay_variance if has_delay else _LEAST_VARIANCE)
        delay_pull = sums[1, 2] - moved * (delay_precision - sums[1, 1])
        size_variance = 1 / max(sums[0, 0] - sums[0, 1] ** 2 / delay_precision, _LEAST_VARIANCE)
        size = pulse.gain + size_variance * (sums[0, 2] - sums[0, 1] * delay_pull / delay_precision)
        prior_variance = scalars.size_variance
        if (size - trend) ** 2 > _STEP_VARIANCES * (prior_variance + size_variance):
            prior_variance = (size - trend) ** 2
        if scalars.is_dense:
            prior_variance = min(prior_variance, _DENSE_SHARE * size_variance)
        change = trend + (size - trend) * prior_variance / (prior_variance + size_variance) - pulse.gain
        delay_variance = 1 / max(sums[1, 1], _LEAST_VARIANCE)
        delay = moved + delay_variance * (sums[1, 2] - sums[0, 1] * change)
        step = (delay_pull - sums[0, 1] * change) / delay_precision
        pulse.gain += change
        pulse.frame = told_frame + min(max(moved + step, -_MAX_DELAY_FRAMES), _MAX_DELAY_FRAMES)
        if abs(change) < _SETTLED_SIZE and abs(step) < _SETTLED_SIZE:
            break

    is_step = (size - trend) ** 2 > _STEP_VARIANCES * (scalars.size_variance + size_variance)
    scalars.size_variance = _learnt_variance(scalars.size_variance, size - trend, size_variance)
    scalars.size_trend = pulse.gain if is_step else trend + _TREND_SHARE * (pulse.gain - trend)
    if has_delay:
        scalars.delay_variance = _learnt_variance(scalars.delay_variance, delay, delay_variance)
