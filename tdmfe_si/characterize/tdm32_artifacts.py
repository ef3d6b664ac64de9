"""The main chip under large artifacts."""

import dataclasses

import numpy as np

from ..simulation.front_ends.tdm32 import Tdm32
from ..simulation.sources.interference import Motion, Tone
from ..simulation.sources.stimulator import Stimulator
from ..views.drawing import GREY
from .finding import Bound
from .levels import decibels, sine_rms_uv
from .rig import Rig
from .trace import Trace

MODE2 = Tdm32()
# Calibration takes most of a short run's time, and changes neither Mode-1's voltage nor what saturates.
MODE1 = Tdm32(mode=1, calibrated=False)
UNCALIBRATED = Tdm32(calibrated=False)

_SINE_AMPLITUDES_MVPP = (10, 30, 100, 250)
# The sines reach almost to Mode-2's Nyquist frequency.
_SINE_FREQUENCIES_HZ = np.geomspace(2.3, 2900, num=16)
# The paper's text gives no amplitude for its motion, so three are tried.
_MOTION_AMPLITUDES_MVPP = (50, 100, 200)
# This is the size of the paper's pulse in saline (Fig. 27(a)).
_PULSE_MVPP = 300


def _correlation_percent(trace: Trace) -> float:
    """Correlate the first channel's output with its input."""
    return float(100 * np.corrcoef(trace.uv[:, 0], trace.input_uv[:, 0])[0, 1])


def _rms_beside_tone_uv(trace: Trace, tone: Tone, channel: int = 0) -> float:
    """Measure what is left of an artifact, as all that is not the tone."""
    return trace.fit_tone(channel=channel, frequency_hz=tone.frequency_hz).residual_uv.std()


def plot_modes(rig: Rig, title: str, mode1: Trace, mode2: Trace, *, until_s: float) -> None:
    """Plot the first channel's input, and its output in each mode."""

    def curve(trace: Trace, traces_uv: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shown = (trace.times_s >= 0) & (trace.times_s < until_s)
        return trace.times_s[shown], traces_uv[shown, 0] / 1e3

    panel = rig.panel(title)
    panel.plot(*curve(mode2, mode2.input_uv), color=GREY, alpha=0.5, linewidth=4, label="input")
    panel.plot(*curve(mode2, mode2.uv), linewidth=1, label="Mode-2")
    panel.plot(*curve(mode1, mode1.uv), linewidth=1, label="Mode-1")
    rig.describe(panel, "Time (s)", "mV")


def slew_limit(rig: Rig) -> None:
    """Measure the steepest sine that the loop follows (Section IV-B)."""
    # A sine of this frequency outruns the loop before it reaches the end of the DAC's range.
    frequency_hz = 61.0
    largest_mvpp = rig.largest_unsaturated_mvpp(UNCALIBRATED, frequency_hz=frequency_hz, low_mvpp=10, high_mvpp=300)
    slope_v_per_s = np.pi * frequency_hz * largest_mvpp / 1e3
    rig.derived("Steepest slope without saturation", paper=40, ours=slope_v_per_s, unit="V/s")


def sine_attenuation(rig: Rig) -> None:
    """Measure how Mode-1's attenuation grows with an artifact's size and frequency (Fig. 16)."""
    panel = rig.panel("Mode-1's attenuation of a sine (Fig. 16)")
    neural = Tone(frequency_hz=30, amplitude_mvpp=2)
    curves_db = {}
    for amplitude_mvpp in _SINE_AMPLITUDES_MVPP:
        swept = rig.sweep(
            MODE1,
            [neural],
            frequencies_hz=_SINE_FREQUENCIES_HZ,
            amplitudes_mvpp=amplitude_mvpp,
            duration_s=1.1,
            settle_s=0.2,
        )
        left_uv = [_rms_beside_tone_uv(sine.trace, neural, sine.channel) for sine in swept]
        curves_db[amplitude_mvpp] = [decibels(sine_rms_uv(amplitude_mvpp) / each_uv) for each_uv in left_uv]
        panel.semilogx(_SINE_FREQUENCIES_HZ, curves_db[amplitude_mvpp], ".-", label=f"{amplitude_mvpp} mVpp")
    rig.describe(panel, "Artifact's frequency (Hz)", "Attenuation (dB)")

    with_size_db = curves_db[250][0] - curves_db[10][0]
    with_frequency_db = curves_db[100][-1] - curves_db[100][0]
    rig.predicted("Attenuation at 2 Hz: 250 less 10 mVpp", paper=Bound("above", 0), ours=with_size_db, unit="dB")
    rig.predicted(
        "Attenuation of 100 mVpp: 2.9 kHz less 2 Hz", paper=Bound("above", 0), ours=with_frequency_db, unit="dB"
    )


def motion(rig: Rig) -> None:
    """Record the paper's tone under a motion artifact (Figs. 25 and 26)."""
    tone = Tone(frequency_hz=78, amplitude_mvpp=1.5)
    duration_s = 10.0
    undisturbed_uv = rig.record(MODE1, [tone], duration_s=2.0).peak_uv(channel=0, frequency_hz=tone.frequency_hz)
    for amplitude_mvpp in _MOTION_AMPLITUDES_MVPP:
        name = f"Motion of {amplitude_mvpp} mVpp"
        sources = [tone, Motion(amplitude_mvpp=amplitude_mvpp)]
        mode1 = rig.record(MODE1, sources, duration_s=duration_s)
        attenuation_db = decibels(mode1.input_uv[:, 0].std() / _rms_beside_tone_uv(mode1, tone))
        kept_percent = 100 * mode1.peak_uv(channel=0, frequency_hz=tone.frequency_hz) / undisturbed_uv
        rig.predicted(f"{name}: attenuation in Mode-1", paper=25, ours=attenuation_db, unit="dB")
        rig.predicted(f"{name}: 78 Hz tone kept", paper="visible", ours=kept_percent, unit="%")

    # Mode-2 is tried on the last and largest motion only.
    mode2 = rig.record(MODE2, sources, duration_s=duration_s)
    rig.predicted(
        f"{name}: correlation in Mode-2", paper=99, ours=_correlation_percent(mode2), unit="%", scale="correlation"
    )
    plot_modes(rig, f"{name} and a 78 Hz tone", mode1, mode2, until_s=4)


def biphasic_pulse(rig: Rig) -> None:
    """Record a pulse of the paper's timing and size (Fig. 27)."""
    trial_mv = 100
    pulse = Stimulator(
        times_s=(0.1,),
        current_ua=-750,
        phase_us=14_000,
        gap_us=2000,
        # The paper does not describe its electrode, so the time constant is an assumption.
        series_kohm=1,
        transfer_kohm=1,
        double_layer_nf=5000,
        polarisation=1,
        amplitude_mv=trial_mv,
    )
    # A first run tells how to scale the pulse to the paper's size.
    trial_mvpp = np.ptp(rig.record(MODE2, [pulse], duration_s=0.2).input_uv) / 1e3
    pulse = dataclasses.replace(pulse, amplitude_mv=trial_mv * _PULSE_MVPP / trial_mvpp)
    # What is kept runs from 10 ms before the pulse to 30 ms after its end.
    mode1, mode2 = (rig.record(model, [pulse], duration_s=0.16, settle_s=0.09) for model in (MODE1, MODE2))
    attenuation_db = decibels(mode2.input_uv.std() / mode1.uv.std())
    name = f"Pulse of {_PULSE_MVPP} mVpp"
    rig.derived(f"{name}: attenuation in Mode-1", paper=38, ours=attenuation_db, unit="dB")
    rig.derived(
        f"{name}: correlation in Mode-2", paper=96.7, ours=_correlation_percent(mode2), unit="%", scale="correlation"
    )
    plot_modes(rig, f"A biphasic pulse of {_PULSE_MVPP} mVpp", mode1, mode2, until_s=np.inf)


MEASUREMENTS = (slew_limit, sine_attenuation, motion, biphasic_pulse)
