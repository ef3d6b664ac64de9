"""How close a method's output comes to the truth. docs/benchmarking.md defines each score."""

from typing import NamedTuple, TypedDict

import numpy as np
from scipy import signal

from tdmfe_neo.errors import InputError

from ..core.spectra import spectrum
from ..core.statistics import DEVIATION_PER_MEDIAN
from ..simulation.sources.evoked import Evoked
from .trial import Trial

# Methods are ranked in the band of field potentials.
BAND_HZ = (1.0, 200.0)
# This resolves the band's lower edge.
SPECTRUM_WINDOW_S = 1.0
_FILTER_ORDER = 4
# A filter's corner has to stay under the Nyquist frequency.
_HIGHEST_CORNER_SHARE_OF_RATE = 0.45
# This much is left out at each end, where the band-pass rings.
_EDGE_S = 0.5
# What remains between the two edges must be at least as long as one of them.
_SHORTEST_LENGTH_IN_EDGES = 3

# A method destroys the signal if it loses more of it than it keeps.
_LEAST_SIGNAL_KEPT = 0.5
# Under a larger error, the share kept is mostly that error's chance likeness to the signal, and proves nothing.
_LARGEST_ERROR_OVER_SIGNAL = 2

# These keep the ratios finite where an error or the truth is exactly zero.
_TINY_UV = 1e-9
_TINY_DENSITY_UV2_PER_HZ = 1e-12
_TINY_ENERGY_UV2 = 1e-30

# A pulse can show this early, since it falls between samples and channels are sampled at different instants.
_PULSE_GUARD_FRAMES = 2
# An evoked response is measured from the mean of this stretch before its pulse.
_BASELINE_MS = 2
# A channel has recovered once it is this close to its artifact-free course.
_RECOVERED_UV = 100.0

# Spikes are detected as a sorter would: troughs in their band, well beyond the noise, and one for each spike.
_SPIKE_BAND_HZ = (300, 6000)
_SPIKE_THRESHOLD_DEVIATIONS = 5
_SPIKE_DEAD_TIME_S = 1e-3
# A trough this near to a true spike counts as that spike.
_SPIKE_MATCH_S = 0.7e-3
# A spike lasts about a millisecond, so slower recordings cannot show one.
_LOWEST_SPIKE_RATE_HZ = 2000


class SpikeScores(TypedDict, total=False):
    """These are absent unless the recording can show spikes."""

    spike_recall: float
    spike_precision: float | None


class Scores(SpikeScores, total=False):
    """The scores that compare an output with the truth."""

    error_uv: float
    broadband_error_uv: float
    floor_uv: float
    residue_uv: float
    attenuation_db: float
    signal_kept: float
    destroys_signal: bool
    spectral_distortion_db: float
    evoked_error: float | None


class Fidelity(NamedTuple):
    """How well an output holds a known signal."""

    error_uv: float
    signal_kept: float
    destroys_signal: bool


def _band_passed(traces_uv: np.ndarray, rate_hz: float, band_hz: tuple[float, float]) -> np.ndarray:
    low_hz, high_hz = band_hz
    high_hz = min(high_hz, _HIGHEST_CORNER_SHARE_OF_RATE * rate_hz)
    sections = signal.butter(_FILTER_ORDER, (low_hz, high_hz), "bandpass", fs=rate_hz, output="sos")
    # A second of padding is mirrored evenly, since odd padding turns a noisy end sample into a step.
    padding_frames = min(round(rate_hz), len(traces_uv) - 1)
    return signal.sosfiltfilt(sections, traces_uv, axis=0, padtype="even", padlen=padding_frames)


def without_edges(traces_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    """Cut off the two ends, which no error counts."""
    edge_frames = round(_EDGE_S * rate_hz)
    if len(traces_uv) < _SHORTEST_LENGTH_IN_EDGES * edge_frames:
        shortest_s = _SHORTEST_LENGTH_IN_EDGES * _EDGE_S
        raise InputError(f"the recording lasts {len(traces_uv) / rate_hz:.2f} s. Scores need {shortest_s} s or more.")
    return traces_uv[edge_frames:-edge_frames]


def _in_band(traces_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    centred_uv = traces_uv - traces_uv.mean(axis=0, dtype=np.float64)
    return without_edges(_band_passed(centred_uv, rate_hz, BAND_HZ), rate_hz)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def band_error_uv(output_uv: np.ndarray, reference_uv: np.ndarray, rate_hz: float) -> float:
    """Measure the rms difference within `BAND_HZ`."""
    return _rms(_in_band(output_uv - reference_uv, rate_hz))


def _broadband_error_uv(output_uv: np.ndarray, reference_uv: np.ndarray, rate_hz: float) -> float:
    """Measure the rms difference without each channel's mean, since an electrode's offset is no error."""
    return _rms(without_edges(output_uv - reference_uv, rate_hz).std(axis=0, dtype=np.float64))


def _spectral_distortion_db(output_uv: np.ndarray, trial: Trial) -> float:
    """Measure the rms difference of the two log spectra, in band."""
    frequencies_hz, output_density = spectrum(output_uv, trial.rate_hz, SPECTRUM_WINDOW_S)
    _, truth_density = spectrum(trial.truth_uv, trial.rate_hz, SPECTRUM_WINDOW_S)
    low_hz, high_hz = BAND_HZ
    inside = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
    ratios = (output_density[inside] + _TINY_DENSITY_UV2_PER_HZ) / (truth_density[inside] + _TINY_DENSITY_UV2_PER_HZ)
    return _rms(10 * np.log10(ratios))


def _pulse_frames(trial: Trial) -> np.ndarray:
    """Place the pulses in fractional frames."""
    return (trial.pulse_times_s - trial.start_s) * trial.rate_hz


def _evoked_error(output_uv: np.ndarray, trial: Trial) -> float | None:
    """Measure the rms error of the mean response, over its rms. Return None if nothing is evoked."""
    evoked = next((source for source in trial.scenario.neural if isinstance(source, Evoked)), None)
    if evoked is None:
        return None

    def frames_in(duration_ms: float) -> int:
        return round(duration_ms * trial.rate_hz / 1e3)

    first_lag = frames_in(evoked.latency_ms)
    last_lag = frames_in(evoked.latency_ms + evoked.duration_ms)
    baseline_reach = _PULSE_GUARD_FRAMES + frames_in(_BASELINE_MS) + 1
    pulses = np.floor(_pulse_frames(trial)).astype(int)
    pulses = pulses[(pulses > baseline_reach) & (pulses + last_lag < len(output_uv))]
    if not len(pulses):
        return None
    baseline_frames = pulses[:, None] - np.arange(_PULSE_GUARD_FRAMES, baseline_reach)
    response_frames = pulses[:, None] + np.arange(first_lag, last_lag + 1)

    def mean_response_uv(traces_uv: np.ndarray) -> np.ndarray:
        return traces_uv[response_frames].mean(axis=0) - traces_uv[baseline_frames].mean(axis=(0, 1))

    return _rms(mean_response_uv(output_uv - trial.truth_uv)) / _rms(mean_response_uv(trial.truth_uv))


def _count_matched(times_s: np.ndarray, others_s: np.ndarray) -> int:
    """Count the times that have one of the sorted others close by."""
    num_before_window = np.searchsorted(others_s, times_s - _SPIKE_MATCH_S)
    num_before_window_ends = np.searchsorted(others_s, times_s + _SPIKE_MATCH_S)
    return int(np.count_nonzero(num_before_window_ends > num_before_window))


def _detect_spikes_s(output_uv: np.ndarray, trial: Trial, channel: int) -> np.ndarray:
    """Find a channel's troughs. The artifact-free recording sets the threshold, so all methods share it."""
    rate_hz = trial.rate_hz
    filtered_uv = _band_passed(output_uv[:, channel], rate_hz, _SPIKE_BAND_HZ)
    artifact_free_uv = _band_passed(trial.artifact_free_uv[:, channel], rate_hz, _SPIKE_BAND_HZ)
    threshold_uv = _SPIKE_THRESHOLD_DEVIATIONS * DEVIATION_PER_MEDIAN * np.median(np.abs(artifact_free_uv))
    troughs, _ = signal.find_peaks(-filtered_uv, threshold_uv, distance=_SPIKE_DEAD_TIME_S * rate_hz)
    return trial.start_s + troughs / rate_hz


def _spike_scores(output_uv: np.ndarray, trial: Trial) -> SpikeScores:
    """Compare the detected spikes with the true ones, on each unit's own channel."""
    sorting = trial.sorting
    if sorting is None or trial.rate_hz < _LOWEST_SPIKE_RATE_HZ:
        return {}
    spikes = sorting.to_spike_vector()
    unit_channels = sorting.get_property("channel_index")
    spike_channels = unit_channels[spikes["unit_index"]]
    num_true = num_recalled = num_found = num_correct = 0
    for channel in np.unique(unit_channels):
        true_s = spikes["sample_index"][spike_channels == channel] / sorting.sampling_frequency
        found_s = _detect_spikes_s(output_uv, trial, channel)
        num_true += len(true_s)
        num_recalled += _count_matched(true_s, found_s)
        num_found += len(found_s)
        num_correct += _count_matched(found_s, true_s)
    return {
        "spike_recall": num_recalled / max(num_true, 1),
        "spike_precision": num_correct / num_found if num_found else None,
    }


def recovery_ms(trial: Trial) -> float | None:
    """Measure the median time from a pulse until every untreated channel has recovered."""
    pulses = _pulse_frames(trial)
    # Each recovery is sought before the next pulse, so the last pulse has none.
    onsets = pulses[:-1]
    if not len(onsets):
        return None
    deadlines = pulses[1:] - _PULSE_GUARD_FRAMES
    artifact_uv = np.abs(trial.raw_uv - trial.artifact_free_uv).max(axis=1)
    disturbed_frames = np.flatnonzero(artifact_uv > _RECOVERED_UV)
    # The -1 stands for "none yet".
    last_disturbed = np.append(-1, disturbed_frames)[np.searchsorted(disturbed_frames, deadlines)]
    recovery_frames = np.maximum(last_disturbed + 1 - onsets, 0)
    return float(np.median(recovery_frames) / trial.rate_hz * 1e3)


def fidelity(output_uv: np.ndarray, truth_uv: np.ndarray, rate_hz: float) -> Fidelity:
    """Compare an output with the signal that it should be, in band."""
    signal_uv = _in_band(truth_uv, rate_hz)
    errors_uv = _in_band(output_uv - truth_uv, rate_hz)
    error_uv = _rms(errors_uv)
    # The error's regression on the truth is the share of the signal that was added, or lost if negative.
    signal_kept = float(1 + np.sum(errors_uv * signal_uv) / max(np.sum(signal_uv**2), _TINY_ENERGY_UV2))
    is_measurable = error_uv < _LARGEST_ERROR_OVER_SIGNAL * _rms(signal_uv)
    return Fidelity(error_uv, signal_kept, is_measurable and signal_kept < _LEAST_SIGNAL_KEPT)


def score(output_uv: np.ndarray, trial: Trial) -> Scores:
    """Score a method's output, which is on the recording's own grid."""
    rate_hz = trial.rate_hz
    error_uv, signal_kept, destroys_signal = fidelity(output_uv, trial.truth_uv, rate_hz)
    untreated_error_uv = band_error_uv(trial.raw_uv, trial.truth_uv, rate_hz)
    return {
        "error_uv": error_uv,
        "broadband_error_uv": _broadband_error_uv(output_uv, trial.truth_uv, rate_hz),
        "floor_uv": band_error_uv(trial.artifact_free_uv, trial.truth_uv, rate_hz),
        "residue_uv": _broadband_error_uv(output_uv, trial.artifact_free_uv, rate_hz),
        "attenuation_db": float(20 * np.log10((untreated_error_uv + _TINY_UV) / (error_uv + _TINY_UV))),
        "signal_kept": signal_kept,
        "destroys_signal": destroys_signal,
        "spectral_distortion_db": _spectral_distortion_db(output_uv, trial),
        "evoked_error": _evoked_error(output_uv, trial),
        **_spike_scores(output_uv, trial),
    }
