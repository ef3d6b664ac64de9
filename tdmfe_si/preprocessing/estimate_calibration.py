"""The DAC's table from a recording alone."""

import numpy as np
from scipy import ndimage, signal
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.codec import cubic_coefficient
from tdmfe_neo.config import ADC_MAX, ADC_MIN, DAC_MAX, dac_step_in_codes
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.progress import chunks
from tdmfe_neo.support.settings import check_number
from tdmfe_neo.support.threads import one_thread

from ..core.lineage import side_reader
from ..core.requirements import require_chip
from .reconstruct_arl import servo_readers

_PIECE_FRAMES = 4096
_MAX_PIECES = 400
_ORDER = 24
_ROUNDS = 3
# How far a unit capacitor is expected to stray; it keeps bits that never switched at the common gain.
_PRIOR_MISMATCH = 0.003
_BIT_WEIGHTS = np.tile(2.0 ** np.arange(8), 2)


def switched_bits(codes: np.ndarray) -> np.ndarray:
    """For each code, +1 for the bits it sets in the positive array, and -1 for those in the negative."""
    bits = (np.abs(codes)[:, None] >> np.arange(8)) & 1
    return np.hstack([bits * (codes > 0)[:, None], -bits * (codes < 0)[:, None]]).astype(np.float64)


def _active_pieces(adc: BaseRecording, arl: BaseRecording, servo: BaseRecording | None) -> list[np.ndarray]:
    """A bounded, even sample of the stretches where a channel's DAC moves, as rows of (adc, dac, is_bad)."""
    pieces: list[np.ndarray] = []
    seen, stride = 0, 1
    for index, read_servo in enumerate(servo_readers("estimate_calibration", adc, arl, servo)):
        read_flags = side_reader(adc, "flags", index)
        for start, stop in chunks(adc.get_num_samples(index), _PIECE_FRAMES):
            codes = adc.get_traces(index, start, stop)
            dac = arl.get_traces(index, start, stop) + (read_servo(start, stop) if read_servo else 0)
            dac = np.clip(dac, -DAC_MAX, DAC_MAX)
            bad = (codes <= ADC_MIN) | (codes >= ADC_MAX)
            if read_flags:
                bad |= read_flags(start, stop) & int(Flag.FILLED) != 0
            for channel in np.flatnonzero(np.count_nonzero(np.diff(dac, axis=0), axis=0) >= 4):
                if seen % stride == 0 and stop - start > 16 * _ORDER:
                    pieces.append(np.array([codes[:, channel], dac[:, channel], bad[:, channel]], np.int16))
                seen += 1
                if len(pieces) > _MAX_PIECES:
                    pieces, stride = pieces[::2], stride * 2
    return pieces


def _whitened(piece: np.ndarray, weights: np.ndarray, cubic: float) -> np.ndarray:
    """The prediction errors of the bits and of the codes, under the filter that whitens the input.

    A correction depends on past codes only, so it is independent of the input's innovation. Plain
    differences lack that property, and the loop's reaction to noise would bias them.
    """
    columns = np.column_stack([switched_bits(piece[1]), piece[0] + cubic * piece[0].astype(np.float64) ** 3])
    usable = ~ndimage.maximum_filter1d(piece[2], _ORDER + 2, origin=_ORDER // 2).astype(bool)[_ORDER + 1 :]
    columns = np.diff(columns, axis=0)
    lags = np.lib.stride_tricks.sliding_window_view(columns @ np.append(weights, 1), _ORDER + 1)[:, ::-1]
    for _ in range(2):
        if usable.sum() < 8 * _ORDER:
            return np.empty((0, columns.shape[1]))
        gram = lags[usable].T @ lags[usable]
        whitener = np.append(1, -np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0])
        errors = np.abs(lags @ whitener)
        scale = max(1.48 * np.median(errors[usable]), 0.3)
        # Stimulation edges are no smooth input.
        usable &= ~ndimage.maximum_filter1d(errors > 8 * scale, _ORDER + 1, origin=_ORDER // 2)
    return signal.lfilter(whitener, 1, columns, axis=0)[_ORDER:][usable] / scale


def estimate_calibration(
    adc: BaseRecording, arl: BaseRecording, *, servo: BaseRecording | None = None, distortion_db: float = -75.0
) -> np.ndarray:
    """Estimate the DAC's table from a Mode-2 recording in which a slow artifact moved the loop.

    Returns the ADC codes that DAC codes -255 to 255 subtract, for `reconstruct_arl(calibration=)`.
    The streams are those of `reconstruct_arl`. The loop steps at the dead zone's edge, where the amplifier
    compresses by 0.2%; `distortion_db`, by default the paper's figure at 5 mVpp, takes that out.
    """
    pieces = _active_pieces(adc, arl, servo)
    chip = require_chip("estimate_calibration", adc)
    step_codes, cubic = (
        dac_step_in_codes(chip),
        cubic_coefficient(chip, check_number("distortion_db", distortion_db, -300, -45)),
    )
    weights = _BIT_WEIGHTS * step_codes
    # The unknowns are a common gain, then each bit's departure from it.
    basis = np.column_stack([_BIT_WEIGHTS, np.eye(len(weights))])
    prior = np.diag(np.append(0, 1 / (_BIT_WEIGHTS * (_PRIOR_MISMATCH * step_codes) ** 2)))
    for _ in range(_ROUNDS):
        gram = np.zeros((len(weights) + 1,) * 2)
        with one_thread():
            for piece in pieces:
                rows = _whitened(piece, weights, cubic)
                gram += rows.T @ rows
        normal = basis.T @ gram[:-1, :-1] @ basis + prior
        if normal[0, 0] * (0.003 * step_codes) ** 2 < 1:
            raise InputError(
                "estimate_calibration: the loop makes too few steps between unsaturated samples to tell its "
                "gain to 0.3%. Use a recording with a slow artifact of tens of mV, such as motion."
            )
        weights = basis @ np.linalg.solve(normal, -basis.T @ gram[:-1, -1])
    return switched_bits(np.arange(-DAC_MAX, DAC_MAX + 1)) @ weights
