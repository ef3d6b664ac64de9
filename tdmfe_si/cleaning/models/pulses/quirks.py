"""What a pulse's own body tells of its tail.

A body that the template misses shows how that pulse differs: it came a little late, or was a little wide. The same
cause changes its tail. The body is so much larger that it measures this far better than the tail itself does.
"""

import math

import numpy as np
from scipy import ndimage

from .excerpts import FitState
from .nearby import SIZE

# A sample counts once its misfit has this many times the variance that the background would give it.
_CLEAR_VARIANCE_RATIO = 100.0
_MAX_QUIRKS = 4
# A fitted value counts by its scatter about the mean of this many pulses, if that is more than rounding.
_TREND_PULSES = 31
_MIN_SCATTER = 1e-4
# Each quirk needs this many pulses to be learnt from, and must explain this much chi-square.
_PULSES_PER_QUIRK = 10
_QUIRK_PRICE = 16.0


def body_misses(state: FitState) -> np.ndarray:
    """(own pulses, offsets): what the template misses of each body, in deviations of the usual miss."""
    offsets = np.arange(math.floor(state.basis.knots[0]), math.ceil(state.basis.body_end))
    precisions = state.background.diagonal
    # Each kind's channels are added up with the signs and weights of its template.
    patterns = np.linalg.svd(state.artifact[..., : state.basis.num_body] * np.sqrt(precisions[:, None]), False)[0][
        ..., 0
    ]
    misses = []
    for (piece, own), residual in zip(state.excerpts, state.residuals, strict=True):
        at = np.ceil(state.pulses.frames[own] - piece.start).astype(int)[:, None] + offsets
        at = at.clip(0, piece.traces.shape[1] - 1)
        variances = residual.smoother.variances[:, at]
        is_clear = np.isfinite(variances) & (variances * precisions[:, None, None] > _CLEAR_VARIANCE_RATIO)
        noises = np.sqrt(np.where(is_clear, variances, 0)) * residual.pull[:, at]
        signs = np.sign(state.pulses.weights[own, SIZE, None])
        misses.append(np.einsum("pc,cpo->po", patterns[state.pulses.kinds[own]], noises) * signs)
    return np.concatenate(misses)


def find_quirks(misses: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """(pulses, quirks): the main ways in which the bodies of a series of pulses differ.

    `fitted` has columns such as their sizes and delays. Those take up part of a quirk.
    """
    count = min(_MAX_QUIRKS, len(misses) // _PULSES_PER_QUIRK - fitted.shape[1])
    if count <= 0:
        return np.empty((len(misses), 0))
    components, sizes, _ = np.linalg.svd(misses - misses.mean(axis=0), full_matrices=False)
    is_clear = sizes[:count] ** 2 > len(misses)
    scatters = fitted - ndimage.uniform_filter1d(fitted, _TREND_PULSES, axis=0, mode="mirror")
    is_measured = scatters.std(axis=0) > _MIN_SCATTER
    return np.hstack([components[:, :count][:, is_clear], scatters[:, is_measured]])


def explained_by(quirks: np.ndarray, values: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The part of the pulses' noisy measurements that follows from their quirks."""
    roots = np.sqrt(precisions)
    directions = np.linalg.qr(np.column_stack([np.ones(len(values)), quirks]) * roots[:, None])[0][:, 1:]
    shares = (values * roots) @ directions
    return directions @ (shares * (shares**2 > _QUIRK_PRICE)) / roots
