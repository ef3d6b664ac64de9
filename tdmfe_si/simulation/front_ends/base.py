"""The interface that every front-end model has."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from tdmfe_neo import ChipConfig, DeviceConfig
from tdmfe_neo.config import describe_chip
from tdmfe_neo.support.settings import Settings


@dataclass(frozen=True)
class Circuit:
    """One powered-up die.

    Parameters
    ----------
    config
        What the file's header says: streams, rate, gains and sampling instants.
    convert
        Takes consecutive (samples, channels) float32 inputs in µV and returns each stream's codes by name.
        Its output must not depend on where the chunks are cut.
    inputs_per_frame
        Input samples for each frame of output; more than one stands in for continuous time.
    aperture
        The share of an input sample's period over which it is averaged; 0 samples an instant.
    common_mode_gain
        How much of the common mode reaches the input, for all channels or for each.
    calibration
        The DAC's table, for a ChipConfig.
    """

    config: ChipConfig | DeviceConfig
    convert: Callable[[np.ndarray], dict[str, np.ndarray]]
    _: KW_ONLY
    inputs_per_frame: int = 1
    aperture: float = 0.0
    common_mode_gain: np.ndarray | float = 0.0
    calibration: np.ndarray | None = None


def device_of(circuit: Circuit) -> DeviceConfig:
    """The streams that a circuit sends."""
    if isinstance(circuit.config, ChipConfig):
        return describe_chip(circuit.config)
    return circuit.config


@dataclass(frozen=True, kw_only=True)
class FrontEnd(Settings):
    """A recorder's settings. Subclass it as a frozen dataclass with `name`, `num_channels` and `power_up`.

    The published power and area, where given, stand beside its scores in the benchmark's report.
    """

    name: ClassVar[str] = "unnamed"
    input_impedance_mohm: ClassVar[float | tuple[float, ...]] = float("inf")
    power_uw_per_channel: ClassVar[float | None] = None
    area_mm2_per_channel: ClassVar[float | None] = None

    num_channels: int

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        """Draw a die from `rng`, with its loops settled on electrodes that rest at `resting_uv`."""
        raise NotImplementedError(f"{type(self).__name__} must define power_up().")
