"""Signs that words have landed on the wrong channels.

Each test rests on one fact: a word resembles the same channel's word in a nearby frame more than any other.
"""

import numpy as np

from .pieces import Piece

# Added to mean steps, so that codes that hardly change give no extreme ratios.
_STEP_FLOOR_CODES = 0.1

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
# Different channels differ more than one channel does from frame to frame. So a part of the stated frame need only
# repeat as well as the whole, within the scatter of the means.
_MAX_PART_RATIO = 1.02


def signal_of(codes: Piece) -> np.ndarray:
    """The codes that follow the input: Mode-1's words, or Mode-2's ADC codes."""
    if "words" in codes.ports:
        return codes.ports["words"]
    return codes.ports["adc"]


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
    beats_stated |= (num_channels % lags == 0) & ~is_stated & (steps < _MAX_PART_RATIO * steps[is_stated])
    is_near_best = steps < _NEAR_BEST_RATIO * steps.min()
    is_better = is_dip & beats_stated & is_near_best
    if is_dip[is_stated].any():
        # A loop that chatters makes every second frame more alike, so only a shorter frame counts.
        is_better &= lags < num_channels
    if not is_better.any():
        return None
    return int(lags[is_better][0])
