"""The main chip under large artifacts."""

import dataclasses

import numpy as np

from ..simulation.front_ends.tdm32 import Tdm32
from ..simulation.sources.interference import Motion, Tone
from ..simulation.sources.stimulator import Stimulator
from ..views.drawing import GREY
from .rig import PREDICTED, Bench, Trace, decibels

MODE1, MODE2 = Tdm32(mode=1), Tdm32()


def _correlation_percent(trace: Trace) -> float:
    return float(100 * np.corrcoef(trace.uv[:, 0], trace.input_uv[:, 0])[0, 1])


def _plot_modes(bench: Bench, title: str, mode1: Trace, mode2: Trace, span_s: tuple[float, float]) -> None:
    panel = bench.panel(title)
    shown = [(trace.times_s >= span_s[0]) & (trace.times_s < span_s[1]) for trace in (mode1, mode2)]
    panel.plot(
        mode2.times_s[shown[1]], mode2.input_uv[shown[1], 0] / 1e3, color=GREY, alpha=0.5, linewidth=4, label="input"
    )
    for label, trace, rows in (("Mode-2", mode2, shown[1]), ("Mode-1", mode1, shown[0])):
        panel.plot(trace.times_s[rows], trace.uv[rows, 0] / 1e3, linewidth=1, label=label)
    bench.describe(panel, "Time (s)", "mV")


def slew_limit(bench: Bench) -> None:
    frequency_hz = 61.0
    mvpp = bench.largest_unsaturated_mvpp(MODE2, frequency_hz, 10, 300)
    bench.note("Steepest slope without saturation", "V/s", 40, np.pi * frequency_hz * mvpp / 1e3, PREDICTED)


def sine_attenuation(bench: Bench) -> None:
    panel, frequencies_hz = bench.panel("Mode-1's attenuation of a sine (Fig. 16)"), np.geomspace(2.3, 2900, 16)
    neural, table = Tone(frequency_hz=30, amplitude_mvpp=2), []
    for mvpp in (10, 30, 100, 250):
        runs = bench.sweep(MODE1, frequencies_hz, mvpp, 2.0, [neural], settle_s=0.2)
        table.append([decibels(mvpp * 1e3 / 8**0.5 / trace.fit(channel, 30)[1].std()) for trace, channel, _ in runs])
        panel.semilogx(frequencies_hz, table[-1], ".-", label=f"{mvpp} mVpp")
    bench.describe(panel, "Artifact's frequency (Hz)", "Attenuation (dB)")
    bench.note("Attenuation at 2 Hz: 250 less 10 mVpp", "dB", "above 0", table[3][0] - table[0][0], PREDICTED)
    bench.note("Attenuation of 100 mVpp: 2.9 kHz less 2 Hz", "dB", "above 0", table[2][-1] - table[2][0], PREDICTED)


def motion(bench: Bench) -> None:
    """The paper's text gives no amplitude for its motion, so three are tried."""
    tone = Tone(frequency_hz=78, amplitude_mvpp=1.5)
    undisturbed_uv = bench.record(MODE1, 2.0, [tone]).peak_uv(0, 78)
    for mvpp in (50, 100, 200):
        mode1 = bench.record(MODE1, 10.0, [tone, Motion(amplitude_mvpp=mvpp)])
        attenuation_db = decibels(mode1.input_uv[:, 0].std() / mode1.fit(0, 78)[1].std())
        bench.note(f"Motion of {mvpp} mVpp: attenuation in Mode-1", "dB", 25, attenuation_db, PREDICTED)
        bench.note(
            f"Motion of {mvpp} mVpp: 78 Hz tone kept",
            "%",
            "visible",
            100 * mode1.peak_uv(0, 78) / undisturbed_uv,
            PREDICTED,
        )
    mode2 = bench.record(MODE2, 10.0, [tone, Motion(amplitude_mvpp=200)])
    bench.note("Motion of 200 mVpp: correlation in Mode-2", "%", 99, _correlation_percent(mode2), PREDICTED)
    _plot_modes(bench, "Motion of 200 mVpp and a 78 Hz tone", mode1, mode2, (0, 4))


def biphasic_pulse(bench: Bench) -> None:
    """The paper's timing and size. Its electrode is not described, so the time constant is an assumption."""
    pulse = Stimulator(
        times_s=(0.1,),
        current_ua=-750,
        phase_us=14_000,
        gap_us=2000,
        series_kohm=1,
        transfer_kohm=1,
        double_layer_nf=5000,
        polarisation=1,
        amplitude_mv=100,
    )
    span_mv = np.ptp(bench.record(MODE2, 0.2, [pulse]).input_uv) / 1e3
    pulse = dataclasses.replace(pulse, amplitude_mv=100 * 300 / span_mv)
    mode1, mode2 = (bench.record(model, 0.16, [pulse], settle_s=0.09) for model in (MODE1, MODE2))
    bench.note(
        "Pulse of 300 mVpp: attenuation in Mode-1", "dB", 38, decibels(mode2.input_uv.std() / mode1.uv.std()), PREDICTED
    )
    bench.note("Pulse of 300 mVpp: correlation in Mode-2", "%", 96.7, _correlation_percent(mode2), PREDICTED)
    _plot_modes(bench, "A biphasic pulse of 300 mVpp", mode1, mode2, (0, 1))


MEASUREMENTS = (slew_limit, sine_attenuation, motion, biphasic_pulse)
