"""The main chip's forerunner (Pérez-Prieto et al. 2019): bipolar, with both loops in a microcontroller.

Sections and tables are the paper's. A code is a step of the ADC, and a count a step of the microcontroller.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tdmfe_neo import ChipConfig, DeviceConfig, Stream
from tdmfe_neo.codec import next_correction
from tdmfe_neo.config import ADC_MAX, ADC_MIN, DAC_MAX, dac_step_in_codes, dead_zone_in_codes, loop_divisor
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Noise, clip, gain_from_db, multiplexer_shifts, pole_step, rails

# The microcontroller works in 1/32 of an ADC code, and sends 16 bits of that.
_COUNTS_PER_CODE = 32
_RANGED_BITS = 16
_RANGED_MIN, _RANGED_MAX = rails(_RANGED_BITS)
# Both loops share one DAC (section II-A).
_DAC_BITS = 9
# Assumed: 200 mVpp over the DAC's codes, and a gain at which quantisation alone stays under the noise floor.
_DESIGN = ChipConfig(gain_db=51.0, dac_step_uv=400.0, dead_zone_uv=1500.0, loop_scale=1 / 64)
_COUNTS_PER_STEP = round(dac_step_in_codes(_DESIGN) * _COUNTS_PER_CODE)
# The servo's integrator stops at the end of the DAC's range.
_SERVO_LIMIT_COUNTS = DAC_MAX * _COUNTS_PER_STEP
# Assumed to be the main chip's.
_CMRR_DB = 87
# A mean over a window is 3 dB down at the frequency that has this many cycles in the window.
_WINDOW_CYCLES_AT_CORNER = 0.443


@dataclass(frozen=True, kw_only=True)
class Tdm32Prototype(FrontEnd):
    """A multiplexed amplifier of differences, with an auto-ranging loop and a linear servo."""

    name: ClassVar[str] = "tdm32-prototype"
    input_impedance_mohm: ClassVar[float] = 30.0  # Section II-B.
    power_uw_per_channel: ClassVar[float] = 1.0  # Table I.
    area_mm2_per_channel: ClassVar[float] = 0.026  # Table I.

    num_channels: int = ranged(32, 2, 128)
    # The measured corners (section III).
    highpass_hz: float = ranged(0.5, 0.01, 50)
    lowpass_hz: float = ranged(3100.0, 500, 20_000)
    # Fitted: with quantisation, it gives the measured floor of 55 nV/√Hz (section III).
    noise_nv_per_root_hz: float = ranged(43.0, 0, 1e4)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        count = self.num_channels
        rate_hz = _DESIGN.channel_rate_hz
        codes_per_uv = 1 / _DESIGN.adc_step_uv
        streams = (
            Stream("ranged", count, _RANGED_BITS, rails=(_RANGED_MIN, _RANGED_MAX)),
            Stream("arl", count, _DAC_BITS, weight=_COUNTS_PER_STEP),
        )
        gains_uv = (_DESIGN.adc_step_uv / _COUNTS_PER_CODE,) * count
        config = DeviceConfig(self.name, rate_hz, streams, gains_uv, shifts=multiplexer_shifts(count), bipolar=True)

        noise = Noise(rng, self.noise_nv_per_root_hz / 1e3, rate_hz, count)
        servo_counts = np.diff(resting_uv, prepend=0) * codes_per_uv * _COUNTS_PER_CODE
        corrections = np.zeros(count, np.int64)
        loops = _Loops(pole_step(self.highpass_hz, rate_hz), dead_zone_in_codes(_DESIGN), loop_divisor(_DESIGN))

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            input_codes = (inputs_uv + noise(len(inputs_uv))) * codes_per_uv
            ranged_counts, arl = _convert_slots(input_codes, servo_counts, corrections, loops)
            return {"ranged": ranged_counts, "arl": arl}

        # An amplifier that forgets between slots can only make its corner by averaging within one.
        aperture = _WINDOW_CYCLES_AT_CORNER * rate_hz / self.lowpass_hz
        return Circuit(config, convert, aperture=aperture, common_mode_gain=gain_from_db(-_CMRR_DB))


class _Loops(NamedTuple):
    """The servo's `pole_step`, and the auto-ranging loop's arguments to `next_correction`."""

    servo_step: float
    dead_zone_codes: int
    divisor: int


@kernel
def _convert_slots(
    input_codes: np.ndarray, servo_counts: np.ndarray, corrections: np.ndarray, loops: _Loops
) -> tuple[np.ndarray, np.ndarray]:
    """Run both loops slot after slot, and return the streams "ranged" and "arl".

    The integrator's whole steps go to the DAC, and its remainder is taken off the code: a linear pole.
    """
    ranged_counts = np.empty(input_codes.shape, np.int16)
    arl = np.empty(input_codes.shape, np.int16)
    for frame in range(input_codes.shape[0]):
        for slot in range(input_codes.shape[1]):
            correction = corrections[slot]
            servo_steps = round(servo_counts[slot] / _COUNTS_PER_STEP)
            dac_steps = clip(servo_steps + correction, -DAC_MAX, DAC_MAX)
            residue_codes = input_codes[frame, slot] - dac_steps * _COUNTS_PER_STEP / _COUNTS_PER_CODE
            code = clip(math.floor(residue_codes + 0.5), ADC_MIN, ADC_MAX)

            # What the DAC really added to the servo's share; the two differ once their sum is clipped.
            applied_steps = clip(dac_steps - servo_steps, -DAC_MAX, DAC_MAX)
            remainder_counts = round(servo_counts[slot] - servo_steps * _COUNTS_PER_STEP)
            counts = code * _COUNTS_PER_CODE - remainder_counts
            integrated = servo_counts[slot] + loops.servo_step * (counts + applied_steps * _COUNTS_PER_STEP)
            servo_counts[slot] = clip(integrated, -_SERVO_LIMIT_COUNTS, _SERVO_LIMIT_COUNTS)

            # A saturated code is sent as the stream's own rail, so that readers flag it.
            if code == ADC_MIN:
                counts = _RANGED_MIN
            elif code == ADC_MAX:
                counts = _RANGED_MAX
            ranged_counts[frame, slot] = counts
            arl[frame, slot] = applied_steps
            corrections[slot] = next_correction(correction, code, loops.dead_zone_codes, loops.divisor)
    return ranged_counts, arl
