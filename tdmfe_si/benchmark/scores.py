"""How close a method's output comes to the truth."""

import numpy as np
from scipy import signal

from tdmfe_neo.errors import InputError

from ..core.spectra import log_binned, spectrum
from ..simulation.sources.evoked import Evoked
from .trial import Trial

BAND_HZ = (1.0, 200.0)
# Left out at each end, where the band-pass rings.
_EDGE_S = 0.5
_RECOVERED_UV = 100.0
_SPIKE_MATCH_S = 0.7e-3


def _band_passed(traces_uv: np.ndarray, rate_hz: float, low_hz: float, high_hz: float) -> np.ndarray:
    sos = signal.butter(4, (low_hz, min(high_hz, 0.45 * rate_hz)), "bandpass", fs=rate_hz, output="sos")
    # Even padding: odd padding turns a noisy end sample into a step.
    return signal.sosfiltfilt(sos, traces_uv, axis=0, padtype="even", padlen=min(round(rate_hz), len(traces_uv) - 1))


def _inner(traces_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    edge = round(_EDGE_S * rate_hz)
    if len(traces_uv) < 3 * edge:
        raise InputError(f"the recording lasts {len(traces_uv) / rate_hz:.2f} s. Scores need {3 * _EDGE_S} s or more.")
    return traces_uv[edge:-edge]


def in_band(traces_uv: np.ndarray, rate_hz: float) -> np.ndarray:
    return _inner(_band_passed(traces_uv - traces_uv.mean(axis=0, dtype=np.float64), rate_hz, *BAND_HZ), rate_hz)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def band_error_uv(output_uv: np.ndarray, reference_uv: np.ndarray, rate_hz: float) -> float:
    return _rms(in_band(output_uv - reference_uv, rate_hz))


def _broadband_error_uv(output_uv: np.ndarray, reference_uv: np.ndarray, rate_hz: float) -> float:
    """Without each channel's mean: an electrode's offset is no error."""
    return _rms(_inner(output_uv - reference_uv, rate_hz).std(axis=0, dtype=np.float64))


def _spectral_distortion_db(output_uv: np.ndarray, trial: Trial) -> float:
    frequencies_hz, ours = spectrum(output_uv, trial.rate_hz, 1.0)
    inside = (frequencies_hz >= BAND_HZ[0]) & (frequencies_hz <= BAND_HZ[1])
    truth = spectrum(trial.truth_uv, trial.rate_hz, 1.0)[1]
    return _rms(10 * np.log10((ours[inside] + 1e-12) / (truth[inside] + 1e-12)))


def _evoked_error(output_uv: np.ndarray, trial: Trial) -> float | None:
    """The rms error of the mean response, over its rms. Each trial's baseline is the 2 ms before its pulse."""
    model = next((source for source in trial.scenario.neural if isinstance(source, Evoked)), None)
    if model is None:
        return None
    start, stop, baseline = (
        round(ms * trial.rate_hz / 1e3) for ms in (model.latency_ms, model.latency_ms + model.duration_ms, 2)
    )
    pulses = np.floor((trial.pulse_times_s - trial.start_s) * trial.rate_hz).astype(int)
    pulses = pulses[(pulses > baseline + 3) & (pulses + stop < len(output_uv))]
    if not len(pulses):
        return None

    def response(traces_uv: np.ndarray) -> np.ndarray:
        before = traces_uv[pulses[:, None] - np.arange(2, baseline + 3)].mean(axis=(0, 1))
        return traces_uv[pulses[:, None] + np.arange(start, stop + 1)].mean(axis=0) - before

    return _rms(response(output_uv - trial.truth_uv)) / _rms(response(trial.truth_uv))


def _matched(times_s: np.ndarray, others_s: np.ndarray) -> int:
    return int(
        np.count_nonzero(
            np.searchsorted(others_s, times_s + _SPIKE_MATCH_S) > np.searchsorted(others_s, times_s - _SPIKE_MATCH_S)
        )
    )


def _spike_scores(output_uv: np.ndarray, trial: Trial) -> dict[str, float | None]:
    """Troughs beyond five deviations of the artifact-free recording, on each unit's own channel."""
    sorting, rate_hz = trial.sorting, trial.rate_hz
    if sorting is None or rate_hz < 2000:
        return {}
    spikes, channels = sorting.to_spike_vector(), sorting.get_property("channel_index")
    counts = np.zeros(4)
    for channel in np.unique(channels):
        true_s = spikes["sample_index"][channels[spikes["unit_index"]] == channel] / sorting.sampling_frequency
        ours, clean = (
            _band_passed(each[:, channel], rate_hz, 300, 6000) for each in (output_uv, trial.artifact_free_uv)
        )
        troughs = signal.find_peaks(-ours, 5 * 1.48 * np.median(np.abs(clean)), distance=1e-3 * rate_hz)[0]
        found_s = trial.start_s + troughs / rate_hz
        counts += _matched(true_s, found_s), len(true_s), _matched(found_s, true_s), len(found_s)
    return {
        "spike_recall": counts[0] / max(counts[1], 1),
        "spike_precision": counts[2] / counts[3] if counts[3] else None,
    }


def recovery_ms(trial: Trial) -> float | None:
    """The median time from a pulse until every channel is back within 100 µV of its artifact-free course."""
    pulses = (trial.pulse_times_s - trial.start_s) * trial.rate_hz
    if len(pulses) < 2:
        return None
    disturbed = np.flatnonzero(np.abs(trial.raw_uv - trial.artifact_free_uv).max(axis=1) > _RECOVERED_UV)
    last = np.append(-1, disturbed)[np.searchsorted(disturbed, pulses[1:] - 2)]
    return float(np.median(np.maximum(last + 1 - pulses[:-1], 0)) / trial.rate_hz * 1e3)


def score(output_uv: np.ndarray, trial: Trial) -> dict[str, float | None]:
    rate_hz, truth_uv = trial.rate_hz, in_band(trial.truth_uv, trial.rate_hz)
    errors_uv = in_band(output_uv - trial.truth_uv, rate_hz)
    untreated_uv = band_error_uv(trial.raw_uv, trial.truth_uv, rate_hz)
    return {
        "error_uv": _rms(errors_uv),
        "broadband_error_uv": _broadband_error_uv(output_uv, trial.truth_uv, rate_hz),
        "floor_uv": band_error_uv(trial.artifact_free_uv, trial.truth_uv, rate_hz),
        "residue_uv": _broadband_error_uv(output_uv, trial.artifact_free_uv, rate_hz),
        "attenuation_db": float(20 * np.log10((untreated_uv + 1e-9) / (_rms(errors_uv) + 1e-9))),
        "signal_kept": float(1 + np.sum(errors_uv * truth_uv) / max(np.sum(truth_uv**2), 1e-30)),
        "spectral_distortion_db": _spectral_distortion_db(output_uv, trial),
        "evoked_error": _evoked_error(output_uv, trial),
        **_spike_scores(output_uv, trial),
    }


def sketch(output_uv: np.ndarray, trial: Trial) -> dict[str, list[float]]:
    """For the report: 60 ms of the first channel around a pulse, and the error's spectrum."""
    pulses_s, rate_hz = trial.pulse_times_s, trial.rate_hz
    middle_s = pulses_s[len(pulses_s) // 2] if len(pulses_s) else len(output_uv) / rate_hz / 2
    first, span_s = max(round((middle_s - trial.start_s - 0.01) * rate_hz), 0), 0.06 if len(pulses_s) else 0.5
    frames = np.arange(first, min(first + round(span_s * rate_hz), len(output_uv)))
    frames = frames[:: max(len(frames) // 1000, 1)]
    errors_uv = output_uv - trial.truth_uv
    frequencies_hz, density = spectrum(_inner(errors_uv, rate_hz), rate_hz, 1.0)
    frequencies_hz, density = log_binned(frequencies_hz, density.mean(axis=1), 120)
    curves = {
        "times_ms": 1e3 * (trial.start_s + frames / rate_hz - middle_s),
        "truth_uv": trial.truth_uv[frames, 0],
        "output_uv": output_uv[frames, 0] - np.median(errors_uv[:, 0]),
        "frequencies_hz": frequencies_hz,
        "error_density": density,
    }
    return {name: [float(f"{value:.5g}") for value in values] for name, values in curves.items()}
