"""The 32-channel multiplexed, auto-ranging chip (Pérez-Prieto et al. 2021), code for code."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from tdmfe_neo import ChipConfig, codec
from tdmfe_neo.config import (
    ADC_MIN,
    DAC_MAX,
    conversions_per_frame,
    dac_step_in_codes,
    dead_zone_in_codes,
    loop_divisor,
)
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import gain_from_db, pole_step
from .tdm32_conversion import Amplifier, Memory, RangingLoop, convert_slots, measure_dac_steps
from .tdm32_servo import Servo

# White noise alone falls short of the paper's noise in Mode-1. The rest is put below this corner.
_LOW_FREQUENCY_CORNER_HZ = 10.0
# Assumed: the relative deviation of the DAC's gain between dies.
_DAC_GAIN_DEVIATION = 0.01
# Each of the DAC's two arrays, one for each sign, has a capacitor for each bit of the magnitude.
_CAPACITORS_PER_ARRAY = DAC_MAX.bit_length()
# At its slowest, one step a conversion, the auto-ranging loop crosses the DAC's whole range in this many.
_SETTLING_CONVERSIONS = 2 * DAC_MAX
# No ADC code lies beyond this dead zone, so it holds the auto-ranging loop off.
_FULL_SCALE_DEAD_ZONE_CODES = -ADC_MIN
# As measured (the paper's section V). Mode-2 spends the difference on sending more data.
_POWER_UW_BY_MODE = {1: 48.0, 2: 82.0}
_PUBLISHED_CHANNELS = 32


@dataclass(frozen=True, kw_only=True)
class Tdm32(FrontEnd, ChipConfig):  # type: ignore[misc]
    """The chip's settings, and the imperfections that its files do not tell. docs/models.md lists them."""

    name: ClassVar[str] = "tdm32"
    # As measured (the paper's section V).
    input_impedance_mohm: ClassVar[float] = 100.0
    area_mm2_per_channel: ClassVar[float] = 0.70 / 32

    num_channels: int = ranged(32, 16, 128)
    # Fitted: with quantisation, these two give the paper's 4.8 µV in Mode-2 and 1.4 µV in Mode-1.
    white_noise_uv: float = ranged(2.75, 0, 1000)
    low_frequency_noise_uv: float = ranged(1.05, 0, 1000)
    distortion_db: float = ranged(-75.0, -300, -45)
    # The paper simulated this. Its board let it measure only that the crosstalk is under -62 dB.
    crosstalk_db: float = ranged(-85.0, -300, -20)
    cmrr_db: float = ranged(87.0, 20, 300)
    # Assumed: a unit capacitor's relative deviation.
    dac_mismatch: float = ranged(0.002, 0, 0.02)
    # Drawn for each die, unless it is set.
    dac_gain_error: float | None = ranged(None, -0.1, 0.1)
    calibrated: bool = True
    cold_start: bool = False
    # The published chip does not send its servo's code.
    stores_servo: bool = True
    # Inside the dead zone, the correction drops to zero once it is small, or once its last change was (equation 14).
    release: Literal["small_code", "small_change"] = "small_code"

    @property
    def power_uw_per_channel(self) -> float:  # type: ignore[override]
        return _POWER_UW_BY_MODE[self.mode] / _PUBLISHED_CHANNELS

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        # Only the chip's settings go into the file, never its imperfections.
        config = ChipConfig(**{field.name: getattr(self, field.name) for field in dataclasses.fields(ChipConfig)})
        die = _Die(self, rng, resting_uv)
        return Circuit(
            config,
            die.convert,
            inputs_per_frame=conversions_per_frame(self),
            # The multiplexer inverts the signal on every second slot, but not the amplifier's leak.
            common_mode_gain=gain_from_db(-self.cmrr_db) * codec.slot_signs(np.arange(self.num_channels)),
            calibration=die.calibrate() if self.calibrated else None,
        )


class _Die:
    """One chip, with its own mismatch and noise, and the state of its loops."""

    def __init__(self, chip: Tdm32, rng: np.random.Generator, resting_uv: np.ndarray) -> None:
        self._chip = chip
        mismatch_rng, self._noise_rng, self._calibration_rng = rng.spawn(3)
        self._dac_levels = _draw_dac_levels(chip, mismatch_rng)
        self._amplifier = _design_amplifier(chip)
        self._memory = Memory(
            corrections=np.zeros(chip.num_channels, np.int64),
            last_changes=np.zeros(chip.num_channels, np.int64),
            slow_noise=np.zeros(chip.num_channels),
            last_residue=np.zeros(1),
        )
        self._servo = Servo(chip, resting_uv, chip.cold_start)
        self._needs_settling = not chip.cold_start
        # Conversions that the decimator's next word still needs, and the servo's codes during them.
        self._held_adc = np.empty((0, chip.num_channels), np.int16)
        self._held_servo = np.empty((0, chip.num_channels), np.int16)

    def calibrate(self) -> np.ndarray:
        """What each DAC code subtracts, in ADC codes, as the die's own ADC measures it."""
        steps = measure_dac_steps(self._dac_levels, self._amplifier, self._calibration_rng)
        table = np.append(0, np.cumsum(steps))
        level_of_code_zero = table[DAC_MAX]
        return table - level_of_code_zero

    def convert(self, inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
        """The streams that the chip sends for the next inputs."""
        chip = self._chip
        inputs_uv = np.ascontiguousarray(inputs_uv)
        if self._needs_settling:
            self._settle(inputs_uv[:1])
        draws = self._noise_rng.standard_normal(inputs_uv.shape, np.float32)
        adc, arl, servo = np.empty((3, *inputs_uv.shape), np.int16)
        # The servo moves only between its periods, so each part ends where a period does.
        start = 0
        while start < len(adc):
            part = slice(start, start + self._servo.conversions_left)
            self._convert_part(inputs_uv[part], draws[part], adc[part], arl[part])
            servo[part] = self._servo.codes
            self._servo.integrate(adc[part])
            start = part.stop

        streams = {"adc": adc, "arl": arl, "servo": servo}
        if chip.mode == 1:
            streams = self._decimate(adc, servo)
        if not (chip.servo and chip.stores_servo):
            del streams["servo"]
        return streams

    def _settle(self, first_frame_uv: np.ndarray) -> None:
        """Run the auto-ranging loop on the first frame, without noise, as if that input had always been there."""
        inputs_uv = np.repeat(first_frame_uv, _SETTLING_CONVERSIONS, axis=0)
        unused_adc, unused_arl = np.empty((2, *inputs_uv.shape), np.int16)
        self._convert_part(inputs_uv, np.zeros_like(inputs_uv), unused_adc, unused_arl)
        self._needs_settling = False

    def _convert_part(self, inputs_uv: np.ndarray, draws: np.ndarray, adc: np.ndarray, arl: np.ndarray) -> None:
        """Fill `adc` and `arl` for inputs during which the servo holds still."""
        dead_zone_codes = _FULL_SCALE_DEAD_ZONE_CODES
        if self._chip.auto_ranging and not self._servo.is_searching:
            dead_zone_codes = dead_zone_in_codes(self._chip)
        loop = RangingLoop(dead_zone_codes, loop_divisor(self._chip), self._chip.release == "small_change")
        convert_slots(
            inputs_uv, draws, self._amplifier, self._dac_levels, self._servo.codes, loop, self._memory, adc, arl
        )

    def _decimate(self, adc: np.ndarray, servo: np.ndarray) -> dict[str, np.ndarray]:
        """Mode-1's streams: the decimator's words, and the servo's code at each word's last conversion."""
        ratio = self._chip.oversampling
        adc = np.concatenate([self._held_adc, adc])
        servo = np.concatenate([self._held_servo, servo])
        words = codec.decimate(adc, ratio)
        num_used = len(words) * ratio
        self._held_adc = adc[num_used:]
        self._held_servo = servo[num_used:]
        if self._chip.delta:
            words = codec.encode_delta(words)
        return {"words": words, "servo": servo[ratio - 1 : num_used : ratio]}


def _draw_dac_levels(chip: Tdm32, rng: np.random.Generator) -> np.ndarray:
    """What each DAC code truly subtracts, in ADC codes: two arrays of eight capacitors made of unit cells."""
    # The gain is drawn even if it is set, so that setting it leaves the die's mismatch as it is.
    gain_error = _DAC_GAIN_DEVIATION * rng.standard_normal()
    if chip.dac_gain_error is not None:
        gain_error = chip.dac_gain_error
    bits = np.arange(_CAPACITORS_PER_ARRAY)
    num_cells = 2.0**bits
    # The cells' errors are independent, so a capacitor's error grows with the root of their number.
    errors = chip.dac_mismatch * np.sqrt(num_cells) * rng.standard_normal((2, _CAPACITORS_PER_ARRAY))
    is_switched_in = (np.arange(DAC_MAX + 1) >> bits[:, None]) & 1
    negative_steps, positive_steps = (num_cells + errors) @ is_switched_in
    # Code 0 is in both arrays, and is taken from the positive one.
    steps = np.concatenate([-negative_steps[:0:-1], positive_steps])
    return steps * (1 + gain_error) * dac_step_in_codes(chip)


def _design_amplifier(chip: Tdm32) -> Amplifier:
    """The chip's imperfections, turned from µV and dB into ADC codes and ratios."""
    codes_per_uv = 1 / chip.adc_step_uv
    white_codes = chip.white_noise_uv * codes_per_uv
    slow_codes = chip.low_frequency_noise_uv * codes_per_uv
    step = pole_step(_LOW_FREQUENCY_CORNER_HZ, chip.channel_rate_hz)
    # One draw feeds both noise terms, which halves the cost but correlates them. The slow term then adds
    # gain² * variance + 2 * gain * covariance to the noise's power, and the gain makes that slow_codes².
    variance = step / (2 - step)
    covariance = white_codes * step
    slow_gain = (math.sqrt(covariance**2 + variance * slow_codes**2) - covariance) / variance
    return Amplifier(
        codes_per_uv=codes_per_uv,
        white_noise_codes=white_codes,
        slow_noise_gain=slow_gain,
        slow_noise_step=step,
        cubic=codec.cubic_coefficient(chip, chip.distortion_db),
        crosstalk=gain_from_db(chip.crosstalk_db),
    )
