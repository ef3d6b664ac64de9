"""Four chopper amplifiers and four H-bridge stimulators: Valtierra's thesis, chapter 4."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tdmfe_neo import DeviceConfig, Stream
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from ..sources.stimulator import Stimulator
from .base import Circuit, FrontEnd
from .blocks import Noise, pole_step, quantise, rails

_FRAME_RATE_HZ, _INPUTS_PER_FRAME = 5000.0, 8
_RATE_HZ = _FRAME_RATE_HZ * _INPUTS_PER_FRAME
# The 2.5 kHz chopper turns over once a frame.
_SAMPLES_PER_CHOP = _INPUTS_PER_FRAME
# The supply over the measured gain, which is 1 dB under its nominal 20.
_SWING_UV = 1.8e6 / (20 * 10 ** (-1 / 20))
_SERVO_RANGE_UV = 180e3
_BITS = 16
_STEP_UV = 0.9 * _SWING_UV / 2 ** (_BITS - 1)
_INTRINSIC_CMRR_DB = (81.0, 83.0, 80.0, 88.0)
_CURRENT_STEP_UA = 20.0


@dataclass(frozen=True, kw_only=True)
class Bidirectional4(FrontEnd):
    name: ClassVar[str] = "bidirectional4"
    input_impedance_mohm: ClassVar[tuple[float, ...]] = (826.0, 816.0, 795.0, 884.0)
    power_uw_per_channel: ClassVar[float] = 3.24
    area_mm2_per_channel: ClassVar[float] = 0.21

    num_channels: int = ranged(4, 4, 4)
    noise_nv_per_root_hz: float = ranged(335.0, 0, 1e4)
    amplifier_offset_mv: float = ranged(2.0, 0, 20)
    ripple_reduction: bool = True

    def stimulator(self, code: int = 15, **settings: Any) -> Stimulator:
        """One of the chip's stimulators at a 4-bit current `code`, on the thesis's test load.

        One sink drives both phases, which leaves little mismatch, and the electrode is shorted afterwards.
        """
        if code not in range(1, 16):
            raise InputError(f"the stimulator's DAC has 4 bits, so code = {code} is not valid. Use 1 to 15.")
        h_bridge: dict[str, Any] = {
            "current_ua": -code * _CURRENT_STEP_UA,
            "rate_hz": 200.0,
            "phase_us": 600.0,
            "gap_us": 200.0,
            "charge_mismatch": 0.00059,
            "discharge_ms": 1e4,
            "compliance_v": 3.3,
            "transfer_kohm": 1e9,
        }
        return Stimulator(**h_bridge | settings)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        count = self.num_channels
        offsets_uv = 1e3 * self.amplifier_offset_mv * rng.uniform(-1, 1, count)
        density_uv = self.noise_nv_per_root_hz / 1e3
        thermal = Noise(rng, density_uv, _RATE_HZ, count)
        # Assumed: a flicker corner of 100 Hz, which the chopper moves out of the band.
        flicker = Noise(rng, 10 * density_uv, _RATE_HZ, count, flicker=True)
        servo_uv = np.clip(resting_uv, -_SERVO_RANGE_UV, _SERVO_RANGE_UV)
        state = np.array([np.zeros(count), servo_uv, offsets_uv * self.ripple_reduction])
        steps = [pole_step(hz, _RATE_HZ) for hz in (600.0, 0.28, 795.0 / 2 * self.ripple_reduction)]
        position = 0

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            nonlocal position
            length = len(inputs_uv)
            output_uv = _chop(inputs_uv, offsets_uv + thermal(length) + flicker(length), position, state, *steps)
            position += length
            return {"adc": quantise(output_uv[::_INPUTS_PER_FRAME], _STEP_UV, _BITS)}

        stream = Stream("adc", count, _BITS, rails=rails(_BITS))
        return Circuit(
            DeviceConfig(self.name, _FRAME_RATE_HZ, (stream,), (_STEP_UV,) * count),
            convert,
            inputs_per_frame=_INPUTS_PER_FRAME,
            aperture=1.0,
            common_mode_gain=10 ** (-np.array(_INTRINSIC_CMRR_DB) / 20),
        )


@kernel
def _chop(
    inputs_uv: np.ndarray,
    errors_uv: np.ndarray,
    position: int,
    state: np.ndarray,
    lowpass: float,
    highpass: float,
    ripple_step: float,
) -> np.ndarray:
    """The amplifier's own errors enter between the choppers, so they leave as ripple, which a loop trims."""
    out, (output, servo, trim) = np.empty(inputs_uv.shape), state
    for sample in range(inputs_uv.shape[0]):
        chop = 1.0 - 2.0 * ((position + sample) // _SAMPLES_PER_CHOP % 2)
        for channel in range(inputs_uv.shape[1]):
            error = errors_uv[sample, channel] - trim[channel]
            chopped = chop * (inputs_uv[sample, channel] - servo[channel]) + error
            demodulated = chop * _SWING_UV * math.tanh(chopped / _SWING_UV)
            output[channel] += lowpass * (demodulated - output[channel])
            servo[channel] = min(max(servo[channel] + highpass * demodulated, -_SERVO_RANGE_UV), _SERVO_RANGE_UV)
            trim[channel] += ripple_step * error
            out[sample, channel] = output[channel]
    return out
