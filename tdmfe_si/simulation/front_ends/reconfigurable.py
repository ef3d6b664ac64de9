"""The four-band, AC-coupled amplifier of Valtierra's thesis, chapter 3, with its noise model."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy import constants

from tdmfe_neo import DeviceConfig, Stream
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Noise, pole_step, quantise, rails

_GAIN = 10 ** (40.4 / 20)
_SWING_UV = 0.5e6 / _GAIN
_BITS = 12
# The converter ends where the amplifier has lost most of its gain, so that its rails mark overload.
_STEP_UV = 0.9 * _SWING_UV / 2 ** (_BITS - 1)
_INPUT_F, _FEEDBACK_F, _SECOND_STAGE_GAIN = 28e-12, 255e-15, 25.0
_FOUR_KT = 4 * constants.k * 300


def _thermal_uv(transconductance_s: float) -> float:
    return 1e6 * math.sqrt(4 / 3 * _FOUR_KT / transconductance_s)


@dataclass(frozen=True, kw_only=True)
class Reconfigurable(FrontEnd):
    name: ClassVar[str] = "reconfigurable"
    # The input capacitor at 200 Hz.
    input_impedance_mohm: ClassVar[float] = 28.4
    power_uw_per_channel: ClassVar[float] = 0.81
    area_mm2_per_channel: ClassVar[float] = 0.192

    band: Literal["wb", "lfp", "ap", "fr"] = "wb"
    num_channels: int = ranged(16, 1, 128)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        # One switch picks the compensation capacitor, the other where the feedback amplifier listens.
        is_fast, passes_lfp = self.band in ("wb", "ap"), self.band in ("wb", "lfp")
        forward_hz, feedback_hz = 5000.0 if is_fast else 700.0, 1.0 if passes_lfp else 208.0
        frame_rate_hz, inputs_per_frame = (25_000.0, 4) if is_fast else (5000.0, 8)
        count, rate_hz = self.num_channels, frame_rate_hz * inputs_per_frame

        divider = 1 + _FEEDBACK_F / _INPUT_F
        flicker_uv = 1e6 * math.sqrt((10e-25 / 800 + 5e-25 / 1200) / (4 * 9e-15))
        thermal = Noise(rng, divider * _thermal_uv(7e-6 + 5.5e-6), rate_hz, count)
        flicker = Noise(rng, divider * flicker_uv, rate_hz, count, flicker=True)
        listening_gain = _SECOND_STAGE_GAIN if passes_lfp else 1.0
        feedback_s = 2 * np.pi * feedback_hz * _FEEDBACK_F * listening_gain
        feedback_noise = Noise(rng, _thermal_uv(feedback_s) * listening_gain * _FEEDBACK_F / _INPUT_F, rate_hz, count)
        state = np.array([np.zeros(count), resting_uv])
        steps = pole_step(forward_hz, rate_hz), pole_step(feedback_hz, rate_hz)

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            length = len(inputs_uv)
            output_uv = _amplify(inputs_uv + thermal(length) + flicker(length), feedback_noise(length), state, *steps)
            return {"adc": quantise(output_uv[::inputs_per_frame], _STEP_UV, _BITS)}

        stream = Stream("adc", count, _BITS, rails=rails(_BITS))
        return Circuit(
            DeviceConfig(f"{self.name}-{self.band}", frame_rate_hz, (stream,), (_STEP_UV,) * count),
            convert,
            inputs_per_frame=inputs_per_frame,
            aperture=1.0,
            common_mode_gain=10 ** (-(58 if passes_lfp else 68) / 20),
        )


@kernel
def _amplify(
    inputs_uv: np.ndarray, feedback_noise_uv: np.ndarray, state: np.ndarray, forward: float, feedback: float
) -> np.ndarray:
    """A limiting low-pass inside an integrating loop, so an overload also slows the loop's recovery."""
    out, (output, bias) = np.empty(inputs_uv.shape), state
    for sample in range(inputs_uv.shape[0]):
        for channel in range(inputs_uv.shape[1]):
            limited = _SWING_UV * math.tanh((inputs_uv[sample, channel] - bias[channel]) / _SWING_UV)
            output[channel] += forward * (limited - output[channel])
            bias[channel] += feedback * (output[channel] + feedback_noise_uv[sample, channel])
            out[sample, channel] = output[channel]
    return out
