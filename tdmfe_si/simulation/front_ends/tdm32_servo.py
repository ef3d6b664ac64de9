"""The 32-channel chip's DC servo (Pérez-Prieto et al. 2021, section IV-A)."""

import numpy as np

from tdmfe_neo import ChipConfig, codec
from tdmfe_neo.config import DAC_MAX, SMALL_DAC_STEPS, dac_step_in_codes

# The search spends a period on the sign, and one on each bit of the DAC's magnitude.
_SEARCH_PERIODS = 1 + DAC_MAX.bit_length()


class Servo:
    """A sign and eight bits by binary search, a period each; then one step a period while the mean is large.

    `codes` is its share of each slot's DAC code. It holds for the next `conversions_left` frames of conversions.
    """

    def __init__(self, chip: ChipConfig, resting_uv: np.ndarray, cold_start: bool) -> None:
        self._chip = chip
        self._conversions_per_period = chip.servo_period_words * chip.oversampling
        self._adc_sums = np.zeros(chip.num_channels, np.int64)
        self._search_periods_left = 0
        self.conversions_left = self._conversions_per_period
        self.codes = np.zeros(chip.num_channels, np.int64)
        if chip.servo and cold_start:
            self._search_periods_left = _SEARCH_PERIODS
        elif chip.servo:
            self.codes = _settled_codes(chip, resting_uv)

    @property
    def is_searching(self) -> bool:
        return self._search_periods_left > 0

    def integrate(self, adc: np.ndarray) -> None:
        """Take in at most `conversions_left` frames of ADC codes, and move if they end the period."""
        self._adc_sums += adc.sum(axis=0, dtype=np.int32)
        self.conversions_left -= len(adc)
        if self.conversions_left:
            return
        if self.is_searching:
            self._search()
        elif self._chip.servo:
            self._track()
        self.conversions_left = self._conversions_per_period
        self._adc_sums[:] = 0

    def _search(self) -> None:
        """Decide the sign, or the bit that this period tried, and set the next bit to be tried."""
        is_sign_period = self._search_periods_left == _SEARCH_PERIODS
        self._search_periods_left -= 1
        tried_bit = 1 << self._search_periods_left
        if is_sign_period:
            self._signs = np.where(self._adc_sums >= 0, 1, -1)
        else:
            has_overshot = self._adc_sums * self._signs < 0
            self.codes -= np.where(has_overshot, self._signs * tried_bit, 0)
        self.codes += self._signs * (tried_bit >> 1)

    def _track(self) -> None:
        """Take one step on each slot whose mean over the period was too large."""
        tolerated_mean_codes = round(SMALL_DAC_STEPS * dac_step_in_codes(self._chip))
        is_large = np.abs(self._adc_sums) > tolerated_mean_codes * self._conversions_per_period
        steps = np.where(is_large, np.sign(self._adc_sums), 0)
        self.codes = np.clip(self.codes + steps, -DAC_MAX, DAC_MAX)


def _settled_codes(chip: ChipConfig, resting_uv: np.ndarray) -> np.ndarray:
    """The codes that cancel the electrodes' resting levels. A level that the servo tolerates is left alone."""
    slots_uv = resting_uv
    if chip.sensing == "bipolar":
        slots_uv = np.diff(resting_uv, prepend=0)
    steps = slots_uv * codec.slot_signs(np.arange(chip.num_channels)) / chip.dac_step_uv
    codes = np.where(np.abs(steps) > SMALL_DAC_STEPS, np.rint(steps), 0)
    return np.clip(codes, -DAC_MAX, DAC_MAX).astype(np.int64)
