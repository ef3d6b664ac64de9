"""Four chopper amplifiers and four H-bridge stimulators: Valtierra's thesis, chapter 4.

Sections, tables and equations are the thesis's.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from ..sources.stimulator import Stimulator
from .base import Circuit, FrontEnd
from .blocks import Noise, clip, describe_plain_adc, gain_from_db, pole_step, quantise

# Assumed: a 16-bit converter at 5 kS/s.
_BITS = 16
_FRAME_RATE_HZ = 5000.0
# The amplifier runs this much faster than the converter, to stand in for continuous time.
_INPUTS_PER_FRAME = 8
_INPUT_RATE_HZ = _FRAME_RATE_HZ * _INPUTS_PER_FRAME
# The 2.5 kHz chopper (section 4.2.2) turns over once a frame.
_SAMPLES_PER_CHOP = _INPUTS_PER_FRAME

# The output is limited by the supply. The gain was measured 1 dB under its nominal 20 (sections 4.2.2 and 4.3.2).
_SUPPLY_UV = 1.8e6
_GAIN = 20 * gain_from_db(-1)
_SWING_UV = _SUPPLY_UV / _GAIN
# The converter ends where the amplifier has lost most of its gain, so that its rails mark overload.
_CONVERTED_SHARE_OF_SWING = 0.9
_STEP_UV = _CONVERTED_SHARE_OF_SWING * _SWING_UV / 2 ** (_BITS - 1)

# The output's low-pass, and the servo's corner and reach (section 4.2.2).
_LOWPASS_HZ = 600.0
_SERVO_CORNER_HZ = 0.28
_SERVO_RANGE_UV = 180e3
# The ripple loop makes a notch this wide (equation 4.6), half of it on each side of the chopper's frequency.
_RIPPLE_NOTCH_WIDTH_HZ = 795.0
# Assumed. The chopper moves the flicker noise out of the band.
_FLICKER_CORNER_HZ = 100.0
# Each channel's measured rejection (table 4.1).
_INTRINSIC_CMRR_DB = (81.0, 83.0, 80.0, 88.0)

# The largest code of the stimulators' 4-bit DAC gives 300 µA (section 4.3.1).
_MAX_CURRENT_CODE = 15
_CURRENT_STEP_UA = 20.0


@dataclass(frozen=True, kw_only=True)
class Bidirectional4(FrontEnd):
    """Four chopper amplifiers, each with a servo against offsets and a loop against its own ripple."""

    name: ClassVar[str] = "bidirectional4"
    input_impedance_mohm: ClassVar[tuple[float, ...]] = (826.0, 816.0, 795.0, 884.0)  # Table 4.1.
    power_uw_per_channel: ClassVar[float] = 3.24  # Table 4.2.
    area_mm2_per_channel: ClassVar[float] = 0.21  # Section 4.3.

    num_channels: int = ranged(4, 4, 4)
    # Fitted to the measured 7.5 µV in 1-600 Hz (section 4.3.2).
    noise_nv_per_root_hz: float = ranged(335.0, 0, 1e4)
    # Assumed: each channel's is drawn within plus and minus this.
    amplifier_offset_mv: float = ranged(2.0, 0, 20)
    ripple_reduction: bool = True

    def stimulator(self, code: int = _MAX_CURRENT_CODE, **settings: Any) -> Stimulator:
        """One of the chip's stimulators at a 4-bit current `code`, on the thesis's test load.

        One sink drives both phases, which leaves little mismatch, and the electrode is shorted afterwards.
        """
        if code not in range(1, _MAX_CURRENT_CODE + 1):
            raise InputError(
                f"the stimulator's DAC has 4 bits, so code = {code} is not valid. Use 1 to {_MAX_CURRENT_CODE}."
            )
        h_bridge = Stimulator(
            current_ua=-code * _CURRENT_STEP_UA,
            rate_hz=200.0,  # Section 4.3.3.
            phase_us=600.0,  # Section 4.3.1.
            gap_us=200.0,
            charge_mismatch=0.00059,  # The worst that was measured (section 4.3.1).
            discharge_ms=1e4,  # The short lasts until the next pulse.
            compliance_v=3.3,  # The stimulators' supply (section 4.3.1).
            transfer_kohm=1e9,  # The test load's capacitor does not leak.
        )
        return dataclasses.replace(h_bridge, **settings)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        count = self.num_channels
        offsets_uv = 1e3 * self.amplifier_offset_mv * rng.uniform(-1, 1, count)
        density_uv = self.noise_nv_per_root_hz / 1e3
        thermal = Noise(rng, density_uv, _INPUT_RATE_HZ, count)
        flicker = Noise(rng, math.sqrt(_FLICKER_CORNER_HZ) * density_uv, _INPUT_RATE_HZ, count, flicker=True)

        trim_uv = np.zeros(count)
        ripple_step = 0.0
        if self.ripple_reduction:
            trim_uv = offsets_uv.copy()
            ripple_step = pole_step(_RIPPLE_NOTCH_WIDTH_HZ / 2, _INPUT_RATE_HZ)
        servo_uv = np.clip(resting_uv, -_SERVO_RANGE_UV, _SERVO_RANGE_UV).astype(np.float64)
        state = _State(output_uv=np.zeros(count), servo_uv=servo_uv, trim_uv=trim_uv)
        steps = _PoleSteps(
            lowpass=pole_step(_LOWPASS_HZ, _INPUT_RATE_HZ),
            servo=pole_step(_SERVO_CORNER_HZ, _INPUT_RATE_HZ),
            ripple=ripple_step,
        )
        first_sample = 0

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            nonlocal first_sample
            length = len(inputs_uv)
            errors_uv = offsets_uv + thermal(length) + flicker(length)
            output_uv = _chop(inputs_uv, errors_uv, first_sample, state, steps)
            first_sample += length
            return {"adc": quantise(output_uv[::_INPUTS_PER_FRAME], _STEP_UV, _BITS)}

        return Circuit(
            describe_plain_adc(self.name, _FRAME_RATE_HZ, _BITS, [_STEP_UV] * count),
            convert,
            inputs_per_frame=_INPUTS_PER_FRAME,
            aperture=1.0,
            common_mode_gain=10 ** (-np.array(_INTRINSIC_CMRR_DB) / 20),
        )


class _State(NamedTuple):
    """What each channel's low-pass, servo and ripple loop hold, referred to the input."""

    output_uv: np.ndarray
    servo_uv: np.ndarray
    trim_uv: np.ndarray


class _PoleSteps(NamedTuple):
    """The `pole_step` of the low-pass and of the two loops."""

    lowpass: float
    servo: float
    ripple: float


@kernel
def _chop(
    inputs_uv: np.ndarray, errors_uv: np.ndarray, first_sample: int, state: _State, steps: _PoleSteps
) -> np.ndarray:
    """The amplifier's own errors enter between the choppers, so they leave as ripple, which a loop trims."""
    out = np.empty(inputs_uv.shape)
    output_uv, servo_uv, trim_uv = state
    for sample in range(inputs_uv.shape[0]):
        num_turns = (first_sample + sample) // _SAMPLES_PER_CHOP
        polarity = 1.0 - 2.0 * (num_turns % 2)
        for channel in range(inputs_uv.shape[1]):
            error_uv = errors_uv[sample, channel] - trim_uv[channel]
            chopped_uv = polarity * (inputs_uv[sample, channel] - servo_uv[channel]) + error_uv
            demodulated_uv = polarity * _SWING_UV * math.tanh(chopped_uv / _SWING_UV)
            output_uv[channel] += steps.lowpass * (demodulated_uv - output_uv[channel])
            integrated_uv = servo_uv[channel] + steps.servo * demodulated_uv
            servo_uv[channel] = clip(integrated_uv, -_SERVO_RANGE_UV, _SERVO_RANGE_UV)
            trim_uv[channel] += steps.ripple * error_uv
            out[sample, channel] = output_uv[channel]
    return out
