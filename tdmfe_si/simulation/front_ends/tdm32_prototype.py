"""The main chip's forerunner (Pérez-Prieto et al. 2019): bipolar, with both loops in a microcontroller."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tdmfe_neo import ChipConfig, DeviceConfig, Stream
from tdmfe_neo.codec import next_correction
from tdmfe_neo.config import ADC_MAX, ADC_MIN, DAC_MAX, dac_step_in_codes, dead_zone_in_codes, loop_divisor
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Noise, pole_step, rails

# The microcontroller works in 1/32 of an ADC code.
_COUNTS_PER_CODE = 32
_RANGED_MIN, _RANGED_MAX = rails(16)
# Assumed: 200 mVpp over the DAC's codes, and a gain at which quantisation alone stays under the noise floor.
_DESIGN = ChipConfig(gain_db=51.0, dac_step_uv=400.0, dead_zone_uv=1500.0, loop_scale=1 / 64)
_COUNTS_PER_STEP = round(dac_step_in_codes(_DESIGN) * _COUNTS_PER_CODE)


@dataclass(frozen=True, kw_only=True)
class Tdm32Prototype(FrontEnd):
    name: ClassVar[str] = "tdm32-prototype"
    input_impedance_mohm: ClassVar[float] = 30.0
    power_uw_per_channel: ClassVar[float] = 1.0
    area_mm2_per_channel: ClassVar[float] = 0.026

    num_channels: int = ranged(32, 2, 128)
    highpass_hz: float = ranged(0.5, 0.01, 50)
    lowpass_hz: float = ranged(3100.0, 500, 20_000)
    noise_nv_per_root_hz: float = ranged(43.0, 0, 1e4)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        count, rate_hz, codes_per_uv = self.num_channels, _DESIGN.channel_rate_hz, 1 / _DESIGN.adc_step_uv
        config = DeviceConfig(
            self.name,
            rate_hz,
            (
                Stream("ranged", count, 16, rails=(_RANGED_MIN, _RANGED_MAX)),
                Stream("arl", count, 9, weight=_COUNTS_PER_STEP),
            ),
            (_DESIGN.adc_step_uv / _COUNTS_PER_CODE,) * count,
            shifts=tuple(np.arange(count) / count),
            bipolar=True,
        )
        noise = Noise(rng, self.noise_nv_per_root_hz / 1e3, rate_hz, count)
        servo = np.diff(resting_uv, prepend=0) * codes_per_uv * _COUNTS_PER_CODE
        corrections = np.zeros(count, np.int64)
        loops = (pole_step(self.highpass_hz, rate_hz), dead_zone_in_codes(_DESIGN), loop_divisor(_DESIGN))

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            ranged_codes, arl = _run((inputs_uv + noise(len(inputs_uv))) * codes_per_uv, servo, corrections, *loops)
            return {"ranged": ranged_codes, "arl": arl}

        # An amplifier that forgets between slots can only average within one: this window is 3 dB down at
        # the corner.
        return Circuit(config, convert, aperture=0.443 * rate_hz / self.lowpass_hz, common_mode_gain=10 ** (-87 / 20))


@kernel
def _run(
    inputs: np.ndarray, servo: np.ndarray, corrections: np.ndarray, servo_gain: float, dead_zone: int, divisor: int
) -> np.ndarray:
    """The integrator's whole steps go to the DAC, and its remainder is taken off the code: a linear pole."""
    out = np.empty((2, inputs.shape[0], inputs.shape[1]), np.int16)
    for frame in range(inputs.shape[0]):
        for slot in range(inputs.shape[1]):
            servo_steps, correction = round(servo[slot] / _COUNTS_PER_STEP), corrections[slot]
            dac = min(max(servo_steps + correction, -DAC_MAX), DAC_MAX) * _COUNTS_PER_STEP
            code = min(max(math.floor(inputs[frame, slot] - dac / _COUNTS_PER_CODE + 0.5), ADC_MIN), ADC_MAX)
            # What the DAC really added to the servo's share; the two differ once their sum is clipped.
            applied = min(max(dac // _COUNTS_PER_STEP - servo_steps, -DAC_MAX), DAC_MAX)
            ranged_code = code * _COUNTS_PER_CODE - round(servo[slot] - servo_steps * _COUNTS_PER_STEP)
            limit = DAC_MAX * _COUNTS_PER_STEP
            servo[slot] = min(max(servo[slot] + servo_gain * (ranged_code + applied * _COUNTS_PER_STEP), -limit), limit)
            if code in (ADC_MIN, ADC_MAX):
                ranged_code = _RANGED_MIN if code < 0 else _RANGED_MAX
            out[0, frame, slot], out[1, frame, slot] = ranged_code, applied
            corrections[slot] = next_correction(correction, code, dead_zone, divisor)
    return out
