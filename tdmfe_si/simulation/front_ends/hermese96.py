"""The 96-channel HermesE interface: an integrating sampler and a switched-capacitor biquad.

The paper's figures are from its section "System Architecture", unless a table is named.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import signal

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Filter, Noise, describe_plain_adc, quantise

# The paper's converter, its spike band, and how many channels can pass the LFP as well.
_RATE_HZ = 31_250.0
_BITS = 10
_HIGHPASS_HZ = 300
_LOWPASS_HZ = 10_000
_MAX_LFP_CHANNELS = 4
# The input current is integrated during one of the two clock phases.
_APERTURE = 0.5

# Assumed: ±1 mV of range, half the gain on the LFP channels, and an input coupled at 0.1 Hz and linear to ±50 mV.
_SPAN_UV = 2000
_STEP_UV = _SPAN_UV / 2**_BITS
_LFP_GAIN = 0.5
_COUPLING_HZ = 0.1
_INPUT_LIMIT_UV = 50e3

# The paper gives the LFP channels' noise in this band.
_LFP_BAND_LOW_HZ = 1
_LFP_BAND_HIGH_HZ = 100
# Assumed: that noise falls as 1/f² from here, since little of it is left above the band.
_SLOW_NOISE_CORNER_HZ = 1.0

# Quantisation alone would give 6.02 dB a bit plus 1.76 dB. What the measured SNDR lacks of that is added as noise.
_IDEAL_SNDR_DB = 61.96
_MEASURED_SNDR_DB = 60.3
_NOISE_OVER_QUANTISATION_POWER = 10 ** ((_IDEAL_SNDR_DB - _MEASURED_SNDR_DB) / 10) - 1
# Rounding has a variance of 1/12 of a code squared.
_ADC_NOISE_CODES = math.sqrt(_NOISE_OVER_QUANTISATION_POWER / 12)


@dataclass(frozen=True, kw_only=True)
class Hermese96(FrontEnd):
    """A converter for each channel behind a spike-band filter. The `lfp_channels` keep only its low-pass."""

    name: ClassVar[str] = "hermese96"
    # The whole chip's (table I), shared among its channels.
    power_uw_per_channel: ClassVar[float] = 6500 / 96
    area_mm2_per_channel: ClassVar[float] = 25 / 96

    num_channels: int = ranged(96, 1, 96)
    lfp_channels: tuple[int, ...] = ranged((92, 93, 94, 95), 0, 95)
    # Fitted to the measured 2.2 µV (table I).
    noise_nv_per_root_hz: float = ranged(21.5, 0, 1e4)
    lfp_noise_uv: float = ranged(14.0, 0, 1e3)

    def _check(self) -> None:
        if len(set(self.lfp_channels)) > _MAX_LFP_CHANNELS:
            raise InputError(f"lfp_channels lists {len(self.lfp_channels)} channels. The chip has four such.")

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        count = self.num_channels
        has_lfp = np.isin(np.arange(count), self.lfp_channels)
        num_lfp = int(has_lfp.sum())
        steps_uv = np.where(has_lfp, _STEP_UV / _LFP_GAIN, _STEP_UV)

        coupling = _butterworth("highpass", _COUPLING_HZ, resting_uv)
        biquad = _butterworth("bandpass", (_HIGHPASS_HZ, _LOWPASS_HZ), np.zeros(count))
        # With its second integrator off, the biquad keeps only its low-pass pole.
        lowpass = _butterworth("lowpass", _LOWPASS_HZ, np.zeros(num_lfp))

        thermal = Noise(rng, self.noise_nv_per_root_hz / 1e3, _RATE_HZ, count)
        slow_noise = Noise(rng, self.lfp_noise_uv / math.sqrt(_slow_noise_bandwidth_hz()), _RATE_HZ, num_lfp)
        slow_shaping = _butterworth("lowpass", _SLOW_NOISE_CORNER_HZ, np.zeros(num_lfp))
        converter_noise = Noise(rng, _ADC_NOISE_CODES / math.sqrt(_RATE_HZ / 2), _RATE_HZ, count)

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            length = len(inputs_uv)
            sampled_uv = np.clip(coupling(inputs_uv), -_INPUT_LIMIT_UV, _INPUT_LIMIT_UV) + thermal(length)
            output_uv = biquad(sampled_uv)
            if num_lfp:
                output_uv[:, has_lfp] = lowpass(sampled_uv[:, has_lfp]) + slow_shaping(slow_noise(length))
            output_codes = output_uv / steps_uv + converter_noise(length)
            return {"adc": quantise(output_codes, 1.0, _BITS)}

        return Circuit(describe_plain_adc(self.name, _RATE_HZ, _BITS, steps_uv), convert, aperture=_APERTURE)


def _butterworth(kind: str, corners_hz: float | tuple[float, float], resting_uv: np.ndarray) -> Filter:
    """A filter with one pole for each corner."""
    return Filter(signal.butter(1, corners_hz, kind, fs=_RATE_HZ, output="sos"), resting_uv)


def _slow_noise_bandwidth_hz() -> float:
    """The integral over the LFP band of the slow noise's power gain, 1 / (1 + (f / corner)²)."""
    corner_hz = _SLOW_NOISE_CORNER_HZ
    return corner_hz * (math.atan(_LFP_BAND_HIGH_HZ / corner_hz) - math.atan(_LFP_BAND_LOW_HZ / corner_hz))
