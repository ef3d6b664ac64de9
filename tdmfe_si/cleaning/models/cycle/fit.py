"""From the marks of the cycles to their mean waveform."""

import math

import numpy as np
from scipy import ndimage

from ....core.timeline import Stretch
from ...autoregression import fit_whiteners
from ...signals import Signals, spread
from ...timing import phase
from .drift import DRIFT_RATIO, REACHES, noise_powers
from .harmonics import Clockwork, Harmonics
from .model import CycleModel

# A hop is the whole number of cycles that first lasts this long. Drift of up to 4 Hz can then be followed.
_HOP_S = 0.125
# A harmonic is there if its mean, or its drift, has this many times the power that noise would give it.
_HARMONIC_RATIO = 8.0
# The mean waveform is improved this often. Each pass leaves a few percent of the error before it.
_MEAN_PASSES = 4
# A block's margin holds at most this many values, and the mean is fitted on this many blocks.
_MARGIN_VALUES = 1 << 22
_BLOCKS_FITTED = 3


def fit_cycle(signals: Signals, frames: np.ndarray, is_needed: np.ndarray | None = None) -> CycleModel | None:
    """None unless most of the frames follow each other at one period. A channel that is not needed gets no waveform."""
    marks = phase.smoothed(signals, frames)
    if 2 * len(marks) <= len(frames):
        return None
    period = float(np.median(np.diff(marks)))
    hop_cycles = math.ceil(_HOP_S * signals.rate_hz / period)
    # A harmonic within one hop's bandwidth of half the sampling rate cannot be told from its own alias.
    count = int(period / 2 - 1 / hop_cycles)
    if count < 1:
        return None
    affordable_hops = _MARGIN_VALUES / signals.timeline.num_channels / (hop_cycles * period)
    pace = np.array([period, hop_cycles, int(np.clip(affordable_hops, REACHES[-1], REACHES[0]))])
    nothing = np.zeros((signals.num_channels, count))
    model = CycleModel("cycle", marks, nothing.astype(complex), nothing.astype(bool), np.empty(0), pace)
    pieces = [
        signals.read(each) for each in spread(signals.holders(marks, model.block_frames(signals)), _BLOCKS_FITTED)
    ]
    runs = [(piece, clockwork) for piece in pieces for clockwork in model.clockworks(piece)]
    if not runs:
        return None
    residuals = [piece.traces[:, clockwork.frames].astype(np.float32) for piece, clockwork in runs]
    tools = [Harmonics(clockwork, count, period) for _, clockwork in runs]
    for channel in range(signals.num_channels) if is_needed is None else np.flatnonzero(is_needed):
        traces = [piece.traces[channel, clockwork.frames] for piece, clockwork in runs]
        usable = [~piece.unusable[channel, clockwork.frames] for piece, clockwork in runs]
        model.mean[channel], model.is_there[channel] = _fit_mean(tools, traces, usable, count)
        for residual, harmonics, trace in zip(residuals, tools, traces, strict=True):
            residual[channel] = trace - harmonics.render(model.mean[channel])
    model.whiteners = fit_whiteners(residuals, signals.rate_hz)
    model.marks = np.sort(np.append(marks, _earlier_marks(signals, model)))
    return model


def _earlier_marks(signals: Signals, model: CycleModel) -> list[float]:
    """The marks of cycles that were under way when their segment started, as the samples there show."""
    period, earlier = model.pace[0], []
    for run in phase.runs_of(model.marks):
        (segment,), (lead,) = signals.locate(run[:1])
        if 0 < lead < period:
            piece = signals.read(
                Stretch(int(segment), 0, min(math.ceil(lead + period), signals.timeline.lengths[segment]))
            )
            turns = (np.arange(piece.traces.shape[1]) - lead) / period + 1
            harmonics = Harmonics(Clockwork(slice(None), turns, turns / model.pace[1]), model.mean.shape[1], period)
            waves = np.array([harmonics.render(mean) for mean in model.mean])
            with_it, without = (np.var(piece.traces - each, axis=1).sum() for each in (waves, waves * (turns >= 1)))
            earlier += [run[0] - period] * bool(with_it < without)
    return earlier


def _fit_mean(
    tools: list[Harmonics], traces: list[np.ndarray], usable: list[np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """One channel's mean amplitudes, and which of the harmonics are there."""
    mean = np.zeros(count, complex)
    for _ in range(_MEAN_PASSES):
        measured = [
            harmonics.measure(trace - harmonics.render(mean), is_usable)
            for harmonics, trace, is_usable in zip(tools, traces, usable, strict=True)
        ]
        rest = np.concatenate([amplitudes[weights > 0] for amplitudes, weights in measured])
        if not len(rest):
            return mean, np.zeros(count, bool)
        mean = mean + rest.mean(axis=0)
    noise = noise_powers(rest) + np.finfo(np.float32).tiny
    # Neighbouring hops share a quarter of their noise, so their mean has half as much again as that of lone hops.
    ratios = np.abs(mean) ** 2 * len(rest) / (1.5 * noise)
    drifts = np.var(rest, axis=0) / noise
    # The harmonics of a sharp waveform fade slowly, so a faint one among strong ones is there too.
    among = ndimage.median_filter(ratios, 5, mode="constant")
    is_there = (ratios > _HARMONIC_RATIO) | (among > DRIFT_RATIO) | (drifts > _HARMONIC_RATIO)
    return mean * is_there * (1 - 1 / np.maximum(np.maximum(ratios, among), 1)), is_there
