"""The figures of the 96-channel recorder. They are from "System Architecture" in its paper."""

import numpy as np

from tdmfe_neo.config import sent_bits_per_s

from ..simulation.front_ends.hermese96 import Hermese96
from ..simulation.sources.interference import Tone
from .rig import Rig


def transfer(rig: Rig) -> None:
    """Measure a spike channel's corners."""
    model = Hermese96(num_channels=16, lfp_channels=())
    corners = rig.plot_response(rig.panel("Transfer function"), "spike channel", model, from_hz=90, to_hz=14_000)
    rig.fitted("Low corner", paper=300, ours=corners.low_hz, unit="Hz")
    rig.fitted("High corner", paper=10_000, ours=corners.high_hz, unit="Hz")


def noise(rig: Rig) -> None:
    """Measure the noise of both kinds of channel, with shorted inputs."""
    model = Hermese96(num_channels=8, lfp_channels=(4, 5, 6, 7))
    spike_channels = slice(model.lfp_channels[0])
    lfp_channels = slice(model.lfp_channels[0], None)
    shorted = rig.record(model, duration_s=10.0, offsets_mv=np.zeros(model.num_channels))
    spike_uv = shorted.band_uv(low_hz=1, channels=spike_channels)
    fast_lfp_uv = shorted.band_uv(low_hz=100, channels=lfp_channels)
    slow_lfp_uv = shorted.band_uv(low_hz=1, high_hz=100, channels=lfp_channels)
    rig.fitted("Noise", paper=2.2, ours=spike_uv, unit="µV rms")
    rig.fitted("LFP channels: noise above 100 Hz", paper=3, ours=fast_lfp_uv, unit="µV rms")
    rig.fitted("LFP channels: noise, 1-100 Hz", paper=14, ours=slow_lfp_uv, unit="µV rms")

    panel = rig.panel("Noise with shorted inputs")
    rig.plot_noise(panel, "spike channels", shorted, spike_channels)
    rig.plot_noise(panel, "LFP channels", shorted, lfp_channels)


def converter(rig: Rig) -> None:
    """Measure the converter alone, with a full-scale tone behind a noiseless amplifier."""
    model = Hermese96(num_channels=1, lfp_channels=(), noise_nv_per_root_hz=0)
    # The tone lies in the passband, and shares no factor with the sampling rate.
    frequency_hz = 2003
    full_scale_mvpp = rig.largest_unsaturated_mvpp(model, frequency_hz=frequency_hz, low_mvpp=0.1, high_mvpp=10)
    tone = Tone(frequency_hz=frequency_hz, amplitude_mvpp=full_scale_mvpp)
    trace = rig.record(model, [tone], duration_s=1.0, settle_s=0.1)
    rig.fitted("SNDR of the converter", paper=60.3, ours=trace.sndr_db(channel=0, frequency_hz=frequency_hz), unit="dB")


def data_rate(rig: Rig) -> None:
    """Read from a file's header what the whole chip sends."""
    device = rig.record("hermese96", duration_s=0.05).simulation.recording.decoder.device
    rig.fitted("Data rate", paper=30, ours=sent_bits_per_s(device) / 1e6, unit="Mbit/s")


MEASUREMENTS = (transfer, noise, converter, data_rate)
