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
from .nearby import SIZE

# Field potentials have forgotten most of their past after a bin of this length. Pulses are placed to a part of it.
_BIN_MS = 100.0
_PARTS_PER_BIN = 4
# An excerpt with fewer bins cannot show whether its level wanders.
_MIN_BINS = 20
# The background is measured on what is left once tails have explained all they can, with this share of the freedom.
_EXPLAINING_SHARE = 0.15
# The Gram matrix places pulses only roughly, so a level is never trusted beyond this share of the artifact's.
_ROUGHNESS = 0.1
# Tails under this share of the largest are rounding.
_MIN_SINGULAR_SHARE = 1e-3


class SlowLevel:
    """The term for a state's excerpts, with its pulses as they are now."""

    def __init__(self, state: FitState) -> None:
        self._part_frames = math.ceil(state.signals.frames_in(_BIN_MS) / _PARTS_PER_BIN)
        self._bin_frames = _PARTS_PER_BIN * self._part_frames
        self._state, part_means = state, _part_means(state.basis, self._part_frames)
        self._long = [at for at, (piece, _) in enumerate(state.excerpts) if self._num_bins(piece.traces) >= _MIN_BINS]
        # For each long excerpt, (channels, bins, frames): each sample's share in its bin. A guessed one has none.
        self._shares = [self._sample_shares(state.residuals[at]) for at in self._long]
        designs = [self._design(state.residuals[at], part_means) for at in self._long]
        # (kinds, functions, bins). It is rough, and serves only where the exact means would take too long.
        self._designs = np.concatenate([np.empty((len(state.artifact), state.basis.size, 0)), *designs], axis=2)
        # For each channel, the weight of a bin. It is next to nothing where the level does wander.
        self.precisions = self._precisions() if designs else np.zeros(state.signals.num_channels)

    def _num_bins(self, traces: np.ndarray) -> int:
        return traces.shape[1] // self._bin_frames

    def _binned(self, traces: np.ndarray) -> np.ndarray:
        return traces[:, : self._num_bins(traces) * self._bin_frames].reshape(len(traces), -1, self._bin_frames)

    def _sample_shares(self, residual: Residual) -> np.ndarray:
        trusts = 1 / (1 + self._binned(residual.smoother.variances) * self._state.background.diagonal[:, None, None])
        return (trusts / np.maximum(trusts.sum(axis=2, keepdims=True), np.finfo(np.float32).tiny)).astype(np.float32)

    def _design(self, residual: Residual, part_means: np.ndarray) -> np.ndarray:
        nearby, memory = residual.nearby, part_means.shape[1]
        num_parts = self._num_bins(residual.smoothed) * _PARTS_PER_BIN
        places = np.floor(nearby.frames / self._part_frames).astype(int) + memory - 1
        sizes = np.zeros((len(self._state.artifact), num_parts + memory - 1))
        is_inside = (places >= 0) & (places < sizes.shape[1])
        np.add.at(sizes, (nearby.kinds[is_inside], places[is_inside]), nearby.weights[is_inside, SIZE])
        pasts = sliding_window_view(sizes, memory, axis=1).reshape(len(sizes), -1, _PARTS_PER_BIN, memory).mean(axis=2)
        return _centred(part_means[:, ::-1] @ pasts.swapaxes(1, 2))

    def _means(self, traces: list[np.ndarray]) -> list[np.ndarray]:
        """From every excerpt's traces, (channels, bins) for each long one."""
        pairs = zip(self._long, self._shares, strict=True)
        return [_centred(np.einsum("cbf,cbf->cb", self._binned(traces[at]), shares)) for at, shares in pairs]

    def _residual_means(self) -> np.ndarray:
        means = self._means([residual.smoothed for residual in self._state.residuals])
        return np.hstack([np.empty((self._state.signals.num_channels, 0)), *means])

    def _precisions(self) -> np.ndarray:
        """The inverse of the power at 0 Hz, if each bin follows from the one before."""
        means, rows = self._residual_means(), self._designs.reshape(-1, self._designs.shape[2])
        squares, patterns = np.linalg.eigh(rows.T @ rows)
        count = min(np.sum(squares > _MIN_SINGULAR_SHARE**2 * squares[-1]), int(_EXPLAINING_SHARE * len(squares)))
        patterns = patterns[:, len(squares) - count :]
        left = means - means @ patterns @ patterns.T
        totals = np.sum(left**2, axis=1) + np.finfo(np.float32).tiny
        correlations = np.clip(np.sum(left[:, 1:] * left[:, :-1], axis=1) / totals, 0, 1)
        # No level is known better than the samples that make it.
        variances = totals / (len(squares) - count) + 1 / (self._state.background.diagonal * self._bin_frames)
        variances += (_ROUGHNESS * self._artifact_levels()) ** 2
        return (1 - correlations) / (1 + correlations) / variances * self._shows_tails()

    def _artifact_levels(self) -> np.ndarray:
        """For each channel, the rms of the slow part of the raw signal and of what is taken off it."""
        state = self._state
        raw = np.hstack(self._means([piece.traces for piece, _ in state.excerpts]))
        removed = [state.excerpts[at].piece.traces - state.residuals[at].smoothed for at in self._long]
        levels = [traces.mean(axis=1) for traces in removed]
        return np.sqrt(np.mean(raw**2, axis=1) + np.mean(np.square(levels), axis=0))

    def _shows_tails(self) -> np.ndarray:
        """For each channel. One that stays on its rail beyond the bodies has levels that were only guessed."""
        state = self._state
        num_unusable = sum(np.count_nonzero(piece.unusable, axis=1) for piece, _ in state.excerpts)
        return num_unusable <= len(state.own_pulses) * (state.basis.body_end - state.basis.knots[0])

    def chi_squares(self) -> np.ndarray:
        """For each channel, of the state's residuals as they were last refreshed."""
        return self.precisions * np.sum(self._residual_means() ** 2, axis=1)

    def add_pulls(self, traces: list[np.ndarray], pulls: list[np.ndarray]) -> None:
        """For every excerpt's traces, add half of this term's gradient in each sample to `pulls`."""
        for at, shares, means in zip(self._long, self._shares, self._means(traces), strict=True):
            by_bin = shares * (means * self.precisions[:, None])[..., None]
            pulls[at][:, : by_bin[0].size] += by_bin.reshape(len(by_bin), -1)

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
