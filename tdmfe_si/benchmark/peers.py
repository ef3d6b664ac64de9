"""Other packages' methods, called through those packages, and the settings to try for each.

Windows are given as frames before the pulse's onset and milliseconds after it.
"""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording

from tdmfe_neo.errors import InputError

from ..core.recordings import read_uv, times_to_frames

_AFTER_MS = (2.0, 0.35, 0.5, 0.7, 1.0, 1.5, 2.7, 3.5, 5.0)
GAP_CHOICES: dict[str, Sequence[Any]] = {"after_ms": _AFTER_MS, "before_frames": (1, 0, 2)}
_TEMPLATE_CHOICES: dict[str, Sequence[Any]] = {"after_ms": (5.0, 1.0, 2.7, 7.0), "before_frames": (1, 2)}
SPIKEINTERFACE_CHOICES = {
    "zeros": GAP_CHOICES,
    "linear": GAP_CHOICES,
    "cubic": GAP_CHOICES,
    "average": _TEMPLATE_CHOICES,
    "median": _TEMPLATE_CHOICES,
}
PAIR_CHOICES: dict[str, Sequence[Any]] = {
    "after_ms": (0.7, 0.35, 0.5, 1.0, 1.5),
    "template_ms": (2.7, 1.5, 5.0, 7.0),
    "num_phases": (8, 1, 4, 16),
    "before_frames": (1, 0, 2),
}
PARRM_CHOICES: dict[str, Sequence[Any]] = {
    "phase_frames": (0.05, 0.01, 0.02, 0.15, 0.5),
    "reach_s": (1.0, 0.3, 2.0, 4.0),
}


class NotApplicableError(InputError):
    """A method is not made for this recording, or its package is not installed."""


def _package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotApplicableError(f'{name} is not installed. Install the extra: pip install ".[peers]".') from error


def _centred_uv(recording: BaseRecording) -> np.ndarray:
    """The peers expect signals around zero."""
    traces = read_uv(recording, 0, 0, recording.get_num_samples(0))
    return traces - np.median(traces, axis=0)


def _triggers(recording: BaseRecording, pulse_times_s: np.ndarray) -> np.ndarray:
    """Fractional frames, without the pulses whose windows would cross an end."""
    frames, margin = times_to_frames(recording, 0, pulse_times_s), 0.01 * recording.sampling_frequency + 8
    return frames[(frames > margin) & (frames < recording.get_num_samples(0) - margin)]


def _remove(
    traces_uv: np.ndarray, rate_hz: float, frames: np.ndarray, labels: np.ndarray, before: int, after: int, mode: str
) -> np.ndarray:
    from spikeinterface.preprocessing import remove_artifacts

    # A hair over whole frames, since SpikeInterface rounds some windows down and others to the nearest.
    before_ms, after_ms = ((count + 0.01) * 1e3 / rate_hz for count in (before, after))
    options: dict[str, Any] = {}
    if mode in ("average", "median"):
        # Its own estimate draws 500 pulses at random, and fails for some windows. This one has them all.
        windows = traces_uv[frames[:, None] + np.arange(-before, after)]
        centre = np.mean if mode == "average" else np.median
        options["artifacts"] = {label: centre(windows[labels == label], axis=0) for label in np.unique(labels)}
    recording = NumpyRecording(traces_uv, rate_hz)
    return remove_artifacts(
        recording, [frames], before_ms, after_ms, mode, list_labels=[labels], **options
    ).get_traces()


def _frames_in(recording: BaseRecording, milliseconds: float) -> int:
    return max(round(milliseconds * recording.sampling_frequency / 1e3), 1)


def _labelled(
    recording: BaseRecording, pulse_trains_s: list[np.ndarray], num_phases: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whole frames, and a label for each stimulator and phase between samples."""
    trains = [_triggers(recording, train) for train in pulse_trains_s]
    frames = np.concatenate([np.empty(0), *trains])
    labels = np.repeat(np.arange(len(trains)), [len(train) for train in trains]) * num_phases + (
        frames % 1 * num_phases
    ).astype(int)
    order = np.argsort(frames)
    return frames[order].astype(np.int64), labels[order]


def spikeinterface(
    recording: BaseRecording, pulse_trains_s: list[np.ndarray], *, mode: str, after_ms: float, before_frames: int
) -> Any:
    frames, labels = _labelled(recording, pulse_trains_s, 1)
    if not len(frames):
        return recording
    after = _frames_in(recording, after_ms) + 1
    return _remove(_centred_uv(recording), recording.sampling_frequency, frames, labels, before_frames, after, mode)


def mne_linear(
    recording: BaseRecording, pulse_times_s: np.ndarray, *, after_ms: float, before_frames: int
) -> np.ndarray:
    mne, rate_hz = _package("mne"), recording.sampling_frequency
    traces_uv, frames = _centred_uv(recording), _triggers(recording, pulse_times_s).astype(np.int64)
    if not len(frames):
        return traces_uv
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(traces_uv.T, mne.create_info(traces_uv.shape[1], rate_hz, "seeg"))
        events = np.column_stack([frames, np.zeros_like(frames), np.ones_like(frames)])
        # MNE rounds both ends up, and draws its line between the samples there.
        tmin, tmax = (-before_frames - 0.5) / rate_hz, (_frames_in(recording, after_ms) + 0.5) / rate_hz
        mne.preprocessing.fix_stim_artifact(raw, events, 1, tmin, tmax, mode="linear")
    return raw.get_data().T.astype(np.float32)


def mne_then_average(
    recording: BaseRecording,
    pulse_times_s: np.ndarray,
    pulse_trains_s: list[np.ndarray],
    *,
    after_ms: float,
    before_frames: int,
    template_ms: float,
    num_phases: int,
) -> np.ndarray:
    """MNE bridges the pulse, and SpikeInterface subtracts an average for each phase between samples."""
    bridged = mne_linear(recording, pulse_times_s, after_ms=after_ms, before_frames=before_frames)
    frames, labels = _labelled(recording, pulse_trains_s, num_phases)
    if not len(frames):
        return bridged
    after = _frames_in(recording, template_ms)
    return _remove(bridged, recording.sampling_frequency, frames, labels, before_frames, after, "average")


def pyparrm(
    recording: BaseRecording, rates_hz: list[float] | None, *, phase_frames: float, reach_s: float
) -> np.ndarray:
    """One pass for each rate. It is given the true period, which spares it a search of many seconds."""
    package, traces_uv = _package("pyparrm"), _centred_uv(recording)
    if rates_hz is None:
        raise NotApplicableError("PyPARRM needs a regular train.")
    rate_hz = recording.sampling_frequency
    for stimulation_hz in rates_hz:
        parrm = package.PARRM(traces_uv.T.astype(np.float64), rate_hz, stimulation_hz, verbose=False)
        parrm._period = rate_hz / stimulation_hz  # noqa: SLF001
        reach = min(round(reach_s * rate_hz), (len(traces_uv) - 1) // 2)
        parrm.create_filter(reach, min(20, reach // 4), period_half_width=phase_frames)
        traces_uv = parrm.filter_data().T
    return traces_uv
