"""Other packages' methods for artifacts that repeat at a known rate, and the settings to try for each."""

import math

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.recordings import times_to_frames
from .peers import Choices, NotApplicableError, centred_uv, package

PARRM_CHOICES: Choices = {
    "phase_frames": (0.05, 0.01, 0.02, 0.15, 0.5),
    "reach_s": (1.0, 0.3, 2.0, 4.0),
}
# A bridge of 0 ms is none, which suits an artifact that a recorder's filter has spread out.
_BRIDGE_CHOICES: Choices = {"after_ms": (0.7, 0, 0.35, 0.5, 1.0, 1.5, 2.7, 5.0), "before_frames": (1, 0, 2)}
SPECTRUM_CHOICES: Choices = {**_BRIDGE_CHOICES, "bandwidth_hz": (0.5, 0.1, 0.25, 1.5, 4.0), "num_harmonics": (8, 3, 32)}
CANCELLER_CHOICES: Choices = {**_BRIDGE_CHOICES, "adapt_s": (0.3, 0.03, 0.1, 1.0, 3.0), "num_harmonics": (4, 1, 2, 16)}

# PyPARRM leaves out a sample's nearest neighbours, which share its neural signal, but never much of its reach.
_PARRM_OMITTED_FRAMES = 20
_PARRM_LARGEST_OMITTED_SHARE = 0.25
# Kinds that take longer than this to come round are blocks, within which the pulses' own rate holds.
_LONGEST_PATTERN_PULSES = 16
# A pattern holds if this share of the pulses keeps to it, which allows for the changes between blocks.
_PATTERN_SHARE = 0.8


def _pulses_per_pattern(labels: np.ndarray) -> int:
    """After how many pulses the kinds repeat: 2 for alternating polarity, and 1 if they have no pattern."""
    for count in range(1, min(_LONGEST_PATTERN_PULSES + 1, len(labels))):
        if np.mean(labels[count:] == labels[:-count]) >= _PATTERN_SHARE:
            return count
    return 1


def pattern_rates_hz(rates_hz: list[float] | None, pulse_labels: list[np.ndarray] | None) -> list[float]:
    """The rates at which the artifacts repeat, which is how these methods can use the pulses' kinds."""
    if rates_hz is None:
        raise NotApplicableError("it needs a regular train.")
    patterns_hz = list(rates_hz)
    for train, labels in enumerate(pulse_labels or []):
        patterns_hz[train] /= _pulses_per_pattern(labels)
    return patterns_hz


def bridged_uv(recording: BaseRecording, pulse_times_s: np.ndarray, after_ms: float, before_frames: int) -> np.ndarray:
    """Draw a straight line over each pulse. Pulses that overlap share a line, where MNE's would start on one."""
    traces_uv = centred_uv(recording)
    if not after_ms:
        return traces_uv
    onsets = np.floor(times_to_frames(recording, 0, pulse_times_s)).astype(np.int64)
    lags = np.arange(1 - before_frames, round(after_ms * recording.sampling_frequency / 1e3) + 1)
    is_bridged = np.isin(np.arange(len(traces_uv)), onsets[:, None] + lags)
    bridged, kept = np.flatnonzero(is_bridged), np.flatnonzero(~is_bridged)
    for trace_uv in traces_uv.T:
        trace_uv[bridged] = np.interp(bridged, kept, trace_uv[kept])
    return traces_uv


def _harmonics_hz(fundamental_hz: float, rate_hz: float, count: int) -> np.ndarray:
    """The first harmonics, as far as they lie under the Nyquist frequency."""
    num_under_nyquist = math.ceil(rate_hz / 2 / fundamental_hz) - 1
    return fundamental_hz * np.arange(1, min(count, num_under_nyquist) + 1)


def spectrum_interpolation(
    recording: BaseRecording,
    pulse_times_s: np.ndarray,
    rates_hz: list[float] | None,
    pulse_labels: list[np.ndarray] | None = None,
    *,
    after_ms: float,
    before_frames: int,
    bandwidth_hz: float,
    num_harmonics: int,
) -> np.ndarray:
    """Bridge the pulses, and let mne-denoise lower each harmonic to the spectrum beside it."""
    module = package("mne_denoise.spectrum_interpolation")
    rate_hz = recording.sampling_frequency
    harmonics_hz = [_harmonics_hz(each, rate_hz, num_harmonics) for each in pattern_rates_hz(rates_hz, pulse_labels)]
    lines_hz = np.concatenate([np.empty(0), *harmonics_hz])
    traces_uv = bridged_uv(recording, pulse_times_s, after_ms, before_frames)
    if not len(lines_hz):
        return traces_uv
    remover = module.SpectrumInterpolation(rate_hz, lines_hz, bandwidth=bandwidth_hz, verbose=False)
    return remover.fit_transform(traces_uv.T).T


def adaptive_canceller(
    recording: BaseRecording,
    pulse_times_s: np.ndarray,
    rates_hz: list[float] | None,
    pulse_labels: list[np.ndarray] | None = None,
    *,
    after_ms: float,
    before_frames: int,
    adapt_s: float,
    num_harmonics: int,
) -> np.ndarray:
    """Bridge the pulses, and let ezmsg-sigproc's causal canceller take out the harmonics of each rate."""
    module = package("ezmsg.sigproc.adaptive_lnc")
    axis_array = package("ezmsg.util.messages.axisarray").AxisArray
    rate_hz = recording.sampling_frequency
    patterns_hz = pattern_rates_hz(rates_hz, pulse_labels)
    traces_uv = bridged_uv(recording, pulse_times_s, after_ms, before_frames)
    message = axis_array(traces_uv, dims=["time", "ch"], axes={"time": axis_array.TimeAxis(fs=rate_hz)})
    for pattern_hz in patterns_hz:
        # It is told the true rate, so its frequency tracker is off.
        settings = module.AdaptiveLNCSettings(
            line_freq=pattern_hz,
            num_harmonics=len(_harmonics_hz(pattern_hz, rate_hz, num_harmonics)),
            adapt_time_constant=adapt_s,
            freq_time_constant=None,
        )
        message = module.AdaptiveLNCTransformer(settings)(message)
    return message.data


def pyparrm(
    recording: BaseRecording,
    rates_hz: list[float] | None,
    pulse_labels: list[np.ndarray] | None = None,
    *,
    phase_frames: float,
    reach_s: float,
) -> np.ndarray:
    """Run PyPARRM once for each rate. It is given the true period, which spares it a search of many seconds."""
    module = package("pyparrm")
    patterns_hz = pattern_rates_hz(rates_hz, pulse_labels)
    traces_uv = centred_uv(recording)
    rate_hz = recording.sampling_frequency
    reach_frames = min(round(reach_s * rate_hz), (len(traces_uv) - 1) // 2)
    omitted_frames = min(_PARRM_OMITTED_FRAMES, int(_PARRM_LARGEST_OMITTED_SHARE * reach_frames))
    for pattern_hz in patterns_hz:
        parrm = module.PARRM(traces_uv.T.astype(np.float64), rate_hz, pattern_hz, verbose=False)
        # PyPARRM has no public way to take a known period: only its search sets this attribute.
        # test_peers.py checks that setting it still takes effect.
        parrm._period = rate_hz / pattern_hz  # noqa: SLF001
        # PyPARRM 1.1.1 swaps the names of its two one-sided filters: "future" is the causal one.
        parrm.create_filter(reach_frames, omitted_frames, filter_direction="both", period_half_width=phase_frames)
        traces_uv = parrm.filter_data().T
    return traces_uv
