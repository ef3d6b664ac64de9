"""What is sharp in a signal at the pulses, and between them. Traces here are in µV."""

from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.kernels import vector_kernel

from ...core.statistics import usual_size
from .sample import Part

_USUAL_SAMPLES = 2000


class Bends(NamedTuple):
    """The second difference at each lag from the pulses. The first two parts are (channels, lags)."""

    means: np.ndarray
    rms: np.ndarray
    counts: np.ndarray
    # Its deviation in each channel's background.
    usual: np.ndarray


@vector_kernel
def _add_bends(traces: np.ndarray, starts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
    for channel in range(len(traces)):
        for start in starts:
            for lag in range(max(1 - start, 0), min(sums.shape[1], traces.shape[1] - 1 - start)):
                at = np.uint64(start + lag)
                bend = traces[channel, at - np.uint64(1)] - 2 * traces[channel, at] + traces[channel, at + np.uint64(1)]
                sums[channel, np.uint64(lag)] += bend
                squares[channel, np.uint64(lag)] += bend * bend


def measure_bends(traces: list[np.ndarray], parts: list[Part], lags: range) -> Bends:
    sums, squares = np.zeros((2, len(traces[0]), len(lags)))
    counts, sampled = np.zeros(len(lags) + 1), [np.zeros((len(traces[0]), 1))]
    num_frames = sum(piece.shape[1] for piece in traces)
    for piece, part in zip(traces, parts, strict=True):
        starts, length = part.anchors + lags.start, piece.shape[1]
        _add_bends(piece, starts, sums, squares)
        firsts, ends = np.clip(1 - starts, 0, len(lags)), np.clip(length - 1 - starts, 0, len(lags))
        np.add.at(counts, firsts, 1)
        np.add.at(counts, np.maximum(ends, firsts), -1)
        at = np.linspace(1, length - 2, min(_USUAL_SAMPLES * length // num_frames + 1, max(length - 2, 0))).astype(int)
        sampled.append(np.abs(piece[:, at - 1] - 2 * piece[:, at] + piece[:, at + 1]))
    counts = np.cumsum(counts[:-1])
    divisors = np.maximum(counts, 1)
    return Bends(sums / divisors, np.sqrt(squares / divisors), counts, usual_size(np.hstack(sampled)))


@vector_kernel
def _count_over(traces: np.ndarray, limits: np.ndarray, is_ignored: np.ndarray, dead_frames: int) -> np.ndarray:
    counts = np.zeros(len(traces), np.int64)
    for channel in range(len(traces)):
        trace, last = traces[channel], -dead_frames
        for at in range(1, len(trace) - 1):
            if abs(trace[at - 1] - 2 * trace[at] + trace[at + 1]) > limits[channel]:
                counts[channel] += at - last > dead_frames and not is_ignored[channel, at - 1 : at + 2].any()
                last = at
    return counts


def count_transients(
    traces: list[np.ndarray], ignored: list[np.ndarray], limits_uv: np.ndarray, dead_frames: int
) -> np.ndarray:
    """For each channel, how often the second difference passes its limit. One transient may last `dead_frames`."""
    counts = [_count_over(piece, limits_uv, mask, dead_frames) for piece, mask in zip(traces, ignored, strict=True)]
    return np.sum(counts, axis=0)
