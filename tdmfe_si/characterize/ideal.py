"""The ideal recorder's one figure. It has no paper."""

import math

import numpy as np

from ..simulation.front_ends.ideal import Ideal
from ..simulation.sources.interference import Tone
from .rig import Rig


def rounding_error(rig: Rig) -> None:
    """Measure how far the output lies from a large input."""
    trace = rig.record(Ideal(num_channels=1), [Tone(frequency_hz=27, amplitude_mvpp=1000)], duration_s=1.0)
    error_uv = math.sqrt(np.mean((trace.uv - trace.input_uv) ** 2))
    rig.derived("Error on a 1 Vpp tone", paper="no paper", ours=error_uv, unit="µV rms")


MEASUREMENTS = (rounding_error,)
