"""Noisy measurements of a series of pulses, drawn towards the trend of their neighbours."""

import numpy as np
from scipy import ndimage

from ....core.statistics import DEVIATION_PER_MEDIAN

# The trend is a mean over one of these numbers of pulses on each side, or over all.
_REACHES = (128, 32, 8, 2)
# A shorter reach must predict better by this much chi-square, or it would only follow the noise.
_REACH_PRICE = 8.0
# A pulse that is this far from the trend, in chi-square, is a step or a miss, and is left to its own measurement.
_SURPRISE_CHI_SQUARE = 12.0
# The pulses' own scatter is one of these multiples of their scatter about the trend.
_SCATTER_SHARES = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1, 1.3, 2])
# It must explain this much chi-square to be taken for more than noise.
_SCATTER_PRICE = 4.0
_TINY = 1e-30


def _neighbours_mean(values: np.ndarray, weights: np.ndarray, reach: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Each pulse's prediction from the others alone, and the variance of that."""
    if reach is None:
        totals, weighted = weights.sum() - weights, weights @ values - weights * values
    else:
        window = reach + 1.0 - np.abs(np.arange(-reach, reach + 1))
        window[reach] = 0
        totals, weighted = (
            ndimage.correlate1d(series, window / reach, mode="constant") for series in (weights, weights * values)
        )
    totals = np.maximum(totals, _TINY)
    return weighted / totals, 1 / totals


def _cost(squares: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Minus twice the log likelihood, with the tails that surprises give it."""
    chi_squares = squares / variances
    surprises = np.maximum(chi_squares / _SURPRISE_CHI_SQUARE, 1)
    return np.sum(chi_squares / surprises + np.log(surprises * variances), axis=-1)


def _own_variance(errors: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """The variance of the pulses themselves that best explains their errors beyond `variances`, and its cost."""
    # Pulses that were measured well tell the most of it.
    is_clear = variances <= np.median(variances)
    candidates = (_SCATTER_SHARES * DEVIATION_PER_MEDIAN * np.median(np.abs(errors[is_clear]))) ** 2
    costs = _cost(errors**2, variances + candidates[:, None]) + _SCATTER_PRICE * (candidates > 0)
    return float(candidates[costs.argmin()]), float(costs.min())


def draw_to_trend(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The likeliest true values. How smooth the trend is, and how far pulses stray from it, is learnt from them."""
    if len(values) == 1:
        return values
    best_cost, result = np.inf, values
    first_guess, _ = _own_variance(np.diff(values) / np.sqrt(2), (variances[1:] + variances[:-1]) / 2)
    for rank, reach in enumerate([None, *(reach for reach in _REACHES if 2 * reach < len(values))]):
        weights = 1 / (variances + first_guess)
        trend, _ = _neighbours_mean(values, weights, reach)
        # Surprises must not pull on their neighbours.
        spread = max(np.median((values - trend) ** 2 * weights), 1)
        weights /= np.maximum((values - trend) ** 2 * weights / (_SURPRISE_CHI_SQUARE * spread), 1) ** 2
        trend, trend_variances = _neighbours_mean(values, weights, reach)
        own_variance, cost = _own_variance(values - trend, variances + trend_variances)
        if cost + _REACH_PRICE * rank < best_cost:
            best_cost = cost + _REACH_PRICE * rank
            prior_variances, squares = own_variance + trend_variances, (values - trend) ** 2
            is_surprise = squares > _SURPRISE_CHI_SQUARE * (prior_variances + variances)
            prior_variances = np.where(is_surprise, squares, prior_variances)
            result = trend + (values - trend) * prior_variances / (prior_variances + variances)
    return result
