"""The main chip in the paper's other set-ups: pulse trains, replayed signals, electrodes and more channels."""

import math

import numpy as np
from spikeinterface.core import NumpyRecording

from ..preprocessing.host_filters import host_highpass
from ..simulation.front_ends.tdm32 import Tdm32
from ..simulation.sources.electrodes import Electrodes
from ..simulation.sources.interference import Tone
from ..simulation.sources.lfp import generate_lfp
from ..simulation.sources.stimulator import Stimulator
from .finding import Bound
from .rig import Rig
from .tdm32_artifacts import MODE1, MODE2, plot_modes
from .trace import Analyser

# The paper's text gives the train's size but not its timing, so these pulses last 0.1 s in every 0.2 s.
_PULSE_TRAIN = Stimulator(
    rate_hz=5, start_s=0.05, shape="monophasic", phase_us=100_000, polarisation=0, amplitude_mv=100
)
# The rule is there to keep a large offset from being held. The servo tolerates two DAC steps.
_TOLERATED_OFFSET_UV = 2 * MODE2.dac_step_uv
_NUM_REPLAYED_SIGNALS = 4


def pulse_train(rig: Rig) -> None:
    """Record a small tone on a train of 100 mV pulses (Fig. 20)."""
    sources = [Tone(frequency_hz=67, amplitude_mvpp=1), _PULSE_TRAIN]
    mode1, mode2 = (rig.record(model, sources, duration_s=0.5) for model in (MODE1, MODE2))
    saturated_percent = 100 * mode2.saturated.mean()
    rig.derived("Pulse train of 100 mVpp: time saturated", paper="short", ours=saturated_percent, unit="%")
    plot_modes(rig, "A 67 Hz tone on a pulse train (Fig. 20)", mode1, mode2, until_s=np.inf)


def release(rig: Rig) -> None:
    """Try both readings of equation 14 on the two things that Section IV-B claims of the loop."""
    # Each channel gets a pulse of its own size at 50 ms, which decays as an electrode does, here with 2 ms.
    pulse = np.concatenate([np.zeros(100), np.exp(-np.arange(500) / 4)])
    sizes_uv = 1e3 * np.linspace(10, 100, MODE1.num_channels)
    pulses = NumpyRecording(np.outer(pulse, sizes_uv).astype(np.float32), sampling_frequency=2000.0)
    sine = Tone(frequency_hz=2, amplitude_mvpp=100)
    # The readings were made with these claims in view, so the figures are no predictions.
    for rule in ("small_code", "small_change"):
        after = rig.play(Tdm32(mode=1, release=rule), pulses, settle_s=0.2)
        held_uv = np.abs(after.uv.mean(axis=0)).max()
        paper = Bound("under", _TOLERATED_OFFSET_UV)
        rig.derived(f"Largest offset held after a pulse, {rule}", paper=paper, ours=held_uv, unit="µV")
        slow = rig.record(Tdm32(release=rule), [sine], duration_s=0.5)
        # The paper claims no saturation at all, and this is less than one sample.
        rig.derived(
            f"Time saturated on a slow sine, {rule}",
            paper=Bound("under", 0.01),
            ours=100 * slow.saturated.mean(),
            unit="%",
        )


def replayed_lfp(rig: Rig) -> None:
    """Replay four signals eight times over, with offsets, through bipolar sensing and the host's filter (Fig. 22)."""
    lfp = generate_lfp(4, _NUM_REPLAYED_SIGNALS, seed=rig.seed)
    signals_uv = np.tile(lfp.get_traces(), MODE1.num_channels // _NUM_REPLAYED_SIGNALS)
    offsets_uv = 1e3 * rig.random_offsets_mv(MODE1.num_channels, largest_mv=20).astype(np.float32)
    truth = NumpyRecording(signals_uv + offsets_uv, lfp.sampling_frequency)
    trace = rig.play(Tdm32(mode=1, sensing="bipolar"), truth, settle_s=2.0, process=host_highpass)
    errors = Analyser(trace.uv - trace.input_uv, trace.rate_hz)
    # Lower down, the high-pass's own phase would count as error.
    # Channels 1 and 29 carry the same signal.
    first_uv, late_uv = (errors.band_uv(low_hz=10, channels=slice(index, index + 1)) for index in (0, 28))
    rig.derived("Replayed LFP: error above 10 Hz, channel 1", paper="not given", ours=first_uv, unit="µV rms")
    rig.derived("Replayed LFP: error, channel 29 over 1", paper=Bound("above", 1), ours=late_uv / first_uv, unit="×")

    panel = rig.panel("Replayed LFP with offsets, decoded (Fig. 22)")
    panel.plot(trace.times_s, trace.input_uv[:, 3] - offsets_uv[3], linewidth=0.8, label="input less its offset")
    panel.plot(trace.times_s, trace.uv[:, 3], linewidth=0.8, label="channel 4")
    rig.describe(panel, "Time (s)", "µV")


def _noise_uv(rig: Rig, model: Tdm32, low_hz: float, high_hz: float, *sources: Electrodes) -> float:
    """Measure eight channels that cover an ADC code evenly, so that every model is tried on the same offsets."""
    offsets_mv = np.linspace(0, model.adc_step_uv / 1e3, num=8, endpoint=False)
    trace = rig.record(model, sources, duration_s=1.5, offsets_mv=offsets_mv)
    return trace.band_uv(low_hz=low_hz, high_hz=high_hz)


def scaling(rig: Rig) -> None:
    """Measure the noise with electrodes, with more channels and at a higher rate (Section III-C, Figs. 10 and 11)."""
    lfp_band_hz = (1, 200)
    own_uv = _noise_uv(rig, MODE1, *lfp_band_hz)
    total_uv = _noise_uv(rig, MODE1, *lfp_band_hz, Electrodes(offset_mv=0, drift_uv_per_s=0))
    added_uv = math.sqrt(max(total_uv**2 - own_uv**2, 0))
    rig.derived("Noise added by electrodes, Mode-1", paper=3, ours=added_uv, unit="µV rms")

    # The model's noise for one conversion is fixed, whereas the paper resizes its amplifiers. Only trends compare.
    many_uv = _noise_uv(rig, Tdm32(mode=1, num_channels=128), *lfp_band_hz)
    rig.derived("Noise, 128 channels over 32 (Fig. 10)", paper="slightly over 1", ours=many_uv / own_uv, unit="×")
    slow_uv = _noise_uv(rig, MODE2, 500, 3000)
    fast_uv = _noise_uv(rig, Tdm32(channel_rate_hz=30_000), 500, 5000)
    rig.derived("Spike-band noise, 30 over 6 kS/s (Fig. 11)", paper=Bound("under", 1), ours=fast_uv / slow_uv, unit="×")


MEASUREMENTS = (pulse_train, release, replayed_lfp, scaling)
