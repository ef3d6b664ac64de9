"""Compiled loops that add the pulses' damped sines to traces, and their adjoints. Terms are as in `kernels`."""

import math

import numpy as np

from tdmfe_neo.support.kernels import kernel, lean_kernel

from .kernels import DECAYS_FOLLOWED


@kernel
def _within_a_frame(exponent: complex) -> complex:
    """The exponential of a small number. Every pole is slow beside a frame, and exp() would take most of the time."""
    return 1 + exponent * (1 + exponent * (1 / 2 + exponent * (1 / 6 + exponent * (1 / 24))))


@lean_kernel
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


@lean_kernel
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


@lean_kernel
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
