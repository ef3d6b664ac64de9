"""The figures of the recorder with LMS offset cancellation. They are from Section VI of its paper."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from spikeinterface.core import NumpyRecording

from ..extractor import read_tdmfe
from ..simulation.front_ends.lms16 import Lms16
from .levels import decibels
from .rig import SLOW_RATE_HZ, Rig

_NOMINAL = Lms16(gain_error_db=0)
_NUM_CHANNELS = _NOMINAL.num_channels
# A die's gain is drawn within these bounds.
_GAIN_ERRORS_DB = (-4, 0, 4)
# The offsets stay inside the ±65 mV that the DAC can cancel.
_OFFSET_MV = 50
_DRIFT_HZ = 0.1
_DRIFT_DURATION_S = 3
# A channel has locked if it does not saturate after this time.
_LOCKED_BY_S = 1.0
# The residue is taken up to here, clear of the run's end.
_RESIDUE_UNTIL_S = 2.5


class _Locking(NamedTuple):
    """How the loop fared from a cold start."""

    # This has an entry for each channel.
    is_locked: np.ndarray
    worst_residue_uv: float


def _drifting_offsets() -> NumpyRecording:
    """Make offsets that swing through their whole range, each channel at its own phase."""
    cycles = _DRIFT_HZ * np.arange(_DRIFT_DURATION_S * SLOW_RATE_HZ) / SLOW_RATE_HZ
    angles = 2 * np.pi * np.add.outer(cycles, np.arange(_NUM_CHANNELS) / _NUM_CHANNELS)
    offsets_uv = 1e3 * _OFFSET_MV * np.sin(angles)
    return NumpyRecording(offsets_uv.astype(np.float32), SLOW_RATE_HZ)


def _plot_locking(rig: Rig, panel: Axes, label: str, model: Lms16) -> _Locking:
    """Plot the offset that is left at the ADC as the loop locks."""
    trace = rig.play(model, _drifting_offsets())
    residues_uv = read_tdmfe(trace.simulation.file_path, "spike").get_traces(return_in_uV=True)
    locked_frame = round(_LOCKED_BY_S * trace.rate_hz)
    stop_frame = round(_RESIDUE_UNTIL_S * trace.rate_hz)
    # A logarithmic axis has no place for the first frame's time of zero.
    shown = slice(1, stop_frame)
    rms_uv = np.sqrt(np.mean(residues_uv[shown] ** 2, axis=1))
    panel.loglog(trace.times_s[shown], rms_uv, linewidth=0.7, label=label)
    return _Locking(
        is_locked=trace.saturated[locked_frame:].sum(axis=0) == 0,
        worst_residue_uv=np.abs(residues_uv[locked_frame:stop_frame]).max(),
    )


def locking(rig: Rig) -> None:
    """Start from saturation, with the paper's corrected loop and with that of its Fig. 4(a)."""
    panel = rig.panel("Locking from saturation (Fig. 4)")
    corrected = [
        _plot_locking(rig, panel, f"gain {error_db:+g} dB", Lms16(cold_start=True, gain_error_db=error_db))
        for error_db in _GAIN_ERRORS_DB
    ]
    uncorrected = _plot_locking(
        rig, panel, "uncorrected loop", Lms16(cold_start=True, gain_error_db=0, corrected_feedback=False)
    )
    rig.describe(panel, "Time (s)", "Offset left at the ADC (µV rms)")

    locked_percent = 100 * np.mean([run.is_locked for run in corrected])
    rejection_db = decibels(1e3 * _OFFSET_MV / max(run.worst_residue_uv for run in corrected))
    rig.predicted("Channels locked in 1 s: ±50 mV drifting, gain ±4 dB", paper=100, ours=locked_percent, unit="%")
    rig.predicted("The same, uncorrected loop", paper="fewer", ours=100 * uncorrected.is_locked.mean(), unit="%")
    rig.predicted("Offset rejection, worst case, 0.1 Hz", paper=53, ours=rejection_db, unit="dB")


def offset_range(rig: Rig) -> None:
    """Measure the largest offset that is cancelled with either sign (Section V)."""
    # The offsets are 1 mV apart around the paper's limit.
    sizes_mv = np.linspace(58, 73, _NUM_CHANNELS)
    positive = rig.record(_NOMINAL, duration_s=0.5, offsets_mv=sizes_mv)
    negative = rig.record(_NOMINAL, duration_s=0.5, offsets_mv=-sizes_mv)
    saturates = positive.saturated.any(axis=0) | negative.saturated.any(axis=0)
    rig.fitted("Offset range", paper=65, ours=sizes_mv[~saturates].max(), unit="±mV")


def noise(rig: Rig) -> None:
    """Measure the noise while offsets are being cancelled."""
    offsets_mv = rig.random_offsets_mv(_NUM_CHANNELS, largest_mv=_OFFSET_MV)
    shorted = rig.record(_NOMINAL, duration_s=4.0, offsets_mv=offsets_mv)
    noise_uv = shorted.band_uv(low_hz=1, high_hz=10_000)
    rig.fitted("Noise with offsets, 1 Hz-10 kHz", paper=2.6, ours=noise_uv, unit="µV rms")
    rig.plot_noise(rig.panel("Noise with shorted inputs"), "both streams joined", shorted)


def common_mode(rig: Rig) -> None:
    """Measure the rejection of mains interference."""
    cmrr_db = rig.cmrr_db(_NOMINAL, frequency_hz=50, common_mode_mvpp=100)
    rig.fitted("CMRR at 50 Hz", paper=66, ours=cmrr_db.mean(), unit="dB")


MEASUREMENTS = (locking, offset_range, noise, common_mode)
