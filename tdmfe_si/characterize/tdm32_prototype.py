"""The figures of the main chip's forerunner."""

from spikeinterface.core import BaseRecording

from ..core.lineage import source_paths
from ..extractor import read_tdmfe
from ..simulation.front_ends.tdm32_prototype import Tdm32Prototype
from .levels import decibels, sine_rms_uv
from .rig import Rig

# The prototype senses differences only, so two channels are the fewest that show a tone.
_PAIR = Tdm32Prototype(num_channels=2)


def _differences(recording: BaseRecording) -> BaseRecording:
    """Read the differences as the chip sent them, since their sums would add up the noise."""
    return read_tdmfe(source_paths(recording)[0], "ranged")


def transfer(rig: Rig) -> None:
    """Measure the corners."""
    corners = rig.plot_response(rig.panel("Transfer function"), "channel 1", _PAIR, from_hz=0.15, to_hz=5000)
    rig.fitted("Low corner", paper=0.5, ours=corners.low_hz, unit="Hz")
    rig.fitted("High corner", paper=3100, ours=corners.high_hz, unit="Hz")


def noise_and_range(rig: Rig) -> None:
    """Measure the noise with shorted inputs and the largest input (Figs. 5 and 6, and Table I)."""
    model = Tdm32Prototype()
    offsets_mv = rig.random_offsets_mv(model.num_channels, largest_mv=20.0)
    shorted = rig.record(model, duration_s=10.0, offsets_mv=offsets_mv, process=_differences)
    rig.plot_noise(rig.panel("Noise with shorted inputs"), "one difference", shorted)
    noise_uv = shorted.band_uv(low_hz=0.5, high_hz=200)
    rig.fitted("Noise floor", paper=55, ours=shorted.density_nv_per_root_hz(low_hz=10, high_hz=200), unit="nV/√Hz")
    rig.predicted("Noise, 0.5-200 Hz", paper=1.1, ours=noise_uv, unit="µV rms")

    largest_mvpp = rig.largest_unsaturated_mvpp(_PAIR, frequency_hz=10, low_mvpp=10, high_mvpp=1000)
    rig.fitted("Largest input", paper=200, ours=largest_mvpp, unit="mVpp")
    rig.predicted("Dynamic range, 0.5-200 Hz", paper=91, ours=decibels(sine_rms_uv(largest_mvpp) / noise_uv), unit="dB")


MEASUREMENTS = (transfer, noise_and_range)
