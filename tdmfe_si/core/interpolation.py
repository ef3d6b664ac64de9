"""Band-limited values between samples."""

import functools

import numpy as np
from scipy.special import i0

from tdmfe_neo.support.kernels import vector_kernel

# With the window below, this many taps are flat to 1e-4 up to 0.41 of the sampling rate.
NUM_TAPS = 32
_KAISER_BETA = 9.0
# The taps for a position p cover samples floor(p) - REACH + 1 to floor(p) + REACH.
REACH = NUM_TAPS // 2
# Taps are tabled at this many fractions of a sample, and blended between them. A power of two lets a shift
# and a mask part a position into its sample and its phase.
_PHASE_BITS = 8
_PHASES = 1 << _PHASE_BITS
# The mean over an aperture is a Gauss-Legendre sum over this many instants.
_APERTURE_NODES = 16


def sinc_taps(fractions: np.ndarray, aperture: float = 0.0) -> np.ndarray:
    """A row of taps for each fraction of a sample, for the mean over `aperture` samples around it.

    They are flat to 1e-4 up to 0.41 of the sampling rate.
    """
    num_nodes = _APERTURE_NODES if aperture else 1
    nodes, weights = np.polynomial.legendre.leggauss(num_nodes)
    lags = np.arange(1 - REACH, REACH + 1) - fractions[:, None] - nodes[:, None, None] * aperture / 2
    windows = i0(_KAISER_BETA * np.sqrt(np.maximum(1 - (lags / REACH) ** 2, 0)))
    taps = np.tensordot(weights, np.sinc(lags) * windows, axes=1)
    return taps / taps.sum(axis=1, keepdims=True)


@functools.lru_cache(maxsize=8)
def phase_table(aperture: float) -> np.ndarray:
    """For each phase, its taps and their step to the next phase's."""
    taps = sinc_taps(np.arange(_PHASES + 1) / _PHASES, min(aperture, REACH / 2))
    return np.stack([taps[:-1], np.diff(taps, axis=0)], axis=1).astype(np.float32)


@vector_kernel
def add_interpolated(
    rows: np.ndarray,
    first_sample: int,
    samples_per_frame: float,
    first_frame: int,
    row_of_column: np.ndarray,
    shifts: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to out[frame, column] its row's value at sample (frame + shift) * samples_per_frame."""
    taps = table.ravel()
    samples = rows.ravel()
    row_length = rows.shape[1]
    # Places first and sums after: each loop then runs without waiting for the other's results.
    starts = np.empty(out.shape[1], np.uint64)
    phases = np.empty(out.shape[1], np.uint64)
    blends = np.empty(out.shape[1], np.float32)
    for frame in range(out.shape[0]):
        for column in range(out.shape[1]):
            position = (first_frame + frame + shifts[column]) * samples_per_frame * _PHASES
            ticks = np.int64(position)
            blends[column] = position - ticks
            phases[column] = (ticks & (_PHASES - 1)) * 2 * NUM_TAPS
            start_in_row = (ticks >> _PHASE_BITS) - first_sample - REACH + 1
            starts[column] = start_in_row + row_of_column[column] * row_length
        for column in range(out.shape[1]):
            start, phase, blend = starts[column], phases[column], blends[column]
            total = np.float32(0)
            # With a constant count, the compiler would unroll this loop instead of vectorising it.
            for tap in range(table.shape[2]):
                at = np.uint64(tap)
                total += samples[start + at] * (taps[phase + at] + blend * taps[phase + np.uint64(NUM_TAPS) + at])
            out[frame, column] += total
