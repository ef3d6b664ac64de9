"""Remove stimulation artifacts from any recording."""

import warnings
from collections.abc import Sequence

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import check_number
from tdmfe_neo.support.threads import one_thread

from ..cleaning.assessment import Assessment, Summary
from ..cleaning.fit_removal import Request, fit_removal
from ..cleaning.models import version1
from ..cleaning.neural_channels import as_texts, choose_signals
from ..cleaning.selection import first_with_artifact
from ..cleaning.stim_removal import FoundPulses, StimRemoval
from ..cleaning.timing import told
from ..cleaning.timing.proposals import propose
from ..cleaning.timing.told import PulseLabels, PulseTimes
from ..core import stored_fits
from ..core.coding import CLEANING_VERDICT, VERDICT_OPENING
from ..core.lineage import Markers, inherited_markers
from ..core.plausibility import warn_of_doubtful_gain
from ..core.recordings import checked_segment_index, frames_to_times
from ..core.repair_step import Repair, RepairStep
from ..core.requirements import require_signal
from ..core.spikeinterface_private import store_arguments
from ..core.steps import for_each_group
from ..core.stored_fits import StoredFit
from ..core.timeline import Timeline

# Version 1 holds one template or one set of harmonics for all channels, and no verdict.
_FIT_VERSION = 2
_ARTIFACT_LIMITS_MS = (0.05, 5000)

Rates = float | Sequence[float] | None
# Warnings point past `_fit`, the class, its function and `for_each_group`, at the user's line.
_USER_STACK_LEVEL = 5


def _fit(timeline: Timeline, request: Request, channel_ids: Sequence[object] | None) -> tuple[StimRemoval, Assessment]:
    if request.pulses is not None and request.rates_hz:
        raise InputError("pulse_times_s and rate_hz are both given. Pass one of them: the times say more.")
    warn_of_doubtful_gain(timeline.recording, _USER_STACK_LEVEL)
    with one_thread():
        removal, assessment = fit_removal(choose_signals(timeline, channel_ids), request)
    summary = removal.summary
    if summary.warnings:
        sentences = [f"The cleaning's verdict is {summary.verdict!r}.", *summary.warnings]
        if removal.parts:
            sentences.append("assess_cleaning() has the details.")
        warnings.warn(" ".join(sentences), TdmfeWarning, stacklevel=_USER_STACK_LEVEL)
    return removal, assessment


class RemoveStimArtifactsRecording(RepairStep):
    """The recording that `remove_stim_artifacts` returns.

    `summary` is None for a fit of version 1. `assessment` is there only on the object that made the fit.
    """

    def __init__(
        self,
        recording: BaseRecording,
        pulse_times_s: PulseTimes | None = None,
        rate_hz: Rates = None,
        max_artifact_ms: float | None = None,
        fitted: StoredFit | None = None,
        progress_bar: bool = False,
        pulse_labels: PulseLabels | None = None,
        channel_ids: Sequence[object] | None = None,
    ) -> None:
        RepairStep.__init__(self, "remove_stim_artifacts", recording)
        timeline, rates_hz = self._timeline, told.checked_rates_hz(rate_hz)
        self.assessment: Assessment | None = None
        self.summary: Summary | None = None
        if channel_ids is not None:
            # The user speaks of electrodes, not of a bipolar chain's differences.
            self._timeline = timeline = Timeline(recording, parts_chain=False)
        if fitted is None:
            max_frames = None
            if max_artifact_ms is not None:
                max_frames = timeline.frames_in(check_number("max_artifact_ms", max_artifact_ms, *_ARTIFACT_LIMITS_MS))
            request = Request(
                told.given_pulses(timeline, pulse_times_s, pulse_labels), rates_hz, max_frames, progress_bar
            )
            removal, self.assessment = _fit(timeline, request, channel_ids)
            fitted = stored_fits.pack(recording, removal.to_arrays(), _FIT_VERSION)
        # Even the first object works from the stored fit, so that its copies cannot differ from it.
        self._load(stored_fits.unpack(recording, fitted, _FIT_VERSION), fitted["version"])
        plain_times_s, plain_labels = told.as_json(pulse_times_s, pulse_labels)
        store_arguments(
            self,
            recording=recording,
            pulse_times_s=plain_times_s,
            rate_hz=rates_hz or None,
            max_artifact_ms=max_artifact_ms,
            fitted=fitted,
            pulse_labels=plain_labels,
            channel_ids=None if channel_ids is None else as_texts(channel_ids),
        )

    def _load(self, arrays: dict[str, np.ndarray], version: int) -> None:
        self._model: StimRemoval | version1.StoredModel
        self._pulses: FoundPulses | None = None
        if version == _FIT_VERSION:
            self._model = removal = StimRemoval.from_arrays(arrays)
            self._pulses, self.summary = removal.pulses, removal.summary
            self._block_frames = removal.block_frames(self._timeline)
            self.annotate(**{CLEANING_VERDICT: f"{VERDICT_OPENING} {' '.join(str(removal.summary).splitlines())}"})
        elif (model := version1.load(arrays)) is not None:
            self._model, self._block_frames = model, model.block_frames(self._timeline)
            frames = np.concatenate(model.pulse_trains)
            codes = np.repeat(np.arange(len(model.pulse_trains), dtype=np.uint16), list(map(len, model.pulse_trains)))
            order = np.argsort(frames, kind="stable")
            self._pulses = FoundPulses(frames[order], codes[order], None)

    def _repair(self, segment_index: int, start: int, stop: int) -> Repair:
        return self._model.clean(self._timeline, segment_index, start, stop)

    def own_markers(self, segment_index: int) -> Markers:
        if self._pulses is None:
            return inherited_markers(self, segment_index)
        frames, stimulators, labels = self._pulses
        frames = frames - self._timeline.starts[segment_index]
        inside = (frames >= 0) & (frames < self._timeline.lengths[segment_index])
        return Markers(frames[inside], stimulators[inside], None if labels is None else labels[inside])


@for_each_group
def remove_stim_artifacts(
    recording: BaseRecording,
    pulse_times_s: PulseTimes | None = None,
    rate_hz: Rates = None,
    *,
    max_artifact_ms: float | None = None,
    fitted: StoredFit | None = None,
    progress_bar: bool = False,
    pulse_labels: PulseLabels | None = None,
    channel_ids: Sequence[object] | None = None,
) -> BaseRecording:
    """Subtract stimulation artifacts, fill the samples that cannot be recovered, and judge the result.

    Apply it before any filter. The artifact is fitted during the call, and samples are cleaned when you read them. It
    warns unless the result is clean, and leaves a channel as it was rather than make it worse. A neural response that
    rises after the pulse is kept.

    Both the fit and the reading use as many threads as SpikeInterface's global `n_jobs` allows, which you set with
    `spikeinterface.set_global_job_kwargs`. The results are identical for any number of threads.

    Parameters
    ----------
    recording : BaseRecording
        Any recording of voltages. One without stimulation comes back unchanged. A dictionary of recordings from
        `split_by` gives a dictionary of results.
    pulse_times_s : array_like or mapping, optional
        The pulses' onsets in seconds on the clock of `get_times()`. They may be rounded, or off by a constant. A list
        of such lists keeps stimulators apart. Where segments' clocks overlap, pass `{segment_index: times}`. With
        neither times nor a rate, the file's markers are used and the signal is searched.
    rate_hz : float or sequence of float, optional
        The nominal stimulation rate in Hz, good to 3%, or one rate for each stimulator. By default, no rate is assumed.
    max_artifact_ms : float, optional
        How long the artifact lasts after a pulse's onset, in ms. All that repeats with the pulse until then is removed,
        and nothing later. By default, the artifact's tail is told from a response by its shape.
    fitted : dict, optional
        An earlier fit of the same recording. Leave it out: SpikeInterface passes it when it reloads the step or sends
        it to a worker, so that the fit is not repeated.
    progress_bar : bool, default False
        Whether to show the progress on a terminal.
    pulse_labels : sequence or mapping, optional
        A label for each of `pulse_times_s`, in the same arrangement. It may be the pulse's site, polarity, width or
        current, or a tuple of those. Labels are passed on to NWB files. By default, kinds of pulse are told apart by
        their waveforms.
    channel_ids : sequence, optional
        The ids or names of the channels to clean. By default, all are cleaned except those that look like a trigger.

    Returns
    -------
    BaseRecording
        Float traces with the gains of `recording`. `assess_cleaning` gives the verdict and its evidence,
        `get_stim_times` gives the pulses, and `get_flags` marks the filled samples as `Flag.ESTIMATED`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> stimulator = ts.Stimulator(rate_hz=20, amplitude_mv=2)
    >>> sim = ts.simulate(ts.generate_lfp(2, num_channels=4), "dbs.tdmfe", artifacts=[stimulator])
    >>> cleaned = ts.remove_stim_artifacts(sim.recording)
    >>> len(ts.get_stim_times(cleaned))
    39
    """
    return RemoveStimArtifactsRecording(
        recording, pulse_times_s, rate_hz, max_artifact_ms, fitted, progress_bar, pulse_labels, channel_ids
    )


def find_stim_pulses(
    recording: BaseRecording, *, rate_hz: Rates = None, segment_index: int | None = None
) -> list[np.ndarray]:
    """Find stimulation pulses from the signal alone.

    Where pulses stand apart, their times are their onsets. Where they run into each other, each time is the sharpest
    point of its cycle.

    Parameters
    ----------
    recording : BaseRecording
        Any recording of voltages, before cleaning.
    rate_hz : float or sequence of float, optional
        The nominal stimulation rate in Hz, good to 3%, or one rate for each stimulator. By default, no rate is assumed.
    segment_index : int, optional
        The segment to search. By default, all are searched.

    Returns
    -------
    list of numpy.ndarray
        For each stimulator, its pulses' times in seconds on the clock of `get_times()`. The list is empty if no
        stimulation is found.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> stimulator = ts.Stimulator(rate_hz=20, amplitude_mv=2)
    >>> sim = ts.simulate(ts.generate_lfp(2, num_channels=4), "dbs.tdmfe", artifacts=[stimulator])
    >>> [len(times_s) for times_s in ts.find_stim_pulses(sim.recording)]
    [39]
    """
    require_signal("find_stim_pulses", recording)
    if segment_index is not None:
        recording = recording.select_segments([checked_segment_index(recording, segment_index)])
    with one_thread():
        signals = choose_signals(Timeline(recording), None)
        timing = propose(signals, None, False, told.checked_rates_hz(rate_hz), False)
        found = first_with_artifact(signals, timing.proposals)
    if found is None:
        return []
    proposal = found[1][0].proposal
    segments, frames = signals.locate(proposal.pulses.frames)
    times_s = np.empty(len(frames))
    for segment in np.unique(segments):
        times_s[segments == segment] = frames_to_times(recording, int(segment), frames[segments == segment])
    is_inside = (frames >= 0) & (frames < np.array(signals.timeline.lengths)[segments])
    return [times_s[is_inside & (proposal.stimulators == each)] for each in np.unique(proposal.stimulators)]
