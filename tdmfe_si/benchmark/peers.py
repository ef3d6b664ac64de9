"""Other packages' methods, called through those packages, and the settings to try for each.

Windows are given as frames before the pulse's onset and milliseconds after it.
"""

import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording

from tdmfe_neo.errors import InputError

from ..core.recordings import read_uv, times_to_frames

Setting = float | str | None
# These are the values to try for each keyword that is tuned, the likeliest first.
Choices = dict[str, Sequence[Setting]]

_AFTER_MS = (2.0, 0.35, 0.5, 0.7, 1.0, 1.5, 2.7, 3.5, 5.0, 10.0, 25.0)
GAP_CHOICES: Choices = {"after_ms": _AFTER_MS, "before_frames": (1, 0, 2)}
_TEMPLATE_CHOICES: Choices = {"after_ms": (5.0, 1.0, 2.7, 7.0, 12.0, 40.0), "before_frames": (1, 2)}
SPIKEINTERFACE_CHOICES = {
    "zeros": GAP_CHOICES,
    "linear": GAP_CHOICES,
    "cubic": GAP_CHOICES,
    "average": _TEMPLATE_CHOICES,
    "median": _TEMPLATE_CHOICES,
}
PAIR_CHOICES: Choices = {
    "after_ms": (0.7, 0.35, 0.5, 1.0, 1.5, 3.5),
    "template_ms": (2.7, 1.5, 5.0, 7.0, 12.0, 40.0),
    "num_phases": (8, 1, 4, 16),
    "before_frames": (1, 0, 2),
}
HIGHPASS_CHOICES: Choices = {"corner_hz": (6.0, 0.3, 1.0, 2.0, 3.0, 4.0, 5.0, 8.0, 15.0), "order": (5, 2, 8)}

# A pulse this near to an end is left alone. The margin grows with a longer window, and covers its rounding.
_END_MARGIN_S = 0.01
_END_MARGIN_FRAMES = 8
# Windows are a hair over whole frames, since SpikeInterface rounds some down and others to the nearest.
_ROUNDING_GUARD_FRAMES = 0.01
_TEMPLATE_STATISTICS: dict[str, Callable[..., np.ndarray]] = {"average": np.mean, "median": np.median}
_MNE_EVENT_ID = 1


class NotApplicableError(InputError):
    """A method is not made for this recording, or its package is not installed."""


class _Pulses(NamedTuple):
    """Whole frames in order. Pulses with the same label share a template."""

    frames: np.ndarray
    labels: np.ndarray


def package(name: str) -> ModuleType:
    """Import a peer's module, or skip the method."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise NotApplicableError(f'{name} is not installed. Install the extra: pip install ".[peers]".') from error


def centred_uv(recording: BaseRecording) -> np.ndarray:
    """Read the traces without their offsets, since the peers expect signals around zero."""
    traces = read_uv(recording, 0, 0, recording.get_num_samples(0))
    return traces - np.median(traces, axis=0)


def _pulse_frames(recording: BaseRecording, pulse_times_s: np.ndarray, after_ms: float) -> np.ndarray:
    """Return fractional frames, without the pulses whose windows would cross an end."""
    frames = times_to_frames(recording, 0, pulse_times_s)
    margin = max(_END_MARGIN_S, after_ms / 1e3) * recording.sampling_frequency + _END_MARGIN_FRAMES
    return frames[(frames > margin) & (frames < recording.get_num_samples(0) - margin)]


def _frames_in(recording: BaseRecording, duration_ms: float) -> int:
    return max(round(duration_ms * recording.sampling_frequency / 1e3), 1)


def _trains_by_kind(pulse_trains_s: list[np.ndarray], pulse_labels: list[np.ndarray] | None) -> list[np.ndarray]:
    if pulse_labels is None:
        return pulse_trains_s
    pairs = zip(pulse_trains_s, pulse_labels, strict=True)
    return [train_s[labels == label] for train_s, labels in pairs for label in np.unique(labels)]


def _labelled_pulses(recording: BaseRecording, trains_s: list[np.ndarray], num_phases: int, after_ms: float) -> _Pulses:
    """Merge the trains, with a label for each train and phase between samples."""
    trains = [_pulse_frames(recording, train_s, after_ms) for train_s in trains_s]
    frames = np.concatenate([np.empty(0), *trains])
    kinds = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    phases = (frames % 1 * num_phases).astype(int)
    labels = kinds * num_phases + phases
    order = np.argsort(frames)
    return _Pulses(frames[order].astype(np.int64), labels[order])


def _remove_with_spikeinterface(
    traces_uv: np.ndarray, rate_hz: float, pulses: _Pulses, before_frames: int, after_frames: int, mode: str
) -> np.ndarray:
    from spikeinterface.preprocessing import remove_artifacts

    before_ms = (before_frames + _ROUNDING_GUARD_FRAMES) * 1e3 / rate_hz
    after_ms = (after_frames + _ROUNDING_GUARD_FRAMES) * 1e3 / rate_hz
    templates_uv = None
    if mode in _TEMPLATE_STATISTICS:
        # Its own estimate draws 500 pulses at random, and fails for some windows. This one has them all.
        windows_uv = traces_uv[pulses.frames[:, None] + np.arange(-before_frames, after_frames)]
        centre = _TEMPLATE_STATISTICS[mode]
        templates_uv = {label: centre(windows_uv[pulses.labels == label], axis=0) for label in np.unique(pulses.labels)}
    recording = NumpyRecording(traces_uv, rate_hz)
    cleaned = remove_artifacts(
        recording, [pulses.frames], before_ms, after_ms, mode, list_labels=[pulses.labels], artifacts=templates_uv
    )
    return cleaned.get_traces()


def spikeinterface(
    recording: BaseRecording,
    pulse_trains_s: list[np.ndarray],
    pulse_labels: list[np.ndarray] | None = None,
    *,
    mode: str,
    after_ms: float,
    before_frames: int,
) -> BaseRecording | np.ndarray:
    """Run SpikeInterface's `remove_artifacts` in one of its modes."""
    pulses = _labelled_pulses(recording, _trains_by_kind(pulse_trains_s, pulse_labels), 1, after_ms)
    if not len(pulses.frames):
        return recording
    after_frames = _frames_in(recording, after_ms) + 1
    rate_hz = recording.sampling_frequency
    return _remove_with_spikeinterface(centred_uv(recording), rate_hz, pulses, before_frames, after_frames, mode)


def mne_linear(
    recording: BaseRecording, pulse_times_s: np.ndarray, *, after_ms: float, before_frames: int
) -> np.ndarray:
    """Bridge each pulse with a straight line, by MNE's `fix_stim_artifact`."""
    mne = package("mne")
    rate_hz = recording.sampling_frequency
    traces_uv = centred_uv(recording)
    frames = _pulse_frames(recording, pulse_times_s, after_ms).astype(np.int64)
    if not len(frames):
        return traces_uv
    events = np.column_stack([frames, np.zeros_like(frames), np.full_like(frames, _MNE_EVENT_ID)])
    # MNE rounds both ends up, and draws its line between the samples there.
    start_s = (-before_frames - 0.5) / rate_hz
    stop_s = (_frames_in(recording, after_ms) + 0.5) / rate_hz
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(traces_uv.T, mne.create_info(traces_uv.shape[1], rate_hz, "seeg"))
        mne.preprocessing.fix_stim_artifact(raw, events, _MNE_EVENT_ID, start_s, stop_s, mode="linear")
    return raw.get_data().T.astype(np.float32)


def mne_then_average(
    recording: BaseRecording,
    pulse_times_s: np.ndarray,
    pulse_trains_s: list[np.ndarray],
    pulse_labels: list[np.ndarray] | None = None,
    *,
    after_ms: float,
    before_frames: int,
    template_ms: float,
    num_phases: int,
) -> np.ndarray:
    """MNE bridges the pulse, and SpikeInterface subtracts an average for each kind and phase between samples."""
    bridged_uv = mne_linear(recording, pulse_times_s, after_ms=after_ms, before_frames=before_frames)
    pulses = _labelled_pulses(recording, _trains_by_kind(pulse_trains_s, pulse_labels), num_phases, template_ms)
    if not len(pulses.frames):
        return bridged_uv
    after_frames = _frames_in(recording, template_ms)
    rate_hz = recording.sampling_frequency
    return _remove_with_spikeinterface(bridged_uv, rate_hz, pulses, before_frames, after_frames, "average")


def highpass(recording: BaseRecording, *, corner_hz: float, order: int) -> np.ndarray:
    """Run SpikeInterface's Butterworth high-pass forwards and backwards. It knows nothing of the artifact."""
    from spikeinterface.preprocessing import filter as filter_recording

    centred = NumpyRecording(centred_uv(recording), recording.sampling_frequency)
    # The recording is read in one piece, which needs no margin.
    return filter_recording(centred, band=corner_hz, btype="highpass", filter_order=order, margin_ms=0).get_traces()
