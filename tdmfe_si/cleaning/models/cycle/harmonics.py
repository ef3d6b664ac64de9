"""Between a trace and the complex amplitudes of a cycle's harmonics, a few cycles at a time."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from tdmfe_neo.support.kernels import kernel

# A waveform is tabulated at this many points for each cycle of its highest harmonic.
_POINTS_PER_WAVE = 6
# A table leaves faint images of its harmonics. With few, which may stand 80 dB high, it has this many points.
_MIN_POINTS = 512
# A hop that holds less than this share of a full one covers a fraction of a cycle, and mixes the harmonics up.
_MIN_HOP_SHARE = 0.75


class Clockwork(NamedTuple):
    """Where each frame of a piece lies within one run of cycles."""

    frames: slice
    # In cycles since the run's first mark, and in hops since the first hop that the piece touches.
    turns: np.ndarray
    hops: np.ndarray


@kernel
def _spline_weights(turn: float, num_points: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four points of a table that a cubic B-spline takes at this phase, and their weights."""
    position = (turn - math.floor(turn)) * num_points
    late = position - int(position)
    early = 1 - late
    weights = (early**3 / 6, (4 - 6 * late**2 + 3 * late**3) / 6, (4 - 6 * early**2 + 3 * early**3) / 6, late**3 / 6)
    return int(position) - 1 + num_points, weights


@kernel
def _spread(trace: np.ndarray, turns: np.ndarray, hops: np.ndarray, tables: np.ndarray) -> None:
    """Add each sample to the tables of the two hops beside it."""
    num_points = tables.shape[1]
    for at in range(len(trace)):
        hop, share = int(hops[at]), hops[at] - int(hops[at])
        first, weights = _spline_weights(turns[at], num_points)
        for step in range(4):
            point, value = (first + step) % num_points, weights[step] * trace[at]
            tables[hop, point] += (1 - share) * value
            tables[hop + 1, point] += share * value


@kernel
def _sample(tables: np.ndarray, turns: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Each sample from the four tables around its hop. `tables` starts one hop early.

    Straight lines from hop to hop would have corners, and so spread the drift over the whole spectrum.
    """
    trace, num_points = np.zeros(len(turns)), tables.shape[1]
    for at in range(len(trace)):
        first, weights = _spline_weights(turns[at], num_points)
        hop, shares = int(hops[at]), _spline_weights(hops[at], 1)[1]
        for step in range(4):
            point = (first + step) % num_points
            for later in range(4):
                trace[at] += weights[step] * shares[later] * tables[hop + later, point]
    return trace


class Harmonics:
    """Between a run's samples and its harmonics' complex amplitudes at each hop, which are (hops, harmonics)."""

    def __init__(self, clockwork: Clockwork, count: int, period: float) -> None:
        self._turns, self._hops, self._count, self._period = clockwork.turns, clockwork.hops, count, period
        self.num_hops = int(clockwork.hops[-1]) + 2
        self._num_points = fft.next_fast_len(max(_POINTS_PER_WAVE * count, _MIN_POINTS), real=True)
        # The gain of the cubic B-spline at each harmonic.
        self._gains = np.sinc(np.arange(1, count + 1) / self._num_points) ** 4

    def measure(self, trace: np.ndarray, is_usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes, and for each hop the weight of the samples that they rest on."""
        # A mean over one period holds none of the harmonics, but nearly all of the slow background.
        size = max(round(self._period), 2)
        usable_share = ndimage.uniform_filter1d(1.0 * is_usable, size)
        level = ndimage.uniform_filter1d(trace * is_usable, size) / np.maximum(usable_share, 1 / size)
        tables = np.zeros((self.num_hops, self._num_points))
        _spread((trace - level) * is_usable, self._turns, self._hops, tables)
        whole, share = np.divmod(self._hops, 1)
        weights = np.bincount(whole.astype(int), (1 - share) * is_usable, self.num_hops)
        weights += np.bincount(whole.astype(int) + 1, share * is_usable, self.num_hops)
        weights *= weights > _MIN_HOP_SHARE * weights.max()
        amplitudes = 2 * fft.rfft(tables)[:, 1 : self._count + 1] / self._gains
        return amplitudes * np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)[:, None], weights

    def render(self, amplitudes: np.ndarray) -> np.ndarray:
        """From amplitudes for each hop, or from one row for all."""
        spectrum = np.pad(np.atleast_2d(amplitudes) / self._gains, ((0, 0), (1, 0)))
        tables = fft.irfft(spectrum, self._num_points) * (self._num_points / 2)
        if amplitudes.ndim == 1:
            return _sample(np.tile(tables, (4, 1)), self._turns, np.zeros(len(self._turns)))
        return _sample(np.pad(tables, ((1, 1), (0, 0)), "reflect", reflect_type="odd"), self._turns, self._hops)
