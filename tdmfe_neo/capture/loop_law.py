"""Check that Mode-2's correction codes follow from its ADC codes, as the auto-ranging loop makes them."""

from typing import NamedTuple

import numpy as np

from ..codec import next_correction
from ..config import ADC_MAX, ADC_MIN, dead_zone_in_codes, loop_divisor
from ..support.kernels import kernel
from .layout import Layout, LayoutError
from .pieces import Piece

# Bit errors break the law here and there; a wrong layout breaks it wherever the loop has a say. So codes are
# refused only for this many breaches, which are also more than this share of the loop's activity.
_MIN_REFUSED_BREACHES = 8
_MAX_BREACH_SHARE = 0.1
# From power-up, the servo finds a sign and eight bits by binary search, in a period each.
_SERVO_SEARCH_PERIODS = 9
# A loop that is switched off acts like one whose dead zone no ADC code can leave.
_LOOP_OFF_DEAD_ZONE_CODES = ADC_MAX - ADC_MIN + 1


class Breaches(NamedTuple):
    """How many corrections break the law, and the first of them as text for a message."""

    total: int = 0
    example: str = ""


@kernel
def _count_breaches(
    adc: np.ndarray, arl: np.ndarray, is_checked: np.ndarray, dead_zone_codes: int, divisor: int, first: np.ndarray
) -> tuple[int, int]:
    """Count the corrections that break the law, and those that changed or had cause to.

    The row and the channel of the first breach go into `first`.
    """
    num_breaches = 0
    num_active = 0
    for row in np.flatnonzero(is_checked):
        for channel in range(adc.shape[1]):
            due = next_correction(arl[row, channel], adc[row, channel], dead_zone_codes, divisor)
            is_breach = due != arl[row + 1, channel]
            if is_breach or due != arl[row, channel]:
                num_active += 1
            if is_breach:
                if not num_breaches:
                    first[0] = row
                    first[1] = channel
                num_breaches += 1
    return num_breaches, num_active


def check_loop_law(codes: Piece, layout: Layout, first_frame: int) -> Breaches:
    """Find the breaches, and raise a LayoutError if bit errors cannot explain so many.

    `first_frame` is the number of the whole capture's first frame.
    """
    chip = layout.chip
    adc = np.ascontiguousarray(codes.ports["adc"])
    arl = np.ascontiguousarray(codes.ports["arl"])
    # The law leads from one frame to the next, so it says nothing across a gap.
    is_checked = np.diff(codes.frames) == 1
    if layout.cold_start:
        # The servo's search holds the loop off.
        search_frames = _SERVO_SEARCH_PERIODS * chip.servo_period_words * chip.oversampling
        is_checked &= codes.frames[:-1] - first_frame >= search_frames
    dead_zone_codes = dead_zone_in_codes(chip) if chip.auto_ranging else _LOOP_OFF_DEAD_ZONE_CODES
    divisor = loop_divisor(chip)

    first_breach = np.zeros(2, np.int64)
    num_breaches, num_active = _count_breaches(adc, arl, is_checked, dead_zone_codes, divisor, first_breach)
    if not num_breaches:
        return Breaches()
    row, channel = first_breach.tolist()
    due = next_correction(arl[row, channel], adc[row, channel], dead_zone_codes, divisor)
    example = (
        f"in frame {codes.shown_frame(row)} on channel {channel + 1}, ADC code {adc[row, channel]} under "
        f"correction {arl[row, channel]} calls for {due} next, not {arl[row + 1, channel]}"
    )
    if num_breaches >= _MIN_REFUSED_BREACHES and num_breaches > _MAX_BREACH_SHARE * num_active:
        raise LayoutError(f"{num_breaches} correction codes break the auto-ranging loop's law: {example}")
    return Breaches(num_breaches, example)
