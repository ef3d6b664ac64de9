"""Judge whether codes can have come from the chip, and how well they fit their layout."""

from typing import NamedTuple

import numpy as np

from .channel_order import signal_of
from .layout import Layout, LayoutError
from .loop_law import Breaches, check_loop_law
from .pieces import Piece

# Random bits step by a third of their range on average. Codes that step by more than this share of it, over at
# least so many frames, are taken for random.
_MAX_STEP_SHARE = 0.25
_MIN_RANDOM_TEST_FRAMES = 8
# Added to sizes and steps, so that codes that are all zero have a finite cost.
_COST_FLOOR_CODES = 0.5


class Verdict(NamedTuple):
    """How well codes fit their layout."""

    # log2 of the codes' mean size times their mean step. A wrong layout makes codes larger or rougher.
    cost_bits: float
    breaches: Breaches
    num_frames: int


def judge(codes: Piece, layout: Layout, first_frame: int) -> Verdict:
    """Rate a piece of codes, and raise a LayoutError if the chip cannot have sent them.

    `first_frame` is the number of the whole capture's first frame.
    """
    if layout.has_correction:
        breaches = check_loop_law(codes, layout, first_frame)
        signal_bits = layout.port_bits["adc"]
    else:
        breaches = Breaches()
        signal_bits = layout.port_bits["words"]

    signal = signal_of(codes)
    mean_step_codes = 0.0
    if len(signal) > 1:
        mean_step_codes = float(np.abs(np.diff(signal, axis=0)).mean())
    if len(signal) >= _MIN_RANDOM_TEST_FRAMES and mean_step_codes > _MAX_STEP_SHARE * 2**signal_bits:
        raise LayoutError(
            f"from frame {codes.shown_frame(0)} the codes jump like random bits, by {mean_step_codes:.0f} a frame"
        )

    mean_size_codes = np.abs(signal).mean()
    cost_bits = np.log2((mean_step_codes + _COST_FLOOR_CODES) * (mean_size_codes + _COST_FLOOR_CODES))
    return Verdict(float(cost_bits), breaches, len(signal))
