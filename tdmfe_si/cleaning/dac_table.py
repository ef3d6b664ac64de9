"""Estimate what each of the DAC's bits subtracts, from the jumps that the loop leaves in the ADC's codes.

The input is the ADC's code plus what the DAC took off. The right weights for the bits make that sum smooth, so
they are fitted by least squares on its prediction errors.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from tdmfe_neo.config import DAC_MAX
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.threads import one_thread

from ..core.statistics import DEVIATION_PER_MEDIAN

# The DAC is two binary-weighted arrays of capacitors, one for each sign.
_BITS_PER_ARRAY = DAC_MAX.bit_length()
_NOMINAL_BIT_STEPS = np.tile(2.0 ** np.arange(_BITS_PER_ARRAY), 2)
# How far a unit capacitor is expected to stray; it keeps bits that never switched at the common gain.
_PRIOR_MISMATCH_SHARE = 0.003
# A table whose common gain has a larger standard error than this is refused.
_MAX_GAIN_ERROR_SHARE = 0.003

# The input is predicted from this many past samples.
_ORDER = 24
# The predictor is fitted to each piece anew, so a piece needs many more samples than it has coefficients:
# this many in all, and this many that are usable.
_MIN_PIECE_FRAMES = 16 * _ORDER
_MIN_USABLE_FRAMES = 8 * _ORDER
# A piece in which the DAC moves less often tells too little.
_MIN_DAC_MOVES = 4
# This bounds the fit's time and memory on a long recording.
_MAX_PIECES = 400

# The predictor needs the weights and the weights need the predictor, so the two are improved in turn.
_FIT_ROUNDS = 3
# The predictor is fitted once to find the outliers, and once without them.
_OUTLIER_ROUNDS = 2
# Stimulation edges are no smooth input. They show as errors of more than this many standard deviations.
_OUTLIER_SIGMAS = 8
# Rounding to whole codes alone leaves about this much.
_MIN_SIGMA_CODES = 0.3


class LoopCodes(NamedTuple):
    """A stretch of the loop's work. Each part is (frames, channels), or (frames,) in a piece of one channel."""

    adc: np.ndarray
    # The sum of the loop's and the servo's codes.
    dac: np.ndarray
    # Whether the sample is saturated or lost.
    is_bad: np.ndarray


def active_pieces(blocks: Iterable[LoopCodes]) -> list[LoopCodes]:
    """A bounded, even sample of the blocks' channels in which the DAC moves."""
    pieces: list[LoopCodes] = []
    num_seen = 0
    stride = 1
    for block in blocks:
        num_moves = np.count_nonzero(np.diff(block.dac, axis=0), axis=0)
        for channel in np.flatnonzero(num_moves >= _MIN_DAC_MOVES):
            if num_seen % stride == 0 and len(block.adc) > _MIN_PIECE_FRAMES:
                pieces.append(LoopCodes(*(part[:, channel].astype(np.int16) for part in block)))
            num_seen += 1
            if len(pieces) > _MAX_PIECES:
                pieces = pieces[::2]
                stride *= 2
    return pieces


def fit_dac_table(pieces: list[LoopCodes], step_codes: float, cubic: float) -> np.ndarray:
    """The ADC codes that each DAC code subtracts, from the lowest to the highest.

    `step_codes` is the DAC's nominal step, and `cubic` the k of an amplifier x - k·x³.
    """
    weights_codes = _NOMINAL_BIT_STEPS * step_codes
    # The unknowns are a common gain, then each bit's departure from it.
    basis = np.column_stack([_NOMINAL_BIT_STEPS, np.eye(len(weights_codes))])
    # A bit is a sum of unit capacitors, whose variances add. The gain is free.
    prior_variances = _NOMINAL_BIT_STEPS * (_PRIOR_MISMATCH_SHARE * step_codes) ** 2
    prior_precision = np.diag(np.append(0, 1 / prior_variances))
    for _ in range(_FIT_ROUNDS):
        gram = _error_gram(pieces, weights_codes, cubic)
        bits_by_bits, bits_by_adc = gram[:-1, :-1], gram[:-1, -1]
        normal_matrix = basis.T @ bits_by_bits @ basis + prior_precision
        gain_precision = normal_matrix[0, 0]
        if gain_precision * (_MAX_GAIN_ERROR_SHARE * step_codes) ** 2 < 1:
            raise InputError(
                "estimate_calibration: the loop makes too few steps between unsaturated samples to tell its "
                f"gain to {_MAX_GAIN_ERROR_SHARE:.1%}. Use a recording with a slow artifact of tens of mV, such as "
                "motion."
            )
        weights_codes = basis @ np.linalg.solve(normal_matrix, -basis.T @ bits_by_adc)
    return _switched_bits(np.arange(-DAC_MAX, DAC_MAX + 1)) @ weights_codes


def _switched_bits(dac_codes: np.ndarray) -> np.ndarray:
    """For each code, +1 for the bits it sets in the positive array, and -1 for those in the negative."""
    bits = (np.abs(dac_codes)[:, None] >> np.arange(_BITS_PER_ARRAY)) & 1
    positive = bits * (dac_codes > 0)[:, None]
    negative = -bits * (dac_codes < 0)[:, None]
    return np.hstack([positive, negative]).astype(np.float64)


def _error_gram(pieces: list[LoopCodes], weights_codes: np.ndarray, cubic: float) -> np.ndarray:
    """The products of the columns of `_prediction_errors` with each other, summed over all pieces."""
    num_columns = len(weights_codes) + 1
    gram = np.zeros((num_columns, num_columns))
    with one_thread():
        for piece in pieces:
            errors = _prediction_errors(piece, weights_codes, cubic)
            gram += errors.T @ errors
    return gram


def _prediction_errors(piece: LoopCodes, weights_codes: np.ndarray, cubic: float) -> np.ndarray:
    """A column for each bit and a last for the ADC, through the filter that whitens the input.

    A correction depends on past codes only, so it is independent of the input's innovation. Plain
    differences lack that property, and the loop's reaction to noise would bias them.
    """
    linear_adc = piece.adc + cubic * piece.adc.astype(np.float64) ** 3
    changes = np.diff(np.column_stack([_switched_bits(piece.dac), linear_adc]), axis=0)
    input_changes = changes @ np.append(weights_codes, 1)
    # A row for each change that can be predicted: the change itself, then those before it.
    lags = np.lib.stride_tricks.sliding_window_view(input_changes, _ORDER + 1)[:, ::-1]
    # One bad sample spoils every row that it enters.
    is_spoilt = ndimage.maximum_filter1d(piece.is_bad, _ORDER + 2, origin=_ORDER // 2).astype(bool)
    is_usable = ~is_spoilt[_ORDER + 1 :]
    for _ in range(_OUTLIER_ROUNDS):
        if is_usable.sum() < _MIN_USABLE_FRAMES:
            return np.empty((0, changes.shape[1]))
        gram = lags[is_usable].T @ lags[is_usable]
        predictor = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
        whitener = np.append(1, -predictor)
        errors_codes = np.abs(lags @ whitener)
        sigma_codes = max(DEVIATION_PER_MEDIAN * np.median(errors_codes[is_usable]), _MIN_SIGMA_CODES)
        is_outlier = errors_codes > _OUTLIER_SIGMAS * sigma_codes
        is_usable &= ~ndimage.maximum_filter1d(is_outlier, _ORDER + 1, origin=_ORDER // 2)
    whitened = signal.lfilter(whitener, 1, changes, axis=0)[_ORDER:]
    return whitened[is_usable] / sigma_codes
