"""Judge a cleaning without a ground truth."""

from collections.abc import Sequence

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.threads import one_thread

from ..cleaning.assess import assess
from ..cleaning.assessment import Method, Summary
from ..cleaning.fit_removal import Request, find_timing
from ..cleaning.neural_channels import choose_signals
from ..cleaning.timing import told
from ..core.lineage import ancestry
from ..core.recordings import check_recording, shape_of
from ..core.requirements import require_signal
from ..core.timeline import Timeline
from ..views.cleaning_report import CleaningReport
from .remove_stim_artifacts import RemoveStimArtifactsRecording


def _as_recording(
    recording: BaseRecording, cleaned: BaseRecording | np.ndarray | Sequence[np.ndarray]
) -> BaseRecording:
    if isinstance(cleaned, np.ndarray):
        cleaned = [cleaned]
    if isinstance(cleaned, list | tuple) and all(np.ndim(segment) == np.ndim([[]]) for segment in cleaned) and cleaned:
        segments = [np.asarray(segment, np.float32) for segment in cleaned]
        cleaned = NumpyRecording(segments, recording.sampling_frequency)
    check_recording("cleaned", cleaned)
    assert isinstance(cleaned, BaseRecording)
    if shape_of(cleaned) != shape_of(recording):
        raise InputError(
            f"cleaned has (channels, samples...) = {shape_of(cleaned)}, and the recording {shape_of(recording)}. "
            "Slice both alike. An array must be (samples, channels)."
        )
    ids = recording.channel_ids
    if set(cleaned.channel_ids) == set(ids) and (cleaned.channel_ids != ids).any():
        return cleaned.select_channels(ids)
    return cleaned


def _own_summary(recording: BaseRecording, cleaned: BaseRecording) -> Summary | None:
    """What our own fit said of these channels, if `cleaned` came from one."""
    steps = [step for step in ancestry(cleaned) if isinstance(step, RemoveStimArtifactsRecording)]
    summary = steps[0].summary if steps else None
    if summary is None or not np.isin(recording.channel_ids.astype(str), summary.channel_ids).any():
        return None
    return summary


def assess_cleaning(
    recording: BaseRecording,
    cleaned: BaseRecording | np.ndarray | Sequence[np.ndarray],
    pulse_times_s: told.PulseTimes | None = None,
) -> CleaningReport:
    """Tell whether a cleaning worked, without knowing the true signal.

    It judges the output of any method, from up to a minute of the recording that is spread over the stimulation. The
    report is evidence, not an error bound: it cannot see an error that is smooth and does not repeat with the pulses,
    such as that of an interpolation.

    Parameters
    ----------
    recording : BaseRecording
        The recording before cleaning.
    cleaned : BaseRecording, numpy.ndarray or list of numpy.ndarray
        The same channels and samples after cleaning. An array has the shape (samples, channels) and is in µV. Give one
        for each segment.
    pulse_times_s : array_like or mapping, optional
        The pulses' onsets in seconds, as in `remove_stim_artifacts`. By default, they are found.

    Returns
    -------
    CleaningReport
        Its `verdict` is "clean", "partial", "failed" or "no stimulation", and `channels` is a pandas table with a
        verdict and the measures for each channel. Print it, show it in a notebook, or save it with `to_html`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> stimulator = ts.Stimulator(rate_hz=20, amplitude_mv=2)
    >>> sim = ts.simulate(ts.generate_lfp(2, num_channels=4), "dbs.tdmfe", artifacts=[stimulator])
    >>> ts.assess_cleaning(sim.recording, ts.remove_stim_artifacts(sim.recording)).verdict
    'clean'
    """
    require_signal("assess_cleaning", recording)
    if not recording.get_total_samples():
        raise InputError("assess_cleaning got a recording with no samples. Check how it was sliced.")
    cleaned = _as_recording(recording, cleaned)
    is_own_fit = isinstance(cleaned, RemoveStimArtifactsRecording) and cleaned.get_parent() is recording
    if is_own_fit and cleaned.assessment is not None and pulse_times_s is None:
        return CleaningReport(recording, cleaned.assessment)

    summary, ids = _own_summary(recording, cleaned), recording.channel_ids.astype(str)
    timeline, cleaned_timeline = Timeline(recording, parts_chain=False), Timeline(cleaned, parts_chain=False)
    pulses = told.given_pulses(timeline, pulse_times_s, None)
    if pulses is None and summary is not None:
        pulses = told.marked_pulses(cleaned_timeline)
    with one_thread():
        signals = choose_signals(timeline, None if summary is None else ids[np.isin(ids, summary.channel_ids)])
        summary = summary or Summary()
        method = Method(np.isin(ids[signals.channels], summary.doubtful_ids), summary.is_bounded)
        return CleaningReport(
            recording, assess(signals, cleaned_timeline, find_timing(signals, Request(pulses)), method)
        )
