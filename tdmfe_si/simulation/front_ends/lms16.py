"""Sixteen multiplexed channels whose offsets an LMS filter cancels (Fathy, Huang and Mercier 2022).

Sections and figures are the paper's. A code is a step of the ADC, and a word a step of the feedback.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tdmfe_neo import DeviceConfig, Stream
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Noise, clip, gain_from_db, multiplexer_shifts, pole_step, quantise, rails

# Sixteen channels share a 10-bit ADC at 320 kS/s, with a full scale of 400 mVpp, behind 40 dB (section VI).
_RATE_HZ = 20_000.0
_ADC_BITS = 10
_ADC_MIN, _ADC_MAX = rails(_ADC_BITS)
_ADC_SPAN_UV = 400e3
_NOMINAL_GAIN = 100
# The share of the signal that passes the input's capacitive divider (section V).
_INPUT_DIVIDER = 0.78
_ADC_STEP_UV = _ADC_SPAN_UV / 2**_ADC_BITS / _NOMINAL_GAIN / _INPUT_DIVIDER
# The standard deviation of five measured dies (section VI).
_GAIN_DEVIATION_DB = 4.12
# Assumed: a die that is further off than this would be trimmed by its gain setting (section V).
_LARGEST_GAIN_ERROR_DB = 2 * _GAIN_DEVIATION_DB
# The lowest that was measured (section VI).
_CMRR_DB = 66

# A modulator feeds 15-bit words to a 10-bit DAC, in 32 ticks a slot (section IV-A).
_WORD_BITS = 15
_WORD_MAX = 2 ** (_WORD_BITS - 1) - 1
_DAC_BITS = 10
_DAC_MIN, _DAC_MAX = rails(_DAC_BITS)
_WORDS_PER_DAC_STEP = 2 ** (_WORD_BITS - _DAC_BITS)
_TICKS_PER_SLOT = 32
# The DAC cancels up to ±69.5 mV (section V).
_DAC_RANGE_UV = 69_500
_WORD_UV = _DAC_RANGE_UV / 2 ** (_WORD_BITS - 1)

# The paper's µ (section IV-B).
_LMS_STEP = 2.0**-34
# The weight starts at its largest (section III-A). Assumed: at this one, the loop of every drawn die oscillates.
_LARGEST_WEIGHT = 8.0
# An integrating loop with one frame of delay oscillates from this gain on.
_OSCILLATING_LOOP_GAIN = 2.0
# The LMS is given 10 s of conversions to lock before a warm start, the time after which the chip stops it (IV-B).
_LOCKING_CONVERSIONS = 10 * 320_000
# An oscillation has died once this many codes in a row were this far inside the ADC's range.
_QUIET_CODES = _ADC_MAX // 4
_QUIET_CONVERSIONS = 100

# A word less the amplifier's offset needs one bit more than a word.
_LFP_BITS = _WORD_BITS + 1
# Streams have whole weights. With counts this fine, rounding the spike stream's weight costs little.
_COUNTS_PER_WORD = 4096
# The ramp by which the host measures the gain is small enough for the ADC, and far finer than a code.
_RAMP_PEAK_WORDS = 100
_RAMP_SAMPLES = 20_001


@dataclass(frozen=True, kw_only=True)
class Lms16(FrontEnd):
    """One open-loop amplifier for all channels. Its codes are the spikes, and its feedback words the LFP."""

    name: ClassVar[str] = "lms16"
    # As measured (section VI).
    input_impedance_mohm: ClassVar[float] = 28.0
    power_uw_per_channel: ClassVar[float] = 3.38
    area_mm2_per_channel: ClassVar[float] = 0.00248

    num_channels: int = ranged(16, 1, 16)
    # Drawn for each die, unless it is set.
    gain_error_db: float | None = ranged(None, -12, 12)
    # The largest in the paper's Monte Carlo simulation (section V).
    amplifier_offset_mv: float = ranged(4.5, -20, 20)
    # Assumed: the corner between the two streams after a warm start.
    split_hz: float = ranged(300.0, 10, 2000)
    # Fitted to the paper's 2.6 µV in 1 Hz-10 kHz.
    noise_nv_per_root_hz: float = ranged(20.5, 0, 1e4)
    # False gives the loop of Fig. 4(a), which fails to lock.
    corrected_feedback: bool = True
    cold_start: bool = False
    # False takes the LMS out. The weight then stays at its largest, or at a nominal die's after a warm start.
    lms: bool = True

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        gain_error_db = clip(rng.normal(0, _GAIN_DEVIATION_DB), -_LARGEST_GAIN_ERROR_DB, _LARGEST_GAIN_ERROR_DB)
        if self.gain_error_db is not None:
            gain_error_db = self.gain_error_db
        loop = _Loop(
            codes_per_word=gain_from_db(gain_error_db) * _WORD_UV / _ADC_STEP_UV,
            # The chip stops its LMS once the weight is steady (section IV-B), which is before a warm start.
            lms_step=_LMS_STEP if self.lms and self.cold_start else 0.0,
            is_corrected=self.corrected_feedback,
        )
        noise = Noise(rng, self.noise_nv_per_root_hz / 1e3, _RATE_HZ, self.num_channels)
        offset_words = self.amplifier_offset_mv * 1e3 / _WORD_UV

        estimates = np.zeros(self.num_channels)
        weight = _LARGEST_WEIGHT
        if not self.cold_start:
            estimates = np.clip(resting_uv / _WORD_UV + offset_words, -_WORD_MAX, _WORD_MAX)
            weight = self._settled_weight(loop.codes_per_word)
        state = _State(estimates, last_codes=np.zeros(self.num_channels, np.int64), weight=np.array([weight]))

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            input_words = (inputs_uv + noise(len(inputs_uv))) / _WORD_UV + offset_words
            spike, lfp = _convert_slots(input_words, loop, state)
            # The host also takes off the word that the loop holds with shorted inputs.
            return {"spike": spike, "lfp": lfp - round(offset_words)}

        config = _describe(self.name, self.num_channels, loop.codes_per_word)
        return Circuit(config, convert, common_mode_gain=gain_from_db(-_CMRR_DB))

    def _settled_weight(self, codes_per_word: float) -> float:
        """The weight at which the LMS locks, lowered by a ratio that is the same for every die.

        The ratio is ours. The LMS stops just short of oscillation, where the streams are not two bands.
        """
        locked_weight = _OSCILLATING_LOOP_GAIN * _ADC_STEP_UV / _WORD_UV
        if self.lms:
            locked_weight = _lock(codes_per_word)
        return locked_weight * pole_step(self.split_hz, _RATE_HZ) / _OSCILLATING_LOOP_GAIN


def _describe(name: str, num_channels: int, true_codes_per_word: float) -> DeviceConfig:
    """The two streams, weighted as a host would find them."""
    # The open-loop gain differs from die to die, so the host reads a DAC ramp through the ADC once.
    ramp_words = np.linspace(-_RAMP_PEAK_WORDS, _RAMP_PEAK_WORDS, _RAMP_SAMPLES)
    ramp_codes = quantise(ramp_words * true_codes_per_word, 1.0, _ADC_BITS)
    measured_codes_per_word, _ = np.polyfit(ramp_words, ramp_codes, deg=1)
    counts_per_code = round(_COUNTS_PER_WORD / measured_codes_per_word)
    streams = (
        Stream("spike", num_channels, _ADC_BITS, weight=counts_per_code, rails=rails(_ADC_BITS)),
        Stream("lfp", num_channels, _LFP_BITS, weight=_COUNTS_PER_WORD),
    )
    gains_uv = (_WORD_UV / _COUNTS_PER_WORD,) * num_channels
    return DeviceConfig(name, _RATE_HZ, streams, gains_uv, shifts=multiplexer_shifts(num_channels))


class _Loop(NamedTuple):
    """The fixed properties of one die's feedback loop."""

    codes_per_word: float
    lms_step: float
    is_corrected: bool


class _State(NamedTuple):
    """Each channel's estimate in words and its last code, and the one LMS weight that all channels share."""

    estimates: np.ndarray
    last_codes: np.ndarray
    weight: np.ndarray


@kernel
def _modulate(word: int) -> float:
    """A 15-bit word through the second-order 10-bit modulator, as the amplifier averages one slot of it."""
    last_error = error_before = 0
    total = 0
    for tick in range(_TICKS_PER_SLOT):
        wanted = word + 2 * last_error - error_before
        nearest_step = (wanted + _WORDS_PER_DAC_STEP // 2) // _WORDS_PER_DAC_STEP
        level = clip(nearest_step, _DAC_MIN, _DAC_MAX) * _WORDS_PER_DAC_STEP
        error_before = last_error
        last_error = clip(wanted - level, -_WORDS_PER_DAC_STEP, _WORDS_PER_DAC_STEP)
        triangular_window = min(tick + 1, _TICKS_PER_SLOT - 1 - tick)
        total += level * triangular_window
    window_sum = (_TICKS_PER_SLOT // 2) ** 2
    return total / window_sum


@kernel
def _adapt(weight: float, last_code: int, code: int, step: float) -> float:
    """Equation 1. The last code is what the weight multiplied, and this code is the error that it left.

    An oscillating loop's codes alternate in sign, so the weight falls until the oscillation ends.
    """
    return clip(weight + step * last_code * code, 0.0, _LARGEST_WEIGHT)


@kernel
def _lock(codes_per_word: float) -> float:
    """Run the LMS from its largest weight on a saturated loop, and return the weight at which that comes to rest."""
    weight = _LARGEST_WEIGHT
    residue_words = float(_WORD_MAX)
    last_code = num_quiet = 0
    for _ in range(_LOCKING_CONVERSIONS):
        code = clip(math.floor(residue_words * codes_per_word + 0.5), _ADC_MIN, _ADC_MAX)
        weight = _adapt(weight, last_code, code, _LMS_STEP)
        residue_words -= weight * code
        last_code = code
        num_quiet = num_quiet + 1 if abs(code) <= _QUIET_CODES else 0
        if num_quiet == _QUIET_CONVERSIONS:
            break
    return weight


@kernel
def _convert_slots(input_words: np.ndarray, loop: _Loop, state: _State) -> tuple[np.ndarray, np.ndarray]:
    """Run the loop slot after slot, and return the ADC's codes and the feedback words that were applied."""
    spike = np.empty(input_words.shape, np.int32)
    lfp = np.empty(input_words.shape, np.int32)
    estimates, last_codes, weight = state
    for frame in range(input_words.shape[0]):
        for slot in range(input_words.shape[1]):
            word = round(estimates[slot])
            residue_codes = (input_words[frame, slot] - _modulate(word)) * loop.codes_per_word
            code = clip(math.floor(residue_codes + 0.5), _ADC_MIN, _ADC_MAX)
            spike[frame, slot] = code
            lfp[frame, slot] = word

            if loop.lms_step:
                weight[0] = _adapt(weight[0], last_codes[slot], code, loop.lms_step)
            last_codes[slot] = code
            estimate = weight[0] * code
            if loop.is_corrected:
                # The amplifier has already subtracted the filter's output. Adding it back makes an integrator.
                estimate += estimates[slot]
            estimates[slot] = clip(estimate, -_WORD_MAX, _WORD_MAX)
    return spike, lfp
