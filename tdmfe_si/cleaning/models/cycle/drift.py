"""How much of the change in a harmonic's amplitude is the artifact's, and not the background's."""

import math

import numpy as np
from scipy import fft, ndimage

# Drift is followed by parabolas over these numbers of hops on each side, and last from hop to hop.
REACHES = (96, 24, 6, 2)
# Its power is compared with the noise's over this many times the reach.
_POWER_REACHES = 3
# Drift is taken once its power is this many times the noise's. From hop to hop only this many times will do, since
# that is where the background itself would go.
DRIFT_RATIO = 3.0
_JUMP_RATIO = 20.0
# Each pace, and each pass, takes a little of the noise too. So a skirt is brought down only to this many times that.
_SKIRT_RATIO = 1.3
# For complex Gaussian noise, the mean power is the median over this.
_MEDIAN_OF_POWER = math.log(2)
# The noise of a short series is pooled over harmonics until there are about this many values.
_NOISE_VALUES = 48
_MIN_HOPS = 3


def noise_powers(amplitudes: np.ndarray) -> np.ndarray:
    """Each harmonic's noise at one hop, from the quick part of its series, which drift hardly reaches."""
    if len(amplitudes) < _MIN_HOPS:
        return np.full(amplitudes.shape[1], np.inf)
    # Neighbouring hops share a quarter of their noise, so a second difference has four times a hop's power.
    powers = np.abs(np.diff(amplitudes, 2, axis=0)) ** 2 / 4
    noise = np.median(powers, axis=0)
    if len(amplitudes) >= _NOISE_VALUES:
        # A median over time ignores a jump. One over frequency ignores another line nearby.
        window, angles = np.hanning(len(amplitudes))[:, None], 2 * np.pi * fft.fftfreq(len(amplitudes))
        spectrum = np.abs(fft.fft(amplitudes * window, axis=0)) ** 2 / np.sum(window**2)
        noise = np.minimum(noise, np.median((spectrum / (1 + np.cos(angles)[:, None] / 2))[np.abs(angles) > 1], axis=0))
    noise = noise / _MEDIAN_OF_POWER
    return np.maximum(noise, ndimage.median_filter(noise, _NOISE_VALUES // len(powers) | 1, mode="mirror"))


def _local_parabola(series: np.ndarray, is_known: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The parabola through the known hops around each hop, read there, and the share of a hop's noise that it has."""
    offsets = np.arange(-reach, reach + 1) / (reach + 1)
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(is_known, reach), len(offsets))
    design = np.vander(offsets, 3, increasing=True)
    weighted = ((1 - offsets**2) ** 2 * neighbours)[:, :, None] * design
    # With too few hops for a parabola, the faint ridge leaves a line or a level.
    normal = weighted.swapaxes(1, 2) @ design + np.diag([1e-12, 1e-6, 1e-4])
    taps = np.einsum("hj,hkj->hk", np.linalg.inv(normal)[:, 0], weighted)
    matrix = np.zeros((len(taps), len(taps) + 2 * reach))
    np.put_along_axis(matrix, np.arange(len(taps))[:, None] + np.arange(len(offsets)), taps, axis=1)
    noise_shares = np.sum(taps**2, axis=1) + np.sum(taps[:, 1:] * taps[:, :-1], axis=1) / 2
    return matrix[:, reach:-reach] @ series, noise_shares[:, None]


def follow_drift(amplitudes: np.ndarray, is_known: np.ndarray, longest_reach: int) -> np.ndarray:
    """As much of the series as is not noise."""
    noise = noise_powers(amplitudes[is_known]) + np.finfo(np.float32).tiny
    drift, is_drifting = np.zeros_like(amplitudes), np.zeros(len(noise), bool)
    for reach in (longest_reach, *(reach for reach in REACHES if reach < longest_reach)):
        smooth, noise_shares = _local_parabola(amplitudes - drift, is_known, reach)
        ratios = np.abs(smooth) ** 2 / (noise * np.maximum(noise_shares, np.finfo(np.float32).eps))
        ratios = ndimage.uniform_filter1d(ratios, 2 * _POWER_REACHES * reach + 1, axis=0)
        shares = 1 - (DRIFT_RATIO / np.maximum(ratios, DRIFT_RATIO)) ** 2
        # A line that keeps drifting has a skirt, which is brought down to the noise and no further.
        is_drifting |= np.median(ratios, axis=0) > DRIFT_RATIO
        drift += smooth * np.maximum(shares, is_drifting * (1 - np.maximum(ratios / _SKIRT_RATIO, 1) ** -0.5))
    rest = (amplitudes - drift) * is_known[:, None]
    return drift + rest * (1 - _JUMP_RATIO / np.maximum(np.abs(rest) ** 2 / noise, _JUMP_RATIO))
