"""Judge any method's output."""

import numpy as np

from ..core.timeline import Timeline
from .assessment import Assessment, Method, describe
from .body import Body
from .judge.judge import Judge
from .selection import first_with_artifact
from .signals import Signals
from .timing.proposals import Timing, comb_proposal
from .timing.pulse_set import PulseSet

# Samples lie on a straight line if their second difference is within this many steps of float32.
_STRAIGHT_ROUNDING_STEPS = 4


def judge_without_pulses(signals: Signals) -> Judge:
    """A judge that can only tell what a method changed."""
    nothing = np.zeros((1, signals.num_channels))
    return Judge(signals, PulseSet.of_trains([np.empty(0)]), Body(np.arange(1), nothing, nothing, False))


def _read_cleaned(judge: Judge, cleaned: Timeline) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The judge's stretches of the cleaned traces, in the raw signals' units, and which samples are estimates."""
    signals = Signals(cleaned, judge.signals.channels)
    gains = [each.timeline.recording.get_channel_gains() for each in (signals, judge.signals)]
    signs = [1 if each is None else np.sign(each[signals.channels]) for each in gains]
    scales = (signals.gains_uv / judge.signals.gains_uv * signs[0] * signs[1])[:, None]
    traces, estimated = [], []
    for stretch, raw in zip(judge.stretches, judge.pieces, strict=True):
        piece = signals.read(stretch)
        traces.append(piece.traces * scales)
        is_lost = ~np.isfinite(cleaned.traces(*stretch)[signals.channels]) & ~raw.unusable
        estimated.append(cleaned.estimated(*stretch)[signals.channels] | is_lost | _bridged(raw.traces, piece.traces))
    return traces, estimated


def _bridged(raw: np.ndarray, cleaned: np.ndarray) -> np.ndarray:
    """Most methods flag nothing. Their lines and zeros show as runs without a bend, where the raw signal had some."""

    def is_straight(traces: np.ndarray) -> np.ndarray:
        is_flat = np.abs(np.diff(traces, 2)) <= _STRAIGHT_ROUNDING_STEPS * np.spacing(np.abs(traces[:, 1:-1]))
        in_run = is_flat[:, 1:] & is_flat[:, :-1]
        return np.pad(in_run, ((0, 0), (1, 2))) | np.pad(in_run, ((0, 0), (2, 1)))

    if raw.shape[1] < _STRAIGHT_ROUNDING_STEPS:
        return np.zeros(raw.shape, bool)
    return is_straight(cleaned) & ~is_straight(raw)


def assess(signals: Signals, cleaned: Timeline, timing: Timing, method: Method) -> Assessment:
    found = first_with_artifact(signals, timing.proposals)
    if found is None:
        judge = judge_without_pulses(signals)
        measures = judge.measure(*_read_cleaned(judge, cleaned))
        # A comb that could be the body's own is taken for stimulation once somebody has tried to remove it.
        suspected = timing.suspect_comb and measures.is_changed.any() and comb_proposal(signals, [timing.suspect_comb])
        found = first_with_artifact(signals, [suspected]) if suspected else None
        if found is None:
            return describe(judge, measures, None, method)
    judge, prepared = found
    return describe(judge, judge.measure(*_read_cleaned(judge, cleaned)), prepared[0].proposal, method)
