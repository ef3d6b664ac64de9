"""From pulse times to a model, on a bounded sample of the recording."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from tdmfe_neo.errors import InputError

from ...core.timeline import Timeline, find_rails
from ..autoregression import Background, order_for
from . import shapes
from .alternation import FEW_PULSES, ROUGH_VARIATION, Alternation
from .block import Block
from .layout import GUIDE_CHANNELS, lay_out
from .model import Model, make_block
from .train import Train

_SAMPLE_S, _SAMPLE_VALUES = 60.0, 3_000_000
_MAX_MASK_ROUNDS = 8


def _excerpts(timeline: Timeline, trains: list[Train]) -> list[Block]:
    """Stretches that hold pulses, spread evenly over each train."""
    size = max(round(timeline.rate_hz / 2), 1024)
    pieces = list(timeline.blocks(size))
    starts = np.array([timeline.starts[segment] + start for segment, start, _ in pieces])
    budget = max(min(_SAMPLE_S * timeline.rate_hz, _SAMPLE_VALUES / timeline.num_channels) // size, 8)
    chosen: set[int] = set()
    holders = [np.unique(np.searchsorted(starts, train.frames, side="right").clip(1) - 1) for train in trains]
    share = budget if len(np.unique(np.concatenate(holders))) <= budget else max(budget // len(trains), 4)
    for indices in holders:
        chosen.update(indices[np.linspace(0, len(indices) - 1, int(share)).round().astype(int)].tolist())
    places = [pieces[index] for index in sorted(chosen)]
    traces = [timeline.traces(*place) for place in places]
    if not timeline.has_flags:
        timeline.rails = find_rails(traces)
    least = 2 * order_for(timeline.rate_hz) + 2
    return [make_block(timeline, *place[:2], piece, least) for place, piece in zip(places, traces, strict=True)]


def _unmasked_rival(masked: Alternation, fit: Alternation) -> bool:
    """Whether `fit` does as well with no masks: a pulse that an anti-alias filter has smoothed needs none."""
    if not any(len(template.masked) for template in masked.templates):
        return False
    if min(len(train.frames) for train in fit.trains) < FEW_PULSES:
        return False
    # Where pulses saturate, the few samples that escape the rails would be all that a template learns from.
    if sum(block.unusable.sum() for block in masked.blocks) > 0.2 * sum(block.missing.sum() for block in masked.blocks):
        return False
    no_masks, is_precise = [np.empty((0, 2))] * len(fit.trains), all(train.is_precise for train in fit.trains)
    fit.start(no_masks)
    fit.fit_shapes(2)
    left, whole = (
        sum(np.square(np.diff(getattr(block, name), 2)).sum() for block in fit.blocks)
        for name in ("residual", "traces")
    )
    # Roughly timed pulses with sharp edges sit on the samples that they were first seen at.
    phases = np.concatenate([train.frames for train in fit.trains])
    if left > (0.01 if is_precise else 0.5) * whole or (
        not is_precise and abs(np.exp(2j * np.pi * phases).mean()) > 0.97
    ):
        return False
    fit.layouts = [layout if layout.fills_period else layout.with_ringing() for layout in fit.layouts]
    fit.settle(no_masks)
    # Timing and shape improve each other in turns, for as long as the pulse is smooth.
    for _ in range(8):
        precision = fit.background.diagonal[fit.guide]
        fit.round()
        if fit.background.diagonal[fit.guide] < 1.1 * precision:
            break
    fit.fit_shapes(6)
    advantage = fit.background.diagonal[fit.guide] / masked.background.diagonal[fit.guide]
    # Rough times can hide a sharp edge in the pulses' amplitudes, so they must fit more closely.
    return advantage > 2 or (advantage > 0.4 and fit.worst_misfit() < (25 if is_precise else 8))


def _fit_guides(new_fit: Callable[[], Alternation]) -> Alternation:
    """Settle the masks, the tails' length and the pulses' variation on the channels that show them best."""
    fit, rival = new_fit(), new_fit()
    fit.settle([layout.bins.gaps(layout.edges) for layout in fit.layouts])
    if _unmasked_rival(fit, rival):
        fit = rival
    for _ in range(2):
        before, worst = [dataclasses.replace(template) for template in fit.templates], fit.worst_misfit()
        if not fit.narrow_masks():
            break
        fit.fit_shapes(6)
        if fit.worst_misfit() > max(3.0, 1.5 * worst):
            fit.templates = before
            break
        fit.round()
    for _ in range(_MAX_MASK_ROUNDS):
        if not fit.widen_masks():
            break
        fit.round()
    fit.fit_tails()
    for index, layout in enumerate(fit.layouts):
        if fit.bases[index].decay_frames > 0.5 * layout.near_end:
            fit.refine_decay(index)
    return fit


def _polish(timeline: Timeline, model: Model, progress_bar: bool) -> None:
    """Give every roughly timed pulse the time and amplitude that the templates find, and drop absent ones."""
    margin = model.margin_frames
    size = max(round(timeline.rate_hz), 8 * margin, 2048)
    rough = [
        template if train.is_precise or train.is_comb else dataclasses.replace(template, variation=ROUGH_VARIATION)
        for template, train in zip(model.templates, model.trains, strict=True)
    ]
    results = [(train.frames.copy(), train.amplitudes.copy()) for train in model.trains]
    for segment, start, stop in timeline.blocks(size, "Timing pulses", progress_bar):
        first = max(start - margin, 0)
        _, block = model.read(timeline, segment, first, min(stop + margin, timeline.lengths[segment]))
        own = [
            ((pulses.frames >= start - first) | (start == 0))
            & ((pulses.frames < stop - first) | (stop == timeline.lengths[segment]))
            for pulses in block.pulses
        ]
        for templates in (rough, model.templates, model.templates) if any(mask.any() for mask in own) else ():
            block.subtract(templates, model.background, model.peaks)
            block.fit_pulses(templates, model.background)
            block.retime(templates, [not train.is_precise for train in model.trains])
        for pulses, mask, (frames, amplitudes) in zip(block.pulses, own, results, strict=True):
            frames[pulses.within][mask] = pulses.frames[mask] + block.start
            amplitudes[pulses.within][mask] = pulses.weights[mask, 0]
    for train, (frames, amplitudes) in zip(model.trains, results, strict=True):
        if not train.is_precise:
            present = np.flatnonzero((amplitudes > 0.08) | (not train.is_comb))
            present = present[np.argsort(frames[present])]
            train.frames, train.amplitudes = frames[present], amplitudes[present]


def fit_model(timeline: Timeline, trains: list[Train], max_frames: float | None, progress_bar: bool) -> Model | None:
    """None if no channel shows an artifact at these pulses."""
    blocks = _excerpts(timeline, trains)
    layouts = [lay_out(timeline, blocks, train, max_frames) for train in trains]
    live = np.flatnonzero(np.max([layout.peaks for layout in layouts], axis=0) > 0)
    if not len(live):
        return None
    ranks = np.min([np.argsort(np.argsort(-layout.prominence[live])) for layout in layouts], axis=0)
    guide_channels = live[np.sort(np.argsort(ranks)[:GUIDE_CHANNELS])]
    guides = _fit_guides(lambda: Alternation(timeline, blocks, trains, layouts, guide_channels))

    fit = Alternation(timeline, blocks, trains, guides.layouts, live)
    for block, guide_block in zip(fit.blocks, guides.blocks, strict=True):
        block.pulses = guide_block.pulses
    fit.templates = guides.templates
    fit.use_bases(guides.bases)
    fit.fit_shapes(3)
    fit.reject_outliers()
    fit.fit_background()
    fit.fit_shapes(8)
    fit.fit_pulses(retime=False)
    fit.fit_shapes(8)

    if fit.slow_variance("residual") > 1.25 * fit.slow_variance("traces"):
        raise InputError(
            "remove_stim_artifacts found pulses, but no template fits them: subtracting the best one would add "
            "to the error. Check that the step comes before any filter, that pulse_times_s lists every onset "
            "(or try rate_hz), and that max_artifact_ms covers the whole artifact."
        )
    relative = fit.background.diagonal / fit.background.diagonal[fit.guide]
    modes, curvatures, scores = shapes.modes(fit.gram, fit.prior, fit.coefficients, relative)
    evidence = scores.sum(axis=1)
    # A mode that stands no higher than chance holds background only.
    shares = np.maximum(1 - 2.5 / np.maximum(np.maximum(scores.mean(axis=0), scores / 4), 1e-12), 0)
    coefficients = shapes.split(fit.bases, (fit.coefficients @ modes * shares) @ modes.T)
    is_strong = ndimage.maximum_filter1d(scores.mean(axis=0), 3) > 1000
    is_prominent = np.max([layout.prominence[live] for layout in layouts], axis=0) > 4
    kept = np.flatnonzero(is_prominent | (evidence > 3 * len(fit.gram) + 30))
    if not len(kept):
        return None
    energy = sum(np.sum(pulses.weights[:, 0] ** 2) for block in fit.blocks for pulses in block.pulses)
    model = Model(
        trains,
        [dataclasses.replace(t, coefficients=part[kept]) for t, part in zip(fit.templates, coefficients, strict=True)],
        live[kept],
        Background(fit.background.whiteners[kept]),
        fit.peaks[kept],
        modes[:, is_strong] * np.sqrt(energy / curvatures[is_strong] / relative[kept].max()),
        np.empty(0) if timeline.rails is None else timeline.rails,
    )
    if not all(train.is_precise for train in trains):
        _polish(timeline, model, progress_bar)
    return model
