"""The main chip's small-signal figures. They are from Section V of its paper, unless another is named."""

import math

import numpy as np
from matplotlib.axes import Axes
from spikeinterface.core import BaseRecording

from tdmfe_neo.config import ADC_MAX, ADC_MIN, ADC_SPAN_UV, WORD_BITS

from ..extractor import read_tdmfe
from ..preprocessing.host_filters import host_highpass
from ..simulation.front_ends.tdm32 import Tdm32
from ..simulation.sources.electrodes import Electrodes
from ..simulation.sources.interference import Tone
from ..simulation.sources.lfp import generate_lfp
from . import tdm32_artifacts, tdm32_servo, tdm32_setups
from .finding import Basis, Bound
from .levels import PEAK_UV_PER_MVPP, decibels, peak_dbv
from .rig import Rig
from .tdm32_artifacts import MODE1, MODE2, UNCALIBRATED

_MODE1_DELTA = Tdm32(mode=1, delta=True)
_MODE1_UNRANGED = Tdm32(mode=1, auto_ranging=False)
_MODE2_UNRANGED = Tdm32(auto_ranging=False, calibrated=False)
_NUM_CHANNELS = MODE2.num_channels
_NUM_ADC_CODES = ADC_MAX - ADC_MIN + 1

# The paper's test tone lies in the beta band (Fig. 19(c)).
_TEST_HZ = 27.0
# Between these amplitudes a tone is well above the noise and inside the dead zone, so SNDR grows in step with it.
_LINEAR_LOW_MVPP = 0.05
_LINEAR_HIGH_MVPP = 1.5
# A real recording is replayed in memory, so only its start is used.
_LONGEST_REAL_DATA_S = 30
_PAPER_RANGE_SAVED_PERCENT = 60


def transfer(rig: Rig) -> None:
    """Measure the gain and the corners (Fig. 19(a))."""
    tone = Tone(frequency_hz=_TEST_HZ, amplitude_mvpp=1.0)
    trace = rig.record(MODE2, [tone], duration_s=1.0)
    codes = read_tdmfe(trace.simulation.file_path, "adc").get_traces()[:, 0]
    peak_at_adc_uv = codes.std() * math.sqrt(2) * ADC_SPAN_UV / _NUM_ADC_CODES
    gain_db = decibels(peak_at_adc_uv / (tone.amplitude_mvpp * PEAK_UV_PER_MVPP))
    rig.fitted("Gain to the ADC", paper=45, ours=gain_db, unit="dB")

    panel = rig.panel("Transfer function")
    corners = rig.plot_response(
        panel, "Mode-1 and the host's high-pass", MODE1, from_hz=0.15, to_hz=260, process=host_highpass
    )
    rig.fitted("Low corner, with the host's high-pass", paper=0.5, ours=corners.low_hz, unit="Hz")
    rig.predicted("High corner, Mode-1", paper=200, ours=corners.high_hz, unit="Hz")


def noise(rig: Rig) -> None:
    """Measure the noise with shorted inputs (Fig. 19(b))."""
    # Noise depends on where an offset leaves a channel within a code, so the channels cover one evenly.
    places_in_code = (np.arange(_NUM_CHANNELS) + 0.5) / _NUM_CHANNELS
    offsets_mv = places_in_code * MODE2.adc_step_uv / 1e3
    mode1, mode2 = (rig.record(model, duration_s=8.0, offsets_mv=offsets_mv) for model in (MODE1, MODE2))
    rig.fitted("Noise, Mode-1, 0.5-200 Hz", paper=1.4, ours=mode1.band_uv(low_hz=0.5, high_hz=200), unit="µV rms")
    rig.fitted("Noise, Mode-2", paper=4.8, ours=mode2.band_uv(low_hz=0.5), unit="µV rms")
    floor = mode1.density_nv_per_root_hz(low_hz=30, high_hz=100)
    rig.derived("Noise floor, Mode-1, 30-100 Hz", paper=85, ours=floor, unit="nV/√Hz")

    panel = rig.panel("Noise with shorted inputs")
    rig.plot_noise(panel, "Mode-1", mode1)
    rig.plot_noise(panel, "Mode-2", mode2)


def distortion(rig: Rig) -> None:
    """Measure the harmonics of the paper's tone (Fig. 19(c))."""
    tone = Tone(frequency_hz=_TEST_HZ, amplitude_mvpp=5)
    offsets_mv = rig.random_offsets_mv(num_channels=8, largest_mv=0.1)
    # The loop is off, since the tone's peaks touch the dead zone's edge, where noise would trip it.
    trace = rig.record(_MODE1_UNRANGED, [tone], duration_s=10.0, offsets_mv=offsets_mv)
    ratios = [trace.distortion(channel=channel, frequency_hz=_TEST_HZ) for channel in range(len(offsets_mv))]
    rig.fitted("Distortion, 5 mVpp at 27 Hz", paper=-75, ours=decibels(np.mean(ratios)), unit="dB")

    panel = rig.panel("Spectrum of a 5 mVpp, 27 Hz tone")
    frequencies_hz, density = trace.spectrum()
    # A ratio of powers has half the decibels of the same ratio of amplitudes.
    levels_db = decibels(density[:, 0] / density[:, 0].max()) / 2
    panel.plot(frequencies_hz, levels_db, linewidth=0.8)
    rig.describe(panel, "Frequency (Hz)", "dB from the tone")


def _plot_sndr(rig: Rig, panel: Axes, label: str, model: Tdm32) -> float:
    """Plot SNDR against amplitude. Return the mVpp at which its straight part, extended, reaches 0 dB."""
    # The tones run from the noise floor to beyond the loop's range, one on each channel.
    amplitudes_mvpp = np.geomspace(0.004, 400, _NUM_CHANNELS)
    swept = rig.sweep(model, frequencies_hz=_TEST_HZ, amplitudes_mvpp=amplitudes_mvpp, duration_s=1.5, settle_s=0.2)
    sndr_db = np.array([tone.sndr_db() for tone in swept])
    panel.plot(peak_dbv(amplitudes_mvpp), sndr_db, ".-", label=label)
    is_linear = (amplitudes_mvpp > _LINEAR_LOW_MVPP) & (amplitudes_mvpp < _LINEAR_HIGH_MVPP)
    floors_db = decibels(amplitudes_mvpp) - sndr_db
    return 10 ** (np.mean(floors_db[is_linear]) / 20)


def dynamic_range(rig: Rig) -> None:
    """Measure the smallest and the largest input in each mode (Fig. 21)."""
    panel = rig.panel("SNDR against amplitude")
    mode1_floor_mvpp = _plot_sndr(rig, panel, "Mode-1", MODE1)
    mode2_floor_mvpp = _plot_sndr(rig, panel, "Mode-2", MODE2)
    rig.describe(panel, "Peak amplitude (dBV)", "SNDR (dB)")

    unranged_mvpp = rig.largest_unsaturated_mvpp(_MODE2_UNRANGED, frequency_hz=_TEST_HZ, low_mvpp=1, high_mvpp=100)
    ranged_mvpp = rig.largest_unsaturated_mvpp(UNCALIBRATED, frequency_hz=_TEST_HZ, low_mvpp=10, high_mvpp=1000)
    rig.fitted("Largest input without auto-ranging", paper=-43, ours=peak_dbv(unranged_mvpp), unit="dBV")
    rig.fitted("Largest input with auto-ranging", paper=-17, ours=peak_dbv(ranged_mvpp), unit="dBV")
    rig.fitted("Dynamic range, Mode-1", paper=71, ours=decibels(unranged_mvpp / mode1_floor_mvpp), unit="dB")
    rig.fitted("Added by auto-ranging", paper=26, ours=decibels(ranged_mvpp / unranged_mvpp), unit="dB")
    # The paper's host reconstructs into 14 bits (Section II), which end before the DAC's range does.
    word_mvpp = min(ranged_mvpp, 2**WORD_BITS * MODE2.adc_step_uv / 1e3)
    rig.derived("Dynamic range, Mode-2, in 14 bits", paper=83, ours=decibels(word_mvpp / mode2_floor_mvpp), unit="dB")


def decoding_noise(rig: Rig) -> None:
    """Measure how the error grows as decoding sums more differences (Fig. 23)."""
    panel = rig.panel("Decoding error against channel (Fig. 23)")
    channel_numbers = np.arange(1, _NUM_CHANNELS + 1)
    offsets_mv = rig.random_offsets_mv(_NUM_CHANNELS, largest_mv=0.4)
    # The tone is slow, so that the decimator's droop and the multiplexer's skew add nothing.
    wander = Tone(frequency_hz=0.2, amplitude_mvpp=0.3)

    def measure(label: str, model: Tdm32, paper_exponent: float) -> None:
        trace = rig.record(model, [wander], duration_s=5.0, offsets_mv=offsets_mv)
        errors_uv = (trace.uv - trace.input_uv).std(axis=0)
        exponent = np.polyfit(np.log(channel_numbers), np.log(errors_uv), deg=1)[0]
        name = f"Noise grows as channel to the power, {label}"
        rig.derived(name, paper=paper_exponent, ours=exponent, unit="", scale="exponent")
        panel.plot(channel_numbers, errors_uv, ".-", label=label)

    measure("bipolar", Tdm32(mode=1, sensing="bipolar"), paper_exponent=0.5)
    measure("monopolar delta", _MODE1_DELTA, paper_exponent=0)
    rig.describe(panel, "Channel", "Error (µV rms)")


def _mean_word_range(rig: Rig, model: Tdm32, truth: BaseRecording) -> float:
    """Measure the range of the words sent, without the first channel, which is never a difference."""
    words = read_tdmfe(rig.play(model, truth).simulation.file_path, "words").get_traces()
    return np.ptp(words[:, 1 : truth.get_num_channels()], axis=0).mean()


def _range_saved_percent(rig: Rig, truth: BaseRecording) -> float:
    plain_range = _mean_word_range(rig, MODE1, truth)
    delta_range = _mean_word_range(rig, _MODE1_DELTA, truth)
    return float(100 * (1 - delta_range / plain_range))


def range_compression(rig: Rig) -> None:
    """Measure how much smaller the words become when each is the difference from its neighbour."""

    def note(basis: Basis, data_name: str, truth: BaseRecording) -> None:
        name = f"Range saved by delta encoding, {data_name}"
        saved_percent = _range_saved_percent(rig, truth)
        rig.note(basis, name, paper=_PAPER_RANGE_SAVED_PERCENT, ours=saved_percent, unit="%", scale="saving")

    # The synthetic signal's correlation is assumed, and decides this figure.
    note("derived", "synthetic LFP", generate_lfp(seed=rig.seed))
    real = rig.real_data
    if real is None or real.get_num_channels() <= 1:
        return
    real = real.select_segments([0]).select_channels(real.channel_ids[:_NUM_CHANNELS])
    num_frames = min(real.get_num_samples(), round(_LONGEST_REAL_DATA_S * real.sampling_frequency))
    note("predicted", "real data", real.frame_slice(0, num_frames))


def crosstalk(rig: Rig) -> None:
    """Drive every second slot, and measure what reaches the slots between them."""
    loud = Tone(frequency_hz=_TEST_HZ, amplitude_mvpp=10, channels=tuple(range(0, _NUM_CHANNELS, 2)))
    offsets_mv = rig.random_offsets_mv(_NUM_CHANNELS, largest_mv=0.5)
    trace = rig.record(_MODE2_UNRANGED, [loud], duration_s=10.0, offsets_mv=offsets_mv)
    # The leaks are averaged with their phases, so that the noise in them cancels.
    leaks_uv = [
        trace.fit_tone(channel=channel, frequency_hz=_TEST_HZ).harmonics_uv[0] for channel in range(1, _NUM_CHANNELS, 2)
    ]
    leak_db = decibels(np.mean(leaks_uv) / (loud.amplitude_mvpp * PEAK_UV_PER_MVPP))
    rig.fitted("Crosstalk, against the paper's simulation", paper=-85, ours=leak_db, unit="dB")
    rig.derived("Crosstalk, against its measurement", paper=Bound("under", -62), ours=leak_db, unit="dB")


def common_mode(rig: Rig) -> None:
    """Measure the rejection of mains interference (Fig. 19(d))."""
    cmrr_db = rig.cmrr_db(MODE2, frequency_hz=50, common_mode_mvpp=500)
    rig.fitted("CMRR at 50 Hz", paper=87, ours=cmrr_db.mean(), unit="dB")
    rig.not_modelled("Common-mode range", paper=600, unit="mVpp")
    rig.not_modelled("PSRR", paper=91, unit="dB")


def input_impedance(rig: Rig) -> None:
    """Measure the input's impedance from the divider that it makes with a known resistor."""
    series_mohm = 10
    resistor = Electrodes(
        series_kohm=series_mohm * 1e3, transfer_mohm=0, mismatch=0, offset_mv=0, drift_uv_per_s=0, noise=False
    )
    tone = Tone(frequency_hz=100, amplitude_mvpp=1.0)
    trace = rig.record(MODE2, [tone, resistor], duration_s=2.0)
    passed = trace.peak_uv(channel=0, frequency_hz=tone.frequency_hz) / (tone.amplitude_mvpp * PEAK_UV_PER_MVPP)
    rig.fitted("Input impedance at 100 Hz", paper=100, ours=series_mohm * passed / (1 - passed), unit="MΩ")


MEASUREMENTS = (
    transfer,
    noise,
    distortion,
    dynamic_range,
    *tdm32_artifacts.MEASUREMENTS,
    decoding_noise,
    range_compression,
    *tdm32_servo.MEASUREMENTS,
    *tdm32_setups.MEASUREMENTS,
    crosstalk,
    common_mode,
    input_impedance,
)
