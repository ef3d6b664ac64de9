"""Signs that words have landed on the wrong channels.

Each test rests on one fact: a word resembles the same channel's word in a nearby frame more than any other.
"""

import numpy as np

from .pieces import Piece

# Added to mean steps, so that codes that hardly change give no extreme ratios.
_STEP_FLOOR_CODES = 0.1

# A slip is a loss or a gain of words, after which every channel's signal lies on another channel.
# Fewer frames than this do not show what a usual change is.
_MIN_SLIP_TEST_FRAMES = 32
# The frame that holds a slip is part old and part new, so the frames on either side of it are compared.
_ACROSS_SLIP_FRAMES = 2
# The slips that are looked for, shortest first.
_SLIPS_CHANNELS = (1, -1, 2, -2, 3, -3, 4, -4)
# A frame is suspect if the misfit across it is this many times the usual one.
_MIN_SUSPECT_RATIO = 2
# A rotation explains the misfit if it leaves less than this share of it, and less than so many usual misfits.
_MAX_ROTATED_SHARE = 0.4
_MAX_ROTATED_RATIO = 3
# The test of whether a slip lasts is slower, so only so many frames get it for each rotation.
_MAX_SUSPECTS = 8
# It compares the medians of so many frames on each side, where the rotation must leave less than this share.
_LASTING_FRAMES = 9
_MAX_LASTING_SHARE = 0.6

# A capture is taken for transposed if it has so many frames, and its steps from word to word are less than this
# share of those from frame to frame.
_MIN_TRANSPOSED_TEST_FRAMES = 9
_MAX_WORD_STEP_SHARE = 0.4

# The lengths of frame that are tried: the chip's even numbers of channels, 16 to 128, and a neighbour at each end.
_LAGS_WORDS = np.arange(14, 132, 2)
# Enough for 16 frames of the most channels.
_MIN_LAG_TEST_WORDS = 2048
# A lag is a dip if its mean step is less than this share of both its neighbours'.
_MAX_DIP_SHARE = 0.6
# A dip must beat the stated number of channels by the first ratio, and come within the second of the best lag.
_MIN_GAIN_RATIO = 1.5
_NEAR_BEST_RATIO = 1.1


def signal_of(codes: Piece) -> np.ndarray:
    """The codes that follow the input: Mode-1's words, or Mode-2's ADC codes."""
    if "words" in codes.ports:
        return codes.ports["words"]
    return codes.ports["adc"]


def _misfits(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The size of what is left of each later row, once the best multiple of the earlier row is taken off."""
    # The 1 keeps a row of zeros from dividing by zero.
    scales = np.sum(later * earlier, axis=1) / (np.sum(earlier**2, axis=1) + 1)
    return np.linalg.norm(later - scales[:, None] * earlier, axis=1)


def _is_lasting(patterns: np.ndarray, row: int, slip_channels: int) -> bool:
    """Whether the rotation within this row holds for the frames around it too. Unlike a pulse, a slip lasts."""
    before = np.median(patterns[max(row - _LASTING_FRAMES, 0) : row], axis=0, keepdims=True)
    after = np.median(patterns[row + 1 : row + 1 + _LASTING_FRAMES], axis=0, keepdims=True)
    rotated_misfit = np.linalg.norm(np.roll(after, slip_channels) - before)
    return bool(rotated_misfit < _MAX_LASTING_SHARE * _misfits(after, before)[0])


def slipped_row(signal: np.ndarray) -> int | None:
    """Find where the channels' pattern carries on only if it is rotated. An artifact may scale it, but no more."""
    if len(signal) < _MIN_SLIP_TEST_FRAMES:
        return None
    # The chip inverts every second channel, so what all inputs have in common alternates in sign.
    signs = np.tile([1.0, -1.0], signal.shape[1] // 2)
    common_mode = signal @ signs / len(signs)
    patterns = signal - np.outer(common_mode, signs)

    earlier = patterns[:-_ACROSS_SLIP_FRAMES]
    later = patterns[_ACROSS_SLIP_FRAMES:]
    misfits = _misfits(later, earlier)
    # One code is added, so that codes without noise do not make every change suspect.
    usual_misfit = np.median(misfits) + 1
    suspects = np.flatnonzero(misfits > _MIN_SUSPECT_RATIO * usual_misfit)
    limits = np.minimum(_MAX_ROTATED_SHARE * misfits[suspects], _MAX_ROTATED_RATIO * usual_misfit)
    for slip_channels in _SLIPS_CHANNELS:
        rotated = np.roll(later[suspects], slip_channels, axis=1)
        is_explained = np.linalg.norm(rotated - earlier[suspects], axis=1) < limits
        for row_before in suspects[is_explained][:_MAX_SUSPECTS]:
            row = int(row_before) + 1
            if _is_lasting(patterns, row, slip_channels):
                return row
    return None


def is_channel_after_channel(codes: Piece) -> bool:
    """Whether the capture seems to be transposed.

    Neighbouring words are different channels of opposite sign, so they cannot be far more alike than frames.
    """
    signal = signal_of(codes)
    if len(signal) < _MIN_TRANSPOSED_TEST_FRAMES:
        return False
    word_step_codes = np.abs(np.diff(signal, axis=1)).mean() + _STEP_FLOOR_CODES
    frame_step_codes = np.abs(np.diff(signal, axis=0)).mean()
    return bool(word_step_codes < _MAX_WORD_STEP_SHARE * frame_step_codes)


def likelier_num_channels(codes: Piece, num_channels: int) -> int | None:
    """Find a length of frame at which words repeat much better than at `num_channels`, if there is one."""
    words = signal_of(codes).ravel()
    has_gap = np.ptp(codes.frames) >= len(codes.frames)
    if len(words) < _MIN_LAG_TEST_WORDS or has_gap:
        return None
    all_steps = np.array([np.abs(words[lag:] - words[:-lag]).mean() for lag in _LAGS_WORDS]) + _STEP_FLOOR_CODES
    neighbour_steps = np.minimum(all_steps[:-2], all_steps[2:])
    lags = _LAGS_WORDS[1:-1]
    steps = all_steps[1:-1]
    is_stated = lags == num_channels

    is_dip = steps < _MAX_DIP_SHARE * neighbour_steps
    beats_stated = _MIN_GAIN_RATIO * steps < steps[is_stated]
    is_near_best = steps < _NEAR_BEST_RATIO * steps.min()
    is_better = is_dip & beats_stated & is_near_best
    if is_dip[is_stated].any():
        # A loop that chatters makes every second frame more alike, so only a shorter frame counts.
        is_better &= lags < num_channels
    if not is_better.any():
        return None
    return int(lags[is_better][0])
