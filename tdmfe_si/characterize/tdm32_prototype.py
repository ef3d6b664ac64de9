"""The figures of the main chip's forerunner."""

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.lineage import source_paths
from ..extractor import read_tdmfe
from ..simulation.front_ends.tdm32_prototype import Tdm32Prototype
from ..simulation.sources.interference import Tone
from .finding import Bound
from .levels import PEAK_UV_PER_MVPP, decibels, peak_dbv, sine_rms_uv
from .rig import Rig
from .trace import Analyser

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
    shorted = rig.record(model, duration_s=4.0, offsets_mv=offsets_mv, process=_differences)
    rig.plot_noise(rig.panel("Noise with shorted inputs"), "one difference", shorted)
    noise_uv = shorted.band_uv(low_hz=0.5, high_hz=200)
    rig.fitted("Noise floor", paper=55, ours=shorted.density_nv_per_root_hz(low_hz=10, high_hz=200), unit="nV/√Hz")
    rig.derived("Noise, 0.5-200 Hz", paper=1.1, ours=noise_uv, unit="µV rms")

    largest_mvpp = rig.largest_unsaturated_mvpp(_PAIR, frequency_hz=10, low_mvpp=10, high_mvpp=1000)
    rig.fitted("Largest input", paper=200, ours=largest_mvpp, unit="mVpp")
    rig.derived("Dynamic range, 0.5-200 Hz", paper=91, ours=decibels(sine_rms_uv(largest_mvpp) / noise_uv), unit="dB")


def sndr_curve(rig: Rig) -> None:
    """Measure SNDR in the host's band against amplitude (Fig. 6)."""
    amplitudes_mvpp = np.geomspace(0.02, 180, num=8)
    # The paper's text gives no frequency. This is the one at which the largest input is measured.
    swept = rig.sweep(_PAIR, frequencies_hz=10, amplitudes_mvpp=amplitudes_mvpp, duration_s=2.5, settle_s=2.0)
    sndr_db = []
    for tone in swept:
        fit = tone.trace.fit_tone(channel=0, frequency_hz=tone.frequency_hz)
        rest_uv = Analyser(fit.residual_uv[:, None], tone.trace.rate_hz).band_uv(low_hz=0.5, high_hz=200)
        sndr_db.append(decibels(fit.harmonics_uv[0] / np.sqrt(2) / rest_uv))
    # The model's DAC is assumed to be ideal, which decides this figure.
    rig.derived("SNDR at 180 mVpp", paper=Bound("above", 50), ours=sndr_db[-1], unit="dB")
    panel = rig.panel("SNDR against amplitude, 0.5-200 Hz")
    panel.plot(peak_dbv(amplitudes_mvpp), sndr_db, ".-")
    rig.describe(panel, "Peak amplitude (dBV)", "SNDR (dB)")


def crosstalk(rig: Rig) -> None:
    """Drive the first electrode, and measure the third slot, which is the first that is not wired to it."""
    loud = Tone(frequency_hz=27, amplitude_mvpp=100, channels=(0,))
    model = Tdm32Prototype(num_channels=4)
    trace = rig.record(model, [loud], duration_s=4.0, offsets_mv=np.zeros(model.num_channels), process=_differences)
    leak_uv = trace.peak_uv(channel=2, frequency_hz=loud.frequency_hz)
    rig.predicted("Crosstalk", paper=-85, ours=decibels(leak_uv / (loud.amplitude_mvpp * PEAK_UV_PER_MVPP)), unit="dB")


MEASUREMENTS = (transfer, noise_and_range, sndr_curve, crosstalk)
