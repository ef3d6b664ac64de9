"""The 32-channel multiplexed, auto-ranging chip (Pérez-Prieto et al. 2021), code for code."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tdmfe_neo import ChipConfig, codec
from tdmfe_neo.codec import next_correction
from tdmfe_neo.config import (
    ADC_MAX,
    ADC_MIN,
    DAC_MAX,
    SMALL_DAC_STEPS,
    conversions_per_frame,
    dac_step_in_codes,
    dead_zone_in_codes,
    loop_divisor,
)
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import pole_step

_LOW_FREQUENCY_CORNER_HZ = 10.0
_CALIBRATION_CONVERSIONS = 4096
_SEARCH_PERIODS = 9


@dataclass(frozen=True, kw_only=True)
class Tdm32(FrontEnd, ChipConfig):  # type: ignore[misc]
    """The chip's settings, and the imperfections that its files do not tell. docs/models.md lists them."""

    name: ClassVar[str] = "tdm32"
    input_impedance_mohm: ClassVar[float] = 100.0
    power_uw_per_channel: ClassVar[float] = 1.5
    area_mm2_per_channel: ClassVar[float] = 0.70 / 32

    num_channels: int = ranged(32, 16, 128)
    white_noise_uv: float = ranged(2.75, 0, 1000)
    low_frequency_noise_uv: float = ranged(1.05, 0, 1000)
    distortion_db: float = ranged(-75.0, -300, -45)
    crosstalk_db: float = ranged(-85.0, -300, -20)
    cmrr_db: float = ranged(87.0, 20, 300)
    dac_mismatch: float = ranged(0.002, 0, 0.02)
    dac_gain_error: float | None = ranged(None, -0.1, 0.1)
    calibrated: bool = True
    cold_start: bool = False
    stores_servo: bool = True

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        config = ChipConfig(**{field.name: getattr(self, field.name) for field in dataclasses.fields(ChipConfig)})
        die = _Die(self, rng, resting_uv)
        return Circuit(
            config,
            die.convert,
            inputs_per_frame=conversions_per_frame(self),
            # The multiplexer inverts the signal on every second slot, but not the amplifier's leak.
            common_mode_gain=10 ** (-self.cmrr_db / 20) * codec.slot_signs(np.arange(self.num_channels)),
            calibration=die.calibrate() if self.calibrated else None,
        )


class _Amplifier(NamedTuple):
    """In ADC codes."""

    codes_per_uv: float
    white_noise: float
    slow_noise_gain: float
    slow_noise_step: float
    cubic: float
    crosstalk: float


@kernel
def _digitise(residue: float, noise: float, cubic: float) -> int:
    limited = min(max(residue, 1.25 * ADC_MIN), -1.25 * ADC_MIN)
    level = limited - cubic * limited * limited * limited + noise
    return min(max(math.floor(level + 0.5), ADC_MIN), ADC_MAX)


@kernel
def _run(
    inputs_uv: np.ndarray,
    draws: np.ndarray,
    amplifier: _Amplifier,
    dac_codes: np.ndarray,
    servo: np.ndarray,
    loop: tuple[int, int],
    corrections: np.ndarray,
    memory: np.ndarray,
    adc: np.ndarray,
    arl: np.ndarray,
) -> None:
    """Convert slot after slot. `memory` is each slot's slow noise, then the last slot's residue."""
    dead_zone, divisor = loop
    previous = memory[-1]
    for frame in range(inputs_uv.shape[0]):
        gain = amplifier.codes_per_uv
        for slot in range(inputs_uv.shape[1]):
            correction, draw = corrections[slot], draws[frame, slot]
            dac = np.uint64(min(max(correction + servo[slot], -DAC_MAX), DAC_MAX) + DAC_MAX)
            residue = gain * inputs_uv[frame, slot] - dac_codes[dac]
            slow = memory[slot] = memory[slot] + amplifier.slow_noise_step * (draw - memory[slot])
            noise = amplifier.white_noise * draw + amplifier.slow_noise_gain * slow
            code = _digitise(residue + amplifier.crosstalk * previous, noise, amplifier.cubic)
            adc[frame, slot], arl[frame, slot] = code, correction
            corrections[slot] = next_correction(correction, code, dead_zone, divisor)
            previous, gain = min(max(residue, ADC_MIN), ADC_MAX), -gain
    memory[-1] = previous


@kernel
def _measure_steps(dac_codes: np.ndarray, amplifier: _Amplifier, rng: np.random.Generator) -> np.ndarray:
    """The ADC's mean reading of each DAC step, with a test input that cancels the rest of the DAC."""
    steps, count = np.zeros(len(dac_codes) - 1), _CALIBRATION_CONVERSIONS
    for step in range(len(steps)):
        middle = (dac_codes[step] + dac_codes[step + 1]) / 2
        for conversion in range(count):
            # A ramp over whole codes averages the quantiser's error away.
            test_input = middle + 2 * (conversion + 0.5) / count - 1
            for side in range(2):
                noise = amplifier.white_noise * rng.standard_normal()
                code = _digitise(test_input - dac_codes[step + side], noise, amplifier.cubic)
                steps[step] += (1 - 2 * side) * code / count
    return steps


class _Die:
    def __init__(self, chip: Tdm32, rng: np.random.Generator, resting_uv: np.ndarray) -> None:
        self._chip = chip
        mismatch_rng, self._noise_rng, self._calibration_rng = rng.spawn(3)
        self._dac_codes = _draw_dac(chip, mismatch_rng)
        self._amplifier = _design_amplifier(chip)
        self._corrections = np.zeros(chip.num_channels, np.int64)
        self._memory = np.zeros(chip.num_channels + 1)
        self._servo = _Servo(chip, resting_uv)
        self._is_settled = chip.cold_start
        # Conversions that the decimator's next word still needs, and the servo's codes during them.
        self._held = np.empty((2, 0, chip.num_channels), np.int16)

    def calibrate(self) -> np.ndarray:
        table = np.append(0, np.cumsum(_measure_steps(self._dac_codes, self._amplifier, self._calibration_rng)))
        return table - table[DAC_MAX]

    def _run(self, inputs_uv: np.ndarray, draws: np.ndarray, adc: np.ndarray, arl: np.ndarray) -> None:
        chip = self._chip
        is_ranging = chip.auto_ranging and not self._servo.is_searching
        loop = (dead_zone_in_codes(chip) if is_ranging else -ADC_MIN, loop_divisor(chip))
        state = (self._servo.codes, loop, self._corrections, self._memory)
        _run(inputs_uv, draws, self._amplifier, self._dac_codes, *state, adc, arl)

    def convert(self, inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
        chip, inputs_uv = self._chip, np.ascontiguousarray(inputs_uv)
        if not self._is_settled:
            held_input = np.repeat(inputs_uv[:1], 2 * DAC_MAX, axis=0)
            self._run(held_input, np.zeros_like(held_input), *np.empty((2, *held_input.shape), np.int16))
            self._is_settled = True
        draws = self._noise_rng.standard_normal(inputs_uv.shape, np.float32)
        adc, arl, servo = np.empty((3, *inputs_uv.shape), np.int16)
        start = 0
        while start < len(adc):
            part = slice(start, start + self._servo.conversions_left)
            self._run(inputs_uv[part], draws[part], adc[part], arl[part])
            servo[part] = self._servo.codes
            self._servo.integrate(adc[part])
            start = part.stop
        streams = {"adc": adc, "arl": arl, "servo": servo} if chip.mode == 2 else self._decimate(adc, servo)
        if not (chip.servo and chip.stores_servo):
            del streams["servo"]
        return streams

    def _decimate(self, adc: np.ndarray, servo: np.ndarray) -> dict[str, np.ndarray]:
        ratio = self._chip.oversampling
        both = np.concatenate([self._held, [adc, servo]], axis=1)
        words = codec.decimate(both[0], ratio)
        self._held = both[:, len(words) * ratio :]
        return {
            "words": codec.encode_delta(words) if self._chip.delta else words,
            "servo": both[1, ratio - 1 :: ratio][: len(words)],
        }


class _Servo:
    """A sign and eight bits by binary search, a period each; then one step a period while the mean is large."""

    def __init__(self, chip: Tdm32, resting_uv: np.ndarray) -> None:
        self._chip, self._period = chip, chip.servo_period_words * chip.oversampling
        self.conversions_left, self._sums = self._period, np.zeros(chip.num_channels, np.int64)
        self._search_periods_left = _SEARCH_PERIODS if chip.servo and chip.cold_start else 0
        slots_uv = np.diff(resting_uv, prepend=0) if chip.sensing == "bipolar" else resting_uv
        steps = slots_uv * codec.slot_signs(np.arange(chip.num_channels)) / chip.dac_step_uv
        has_moved = (np.abs(steps) > SMALL_DAC_STEPS) & chip.servo & (not chip.cold_start)
        self.codes = np.clip(np.rint(steps * has_moved), -DAC_MAX, DAC_MAX).astype(np.int64)

    @property
    def is_searching(self) -> bool:
        return self._search_periods_left > 0

    def integrate(self, adc: np.ndarray) -> None:
        self._sums += adc.sum(axis=0, dtype=np.int32)
        self.conversions_left -= len(adc)
        if self.conversions_left:
            return
        if self.is_searching:
            self._search()
        elif self._chip.servo:
            is_large = np.abs(self._sums) > round(SMALL_DAC_STEPS * dac_step_in_codes(self._chip)) * self._period
            self.codes = np.clip(self.codes + np.sign(self._sums) * is_large, -DAC_MAX, DAC_MAX)
        self.conversions_left, self._sums[:] = self._period, 0

    def _search(self) -> None:
        self._search_periods_left -= 1
        tried_bit = 1 << self._search_periods_left
        if self._search_periods_left == _SEARCH_PERIODS - 1:
            self._signs = np.where(self._sums >= 0, 1, -1)
        else:
            self.codes -= self._signs * tried_bit * (self._sums * self._signs < 0)
        self.codes += self._signs * (tried_bit >> 1)


def _draw_dac(chip: Tdm32, rng: np.random.Generator) -> np.ndarray:
    """What each DAC code truly subtracts, in ADC codes: two arrays of eight capacitors made of unit cells."""
    drawn_gain_error = 0.01 * rng.standard_normal()
    gain = 1 + (drawn_gain_error if chip.dac_gain_error is None else chip.dac_gain_error)
    units = 2.0 ** np.arange(8)
    capacitors = units + chip.dac_mismatch * np.sqrt(units) * rng.standard_normal((2, 8))
    negative, positive = capacitors @ ((np.arange(DAC_MAX + 1) >> np.arange(8)[:, None]) & 1)
    return np.concatenate([-negative[:0:-1], positive]) * gain * dac_step_in_codes(chip)


def _design_amplifier(chip: Tdm32) -> _Amplifier:
    codes_per_uv = 1 / chip.adc_step_uv
    white, slow = chip.white_noise_uv * codes_per_uv, chip.low_frequency_noise_uv * codes_per_uv
    step = pole_step(_LOW_FREQUENCY_CORNER_HZ, chip.channel_rate_hz)
    # One draw feeds both noise terms, which halves the cost; this gain makes the slow term add slow².
    own, cross = step / (2 - step), white * step
    slow_gain = (math.sqrt(cross**2 + own * slow**2) - cross) / own
    cubic = codec.cubic_coefficient(chip, chip.distortion_db)
    return _Amplifier(codes_per_uv, white, slow_gain, step, cubic, 10 ** (chip.crosstalk_db / 20))
