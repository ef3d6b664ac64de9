"""The 32-channel chip's signal path, one conversion at a time: DAC, amplifier, ADC and auto-ranging loop.

Levels are in ADC codes. `dac_levels` holds what each DAC code truly subtracts, from -DAC_MAX to DAC_MAX.
"""

import math
from typing import NamedTuple

import numpy as np

from tdmfe_neo.codec import next_correction
from tdmfe_neo.config import ADC_MAX, ADC_MIN, DAC_MAX, SMALL_DAC_STEPS
from tdmfe_neo.support.kernels import kernel

from .blocks import clip

# The cubic would turn a large input back into the ADC's range, so the input is limited a little beyond the rails.
_AMPLIFIER_LIMIT_CODES = 1.25 * -ADC_MIN
# Each side of a DAC step is read this often, which leaves 1/64 of one reading's noise.
_CALIBRATION_CONVERSIONS = 4096


class Amplifier(NamedTuple):
    """One die's gain and imperfections."""

    codes_per_uv: float
    white_noise_codes: float
    # The slow noise is the white noise's own draws through a low-pass of this `pole_step`, times this gain.
    slow_noise_gain: float
    slow_noise_step: float
    # The coefficient of the third-order distortion.
    cubic: float
    # The share of a slot's residue that leaks into the next slot.
    crosstalk: float


class RangingLoop(NamedTuple):
    """The auto-ranging loop's arguments to `next_correction`, and which reading of its release rule holds."""

    dead_zone_codes: int
    divisor: int
    releases_on_small_change: bool


class Memory(NamedTuple):
    """What one conversion leaves to later ones."""

    # The auto-ranging loop's code, its last change and the slow noise, for each slot.
    corrections: np.ndarray
    last_changes: np.ndarray
    slow_noise: np.ndarray
    # A single value, which leaks into the next chunk's first slot.
    last_residue: np.ndarray


@kernel
def _digitise(residue: float, noise: float, cubic: float) -> int:
    """The ADC's code for what the DAC has left of the input."""
    limited = clip(residue, -_AMPLIFIER_LIMIT_CODES, _AMPLIFIER_LIMIT_CODES)
    level = limited - cubic * limited * limited * limited + noise
    return clip(math.floor(level + 0.5), ADC_MIN, ADC_MAX)


@kernel
def convert_slots(
    inputs_uv: np.ndarray,
    draws: np.ndarray,
    amplifier: Amplifier,
    dac_levels: np.ndarray,
    servo_codes: np.ndarray,
    loop: RangingLoop,
    memory: Memory,
    adc: np.ndarray,
    arl: np.ndarray,
) -> None:
    """Convert slot after slot into `adc` and `arl`. `draws` has a standard normal number for each input."""
    corrections, last_changes, slow_noise, last_residue = memory
    previous_residue = last_residue[0]
    for frame in range(inputs_uv.shape[0]):
        gain = amplifier.codes_per_uv
        for slot in range(inputs_uv.shape[1]):
            correction = corrections[slot]
            dac_code = clip(correction + servo_codes[slot], -DAC_MAX, DAC_MAX)
            # An unsigned index spares numba's test for a negative one.
            residue = gain * inputs_uv[frame, slot] - dac_levels[np.uint64(dac_code + DAC_MAX)]

            draw = draws[frame, slot]
            slow = slow_noise[slot] + amplifier.slow_noise_step * (draw - slow_noise[slot])
            slow_noise[slot] = slow
            noise = amplifier.white_noise_codes * draw + amplifier.slow_noise_gain * slow

            code = _digitise(residue + amplifier.crosstalk * previous_residue, noise, amplifier.cubic)
            adc[frame, slot] = code
            arl[frame, slot] = correction
            corrections[slot] = next_correction(correction, code, loop.dead_zone_codes, loop.divisor)
            if loop.releases_on_small_change:
                if abs(code) <= loop.dead_zone_codes:
                    is_at_rest = abs(last_changes[slot]) <= SMALL_DAC_STEPS
                    corrections[slot] = 0 if is_at_rest else correction
                last_changes[slot] = corrections[slot] - correction
            previous_residue = clip(residue, ADC_MIN, ADC_MAX)
            # The multiplexer inverts every second slot.
            gain = -gain
    last_residue[0] = previous_residue


@kernel
def measure_dac_steps(dac_levels: np.ndarray, amplifier: Amplifier, rng: np.random.Generator) -> np.ndarray:
    """The ADC's mean reading of each DAC step, with a test input that cancels the rest of the DAC."""
    steps = np.zeros(len(dac_levels) - 1)
    for step in range(len(steps)):
        middle = (dac_levels[step] + dac_levels[step + 1]) / 2
        for conversion in range(_CALIBRATION_CONVERSIONS):
            # A ramp over whole codes, here from -1 to 1, averages the quantiser's error away.
            test_input = middle + 2 * (conversion + 0.5) / _CALIBRATION_CONVERSIONS - 1
            # The step is the reading with the lower DAC code less the reading with the upper one.
            for side in range(2):
                sign = 1 - 2 * side
                noise = amplifier.white_noise_codes * rng.standard_normal()
                code = _digitise(test_input - dac_levels[step + side], noise, amplifier.cubic)
                steps[step] += sign * code / _CALIBRATION_CONVERSIONS
    return steps
