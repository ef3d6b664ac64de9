"""A stretch of a recording with its pulses: subtract the templates, and fill what they cannot explain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdmfe_neo.support.kernels import kernel

from ..autoregression import Background
from . import variation
from .template import Basis, Template, correlate, gather, mark, render
from .train import Train

_MAX_STEPS = 6
_MAX_MOVE_FRAMES = 1.0
# Predicted gain in chi-square for each pulse and channel below which another step is not worth its time.
_SETTLED = 0.1


@dataclass
class Pulses:
    """The pulses of one train that reach into a block."""

    within: slice
    frames: np.ndarray
    # (pulses, 2): on the template and on its slope.
    weights: np.ndarray

    def __post_init__(self) -> None:
        self.prior_weights, self.prior_frames = self.weights.copy(), self.frames.copy()


class Block:
    """After `subtract`: `residual` is the cleaned signal, and `pull` its product with the precision."""

    def __init__(self, start: int, traces: np.ndarray, unusable: np.ndarray, shifts: np.ndarray) -> None:
        self.start, self.traces, self.unusable, self.shifts = start, traces, unusable, shifts
        self.pulses: list[Pulses] = []

    def channels(self, indices: np.ndarray) -> "Block":
        block = Block(self.start, self.traces[indices], self.unusable[indices], self.shifts[indices])
        block.pulses = self.pulses
        return block

    def take_pulses(self, trains: Sequence[Train], reaches: Sequence[tuple[float, float]]) -> None:
        self.pulses = []
        for train, (first_lag, end_lag) in zip(trains, reaches, strict=True):
            span = (self.start - end_lag - 1, self.start + self.traces.shape[1] - first_lag + 1)
            within = slice(*np.searchsorted(train.frames, span))
            weights = np.column_stack([train.amplitudes[within], np.zeros(within.stop - within.start)])
            self.pulses.append(Pulses(within, train.frames[within] - self.start, weights))

    def marked(self, spans: Sequence[np.ndarray]) -> np.ndarray:
        """The samples within each train's (from, to) lags."""
        marked = np.zeros(self.traces.shape, np.bool_)
        for pulses, train_spans in zip(self.pulses, spans, strict=True):
            mark(train_spans, self.shifts, pulses.frames, marked)
        return marked

    def rendered(
        self, bases: Sequence[Basis], tables: Sequence[np.ndarray], weights: Sequence[np.ndarray] | None = None
    ) -> np.ndarray:
        out = np.zeros(self.traces.shape, np.float32)
        for index, pulses in enumerate(self.pulses):
            chosen = pulses.weights if weights is None else weights[index]
            render(tables[index], bases[index].first_lag, self.shifts, pulses.frames, chosen, out)
        return out

    def gather(self, bases: Sequence[Basis], tables: Sequence[np.ndarray], traces: np.ndarray) -> None:
        for pulses, basis, table in zip(self.pulses, bases, tables, strict=True):
            gather(table, basis.first_lag, self.shifts, pulses.frames, pulses.weights, traces)

    def unfilled(self, templates: Sequence[Template]) -> np.ndarray:
        artifact = self.rendered([t.basis for t in templates], [t.table for t in templates])
        return np.subtract(self.traces, artifact, out=artifact)

    def subtract(self, templates: Sequence[Template], background: Background, peaks: np.ndarray | None = None) -> None:
        """With each channel's `peaks`, a pulse that strays out of its masked lags is discarded too."""
        self.missing = self.marked([template.masked for template in templates]) | self.unusable
        for pulses, template in zip(self.pulses, templates, strict=True):
            # A pulse that the block cuts cannot be fitted.
            mark(template.body, self.shifts, pulses.frames[~self._holds(pulses, template)], self.missing)
        self.residual = background.fill(self.unfilled(templates), self.missing)
        self.pull = background.precision(self.residual)
        if peaks is None:
            return
        for _ in range(4):
            limits = np.maximum(12 * np.sqrt(background.diagonal), 0.04 * peaks * background.diagonal)
            if not _widen_gaps(self.missing, self.pull, limits):
                break
            self.pull = background.precision(background.fill(self.residual, self.missing))

    def misfit(self) -> float:
        """The residual's chi-square."""
        return float(np.sum((self.residual - self.residual.mean(axis=1, keepdims=True)) * self.pull, dtype=np.float64))

    def _holds(self, pulses: Pulses, template: Template) -> np.ndarray:
        first, last = template.body[0]
        return (pulses.prior_frames + first > 0) & (pulses.prior_frames + last + 2 < self.traces.shape[1])

    def respond(self, change: np.ndarray, background: Background) -> np.ndarray:
        """Fill a change of the artifact in place, and return its pull."""
        return background.precision(background.fill(change, self.missing))

    def move(self, change: np.ndarray, pull: np.ndarray, step: np.ndarray | float) -> None:
        steps = np.broadcast_to(np.float32(step), len(change))
        _subtract_scaled(self.residual, change, np.ascontiguousarray(steps))
        _subtract_scaled(self.pull, pull, np.ascontiguousarray(steps))

    def evidence(
        self, index: int, template: Template, scale: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the data say of one train's weights against their priors, as `variation` takes it."""
        pulses = self.pulses[index]
        phases = (pulses.frames % 1 * len(template.information)).astype(int) % len(template.information)
        information = template.information[phases] * scale
        vectors = correlate(template.table, template.basis.first_lag, self.shifts, pulses.frames, self.pull)
        vectors += _times(information, pulses.weights - pulses.prior_weights)
        weight = self._holds(pulses, template)[:, None] / template.inflation
        return information * weight, vectors * weight

    def fit_pulses(self, templates: Sequence[Template], background: Background) -> None:
        """Fit each pulse's weights. They are shared by all channels, so the background averages out."""
        count, scale = sum(len(pulses.frames) for pulses in self.pulses), 1.0
        stiffenings = [np.ones((len(pulses.frames), 1)) for pulses in self.pulses]
        for _ in range(_MAX_STEPS):
            changes, gains = [], []
            for index, (pulses, template) in enumerate(zip(self.pulses, templates, strict=True)):
                information, vectors = self.evidence(index, template, scale * stiffenings[index])
                target = variation.posterior(information, vectors, *template.variation)
                changes.append(pulses.prior_weights + target - pulses.weights)
                gains.append(np.sum(changes[-1] * _times(information, changes[-1]), axis=1) * template.inflation)
            predicted = sum(float(own.sum()) for own in gains)
            if predicted <= _SETTLED * count * (0.5 if scale == 1 else max(len(self.traces), 5)):
                return
            change = self.rendered([t.basis for t in templates], [t.table for t in templates], changes)
            pull = self.respond(change, background)
            # The table knows neither saturation nor overlap, so the true curvature sets the step.
            curvature = float(np.vdot(change, pull)) / predicted
            if curvature > 2:
                # A few pulses with a sample on a mask's steep edge must not hold back all the others.
                for pulses, t, own, gain, stiffening in zip(
                    self.pulses, templates, changes, gains, stiffenings, strict=True
                ):
                    found = np.sum(
                        own * correlate(t.table, t.basis.first_lag, self.shifts, pulses.frames, pull), axis=1
                    )
                    stiffening[:, 0] *= np.maximum(found / (gain + 1), 1)
            step = 1 / max(curvature, 1.0)
            scale *= float(np.clip(curvature, 0.6, 0.999))
            self.move(change, pull, step)
            for pulses, train_change in zip(self.pulses, changes, strict=True):
                pulses.weights += step * train_change

    def retime(self, templates: Sequence[Template], are_rough: Sequence[bool]) -> None:
        """Turn the weight on the slope into a change of time, for trains that are roughly timed or unmasked."""
        for pulses, template, is_rough in zip(self.pulses, templates, are_rough, strict=True):
            if is_rough or template.needs_exact_times:
                moved = pulses.frames - pulses.weights[:, 1] / np.maximum(pulses.weights[:, 0], 0.3)
                moved = np.clip(moved, pulses.prior_frames - _MAX_MOVE_FRAMES, pulses.prior_frames + _MAX_MOVE_FRAMES)
                if not is_rough:
                    # The prior stays centred on the train's own time.
                    pulses.prior_weights[:, 1] += moved - pulses.frames
                pulses.frames, pulses.weights[:, 1] = moved, 0


def _times(information: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return information[:, :2] * weights[:, :1] + information[:, 1:] * weights[:, 1:]


@kernel
def _subtract_scaled(target: np.ndarray, change: np.ndarray, steps: np.ndarray) -> None:
    for channel in range(len(target)):
        for at in range(target.shape[1]):
            target[channel, at] -= steps[channel] * change[channel, at]


@kernel
def _widen_gaps(missing: np.ndarray, pull: np.ndarray, limits: np.ndarray) -> bool:
    """Add the samples that border a gap and pull harder than their channel's limit."""
    widened = False
    for channel in range(len(pull)):
        gaps, limit, large = missing[channel], np.float32(limits[channel]), 0
        for value in pull[channel]:
            large += abs(value) > limit
        if not large:
            continue
        was_missing = False
        for at in range(len(gaps)):
            borders = was_missing or (at + 1 < len(gaps) and gaps[at + 1])
            was_missing = gaps[at]
            if borders and not was_missing and abs(pull[channel, at]) > limit:
                gaps[at] = widened = True
    return widened
