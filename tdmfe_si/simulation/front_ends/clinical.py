"""A generic clinical amplifier. It follows no paper or product, so every figure in it is assumed."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import signal

from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Filter, Noise, describe_plain_adc, pole_step, quantise

_BITS = 16
# The analogue stages run this much faster than the converter. Each input is the mean over its own period, so
# a pulse that is shorter than one keeps its charge.
_INPUTS_PER_FRAME = 8
_ANTI_ALIAS_ORDER = 4
# The amplifier clips a little beyond the converter's range, so that a lasting overload reaches the rails.
_CLIP_OVER_RANGE = 1.2
# An amplifier overloads unevenly. If it did not, the two phases of a pulse would cancel and leave no trace.
_NEGATIVE_OVERLOAD_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class Clinical(FrontEnd):
    """AC coupling, an amplifier that clips and recovers slowly, an anti-alias filter and a 16-bit converter.

    The converter spans plus and minus `range_mv`. What the amplifier clips charges an offset, which decays with
    the time constant `recovery_ms`. The anti-alias filter's corner is `anti_alias_share` of the sampling rate.
    """

    name: ClassVar[str] = "clinical"

    num_channels: int = ranged(32, 1, 512)
    rate_hz: float = ranged(2048.0, 100, 1e5)
    range_mv: float = ranged(8.0, 0.1, 1000)
    highpass_hz: float = ranged(0.08, 0.001, 30)
    anti_alias_share: float = ranged(0.35, 0.05, 0.5)
    recovery_ms: float = ranged(30.0, 0.1, 1e4)
    noise_nv_per_root_hz: float = ranged(40.0, 0, 1e4)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        input_rate_hz = self.rate_hz * _INPUTS_PER_FRAME
        at_rest = np.zeros(self.num_channels)
        coupling = Filter(signal.butter(1, self.highpass_hz, "highpass", fs=input_rate_hz, output="sos"), resting_uv)
        recovery_step = pole_step(1e3 / (2 * np.pi * self.recovery_ms), input_rate_hz)
        recovery = Filter(signal.zpk2sos([0], [1 - recovery_step], recovery_step), at_rest)
        corner_hz = self.anti_alias_share * self.rate_hz
        anti_alias = Filter(signal.butter(_ANTI_ALIAS_ORDER, corner_hz, fs=input_rate_hz, output="sos"), at_rest)
        noise = Noise(rng, self.noise_nv_per_root_hz / 1e3, input_rate_hz, self.num_channels)
        clip_uv = _CLIP_OVER_RANGE * 1e3 * self.range_mv
        step_uv = 1e3 * self.range_mv / 2 ** (_BITS - 1)

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            coupled_uv = coupling(inputs_uv) + noise(len(inputs_uv))
            excess_uv = coupled_uv - np.clip(coupled_uv, -clip_uv, clip_uv)
            offset_uv = recovery(np.where(excess_uv > 0, excess_uv, _NEGATIVE_OVERLOAD_SHARE * excess_uv))
            filtered_uv = anti_alias(np.clip(coupled_uv + offset_uv, -clip_uv, clip_uv))
            return {"adc": quantise(filtered_uv[::_INPUTS_PER_FRAME], step_uv, _BITS)}

        config = describe_plain_adc(self.name, self.rate_hz, _BITS, [step_uv] * self.num_channels)
        return Circuit(config, convert, inputs_per_frame=_INPUTS_PER_FRAME, aperture=1.0)
