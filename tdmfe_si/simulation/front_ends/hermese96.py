"""The 96-channel HermesE interface: an integrating sampler and a switched-capacitor biquad."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import signal

from tdmfe_neo import DeviceConfig, Stream
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Filter, Noise, quantise, rails

_RATE_HZ = 31_250.0
_BITS = 10
# Assumed: ±1 mV of range, half the gain on the LFP channels, and an input pair linear to ±50 mV.
_STEP_UV = 2000 / 2**_BITS
_LFP_GAIN = 0.5
_INPUT_LIMIT_UV = 50e3
# Quantisation alone would give 61.96 dB; the measured 60.3 dB leaves this much, in codes.
_ADC_NOISE = math.sqrt((10 ** ((61.96 - 60.3) / 10) - 1) / 12)


@dataclass(frozen=True, kw_only=True)
class Hermese96(FrontEnd):
    name: ClassVar[str] = "hermese96"
    power_uw_per_channel: ClassVar[float] = 6500 / 96
    area_mm2_per_channel: ClassVar[float] = 25 / 96

    num_channels: int = ranged(96, 1, 96)
    lfp_channels: tuple[int, ...] = ranged((92, 93, 94, 95), 0, 95)
    noise_nv_per_root_hz: float = ranged(21.5, 0, 1e4)
    lfp_noise_uv: float = ranged(14.0, 0, 1e3)

    def _check(self) -> None:
        if len(set(self.lfp_channels)) > 4:
            raise InputError(f"lfp_channels lists {len(self.lfp_channels)} channels. The chip has four such.")

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        count = self.num_channels
        has_lfp = np.isin(np.arange(count), self.lfp_channels)
        num_lfp = int(has_lfp.sum())
        steps_uv = np.where(has_lfp, _STEP_UV / _LFP_GAIN, _STEP_UV)
        coupling = Filter(signal.butter(1, 0.1, "highpass", fs=_RATE_HZ, output="sos"), resting_uv)
        biquad = Filter(signal.butter(1, (300, 10_000), "bandpass", fs=_RATE_HZ, output="sos"), np.zeros(count))
        # With its second integrator off, the biquad keeps only its low-pass pole.
        lowpass = Filter(signal.butter(1, 10_000, fs=_RATE_HZ, output="sos"), np.zeros(num_lfp))
        thermal = Noise(rng, self.noise_nv_per_root_hz / 1e3, _RATE_HZ, count)
        # Assumed: the slow noise falls as 1/f² from 1 Hz, since little of it is left above 100 Hz.
        slow = Noise(rng, self.lfp_noise_uv / math.sqrt(math.atan(100) - math.atan(1)), _RATE_HZ, num_lfp)
        slowing = Filter(signal.butter(1, 1.0, fs=_RATE_HZ, output="sos"), np.zeros(num_lfp))
        converter_noise = Noise(rng, _ADC_NOISE / math.sqrt(_RATE_HZ / 2), _RATE_HZ, count)

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            length = len(inputs_uv)
            sampled_uv = np.clip(coupling(inputs_uv), -_INPUT_LIMIT_UV, _INPUT_LIMIT_UV) + thermal(length)
            output_uv = biquad(sampled_uv)
            if num_lfp:
                output_uv[:, has_lfp] = lowpass(sampled_uv[:, has_lfp]) + slowing(slow(length))
            return {"adc": quantise(output_uv / steps_uv + converter_noise(length), 1.0, _BITS)}

        stream = Stream("adc", count, _BITS, rails=rails(_BITS))
        # The input current is integrated during one of the two clock phases.
        return Circuit(DeviceConfig(self.name, _RATE_HZ, (stream,), tuple(steps_uv)), convert, aperture=0.5)
