"""The figures of the recorder with LMS offset cancellation. They are from Section VI of its paper."""

import numpy as np
from matplotlib.axes import Axes
from spikeinterface.core import BaseRecording, NumpyRecording

from ..core.lineage import source_paths
from ..extractor import read_tdmfe
from ..simulation.front_ends.lms16 import Lms16
from ..simulation.sources.interference import Tone
from .finding import Bound
from .levels import decibels
from .rig import SLOW_RATE_HZ, Rig

_NOMINAL = Lms16(gain_error_db=0)
_NUM_CHANNELS = _NOMINAL.num_channels
# About one standard deviation of the measured dies, to either side.
_GAIN_ERRORS_DB = (-4, 4)
# The offsets stay inside the ±65 mV that the DAC can cancel.
_OFFSET_MV = 50
# The offset of Fig. 13.
_DRIFT_MV = 10
_DRIFT_HZ = 0.1
# A channel has locked if it does not saturate in the last tenth of a run of this length.
_LOCKING_RUN_S = 3.0
_LOCKED_SHARE_OF_RUN = 0.1
# A plotted point is the rms of 10 ms.
_FRAMES_PER_POINT = 200


def _spike_stream(recording: BaseRecording) -> BaseRecording:
    return read_tdmfe(source_paths(recording)[0], "spike")


def _lfp_stream(recording: BaseRecording) -> BaseRecording:
    return read_tdmfe(source_paths(recording)[0], "lfp")


def _drifting_offsets(peak_mv: float, duration_s: float) -> NumpyRecording:
    """Make offsets that swing through their whole range, each channel at its own phase."""
    cycles = _DRIFT_HZ * np.arange(duration_s * SLOW_RATE_HZ) / SLOW_RATE_HZ
    angles = 2 * np.pi * np.add.outer(cycles, np.arange(_NUM_CHANNELS) / _NUM_CHANNELS)
    return NumpyRecording((1e3 * peak_mv * np.sin(angles)).astype(np.float32), SLOW_RATE_HZ)


def _locked_percent(rig: Rig, panel: Axes, label: str, model: Lms16) -> float:
    """Plot what is left at the ADC as the loop locks, and count the channels that do."""
    trace = rig.play(model, _drifting_offsets(_OFFSET_MV, _LOCKING_RUN_S), process=_spike_stream)
    rms_uv = np.sqrt(np.mean(trace.uv.reshape(-1, _FRAMES_PER_POINT * _NUM_CHANNELS) ** 2, axis=1))
    panel.semilogy(trace.times_s[::_FRAMES_PER_POINT], rms_uv, linewidth=1, label=label)
    last_frames = round(_LOCKED_SHARE_OF_RUN * len(trace.uv))
    return 100 * (1 - trace.saturated[-last_frames:].any(axis=0).mean())


def locking(rig: Rig) -> None:
    """Start from saturation: with the paper's loop, without its LMS, and with the loop of its Fig. 4(a)."""
    panel = rig.panel("Locking from saturation (Fig. 4)")
    locked_percents = [
        _locked_percent(rig, panel, f"gain {error_db:+g} dB", Lms16(cold_start=True, gain_error_db=error_db))
        for error_db in _GAIN_ERRORS_DB
    ]
    rig.derived("Channels locked in 3 s, gain ±4 dB", paper="not given", ours=np.mean(locked_percents), unit="%")
    crippled = {
        "without the LMS": Lms16(cold_start=True, gain_error_db=0, lms=False),
        "uncorrected loop": Lms16(cold_start=True, gain_error_db=0, corrected_feedback=False),
    }
    for label, model in crippled.items():
        locked_percent = _locked_percent(rig, panel, label, model)
        rig.derived(f"The same, {label}", paper=Bound("under", 100), ours=locked_percent, unit="%")
    rig.describe(panel, "Time (s)", "Left at the ADC (µV rms)")


def offset_rejection(rig: Rig) -> None:
    """Measure the largest residue of the drifting offset of Fig. 13."""
    trace = rig.play(_NOMINAL, _drifting_offsets(_DRIFT_MV, duration_s=1.0), settle_s=0.3, process=_spike_stream)
    # The replayed offsets end with the run, so its second half is left out.
    worst_uv = np.abs(trace.uv[: len(trace.uv) // 2]).max()
    rig.derived("Offset rejection, worst case, 10 mV", paper=53, ours=decibels(1e3 * _DRIFT_MV / worst_uv), unit="dB")


def bands(rig: Rig) -> None:
    """Measure the two streams' responses (Fig. 12), and how far a die's gain moves the corner between them."""
    panel = rig.panel("The two streams (Fig. 12)")
    corners = rig.plot_response(panel, "lfp", _NOMINAL, from_hz=20, to_hz=9000, process=_lfp_stream)
    rig.derived("Corner between the streams", paper="not given", ours=corners.high_hz, unit="Hz")
    splits_hz = []
    for error_db in _GAIN_ERRORS_DB:
        model = Lms16(gain_error_db=error_db)
        label = f"spike, gain {error_db:+g} dB"
        splits_hz.append(rig.plot_response(panel, label, model, from_hz=20, to_hz=9000, process=_spike_stream).low_hz)
    rig.derived("That corner, gain +4 dB over -4 dB", paper="not given", ours=splits_hz[1] / splits_hz[0], unit="×")


def sndr(rig: Rig) -> None:
    """Measure a tone that nearly fills the ADC's range, on top of an offset."""
    tone = Tone(frequency_hz=2003, amplitude_mvpp=4.5)
    trace = rig.record(_NOMINAL, [tone], duration_s=0.3, offsets_mv=[_OFFSET_MV], settle_s=0.1)
    rig.predicted(
        "SNDR with 50 mV of offset",
        paper=46.29,
        ours=trace.sndr_db(channel=0, frequency_hz=tone.frequency_hz),
        unit="dB",
    )


def offset_range(rig: Rig) -> None:
    """Measure the largest offset that is cancelled with either sign (Section V)."""
    # The offsets are 1 mV apart around the paper's limit.
    sizes_mv = np.linspace(58, 73, _NUM_CHANNELS)
    positive = rig.record(_NOMINAL, duration_s=0.1, offsets_mv=sizes_mv)
    negative = rig.record(_NOMINAL, duration_s=0.1, offsets_mv=-sizes_mv)
    saturates = positive.saturated.any(axis=0) | negative.saturated.any(axis=0)
    rig.fitted("Offset range", paper=65, ours=sizes_mv[~saturates].max(), unit="±mV")


def noise(rig: Rig) -> None:
    """Measure the noise while offsets are being cancelled."""
    offsets_mv = rig.random_offsets_mv(_NUM_CHANNELS, largest_mv=_OFFSET_MV)
    shorted = rig.record(_NOMINAL, duration_s=2.0, offsets_mv=offsets_mv)
    noise_uv = shorted.band_uv(low_hz=1, high_hz=10_000)
    rig.fitted("Noise with offsets, 1 Hz-10 kHz", paper=2.6, ours=noise_uv, unit="µV rms")
    rig.plot_noise(rig.panel("Noise with shorted inputs"), "both streams joined", shorted)


def common_mode(rig: Rig) -> None:
    """Measure the rejection of mains interference."""
    cmrr_db = rig.cmrr_db(_NOMINAL, frequency_hz=50, common_mode_mvpp=100)
    rig.fitted("CMRR at 50 Hz", paper=66, ours=cmrr_db.mean(), unit="dB")
    rig.not_modelled("PSRR", paper=79, unit="dB")


MEASUREMENTS = (locking, offset_rejection, bands, sndr, offset_range, noise, common_mode)
