"""From what the user knows to a fit, and to all that the user should be told about it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.recordings import channel_names
from .assess import judge_without_pulses
from .assessment import Assessment, Method, describe, name_channels, name_rates
from .selection import Selection, first_with_artifact, select
from .signals import Signals
from .stim_removal import FoundPulses, Part, StimRemoval
from .timing.proposals import Proposal, Timing, propose
from .timing.told import ToldPulses, marked_pulses

_MODELS = {
    "template": "a template of the pulse",
    "bridge": "a bridge across each pulse",
    "cycle": "a waveform of the whole cycle",
}


class Request(NamedTuple):
    """What the user told."""

    pulses: ToldPulses | None = None
    rates_hz: Sequence[float] = ()
    max_artifact_frames: float | None = None
    progress_bar: bool = False


def find_timing(signals: Signals, request: Request) -> Timing:
    """With neither times nor a rate, the file's markers are used if it has any."""
    is_marked = request.pulses is None and not request.rates_hz
    told = marked_pulses(signals.timeline) if is_marked else request.pulses
    return propose(signals, told, is_marked, request.rates_hz, request.progress_bar)


def fit_removal(signals: Signals, request: Request) -> tuple[StimRemoval, Assessment]:
    timing = find_timing(signals, request)
    found = first_with_artifact(signals, timing.proposals)
    if found is None:
        assessment = _unchanged(signals, request, timing)
        return StimRemoval(assessment.summary), assessment

    selection = select(*found, request.max_artifact_frames, request.progress_bar)
    method = Method(selection.is_doubtful, request.max_artifact_frames is not None)
    assessment = describe(selection.judge, selection.measures, selection.proposal, method)
    parts = [
        Part(candidate.model.select(chosen), signals.channels[chosen])
        for index, candidate in enumerate(selection.candidates)
        if len(chosen := np.flatnonzero(selection.choices == index))
    ]
    assessment.summary.findings.insert(1, _models_in_words(signals, selection))
    assessment.summary.warnings += _timing_warnings(timing)
    return StimRemoval(assessment.summary, parts, _found_pulses(selection), signals.limits), assessment


def _found_pulses(selection: Selection) -> FoundPulses:
    proposal = selection.proposal
    own = np.flatnonzero(proposal.stimulators >= 0)
    own = own[np.argsort(proposal.pulses.frames[own], kind="stable")]
    labels = None if proposal.label_texts is None else proposal.label_texts[own]
    return FoundPulses(proposal.pulses.frames[own], proposal.stimulators[own].astype(np.uint16), labels)


def _models_in_words(signals: Signals, selection: Selection) -> str:
    names = channel_names(signals.timeline.recording)[signals.channels]
    texts = [_MODELS[candidate.model.kind] for candidate in selection.candidates] + ["none, since each did harm"]
    chosen = np.array(texts)[selection.choices]
    phrases = [f"{text}, on {name_channels(names[chosen == text], len(names))}" for text in dict.fromkeys(chosen)]
    return f"Model: {'; '.join(phrases)}."


def _timing_warnings(timing: Timing) -> list[str]:
    warnings = []
    if timing.missing_rates_hz:
        warnings.append(f"No stimulation was found near {name_rates(timing.missing_rates_hz)}. Check rate_hz.")
    if timing.may_miss_pulses:
        warnings.append("Many pulses barely stand out, so fainter ones may have been missed. Pass pulse_times_s.")
    if timing.num_unlisted:
        warnings.append(
            f"{timing.num_unlisted} pulses are not in pulse_times_s. They are removed too, but do list them."
        )
    return warnings


def _unchanged(signals: Signals, request: Request, timing: Timing) -> Assessment:
    """Nothing is there where the user said, or nothing at all. The verdict is "failed" if something is elsewhere."""
    is_told = bool(request.rates_hz) or request.pulses is not None
    elsewhere = propose(signals, None, False, (), request.progress_bar) if is_told else timing
    found = first_with_artifact(signals, elsewhere.proposals) if is_told else None
    judge = found[0] if found else judge_without_pulses(signals)
    traces = [piece.traces for piece in judge.pieces]
    measures = judge.measure(traces, [np.zeros(each.shape, bool) for each in traces])
    method = Method(np.zeros(signals.num_channels, bool), False)
    proposal = found[1][0].proposal if found else None
    assessment = describe(judge, measures, proposal, method)
    # An empty list of times rightly says that there is nothing.
    is_mistaken = is_told and (found is not None or request.pulses is None or len(request.pulses.frames) > 0)
    assessment.summary.warnings = _not_as_told(signals, request, proposal) if is_mistaken else []
    assessment.summary.warnings += [] if found else _suspicions(signals, elsewhere)
    return assessment


def _not_as_told(signals: Signals, request: Request, elsewhere: Proposal | None) -> list[str]:
    place = f"near {name_rates(request.rates_hz)}" if request.rates_hz else "at pulse_times_s"
    if elsewhere is None:
        advice = "Check the value and its unit."
    elif rates_hz := elsewhere.rates_hz(signals):
        advice = f"There is a train at {name_rates(rates_hz)}. Pass that as rate_hz, or nothing."
    else:
        advice = "There are pulses at other times. Pass neither times nor a rate to remove those."
    return [f"No stimulation artifact was found {place}, so the recording is unchanged.", advice]


def _suspicions(signals: Signals, timing: Timing) -> list[str]:
    warnings = []
    if timing.suspect_comb is not None:
        rate_hz = timing.suspect_comb.cycles_per_frame * signals.rate_hz
        warnings.append(
            f"A steady rhythm at {name_rates([rate_hz])} was left alone, since it could be the body's own. "
            "If it is stimulation, pass it as rate_hz."
        )
    if timing.num_suspect_transients:
        warnings.append(
            f"{timing.num_suspect_transients} sharp transients were left alone, since they could be the body's own. "
            "If they are pulses, pass pulse_times_s."
        )
    return warnings
