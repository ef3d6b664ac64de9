"""Compiled loops that add pulses to traces, and their adjoints.

A pulse adds the sum over the parts of its weight times that part's waveform. Its `frames` count from the traces'
first frame, and must not fall. Sample t of a channel lies at the lag t + shift - frame.
"""

import math

import numpy as np

from tdmfe_neo.support.kernels import kernel, vector_kernel

# An exponential is followed until it has fallen to e^-8, which is 0.03%.
DECAYS_FOLLOWED = 8.0


@kernel
def _interval_at(knots: np.ndarray, lag: float, interval: int) -> int:
    """The interval that holds a lag, searched from `interval` on."""
    while interval < len(knots) - 2 and knots[interval + 1] <= lag:
        interval += 1
    return interval


@vector_kernel
def add_cubics(
    cubics: np.ndarray,
    knots: np.ndarray,
    shifts: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    for channel in range(len(out)):
        for pulse in range(len(frames)):
            origin, kind = frames[pulse] - shifts[channel], kinds[pulse]
            at = max(math.ceil(origin + knots[0]), 0)
            end = min(math.ceil(origin + knots[-1]), out.shape[1])
            interval = 0
            while at < end:
                interval = _interval_at(knots, at - origin, interval)
                count = max(min(math.ceil(origin + knots[interval + 1]), end) - at, 1)
                c0 = c1 = c2 = c3 = 0.0
                for part in range(len(cubics)):
                    weight = weights[pulse, part]
                    c0 += weight * cubics[part, kind, channel, interval, 0]
                    c1 += weight * cubics[part, kind, channel, interval, 1]
                    c2 += weight * cubics[part, kind, channel, interval, 2]
                    c3 += weight * cubics[part, kind, channel, interval, 3]
                if c0 != 0 or c1 != 0 or c2 != 0 or c3 != 0:
                    first_lag = at - origin - knots[interval]
                    for step in range(count):
                        lag = first_lag + step
                        out[channel, np.uint64(at + step)] += c0 + lag * (c1 + lag * (c2 + lag * c3))
                at += count


@vector_kernel
def gather_cubics(
    cubics: np.ndarray,
    knots: np.ndarray,
    shifts: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    sizes: np.ndarray,
    traces: np.ndarray,
    sums: np.ndarray,
    products: np.ndarray,
) -> None:
    """Both adjoints of `add_cubics`.

    `sums` gains that in the terms of one part with the weights `sizes`, and `products` that in the weights.
    """
    for channel in range(len(traces)):
        for pulse in range(len(frames)):
            origin, kind = frames[pulse] - shifts[channel], kinds[pulse]
            at = max(math.ceil(origin + knots[0]), 0)
            end = min(math.ceil(origin + knots[-1]), traces.shape[1])
            interval = 0
            while at < end:
                interval = _interval_at(knots, at - origin, interval)
                count = max(min(math.ceil(origin + knots[interval + 1]), end) - at, 1)
                first_lag = at - origin - knots[interval]
                m0 = m1 = m2 = m3 = 0.0
                for step in range(count):
                    lag, value = first_lag + step, traces[channel, np.uint64(at + step)]
                    m0 += value
                    m1 += value * lag
                    m2 += value * lag * lag
                    m3 += value * lag * lag * lag
                for power, moment in enumerate((m0, m1, m2, m3)):
                    sums[kind, channel, interval, power] += sizes[pulse] * moment
                    for part in range(len(cubics)):
                        products[pulse, part] += cubics[part, kind, channel, interval, power] * moment
                at += count


@kernel
def add_splines(
    pieces: np.ndarray, knots: np.ndarray, shift: float, frames: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    """Add each spline to a row of its own. `pieces` has the cubics of the four that each interval has, from row -1."""
    for pulse in range(len(frames)):
        origin, interval = frames[pulse] - shift, 0
        for at in range(max(math.ceil(origin + knots[0]), 0), min(math.ceil(origin + knots[-1]), out.shape[1])):
            interval = _interval_at(knots, at - origin, interval)
            lag = at - origin - knots[interval]
            for row in range(max(interval - 1, 0), min(interval + 3, len(out))):
                c0, c1, c2, c3 = pieces[interval, row - interval + 1]
                out[row, at] += sizes[pulse] * (c0 + lag * (c1 + lag * (c2 + lag * c3)))


@kernel
def _within_a_frame(exponent: complex) -> complex:
    """The exponential of a small number. Every pole is slow beside a frame, and exp() would take most of the time."""
    return 1 + exponent * (1 + exponent * (1 / 2 + exponent * (1 / 6 + exponent * (1 / 24))))


@kernel
def _carried(
    pole: complex,
    start: float,
    powers: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> int:
    """Sum into (parts, kinds) what is left at frame 0 of the pulses whose pole started well before it.

    That is the same for every channel, and they are many. Returns their number.
    """
    count, most_steps = np.searchsorted(frames, -start - 1), powers.shape[1] - 1
    out[:] = 0
    factor, at = 1 + 0j, 0
    for pulse in range(count - 1, -1, -1):
        first = math.ceil(frames[pulse] + start)
        if first * pole.real > DECAYS_FOLLOWED:
            break
        while at > first:
            steps = min(at - first, most_steps)
            factor *= complex(powers[0, steps], powers[1, steps])
            at -= steps
        left = factor * _within_a_frame(pole * (first - frames[pulse] - start))
        for part in range(len(out)):
            out[part, kinds[pulse]] += weights[pulse, part] * left
    return int(count)


@vector_kernel
def _decay(state: complex, at: int, stop: int, powers: np.ndarray, trace: np.ndarray) -> complex:
    """Let a pole run from `at` to `stop`, and add it to the trace."""
    while at < stop:
        count = min(stop - at, powers.shape[1] - 1)
        for step in range(np.uint64(count)):
            trace[np.uint64(at) + step] += state.real * powers[0, step] - state.imag * powers[1, step]
        state *= complex(powers[0, count], powers[1, count])
        at += count
    return state


@kernel
def _since_start(pole: complex, frames_since: float) -> complex:
    """A pole's value at the first sample that it reaches. That is a few frames on only at the traces' start."""
    return _within_a_frame(pole * frames_since) if frames_since <= 1 else np.exp(pole * frames_since)


@kernel
def add_poles(
    amplitudes: np.ndarray,
    poles: np.ndarray,
    starts: np.ndarray,
    powers: np.ndarray,
    shifts: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    carried = np.zeros(amplitudes.shape[:2], np.complex128)
    for index, pole in enumerate(poles):
        num_carried = _carried(pole, starts[index], powers[index], frames, kinds, weights, carried)
        for channel in range(len(out)):
            own = amplitudes[:, :, channel, index]
            if not own.any():
                continue
            trace, offset = out[channel], starts[index] - shifts[channel]
            state, at = np.sum(carried * own) * np.exp(pole * shifts[channel]), 0
            for pulse in range(num_carried, len(frames)):
                first = max(math.ceil(frames[pulse] + offset), 0)
                if first >= len(trace):
                    break
                state, at = _decay(state, at, first, powers[index], trace), first
                amplitude = 0j
                for part in range(len(amplitudes)):
                    amplitude += weights[pulse, part] * own[part, kinds[pulse]]
                state += amplitude * _since_start(pole, first - frames[pulse] - offset)
            _decay(state, at, len(trace), powers[index], trace)


@vector_kernel
def _collect(total: complex, at: int, stop: int, powers: np.ndarray, trace: np.ndarray) -> complex:
    """The adjoint of `_decay`: carry a sum back from `stop` to `at`."""
    while stop > at:
        count = min(stop - at, powers.shape[1] - 1)
        real = imaginary = 0.0
        for step in range(np.uint64(count)):
            value = trace[np.uint64(stop - count) + step]
            real += value * powers[0, step]
            imaginary += value * powers[1, step]
        total = total * complex(powers[0, count], powers[1, count]) + complex(real, imaginary)
        stop -= count
    return total


@kernel
def gather_poles(
    amplitudes: np.ndarray,
    poles: np.ndarray,
    starts: np.ndarray,
    powers: np.ndarray,
    shifts: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    sizes: np.ndarray,
    traces: np.ndarray,
    sums: np.ndarray,
    products: np.ndarray,
) -> None:
    """Both adjoints of `add_poles`, as in `gather_cubics`. Pulses from well before the traces get no products."""
    carried = np.zeros((1, len(sums)), np.complex128)
    for index, pole in enumerate(poles):
        num_carried = _carried(pole, starts[index], powers[index], frames, kinds, sizes.reshape(-1, 1), carried)
        for channel in range(len(traces)):
            trace, offset = traces[channel], starts[index] - shifts[channel]
            total, stop = 0j, len(trace)
            for pulse in range(len(frames) - 1, num_carried - 1, -1):
                first = max(math.ceil(frames[pulse] + offset), 0)
                if first >= len(trace):
                    continue
                total, stop = _collect(total, first, stop, powers[index], trace), first
                moment = total * _since_start(pole, first - frames[pulse] - offset)
                sums[kinds[pulse], channel, index] += sizes[pulse] * moment
                for part in range(len(amplitudes)):
                    products[pulse, part] += (amplitudes[part, kinds[pulse], channel, index] * moment).real
            total = _collect(total, 0, stop, powers[index], trace) * np.exp(pole * shifts[channel])
            for kind in range(len(sums)):
                sums[kind, channel, index] += carried[0, kind] * total


@kernel
def add_misfit(
    table: np.ndarray,
    first_lag: float,
    bin_frames: float,
    shifts: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    powers: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Add each pulse's power times the (kinds, channels, bins of lag) table."""
    num_bins = table.shape[2]
    for channel in range(len(variances)):
        for pulse in range(len(frames)):
            origin = frames[pulse] - shifts[channel] + first_lag
            end = min(math.ceil(origin + num_bins * bin_frames), variances.shape[1])
            for at in range(max(math.ceil(origin), 0), end):
                index = min(int((at - origin) / bin_frames), num_bins - 1)
                variances[channel, at] += powers[pulse] * table[kinds[pulse], channel, index]


@kernel
def gather_misfit(
    table: np.ndarray,
    first_lag: float,
    bin_frames: float,
    shifts: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    powers: np.ndarray,
    values: np.ndarray,
    by_entry: np.ndarray,
    by_pulse: np.ndarray,
) -> None:
    """Sum `values` times what `add_misfit` adds to each sample, for each entry of the table and for each pulse."""
    num_bins = table.shape[2]
    for channel in range(len(values)):
        for pulse in range(len(frames)):
            origin = frames[pulse] - shifts[channel] + first_lag
            end = min(math.ceil(origin + num_bins * bin_frames), values.shape[1])
            for at in range(max(math.ceil(origin), 0), end):
                index = min(int((at - origin) / bin_frames), num_bins - 1)
                term = values[channel, at] * powers[pulse] * table[kinds[pulse], channel, index]
                by_entry[kinds[pulse], channel, index] += term
                by_pulse[pulse] += term
