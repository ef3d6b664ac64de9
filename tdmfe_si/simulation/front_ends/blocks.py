"""Parts that several front-ends have in common."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from scipy import signal

from tdmfe_neo import DeviceConfig, Stream
from tdmfe_neo.support.kernels import kernel

Number = TypeVar("Number", int, float)

# Flicker noise is shaped from 10 ** -1 = 0.1 Hz up to a tenth of the sampling rate.
_FLICKER_FIRST_DECADE = -1
_FLICKER_RATE_OVER_TOP = 10
# The shaping ripples about 1/f, so its level is set by a mean over two whole decades.
_FLICKER_LEVELLING_HZ = np.geomspace(1, 100, 50)


def gain_from_db(decibels: float) -> float:
    """The ratio of amplitudes that `decibels` stands for."""
    return 10 ** (decibels / 20)


@kernel
def clip(value: Number, low: Number, high: Number) -> Number:
    """`np.clip` for one number inside a kernel."""
    return min(max(value, low), high)


def rails(bits: int) -> tuple[int, int]:
    """The lowest and the highest signed code of this many bits."""
    return -(1 << (bits - 1)), (1 << (bits - 1)) - 1


def quantise(values_uv: np.ndarray, step_uv: np.ndarray | float, bits: int) -> np.ndarray:
    """A rounding converter that sticks at its rails."""
    return np.clip(np.rint(values_uv / step_uv), *rails(bits)).astype(np.int32)


def describe_plain_adc(name: str, rate_hz: float, bits: int, steps_uv: Iterable[float]) -> DeviceConfig:
    """A recorder whose only stream is "adc", with each channel's step in `steps_uv`."""
    gains_uv = tuple(steps_uv)
    stream = Stream("adc", len(gains_uv), bits, rails=rails(bits))
    return DeviceConfig(name, rate_hz, (stream,), gains_uv)


def multiplexer_shifts(num_channels: int) -> tuple[float, ...]:
    """How many frames late each channel is sampled, if the channels take even turns."""
    return tuple(np.arange(num_channels) / num_channels)


def pole_step(corner_hz: float, rate_hz: float) -> float:
    """The share of its error that a one-pole low-pass closes in a sample."""
    return float(-np.expm1(-2 * np.pi * corner_hz / rate_hz))


class Filter:
    """Second-order sections that keep their state between chunks, settled on `resting`."""

    def __init__(self, sos: np.ndarray, resting: np.ndarray) -> None:
        self._sos = sos
        self._state = signal.sosfilt_zi(sos)[:, :, None] * resting

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        filtered, self._state = signal.sosfilt(self._sos, samples, axis=0, zi=self._state)
        return filtered


class Noise:
    """White noise, or flicker noise from 0.1 Hz up, of a density in µV/√Hz (at 1 Hz for flicker)."""

    def __init__(
        self, rng: np.random.Generator, density_uv: float, rate_hz: float, num_channels: int, flicker: bool = False
    ) -> None:
        # With a random stream of its own, the noise does not depend on where the chunks are cut.
        (self._rng,) = rng.spawn(1)
        self._num_channels = num_channels
        self._deviation_uv = np.float32(density_uv * np.sqrt(rate_hz / 2))
        self._shaping = None
        if flicker:
            self._shaping = Filter(_flicker_sections(rate_hz), np.zeros(num_channels))

    def __call__(self, num_samples: int) -> np.ndarray:
        white_uv = self._rng.standard_normal((num_samples, self._num_channels), np.float32) * self._deviation_uv
        if self._shaping is None:
            return white_uv
        return self._shaping(white_uv)


def _flicker_sections(rate_hz: float) -> np.ndarray:
    """A filter whose power gain is 1/f: a pole each decade, with a zero half way to the next."""
    decades = np.arange(_FLICKER_FIRST_DECADE, np.log10(rate_hz / _FLICKER_RATE_OVER_TOP))
    poles_rad = 2 * np.pi * 10.0**decades / rate_hz
    zeros_rad = poles_rad * 10**0.5
    sos = signal.zpk2sos(np.exp(-zeros_rad), np.exp(-poles_rad), 1)
    _, response = signal.sosfreqz(sos, _FLICKER_LEVELLING_HZ, fs=rate_hz)
    power_at_1_hz = np.mean(np.abs(response) ** 2 * _FLICKER_LEVELLING_HZ)
    first_numerator = sos[0, :3]
    first_numerator /= np.sqrt(power_at_1_hz)
    return sos
