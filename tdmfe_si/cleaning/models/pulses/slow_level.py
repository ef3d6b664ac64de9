"""What the signal's slow level says of the tails.

The background's model is brief, and lets the level wander as a random walk would. Under a quick train, a slight error
in a slow tail piles up to a level that no real background reaches, and that model would hardly object. So chi-square
has a second term: the means over long bins must stay about as near each other as the background's own do.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import integrate, interpolate

from .basis import Basis
from .excerpts import FitState, Residual
from .model import SIZE

# Field potentials have forgotten most of their past after a bin of this length. Pulses are placed to a part of it.
_BIN_MS = 100.0
_PARTS_PER_BIN = 4
# An excerpt with fewer bins cannot show whether its level wanders.
_MIN_BINS = 20
# The background is measured on what is left once tails have explained all they can, with this share of the freedom.
_EXPLAINING_SHARE = 0.15
# Tails under this share of the largest are rounding.
_MIN_SINGULAR_SHARE = 1e-3


class SlowLevel:
    """The term for a state's excerpts, with its pulses as they are now."""

    def __init__(self, state: FitState) -> None:
        self._part_frames = math.ceil(state.signals.frames_in(_BIN_MS) / _PARTS_PER_BIN)
        self._bin_frames = _PARTS_PER_BIN * self._part_frames
        self._state, part_means = state, _part_means(state.basis, self._part_frames)
        designs = [self._design(residual, part_means) for residual in self._long_residuals()]
        # (kinds, functions, bins)
        self._designs = np.concatenate([np.empty((len(state.artifact), state.basis.size, 0)), *designs], axis=2)
        # For each channel, the weight of a bin. It is next to nothing where the level does wander.
        self.precisions = self._precisions() if designs else np.zeros(state.signals.num_channels)

    def _long_residuals(self) -> list[Residual]:
        return [each for each in self._state.residuals if each.smoothed.shape[1] >= _MIN_BINS * self._bin_frames]

    def _design(self, residual: Residual, part_means: np.ndarray) -> np.ndarray:
        nearby, memory = residual.nearby, part_means.shape[1]
        num_parts = residual.smoothed.shape[1] // self._bin_frames * _PARTS_PER_BIN
        places = np.floor(nearby.frames / self._part_frames).astype(int) + memory - 1
        sizes = np.zeros((len(self._state.artifact), num_parts + memory - 1))
        is_inside = (places >= 0) & (places < sizes.shape[1])
        np.add.at(sizes, (nearby.kinds[is_inside], places[is_inside]), nearby.weights[is_inside, SIZE])
        pasts = sliding_window_view(sizes, memory, axis=1).reshape(len(sizes), -1, _PARTS_PER_BIN, memory).mean(axis=2)
        return _centred(part_means[:, ::-1] @ pasts.swapaxes(1, 2))

    def _means(self) -> np.ndarray:
        """(channels, bins) of the state's residuals."""
        means = [np.empty((self._state.signals.num_channels, 0))]
        for residual in self._long_residuals():
            starts = np.arange(0, residual.smoothed.shape[1] - self._bin_frames + 1, self._bin_frames)
            sums = np.add.reduceat(residual.smoothed[:, : starts[-1] + self._bin_frames], starts, axis=1)
            means.append(_centred(sums / self._bin_frames))
        return np.hstack(means)

    def _precisions(self) -> np.ndarray:
        """The inverse of the power at 0 Hz, if each bin follows from the one before."""
        means, rows = self._means(), self._designs.reshape(-1, self._designs.shape[2])
        squares, patterns = np.linalg.eigh(rows.T @ rows)
        count = min(np.sum(squares > _MIN_SINGULAR_SHARE**2 * squares[-1]), int(_EXPLAINING_SHARE * len(squares)))
        patterns = patterns[:, len(squares) - count :]
        left = means - means @ patterns @ patterns.T
        totals = np.sum(left**2, axis=1) + np.finfo(np.float32).tiny
        correlations = np.clip(np.sum(left[:, 1:] * left[:, :-1], axis=1) / totals, 0, 1)
        # No level is known better than the samples that make it.
        variances = totals / (len(squares) - count) + 1 / (self._state.background.diagonal * self._bin_frames)
        return (1 - correlations) / (1 + correlations) / variances

    def chi_squares(self) -> np.ndarray:
        """For each channel, of the state's residuals as they were last refreshed."""
        return self.precisions * np.sum(self._means() ** 2, axis=1)

    def gradient(self) -> np.ndarray:
        """(kinds, channels, functions): half of the way in which that falls with each coefficient."""
        return self._gathered(self._means())

    def bend(self, direction: np.ndarray) -> np.ndarray:
        """What a step of the coefficients takes off that gradient."""
        return self._gathered(np.sum(direction @ self._designs, axis=0))

    def _gathered(self, means: np.ndarray) -> np.ndarray:
        return (means * self.precisions[:, None]) @ self._designs.swapaxes(1, 2)

    def gram(self, kinds: list[int], channel: int) -> np.ndarray:
        design = self._designs[kinds].sum(axis=0)
        return self.precisions[channel] * design @ design.T


def _centred(means: np.ndarray) -> np.ndarray:
    return means - means.mean(axis=-1, keepdims=True)


def _part_means(basis: Basis, part_frames: int) -> np.ndarray:
    """(functions, parts): each function's mean in a pulse's own part and the later ones. A body may be bridged: 0."""
    areas = integrate.cumulative_trapezoid(basis.values(np.eye(basis.size)), basis.lags, initial=0)
    areas[: basis.num_body] = 0
    ends = (np.arange(math.ceil(max(basis.lags[-1], 1) / part_frames) + 1) + 0.5) * part_frames
    until = interpolate.PchipInterpolator(basis.lags, areas, axis=1)(ends.clip(basis.lags[0], basis.lags[-1]))
    return np.diff(until, prepend=0) / part_frames
