"""The figures of the four-channel recorder and stimulator. They are from chapter 4 of Valtierra's thesis."""

import functools

import numpy as np

from ..preprocessing.host_filters import host_notch
from ..simulation.front_ends.bidirectional4 import Bidirectional4
from ..simulation.front_ends.ideal import Ideal
from ..simulation.sources.electrodes import Electrodes
from ..simulation.sources.interference import Tone
from .levels import decibels
from .rig import Rig

_MODEL = Bidirectional4()
_NO_OFFSETS_MV = np.zeros(_MODEL.num_channels)
# Table 4.1 has a figure for each channel.
_PAPER_TOTAL_CMRR_DB = (66.9, 67.1, 66.4, 68.4)

# Section 4.3.1 gives the largest current, the pulses' interval, and the test load of 5 kΩ and 100 nF.
_CURRENT_UA = 300
_PULSE_INTERVAL_S = 3e-3
_LOAD_TIME_CONSTANT_S = 0.5e-3
# The current is probed once a microsecond.
_PROBE_RATE_HZ = 1e6
# The phases last 600 µs and are 200 µs apart. These samples stay 100 µs clear of their edges.
_CATHODIC_FRAMES = slice(100, 500)
_ANODIC_FRAMES = slice(900, 1300)

# Section 4.3.3 gives the stimulators' rate, and the first harmonic with one and with all of them.
_NUM_STIMULATORS = 4
_STIMULATION_HZ = 200
_PAPER_ONE_STIMULATOR_MV = 8
_PAPER_FOUR_STIMULATORS_MV = 23
# The thesis gives no geometry. Here the stimulators lie in a row beside the recording electrodes.
_STIMULATOR_PITCH_UM = 1000.0
_STIMULATOR_ROW_UM = -2000.0


def transfer(rig: Rig) -> None:
    """Measure the corners (Fig. 4.13)."""
    corners = rig.plot_response(rig.panel("Transfer function"), "1 mVpp", _MODEL, from_hz=0.14, to_hz=1500)
    rig.fitted("Low corner", paper=0.28, ours=corners.low_hz, unit="Hz")
    rig.fitted("High corner", paper=600, ours=corners.high_hz, unit="Hz")


def noise(rig: Rig) -> None:
    """Measure the noise with shorted inputs (Fig. 4.13)."""
    shorted = rig.record(_MODEL, duration_s=4.0, offsets_mv=_NO_OFFSETS_MV)
    rig.plot_noise(rig.panel("Noise with shorted inputs"), "four channels", shorted)
    rig.fitted("Noise, 1-600 Hz", paper=7.5, ours=shorted.band_uv(low_hz=1, high_hz=600), unit="µV rms")


def offset_range(rig: Rig) -> None:
    """Apply an offset beyond the servo's range, of which the excess comes through (Section 4.2.2)."""
    offset_mv = 190.0
    excess_mv = rig.record(_MODEL, duration_s=1.0, offsets_mv=[offset_mv], settle_s=0.5).uv.mean() / 1e3
    rig.fitted("Offset range", paper=180, ours=offset_mv - excess_mv, unit="±mV")


def distortion(rig: Rig) -> None:
    """Measure the harmonics of a large tone (Fig. 4.14(a))."""
    tone = Tone(frequency_hz=53, amplitude_mvpp=120)
    driven = rig.record(_MODEL, [tone], duration_s=3.0, settle_s=2.0)
    distortion_percent = 100 * driven.distortion(channel=0, frequency_hz=tone.frequency_hz)
    rig.derived("Distortion at 120 mVpp", paper=2.85, ours=distortion_percent, unit="%")


def total_cmrr(rig: Rig) -> None:
    """Measure the rejection through electrodes that share one reference, under the conditions of Table 4.1."""
    electrodes = Electrodes(
        series_kohm=100, transfer_mohm=0, mismatch=0, reference_ratio=1, offset_mv=0, drift_uv_per_s=0, noise=False
    )
    total_db = rig.cmrr_db(_MODEL, [electrodes], frequency_hz=200, common_mode_mvpp=500)
    for channel, paper_db in enumerate(_PAPER_TOTAL_CMRR_DB):
        name = f"Total CMRR, channel {channel + 1} (Table 4.1)"
        rig.derived(name, paper=paper_db, ours=total_db[channel], unit="dB")


def common_mode_range(rig: Rig) -> None:
    """Measure how much gain a large common mode costs (Fig. 4.14(b))."""
    tone = Tone(frequency_hz=53, amplitude_mvpp=10)
    common = Tone(frequency_hz=200, amplitude_mvpp=0, common_mode_mvpp=1000)
    alone_uv, disturbed_uv = (
        rig.record(_MODEL, sources, duration_s=1.0).peak_uv(channel=0, frequency_hz=tone.frequency_hz)
        for sources in ([tone], [tone, common])
    )
    lost_percent = 100 * (1 - disturbed_uv / alone_uv)
    rig.predicted("Gain lost at 1 Vpp of common mode", paper=5, ours=lost_percent, unit="%")
    rig.not_modelled("PSRR", paper=63, unit="dB")


def charge_balance(rig: Rig) -> None:
    """Probe the stimulator's current during the last of ten pulses (Section 4.3.1)."""
    # Without polarisation, the artifact on an ideal recorder has the current's shape.
    amplitude_mv = 1000
    stimulator = _MODEL.stimulator(
        rate_hz=1 / _PULSE_INTERVAL_S, start_s=0.5 / _PROBE_RATE_HZ, polarisation=0, amplitude_mv=amplitude_mv
    )
    probed = rig.record(Ideal(num_channels=1, rate_hz=_PROBE_RATE_HZ), [stimulator], duration_s=0.03)
    frames_per_pulse = round(_PULSE_INTERVAL_S * _PROBE_RATE_HZ)
    ua_per_uv = _CURRENT_UA / (1e3 * amplitude_mv)
    currents_ua = probed.uv[-frames_per_pulse:, 0] * ua_per_uv

    cathodic_ua = currents_ua[_CATHODIC_FRAMES].mean()
    anodic_ua = currents_ua[_ANODIC_FRAMES].mean()
    rig.fitted("Charge mismatch", paper=0.059, ours=100 * abs(1 + anodic_ua / cathodic_ua), unit="%")
    # The shorting current that still flows, times the load's time constant, is the charge that is left.
    left_nc = 1e3 * abs(currents_ua[-1]) * _LOAD_TIME_CONSTANT_S
    rig.derived("DC error after shorting", paper=1.4, ours=left_nc / _PULSE_INTERVAL_S, unit="nA")


def self_interference(rig: Rig) -> None:
    """Switch the stimulators on one by one (Section 4.3.3), and then apply the notch back end of chapter 5."""
    stimulators = [
        _MODEL.stimulator(position_um=(_STIMULATOR_PITCH_UM * place, _STIMULATOR_ROW_UM))
        for place in range(_NUM_STIMULATORS)
    ]
    counts = list(range(1, _NUM_STIMULATORS + 1))
    traces = [
        rig.record(_MODEL, stimulators[:count], duration_s=1.5, offsets_mv=_NO_OFFSETS_MV, settle_s=0.5)
        for count in counts
    ]
    peaks_mv = [trace.peak_uv(channel=0, frequency_hz=_STIMULATION_HZ) / 1e3 for trace in traces]
    rig.derived(
        "First harmonic, four stimulators over one",
        paper=round(_PAPER_FOUR_STIMULATORS_MV / _PAPER_ONE_STIMULATOR_MV, 2),
        ours=peaks_mv[-1] / peaks_mv[0],
        unit="×",
    )

    notch = functools.partial(host_notch, rate_hz=_STIMULATION_HZ)
    notched = rig.record(_MODEL, stimulators, duration_s=3.0, offsets_mv=_NO_OFFSETS_MV, settle_s=2.0, process=notch)
    removed_db = decibels(traces[-1].uv[:, 0].std() / notched.uv[:, 0].std())
    rig.derived("The notch back end takes off", paper="not given", ours=removed_db, unit="dB")

    panel = rig.panel("Artifacts against the number of stimulators")
    panel.plot(counts, peaks_mv, "o-")
    panel.set(xticks=counts, ylim=(0, None))
    rig.describe(panel, "Stimulators", "First harmonic (mV)")


MEASUREMENTS = (
    transfer,
    noise,
    offset_range,
    distortion,
    total_cmrr,
    common_mode_range,
    charge_balance,
    self_interference,
)
