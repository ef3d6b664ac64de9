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
    """One running instance of a simulated recorder, as `FrontEnd.power_up` returns it.

    Parameters
    ----------
    config : ChipConfig or DeviceConfig
        What the file's header says of the recorder: its streams, rate, gains and sampling instants.
    convert : callable
        A function that takes consecutive chunks of input, as float32 in µV of shape (samples, channels), and returns a
        dictionary of each stream's codes by name. Its output must not depend on where the chunks are cut.
    inputs_per_frame : int, default 1
        How many input samples `convert` gets for each frame of output. More than one stands in for continuous time.
    aperture : float, default 0.0
        The share of an input sample's period over which the input is averaged. With 0, it is sampled at an instant.
    common_mode_gain : float or numpy.ndarray, default 0.0
        The share that reaches the input of a voltage that is common to the electrodes and the reference. Give one value
        for all channels, or one for each.
    calibration : numpy.ndarray, optional
        For a `ChipConfig`, the table of the correction's true steps, which goes into the file. By default, none is
        stored.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> from tdmfe_neo import DeviceConfig, Stream
    >>> config = DeviceConfig("mine", 1000.0, (Stream("adc", 2, 16),), gains_uv=(1.0, 1.0))
    >>> circuit = ts.Circuit(config, lambda inputs_uv: {"adc": inputs_uv.round().astype("int16")})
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
    """The base class of the models of recorders, which are called front-ends.

    To model your own recorder, subclass this as a frozen dataclass whose fields are its settings, and define
    `power_up`. Set the class attribute `name` too.

    Three more class attributes are optional. `input_impedance_mohm` is the input impedance in megohms, which is
    infinite by default. `power_uw_per_channel` (in µW) and `area_mm2_per_channel` (in mm²) are shown beside the
    recorder's scores in a benchmark's report.

    Parameters
    ----------
    num_channels : int
        The number of the recorder's inputs.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import tdmfe_si as ts
    >>> from tdmfe_neo import DeviceConfig, Stream
    >>> @dataclass(frozen=True, kw_only=True)
    ... class Plain(ts.FrontEnd):
    ...     name = "plain"
    ...
    ...     def power_up(self, rng, resting_uv):
    ...         stream = Stream("adc", self.num_channels, bits=16)
    ...         config = DeviceConfig(self.name, 1000.0, (stream,), gains_uv=(1.0,) * self.num_channels)
    ...         return ts.Circuit(config, lambda inputs_uv: {"adc": inputs_uv.round().astype("int16")})
    >>> ts.simulate(ts.generate_lfp(1, 4), "plain.tdmfe", Plain(num_channels=4)).recording.sampling_frequency
    1000.0
    """

    name: ClassVar[str] = "unnamed"
    input_impedance_mohm: ClassVar[float | tuple[float, ...]] = float("inf")
    power_uw_per_channel: ClassVar[float | None] = None
    area_mm2_per_channel: ClassVar[float | None] = None

    num_channels: int

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        """Start one instance of the recorder for a simulation.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all chance, such as noise and the mismatch between channels.
        resting_uv : numpy.ndarray
            Each electrode's level in µV before the recording. Feedback loops should start settled on it.

        Returns
        -------
        Circuit
            The recorder's description, and the function that turns its inputs into codes.

        Examples
        --------
        >>> import numpy as np
        >>> import tdmfe_si as ts
        >>> circuit = ts.get_front_end("ideal", num_channels=4).power_up(np.random.default_rng(0), np.zeros(4))
        >>> circuit.config.num_channels
        4
        """
        raise NotImplementedError(f"{type(self).__name__} must define power_up().")
