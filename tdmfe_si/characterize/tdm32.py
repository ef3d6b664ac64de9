"""The main chip's small-signal figures."""

import math

import numpy as np
from spikeinterface.core import NumpyRecording

from tdmfe_neo.config import ADC_SPAN_UV

from ..extractor import read_tdmfe
from ..preprocessing.host_filters import host_highpass
from ..simulation.front_ends.tdm32 import Tdm32
from ..simulation.sources.electrodes import Electrodes
from ..simulation.sources.interference import Tone
from ..simulation.sources.lfp import generate_lfp
from . import tdm32_artifacts
from .rig import FITTED, PREDICTED, Bench, decibels

MODE1, MODE2 = Tdm32(mode=1), Tdm32()
_TEST_HZ = 27.0


def transfer(bench: Bench) -> None:
    trace = bench.record(MODE2, 1.0, [Tone(frequency_hz=_TEST_HZ)])
    codes = read_tdmfe(trace.simulation.file_path, "adc").get_traces()[:, 0]
    bench.note("Gain to the ADC", "dB", 45, decibels(codes.std() * math.sqrt(2) * ADC_SPAN_UV / 1024 / 500), FITTED)
    panel = bench.panel("Transfer function")
    low_hz, high_hz = bench.response(panel, "Mode-1 and the host's high-pass", MODE1, 0.15, 260, host_highpass)
    bench.note("Low corner, with the host's high-pass", "Hz", 0.5, low_hz, FITTED)
    bench.note("High corner, Mode-1", "Hz", 200, high_hz, PREDICTED)


def noise(bench: Bench) -> None:
    panel = bench.panel("Noise with shorted inputs")
    # Noise depends on where an offset leaves a channel within a code, so the channels cover one evenly.
    offsets_mv = (np.arange(32) + 0.5) / 32 * MODE2.adc_step_uv / 1e3
    mode1, mode2 = (bench.record(model, 20.0, offsets_mv=offsets_mv) for model in (MODE1, MODE2))
    bench.note("Noise, Mode-1, 0.5-200 Hz", "µV rms", 1.4, mode1.band_uv(0.5, 200), FITTED)
    bench.note("Noise, Mode-2", "µV rms", 4.8, mode2.band_uv(0.5, np.inf), FITTED)
    bench.note("Noise floor, Mode-1, 30-100 Hz", "nV/√Hz", 85, mode1.density_nv(30, 100), PREDICTED)
    bench.plot_noise(panel, "Mode-1", mode1)
    bench.plot_noise(panel, "Mode-2", mode2)


def distortion(bench: Bench) -> None:
    # The tone's peaks touch the dead zone's edge, where noise would trip the loop.
    tone, model = Tone(frequency_hz=_TEST_HZ, amplitude_mvpp=5), Tdm32(mode=1, auto_ranging=False)
    trace = bench.record(model, 10.0, [tone], bench.offsets_mv(8, 0.1))
    mean = np.mean([trace.distortion(channel, _TEST_HZ) for channel in range(8)])
    bench.note("Distortion, 5 mVpp at 27 Hz", "dB", -75, decibels(mean), FITTED)
    panel, (frequencies_hz, density) = bench.panel("Spectrum of a 5 mVpp, 27 Hz tone"), trace.spectrum()
    panel.plot(frequencies_hz, decibels(density[:, 0] / density[:, 0].max()) / 2, linewidth=0.8)
    bench.describe(panel, "Frequency (Hz)", "dB from the tone")


def dynamic_range(bench: Bench) -> None:
    panel, amplitudes_mvpp, floors_mvpp = bench.panel("SNDR against amplitude"), np.geomspace(0.004, 400, 32), []
    for label, model in (("Mode-1", MODE1), ("Mode-2", MODE2)):
        runs = bench.sweep(model, _TEST_HZ, amplitudes_mvpp, 3.0, settle_s=0.2)
        sndr_db = np.array([trace.sndr_db(channel, hz) for trace, channel, hz in runs])
        panel.plot(decibels(amplitudes_mvpp / 2e3), sndr_db, ".-", label=label)
        is_linear = (amplitudes_mvpp > 0.05) & (amplitudes_mvpp < 1.5)
        floors_mvpp.append(10 ** (np.mean((decibels(amplitudes_mvpp) - sndr_db)[is_linear]) / 20))
    bench.describe(panel, "Peak amplitude (dBV)", "SNDR (dB)")
    plain_mvpp = bench.largest_unsaturated_mvpp(Tdm32(auto_ranging=False), _TEST_HZ, 1, 100)
    ranged_mvpp = bench.largest_unsaturated_mvpp(MODE2, _TEST_HZ, 10, 1000)
    bench.note("Largest input without auto-ranging", "dBV", -43, decibels(plain_mvpp / 2e3), FITTED)
    bench.note("Largest input with auto-ranging", "dBV", -17, decibels(ranged_mvpp / 2e3), FITTED)
    bench.note("Dynamic range, Mode-1", "dB", 71, decibels(plain_mvpp / floors_mvpp[0]), FITTED)
    bench.note("Added by auto-ranging", "dB", 26, decibels(ranged_mvpp / plain_mvpp), FITTED)
    bench.note("Dynamic range, Mode-2", "dB", 83, decibels(ranged_mvpp / floors_mvpp[1]), PREDICTED)


def decoding_noise(bench: Bench) -> None:
    panel, channels = bench.panel("Decoding error against channel (Fig. 23)"), np.arange(1, 33)
    for label, model, exponent in (
        ("bipolar", Tdm32(mode=1, sensing="bipolar"), 0.5),
        ("monopolar delta", Tdm32(mode=1, delta=True), 0),
    ):
        # Slow, so that the decimator's droop and the multiplexer's skew add nothing.
        wander = Tone(frequency_hz=0.2, amplitude_mvpp=0.3)
        trace = bench.record(model, 10.0, [wander], bench.offsets_mv(32, 0.4))
        errors_uv = (trace.uv - trace.input_uv).std(axis=0)
        slope = np.polyfit(np.log(channels), np.log(errors_uv), 1)[0]
        bench.note(f"Noise grows as channel to the power, {label}", "", exponent, slope, PREDICTED)
        panel.plot(channels, errors_uv, ".-", label=label)
    bench.describe(panel, "Channel", "Error (µV rms)")


def range_compression(bench: Bench) -> None:
    def compression(truth: NumpyRecording) -> float:
        ranges = []
        for model in (MODE1, Tdm32(mode=1, delta=True)):
            words = read_tdmfe(bench.record(model, 0, truth=truth).simulation.file_path, "words").get_traces()
            ranges.append(np.ptp(words[:, 1 : truth.get_num_channels()], axis=0).mean())
        return float(100 * (1 - ranges[1] / ranges[0]))

    bench.note(
        "Range saved by delta encoding, synthetic LFP", "%", 60, compression(generate_lfp(seed=bench.seed)), PREDICTED
    )
    real = bench.real_data
    if real is not None and real.get_num_channels() > 1:
        real = real.select_segments([0]).select_channels(real.channel_ids[:32])
        real = real.frame_slice(0, min(real.get_num_samples(), round(30 * real.sampling_frequency)))
        bench.note("Range saved by delta encoding, real data", "%", 60, compression(real), PREDICTED)
    else:
        bench.note("Range saved by delta encoding, real data (pass --real-data)", "%", 60, math.nan, PREDICTED)


def servo(bench: Bench) -> None:
    offsets_mv = np.linspace(130, 161, 32) * np.tile([1, 1, -1, -1], 8)
    trace = bench.record(Tdm32(cold_start=True, stores_servo=False), 15.0, offsets_mv=offsets_mv, settle_s=14.0)
    bench.note(
        "Offset range from a cold start", "±mV", 150, np.abs(offsets_mv)[~trace.saturated.any(axis=0)].max(), FITTED
    )
    # A drift that outruns the servo leaves the difference of the two rates in the output.
    drift_uv_per_s, model = 600.0, Tdm32(mode=1, auto_ranging=False)
    ramps_uv = np.outer(np.maximum(np.arange(2400) / 100 - 1, 0), [drift_uv_per_s, drift_uv_per_s / 2])
    trace = bench.record(model, 0, truth=NumpyRecording(ramps_uv.astype(np.float32), 100.0))
    late = trace.times_s > 6
    bench.note(
        "Fastest drift tracked",
        "mV/s",
        0.4,
        (drift_uv_per_s - np.polyfit(trace.times_s[late], trace.uv[late, 0], 1)[0]) / 1e3,
        FITTED,
    )
    panel = bench.panel("The servo under drift")
    panel.plot(trace.times_s, trace.uv / 1e3, label=["0.6 mV/s", "0.3 mV/s"])
    bench.describe(panel, "Time (s)", "Mode-1 output (mV)")


def interference(bench: Bench) -> None:
    loud = Tone(frequency_hz=_TEST_HZ, amplitude_mvpp=10, channels=tuple(range(0, 32, 2)))
    trace = bench.record(Tdm32(auto_ranging=False), 10.0, [loud], bench.offsets_mv(32, 0.5))
    leaks_uv = [trace.fit(channel, _TEST_HZ)[0][0] for channel in range(1, 32, 2)]
    bench.note("Crosstalk to the next slot", "dB", -85, decibels(np.mean(leaks_uv) / 5000), FITTED)
    bench.note("CMRR at 50 Hz", "dB", 87, bench.cmrr_db(MODE2, 50, 500).mean(), FITTED)
    series = Electrodes(series_kohm=1e4, transfer_mohm=0, mismatch=0, offset_mv=0, drift_uv_per_s=0, noise=False)
    passed = bench.record(MODE2, 2.0, [Tone(frequency_hz=100), series]).peak_uv(0, 100) / 500
    bench.note("Input impedance at 100 Hz", "MΩ", 100, 10 * passed / (1 - passed), FITTED)


MEASUREMENTS = (
    transfer,
    noise,
    distortion,
    dynamic_range,
    *tdm32_artifacts.MEASUREMENTS,
    decoding_noise,
    range_compression,
    servo,
    interference,
)
