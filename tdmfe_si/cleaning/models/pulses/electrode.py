"""Kinds whose bodies differ on a channel may still share that electrode's tail, and a response.

Parted together, their tails carry away less background. Each then only has a height of its own.
"""

from collections.abc import Sequence

import numpy as np

from .curvature import inverse
from .ringing import SlowPart
from .tails import Split, TailModel

# The common shape and each kind's gain on it are fitted in turn this often.
_ALTERNATIONS = 3
# A kind objects once its chi-square passes this many times its freedom, plus this.
_CHI_SQUARE_PER_FREEDOM = 1.5
_CHI_SQUARE_MARGIN = 10.0
# Kinds have one height too, unless heights of their own gain this much chi-square for each.
_HEIGHT_PRICE = 2.5
_TINY = np.finfo(np.float32).tiny


def split_together(model: TailModel, parts: Sequence[SlowPart]) -> list[Split] | None:
    """None if the tails do not agree."""
    tails = np.array([part.tail for part in parts])
    precisions = np.array([inverse(part.covariance) for part in parts])
    pulls = np.einsum("kij,kj->ki", precisions, tails)
    shape = tails[np.sum(pulls * tails, axis=1).argmax()]
    for _ in range(_ALTERNATIONS):
        gains = pulls @ shape / (precisions @ shape @ shape + _TINY)
        covariance = inverse(np.tensordot(gains**2 + _TINY, precisions, 1))
        shape = covariance @ (gains @ pulls)
    common = model.split(shape, covariance)

    waves = np.array([common.passive, common.rising])
    grams = waves @ precisions @ waves.T + _TINY * np.eye(len(waves))
    heights = np.linalg.solve(grams, (pulls @ waves.T)[..., None])[..., 0]
    errors = tails - heights @ waves
    chi_squares = np.einsum("ki,kij,kj->k", errors, precisions, errors)
    if chi_squares.max() > _CHI_SQUARE_PER_FREEDOM * len(shape) + _CHI_SQUARE_MARGIN:
        return None
    for wave, own in enumerate(heights.T):
        weights = grams[:, wave, wave]
        mean = np.average(own, weights=weights)
        if weights @ (own - mean) ** 2 < _HEIGHT_PRICE * len(own):
            own[:] = mean
    return [Split(passive * common.passive, rising * common.rising, common.swings) for passive, rising in heights]
