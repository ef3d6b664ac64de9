"""Conversions between the ways in which papers state a signal's level."""

from typing import overload

import numpy as np

# A sine's peak is half of its peak-to-peak amplitude.
PEAK_UV_PER_MVPP = 500
_MVPP_PER_PEAK_VOLT = 2e3
# This keeps the logarithm of zero finite, at -300 dB.
_SMALLEST_RATIO = 1e-15


@overload
def decibels(ratio: np.ndarray) -> np.ndarray: ...
@overload
def decibels(ratio: complex | np.number) -> float: ...
def decibels(ratio: np.ndarray | complex | np.number) -> np.ndarray | float:
    """Express a ratio of amplitudes in dB, whatever its sign or phase."""
    return 20 * np.log10(np.maximum(np.abs(ratio), _SMALLEST_RATIO))


@overload
def peak_dbv(amplitude_mvpp: np.ndarray) -> np.ndarray: ...
@overload
def peak_dbv(amplitude_mvpp: float) -> float: ...
def peak_dbv(amplitude_mvpp: np.ndarray | float) -> np.ndarray | float:
    """Express a sine's peak in dB from one volt."""
    return decibels(amplitude_mvpp / _MVPP_PER_PEAK_VOLT)


def sine_rms_uv(amplitude_mvpp: float) -> float:
    return amplitude_mvpp * 1e3 / (2 * 2**0.5)
