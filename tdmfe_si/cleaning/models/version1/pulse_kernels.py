"""Compiled loops over every channel and pulse.

A table is (channels, phases + 1, lags), and starts at `first_lag`. `shifts` are the channels' sampling instants
within a frame, and `frames` the pulses' times. Each pulse has two weights: on the table's curve, and on its slope.
Indices are unsigned, which spares the inner loops numba's handling of negative ones.
"""

import math

import numpy as np

from tdmfe_neo.support.kernels import kernel, vector_kernel


@kernel
def _locate(frame: float, shift: float, first_lag: int, num_phases: int) -> tuple[int, int, float]:
    """The first sample within a pulse's table, the table's row for it, and the share of the next row."""
    origin = frame - shift + first_lag
    first = math.ceil(origin)
    position = (first - origin) * num_phases
    phase = min(int(position), num_phases - 1)
    return first, phase, position - phase


@vector_kernel
def render(
    table: np.ndarray, first_lag: int, shifts: np.ndarray, frames: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each pulse to `out`: weights[pulse, 0] times the curve, plus weights[pulse, 1] times its slope."""
    num_phases = table.shape[1] - 1
    num_lags = table.shape[2]
    for channel in range(len(out)):
        rows = table[channel]
        trace = out[channel]
        for pulse in range(len(frames)):
            first, phase, blend = _locate(frames[pulse], shifts[channel], first_lag, num_phases)
            rise_weight = np.float32(weights[pulse, 0] * blend + weights[pulse, 1] * num_phases)
            amplitude = np.float32(weights[pulse, 0])
            row = np.uint64(phase)
            for lag in range(max(-first, 0), min(num_lags, len(trace) - first)):
                early = rows[row, np.uint64(lag)]
                at = np.uint64(first + lag)
                trace[at] += amplitude * early + rise_weight * (rows[row + np.uint64(1), np.uint64(lag)] - early)


@vector_kernel
def correlate(
    table: np.ndarray, first_lag: int, shifts: np.ndarray, frames: np.ndarray, traces: np.ndarray
) -> np.ndarray:
    """(pulses, 2): the product of `traces` with each pulse's curve and slope, the adjoint of `render` in weights."""
    num_phases = table.shape[1] - 1
    num_lags = table.shape[2]
    products = np.zeros((len(frames), 2))
    for channel in range(len(traces)):
        rows = table[channel]
        trace = traces[channel]
        for pulse in range(len(frames)):
            first, phase, blend = _locate(frames[pulse], shifts[channel], first_lag, num_phases)
            level = np.float32(0)
            rise = np.float32(0)
            row = np.uint64(phase)
            for lag in range(max(-first, 0), min(num_lags, len(trace) - first)):
                early = rows[row, np.uint64(lag)]
                value = trace[np.uint64(first + lag)]
                level += early * value
                rise += (rows[row + np.uint64(1), np.uint64(lag)] - early) * value
            products[pulse, 0] += level + blend * rise
            products[pulse, 1] += rise * num_phases
    return products


@vector_kernel
def gather(
    table: np.ndarray, first_lag: int, shifts: np.ndarray, frames: np.ndarray, weights: np.ndarray, traces: np.ndarray
) -> None:
    """Add the samples around each pulse to `table` by their lag, the adjoint of `render` in its table."""
    num_phases = table.shape[1] - 1
    num_lags = table.shape[2]
    for channel in range(len(traces)):
        rows = table[channel]
        trace = traces[channel]
        for pulse in range(len(frames)):
            first, phase, blend = _locate(frames[pulse], shifts[channel], first_lag, num_phases)
            rise_weight = weights[pulse, 0] * blend + weights[pulse, 1] * num_phases
            row_weights = (np.float32(weights[pulse, 0] - rise_weight), np.float32(rise_weight))
            for step, weight in enumerate(row_weights):
                row = np.uint64(phase + step)
                for lag in range(max(-first, 0), min(num_lags, len(trace) - first)):
                    rows[row, np.uint64(lag)] += weight * trace[np.uint64(first + lag)]


@kernel
def mark(spans: np.ndarray, shifts: np.ndarray, frames: np.ndarray, out: np.ndarray) -> None:
    """Set the samples whose lag from any pulse lies in one of the (from, to) spans."""
    for channel in range(len(out)):
        for frame in frames:
            origin = frame - shifts[channel]
            for span in range(len(spans)):
                first = math.ceil(origin + spans[span, 0])
                end = math.ceil(origin + spans[span, 1])
                for at in range(max(first, 0), min(end, out.shape[1])):
                    out[channel, at] = True
