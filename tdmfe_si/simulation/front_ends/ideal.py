"""A recorder without noise, filters or skew: the benchmark's reference."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tdmfe_neo import ChipConfig
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import describe_plain_adc, quantise

# A file holds integers. These reach ±8 V in steps of 4 nV.
_BITS = 32
_STEP_UV = 1 / 256


@dataclass(frozen=True, kw_only=True)
class Ideal(FrontEnd):
    """A converter alone, by default at the rate of the 32-channel chip."""

    name: ClassVar[str] = "ideal"

    num_channels: int = ranged(32, 1, 512)
    rate_hz: float = ranged(ChipConfig().channel_rate_hz, 1, 1e6)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            # A float32 cannot hold every 32-bit code.
            return {"adc": quantise(inputs_uv.astype(np.float64), _STEP_UV, _BITS)}

        return Circuit(describe_plain_adc(self.name, self.rate_hz, _BITS, [_STEP_UV] * self.num_channels), convert)
