"""Everything that was fitted, and its use on any block of the recording."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.timeline import Timeline
from ..autoregression import Background
from . import shapes
from .block import Block
from .template import Basis, Template
from .train import Train

_BLOCK_VALUES = 1 << 19
_TEMPLATE_ARRAYS = ("coefficients", "masked", "body", "variation", "information")


@dataclass
class Model:
    trains: list[Train]
    templates: list[Template]
    # The channels that have an artifact; everything else here is for them alone.
    channels: np.ndarray
    background: Background
    peaks: np.ndarray
    # (splines, modes): the shapes that may change over time, each as large as its error from one pulse.
    modes: np.ndarray
    rails: np.ndarray

    @property
    def reaches(self) -> list[tuple[float, float]]:
        return [(template.basis.first_lag, template.basis.end_lag) for template in self.templates]

    def read(self, timeline: Timeline, segment: int, start: int, stop: int) -> tuple[np.ndarray, Block]:
        """All channels' traces, and the block of those with an artifact."""
        traces = timeline.traces(segment, start, stop)
        block = make_block(timeline, segment, start, traces, self.background.min_frames)
        if len(self.channels) < len(traces):
            block = block.channels(self.channels)
        block.take_pulses(self.trains, self.reaches)
        return traces, block

    @property
    def margin_frames(self) -> int:
        return int(max(end - first for first, end in self.reaches)) + 8 * self.background.order

    def block_frames(self, timeline: Timeline) -> int:
        return int(max(min(2 * timeline.rate_hz, _BLOCK_VALUES / timeline.num_channels), 8 * self.margin_frames))

    def clean(self, timeline: Timeline, segment: int, start: int, stop: int) -> tuple[np.ndarray, ...]:
        """(channels, frames) of the traces, the cleaned traces, and which of those are estimates."""
        timeline.rails = self.rails if self.rails.size else None
        # A short last block borrows pulses from the one before.
        first = max(min(start, stop - self.block_frames(timeline) // 2) - self.margin_frames, 0)
        traces, block = self.read(timeline, segment, first, min(stop + self.margin_frames, timeline.lengths[segment]))
        own = slice(start - first, stop - first)
        traces, estimated = traces[:, own], np.zeros((len(traces), stop - start), np.bool_)
        if not any(len(pulses.frames) for pulses in block.pulses):
            return traces, traces, estimated
        block.subtract(self.templates, self.background, self.peaks)
        block.fit_pulses(self.templates, self.background)
        if any(template.needs_exact_times for template in self.templates):
            block.retime(self.templates, [False] * len(self.templates))
            block.subtract(self.templates, self.background, self.peaks)
            block.fit_pulses(self.templates, self.background)
        self._adapt(block)
        cleaned, missing = block.residual[:, own], block.missing[:, own]
        if block.unusable.any():
            # Saturation and gaps that have nothing to do with a pulse are not this step's to fill.
            reached = block.marked([np.array([reach], np.float64) for reach in self.reaches])
            untouched = (block.unusable & ~_touched(reached, block.missing, self.margin_frames))[:, own]
            if untouched.any():
                cleaned, missing = np.where(untouched, traces[self.channels], cleaned), missing & ~untouched
        if len(self.channels) == len(traces):
            return traces, cleaned, missing
        whole = traces.copy()
        whole[self.channels], estimated[self.channels] = cleaned, missing
        return traces, whole, estimated

    @functools.cached_property
    def _mode_tables(self) -> list[np.ndarray]:
        bases = [template.basis for template in self.templates]
        return [basis.table(part) for basis, part in zip(bases, shapes.split(bases, self.modes.T), strict=True)]

    def _mode_scores(self, block: Block) -> np.ndarray:
        """(channels, modes): the gradient of chi-square."""
        bases = [template.basis for template in self.templates]
        tables = [basis.empty_table(len(block.traces)) for basis in bases]
        block.gather(bases, tables, block.pull)
        return np.sum(
            [np.tensordot(*pair, axes=((1, 2), (1, 2))) for pair in zip(tables, self._mode_tables, strict=True)], axis=0
        )

    def _adapt(self, block: Block) -> None:
        """Follow a channel whose artifact has changed shape, if the change is large and lasts the whole block."""
        bases, diagonal = [template.basis for template in self.templates], self.background.diagonal
        energy = sum(float(np.sum(pulses.weights[:, 0] ** 2)) for pulses in block.pulses)
        chance = 3 * self.modes.shape[1] + 20
        quarters = np.linspace(0, block.traces.shape[1], 4, endpoint=False).astype(int)
        for _ in range(4 if energy >= 8 and self.modes.size else 0):
            scores = self._mode_scores(block)
            if (np.sum(scores**2, axis=1) / energy * diagonal.max() / diagonal < chance).all():
                return
            parts = shapes.split(bases, scores @ self.modes.T / energy)
            change = block.rendered(bases, [basis.table(part) for basis, part in zip(bases, parts, strict=True)])
            pull = block.respond(change, self.background)
            gains, curvatures = (np.add.reduceat(change * other, quarters, axis=1) for other in (block.pull, pull))
            steps = gains.sum(axis=1) / np.maximum(curvatures.sum(axis=1), 1e-30)
            # A burst of the background near a harmonic looks like a change too, but only while it lasts.
            is_lasting = (gains >= 0.3 * steps[:, None] * curvatures - 1).all(axis=1)
            steps *= is_lasting & (steps * gains.sum(axis=1) > chance)
            if not steps.any():
                return
            block.move(change, pull, steps)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in ("channels", "peaks", "modes", "rails")}
        arrays["whiteners"] = self.background.whiteners
        for index, (train, template) in enumerate(zip(self.trains, self.templates, strict=True)):
            basis = template.basis
            own = {name: getattr(template, name) for name in _TEMPLATE_ARRAYS}
            own |= {"frames": train.frames, "amplitudes": train.amplitudes, "knots": basis.knots}
            own["numbers"] = np.array([basis.phases, basis.num_splines, basis.decay_frames, template.inflation])
            arrays |= {f"{name}{index}": values for name, values in own.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        trains, templates = [], []
        for index in range(sum(name.startswith("frames") for name in arrays)):
            phases, num_splines, decay_frames, inflation = arrays[f"numbers{index}"]
            trains.append(Train(arrays[f"frames{index}"], True))
            trains[-1].amplitudes = arrays[f"amplitudes{index}"]
            basis = Basis(arrays[f"knots{index}"], int(phases), int(num_splines), float(decay_frames))
            own = {name: arrays[f"{name}{index}"] for name in _TEMPLATE_ARRAYS}
            templates.append(Template(basis, inflation=float(inflation), **own))
        rest = {field.name: arrays[field.name] for field in dataclasses.fields(cls) if field.name in arrays}
        return cls(trains, templates, background=Background(arrays["whiteners"]), **rest)


def _touched(reached: np.ndarray, missing: np.ndarray, longest: int) -> np.ndarray:
    """The whole of every gap that some pulse reaches into, unless it is too long to fill."""
    may_be_long = np.logical_and.reduceat(missing, np.arange(0, missing.shape[1] - 8, longest // 2), axis=1).any()
    if not may_be_long and not (missing & ~reached).any():
        return missing
    starts = missing & ~np.pad(missing, ((0, 0), (1, 0)))[:, :-1]
    gaps = np.cumsum(starts).reshape(missing.shape) * missing
    lengths = np.bincount(gaps.ravel())
    return ((np.bincount(gaps[reached & missing], minlength=len(lengths)) > 0) & (lengths < longest))[gaps]


def make_block(timeline: Timeline, segment: int, start: int, traces: np.ndarray, min_frames: int) -> Block:
    unusable = timeline.unusable(segment, start, traces)
    if not np.isfinite(traces.sum()):
        traces = np.nan_to_num(traces, posinf=0, neginf=0)
    if traces.shape[1] < min_frames:
        padding = ((0, 0), (0, min_frames - traces.shape[1]))
        traces, unusable = np.pad(traces, padding), np.pad(unusable, padding, constant_values=True)
    return Block(timeline.starts[segment] + start, traces, unusable, timeline.shifts)
