"""The other front-ends' figures."""

import dataclasses
import math

import numpy as np
from spikeinterface.core import NumpyRecording

from tdmfe_neo.config import sent_bits_per_s

from ..core.lineage import source_paths
from ..extractor import read_tdmfe
from ..preprocessing.host_filters import host_notch
from ..simulation.front_ends.bidirectional4 import Bidirectional4
from ..simulation.front_ends.hermese96 import Hermese96
from ..simulation.front_ends.ideal import Ideal
from ..simulation.front_ends.lms16 import Lms16
from ..simulation.front_ends.reconfigurable import Reconfigurable
from ..simulation.front_ends.tdm32_prototype import Tdm32Prototype
from ..simulation.sources.electrodes import Electrodes
from ..simulation.sources.interference import Tone
from .rig import FITTED, PREDICTED, Bench, Trace, decibels


def prototype(bench: Bench) -> None:
    model = Tdm32Prototype(num_channels=2)
    low_hz, high_hz = bench.response(bench.panel("Transfer function"), "channel 1", model, 0.15, 5000)
    bench.note("Low corner", "Hz", 0.5, low_hz, FITTED)
    bench.note("High corner", "Hz", 3100, high_hz, FITTED)
    shorted = bench.record(
        Tdm32Prototype(),
        10.0,
        offsets_mv=bench.offsets_mv(32),
        process=lambda each: read_tdmfe(source_paths(each)[0], "ranged"),
    )
    bench.plot_noise(bench.panel("Noise with shorted inputs"), "one difference", shorted)
    bench.note("Noise floor", "nV/√Hz", 55, shorted.density_nv(10, 200), FITTED)
    bench.note("Noise, 0.5-200 Hz", "µV rms", 1.1, shorted.band_uv(0.5, 200), PREDICTED)
    largest_mvpp = bench.largest_unsaturated_mvpp(model, 10, 10, 1000)
    bench.note("Largest input", "mVpp", 200, largest_mvpp, FITTED)
    bench.note(
        "Dynamic range, 0.5-200 Hz",
        "dB",
        91,
        decibels(largest_mvpp * 1e3 / 8**0.5 / shorted.band_uv(0.5, 200)),
        PREDICTED,
    )


def _spike_stream_uv(trace: Trace) -> np.ndarray:
    return read_tdmfe(trace.simulation.file_path, "spike").get_traces(return_in_uV=True)


def lms16(bench: Bench) -> None:
    # Each channel's offset swings through ±50 mV at its own phase.
    angles = 2 * np.pi * np.add.outer(0.1 * np.arange(300) / 100, np.arange(16) / 16)
    drifting = NumpyRecording((50e3 * np.sin(angles)).astype(np.float32), 100.0)
    panel, runs = bench.panel("Locking from saturation (Fig. 4)"), []
    for model in (
        *(Lms16(cold_start=True, gain_error_db=db) for db in (-4, 0, 4)),
        Lms16(cold_start=True, gain_error_db=0, corrected_feedback=False),
    ):
        trace = bench.record(model, 0, truth=drifting)
        residues_uv = _spike_stream_uv(trace)
        runs.append((~trace.saturated[20_000:].any(axis=0), np.abs(residues_uv[20_000:50_000]).max()))
        label = f"gain {model.gain_error_db:+g} dB" if model.corrected_feedback else "uncorrected loop"
        panel.loglog(
            trace.times_s[1:50_000], np.sqrt(np.mean(residues_uv[1:50_000] ** 2, axis=1)), linewidth=0.7, label=label
        )
    bench.describe(panel, "Time (s)", "Offset left at the ADC (µV rms)")
    bench.note(
        "Channels locked in 1 s: ±50 mV drifting, gain ±4 dB",
        "%",
        100,
        100 * np.mean([locked for locked, _ in runs[:3]]),
        PREDICTED,
    )
    bench.note("The same, uncorrected loop", "%", "fewer", 100 * runs[3][0].mean(), PREDICTED)
    bench.note(
        "Offset rejection, worst case, 0.1 Hz",
        "dB",
        53,
        decibels(50e3 / max(worst for _, worst in runs[:3])),
        PREDICTED,
    )
    offsets_mv = np.linspace(58, 73, 16)
    held = [
        ~bench.record(Lms16(gain_error_db=0), 0.5, offsets_mv=sign * offsets_mv).saturated.any(axis=0)
        for sign in (1, -1)
    ]
    bench.note("Offset range", "±mV", 65, offsets_mv[held[0] & held[1]].max(), FITTED)
    shorted = bench.record(Lms16(gain_error_db=0), 4.0, offsets_mv=bench.offsets_mv(16, 50))
    bench.note("Noise with offsets, 1 Hz-10 kHz", "µV rms", 2.6, shorted.band_uv(1, 10_000), FITTED)
    bench.note("CMRR at 50 Hz", "dB", 66, bench.cmrr_db(Lms16(gain_error_db=0), 50, 100).mean(), FITTED)
    bench.plot_noise(bench.panel("Noise with shorted inputs"), "both streams joined", shorted)


def reconfigurable(bench: Bench) -> None:
    response, noise, shorted = bench.panel("Transfer functions"), bench.panel("Noise with shorted inputs"), {}
    # Two switches make the four bands, so the last two bands' corners follow from the first two's.
    bands = (("wb", 1, 5000, FITTED), ("lfp", 1, 700, FITTED), ("ap", 200, 5000, FITTED), ("fr", 200, 950, PREDICTED))
    for band, paper_low_hz, paper_high_hz, basis in bands:
        model, name = Reconfigurable(band=band, num_channels=8), band.upper()  # type: ignore[arg-type]
        low_hz, high_hz = bench.response(response, name, model, 0.3 * paper_low_hz, 2.3 * paper_high_hz)
        bench.note(f"{name}: low corner", "Hz", paper_low_hz, low_hz, basis)
        bench.note(f"{name}: high corner", "Hz", paper_high_hz, high_hz, basis)
        shorted[band] = bench.record(model, 4.0, offsets_mv=np.zeros(8))
        bench.plot_noise(noise, name, shorted[band])
    bench.note("WB: noise at 500 Hz", "nV/√Hz", 75, shorted["wb"].density_nv(450, 550), PREDICTED)
    bench.note("LFP: noise at 500 Hz", "nV/√Hz", 55, shorted["lfp"].density_nv(450, 550), PREDICTED)
    bench.note("AP: noise", "µV rms", 4.1, shorted["ap"].band_uv(1, np.inf), PREDICTED)
    bench.note("FR: noise", "µV rms", 2.8, shorted["fr"].band_uv(1, np.inf), PREDICTED)
    wide, spikes = Reconfigurable(num_channels=2), Reconfigurable(band="ap", num_channels=2)
    bench.note("WB: CMRR at 50 Hz", "dB", 58, bench.cmrr_db(wide, 50, 100).mean(), FITTED)
    bench.note("AP: CMRR at 1 kHz", "dB", 68, bench.cmrr_db(spikes, 1000, 100).mean(), FITTED)
    driven = bench.record(wide, 1.5, [Tone(frequency_hz=310, amplitude_mvpp=2)], settle_s=0.5)
    bench.note("WB: distortion at 1 mV peak", "%", "under 1", 100 * driven.distortion(0, 310), PREDICTED)


def bidirectional_recorder(bench: Bench) -> None:
    model = Bidirectional4()
    low_hz, high_hz = bench.response(bench.panel("Transfer function"), "1 mVpp", model, 0.1, 1500)
    bench.note("Low corner", "Hz", 0.28, low_hz, FITTED)
    bench.note("High corner", "Hz", 600, high_hz, FITTED)
    shorted = bench.record(model, 10.0, offsets_mv=np.zeros(4))
    bench.plot_noise(bench.panel("Noise with shorted inputs"), "four channels", shorted)
    bench.note("Noise, 1-600 Hz", "µV rms", 7.5, shorted.band_uv(1, 600), FITTED)
    # Beyond the servo's range, the excess comes through.
    excess_mv = bench.record(model, 1.0, offsets_mv=[190.0], settle_s=0.5).uv.mean() / 1e3
    bench.note("Offset range", "±mV", 180, 190 - excess_mv, FITTED)
    driven = bench.record(model, 3.0, [Tone(frequency_hz=53, amplitude_mvpp=120)], settle_s=2.0)
    bench.note("Distortion at 120 mVpp", "%", 2.85, 100 * driven.distortion(0, 53), PREDICTED)
    electrodes = Electrodes(
        series_kohm=100, transfer_mohm=0, mismatch=0, reference_ratio=1, offset_mv=0, drift_uv_per_s=0, noise=False
    )
    total_db = bench.cmrr_db(model, 200, 500, [electrodes])
    for channel, paper_db in enumerate((66.9, 67.1, 66.4, 68.4)):
        bench.note(f"Total CMRR, channel {channel + 1} (Table 4.1)", "dB", paper_db, total_db[channel], PREDICTED)


def bidirectional_stimulator(bench: Bench) -> None:
    model = Bidirectional4()
    # Without polarisation the artifact is the current: 300 µA shows as 1 V on an ideal recorder.
    probed = model.stimulator(rate_hz=1 / 3e-3, start_s=5e-7, polarisation=0, amplitude_mv=1000)
    currents_ua = bench.record(Ideal(num_channels=1, rate_hz=1e6), 0.03, [probed]).uv[-3000:, 0] * 300e-6
    cathodic_ua, anodic_ua = currents_ua[100:500].mean(), currents_ua[900:1300].mean()
    bench.note("Charge mismatch", "%", 0.059, 100 * abs(1 + anodic_ua / cathodic_ua), FITTED)
    # The shorting current that still flows, times the load's time constant, is the charge that is left.
    bench.note("DC error after shorting", "nA", 1.4, 1e3 * abs(currents_ua[-1]) * 0.5e-3 / 3e-3, PREDICTED)
    # The thesis gives no geometry. These lie in a row beside the recording electrodes, 1 mm apart.
    row = [model.stimulator(position_um=(1000.0 * at, -2000.0)) for at in range(4)]
    traces = [bench.record(model, 1.5, row[:count], np.zeros(4), settle_s=0.5) for count in range(1, 5)]
    peaks_mv = [trace.peak_uv(0, 200) / 1e3 for trace in traces]
    bench.note("First harmonic, four stimulators over one", "×", round(23 / 8, 2), peaks_mv[3] / peaks_mv[0], PREDICTED)
    notched = bench.record(
        model, 3.0, row, np.zeros(4), settle_s=2.0, process=lambda each: host_notch(each, rate_hz=200)
    )
    bench.note(
        "The notch back end takes off",
        "dB",
        "not given",
        decibels(traces[3].uv[:, 0].std() / notched.uv[:, 0].std()),
        PREDICTED,
    )
    panel = bench.panel("Artifacts against the number of stimulators")
    panel.plot([1, 2, 3, 4], peaks_mv, "o-")
    panel.set(xticks=[1, 2, 3, 4], ylim=(0, None))
    bench.describe(panel, "Stimulators", "First harmonic (mV)")


def hermese96(bench: Bench) -> None:
    model = Hermese96(num_channels=16, lfp_channels=())
    low_hz, high_hz = bench.response(bench.panel("Transfer function"), "spike channel", model, 90, 14_000)
    bench.note("Low corner", "Hz", 300, low_hz, FITTED)
    bench.note("High corner", "Hz", 10_000, high_hz, FITTED)
    mixed = Hermese96(num_channels=8, lfp_channels=(4, 5, 6, 7))
    shorted, spike, lfp = bench.record(mixed, 10.0, offsets_mv=np.zeros(8)), slice(4), slice(4, 8)
    bench.note("Noise", "µV rms", 2.2, shorted.band_uv(1, np.inf, spike), FITTED)
    bench.note("LFP channels: noise above 100 Hz", "µV rms", 3, shorted.band_uv(100, np.inf, lfp), FITTED)
    bench.note("LFP channels: noise, 1-100 Hz", "µV rms", 14, shorted.band_uv(1, 100, lfp), FITTED)
    panel = bench.panel("Noise with shorted inputs")
    bench.plot_noise(panel, "spike channels", shorted, spike)
    bench.plot_noise(panel, "LFP channels", shorted, lfp)
    converter = dataclasses.replace(model, num_channels=1, noise_nv_per_root_hz=0)
    full_scale = Tone(frequency_hz=2003, amplitude_mvpp=bench.largest_unsaturated_mvpp(converter, 2003, 0.1, 10))
    bench.note(
        "SNDR of the converter",
        "dB",
        60.3,
        bench.record(converter, 1.0, [full_scale], settle_s=0.1).sndr_db(0, 2003),
        FITTED,
    )
    device = bench.record("hermese96", 0.05).simulation.recording.decoder.device
    bench.note("Data rate", "Mbit/s", 30, sent_bits_per_s(device) / 1e6, FITTED)


def ideal(bench: Bench) -> None:
    trace = bench.record(Ideal(num_channels=1), 1.0, [Tone(frequency_hz=27, amplitude_mvpp=1000)])
    bench.note(
        "Error on a 1 Vpp tone", "µV rms", "no paper", math.sqrt(np.mean((trace.uv - trace.input_uv) ** 2)), PREDICTED
    )
