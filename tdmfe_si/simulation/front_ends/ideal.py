"""A recorder without noise, filters or skew: the benchmark's reference."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tdmfe_neo import ChipConfig, DeviceConfig, Stream
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import quantise, rails

# A file holds integers. These reach ±8 V in steps of 4 nV.
_BITS = 32
_STEP_UV = 1 / 256


@dataclass(frozen=True, kw_only=True)
class Ideal(FrontEnd):
    name: ClassVar[str] = "ideal"

    num_channels: int = ranged(32, 1, 512)
    rate_hz: float = ranged(ChipConfig().channel_rate_hz, 1, 1e6)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        stream = Stream("adc", self.num_channels, _BITS, rails=rails(_BITS))
        config = DeviceConfig(self.name, self.rate_hz, (stream,), (_STEP_UV,) * self.num_channels)
        return Circuit(config, lambda inputs_uv: {"adc": quantise(inputs_uv.astype(np.float64), _STEP_UV, _BITS)})
