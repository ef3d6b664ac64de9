"""A fit of one template for each stimulator, and its use on any block of the recording."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ....core.repair_step import Repair
from ....core.timeline import Timeline
from ...autoregression import Background
from .block import Block, Pulses
from .pulse_weights import fit_weights, retime
from .residual import Residual
from .shape_changes import ShapeChanges
from .template import Template

# A block is read with margins of the longest template, and of this many times the frames that the background's
# model looks back, so that a gap near its edge is filled from both sides.
_MARGIN_BACKGROUND_ORDERS = 8
# A block lasts this long,
_BLOCK_S = 2
# unless it would hold more samples than this, which bounds its memory.
_MAX_BLOCK_SAMPLES = 1 << 19
# In any case it is this many margins long, since their work is thrown away.
_MIN_BLOCK_MARGINS = 8
# The search for long gaps joins a last piece of up to this length to the one before, since any gap could fill it.
_SHORT_PIECE_FRAMES = 8


@dataclass
class TemplateModel:
    """Subtracts each pulse's template, and fills the samples that no template can explain."""

    # For each stimulator: its pulses in frames of the timeline, their relative amplitudes, and their shape.
    pulse_trains: list[np.ndarray]
    amplitudes: list[np.ndarray]
    templates: list[Template]
    # Every channel's clipping levels, as `Timeline` takes them.
    rails: np.ndarray | None
    # The channels that have an artifact. The templates, and everything below, are for them alone.
    channels: np.ndarray
    background: Background
    # The size of each channel's artifact, as its largest second difference.
    peaks: np.ndarray
    shape_changes: ShapeChanges

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        stimulators = range(sum(name.startswith("frames") for name in arrays))
        templates = [Template.from_arrays(arrays, index) for index in stimulators]
        return cls(
            pulse_trains=[arrays[f"frames{index}"] for index in stimulators],
            amplitudes=[arrays[f"amplitudes{index}"] for index in stimulators],
            templates=templates,
            rails=arrays["rails"] if arrays["rails"].size else None,
            channels=arrays["channels"],
            background=Background(arrays["whiteners"]),
            peaks=arrays["peaks"],
            shape_changes=ShapeChanges([template.basis for template in templates], arrays["modes"]),
        )

    @property
    def _margin_frames(self) -> int:
        longest = max(template.basis.end_lag - template.basis.first_lag for template in self.templates)
        return longest + _MARGIN_BACKGROUND_ORDERS * self.background.order

    def block_frames(self, timeline: Timeline) -> int:
        """The length of the blocks to clean. The values depend on it."""
        wanted = min(_BLOCK_S * timeline.rate_hz, _MAX_BLOCK_SAMPLES / timeline.num_channels)
        return int(max(wanted, _MIN_BLOCK_MARGINS * self._margin_frames))

    def clean(self, timeline: Timeline, segment: int, start: int, stop: int) -> Repair:
        """Clean one block of a segment. This gives the timeline the fit's rails."""
        timeline.rails = self.rails
        # A short last block borrows pulses from the one before.
        borrowed_start = min(start, stop - self.block_frames(timeline) // 2)
        read_start = max(borrowed_start - self._margin_frames, 0)
        read_stop = min(stop + self._margin_frames, timeline.lengths[segment])
        traces = timeline.traces(segment, read_start, read_stop)
        block = self._make_block(timeline, segment, read_start, traces)
        own = slice(start - read_start, stop - read_start)
        traces = traces[:, own]
        if not any(len(pulses.frames) for pulses in block.pulses):
            return Repair(traces, traces, np.zeros(traces.shape, np.bool_))

        residual = self._remove_artifact(block)
        cleaned = residual.traces[:, own]
        is_estimated = residual.missing[:, own]
        if block.unusable.any():
            # Saturation and gaps that have nothing to do with a pulse are not this step's to fill.
            is_left = (block.unusable & ~self._gaps_to_fill(block, residual.missing))[:, own]
            if is_left.any():
                cleaned = np.where(is_left, traces[self.channels], cleaned)
                is_estimated = is_estimated & ~is_left
        return self._on_all_channels(traces, cleaned, is_estimated)

    def _make_block(self, timeline: Timeline, segment: int, start: int, traces: np.ndarray) -> Block:
        """The block of all channels' `traces`, padded to the least length that the background's model takes."""
        unusable = timeline.unusable(segment, start, traces)
        shifts = timeline.shifts
        if len(self.channels) < len(traces):
            traces = traces[self.channels]
            unusable = unusable[self.channels]
            shifts = shifts[self.channels]
        # The sum is a quick test for whether any sample is not finite.
        if not np.isfinite(traces.sum()):
            traces = np.nan_to_num(traces, posinf=0, neginf=0)
        if traces.shape[1] < self.background.min_frames:
            padding = ((0, 0), (0, self.background.min_frames - traces.shape[1]))
            traces = np.pad(traces, padding)
            unusable = np.pad(unusable, padding, constant_values=True)
        pulses = [
            Pulses(template, frames, amplitudes, timeline.starts[segment] + start, traces.shape[1])
            for template, frames, amplitudes in zip(self.templates, self.pulse_trains, self.amplitudes, strict=True)
        ]
        return Block(traces, unusable, shifts, pulses)

    def _remove_artifact(self, block: Block) -> Residual:
        """Subtract the templates at each pulse's own amplitude and time, and then any change of their shape."""
        residual = Residual(block, self.background, self.peaks)
        fit_weights(block, residual)
        jittered = [pulses for pulses in block.pulses if pulses.template.needs_exact_times]
        if jittered:
            for pulses in jittered:
                retime(pulses)
            residual = Residual(block, self.background, self.peaks)
            fit_weights(block, residual)
        self.shape_changes.follow(block, residual)
        return residual

    def _gaps_to_fill(self, block: Block, missing: np.ndarray) -> np.ndarray:
        """The whole of every gap that some pulse reaches into, unless it is as long as a margin."""
        bases = [template.basis for template in self.templates]
        is_reached = block.marked([np.array([[basis.first_lag, basis.end_lag]], np.float64) for basis in bases])
        # A gap that is too long covers a whole piece of half that length, which is quick to rule out.
        piece_starts = np.arange(0, missing.shape[1] - _SHORT_PIECE_FRAMES, self._margin_frames // 2)
        may_be_long = np.logical_and.reduceat(missing, piece_starts, axis=1).any()
        if not may_be_long and not (missing & ~is_reached).any():
            return missing

        follows_missing = np.pad(missing, ((0, 0), (1, 0)))[:, :-1]
        # The gaps are numbered from 1, and a sample that is in none gets 0.
        gap_numbers = np.cumsum(missing & ~follows_missing).reshape(missing.shape) * missing
        gap_frames = np.bincount(gap_numbers.ravel())
        reached_frames = np.bincount(gap_numbers[is_reached & missing], minlength=len(gap_frames))
        is_filled = (reached_frames > 0) & (gap_frames < self._margin_frames)
        return is_filled[gap_numbers]

    def _on_all_channels(self, traces: np.ndarray, cleaned: np.ndarray, is_estimated: np.ndarray) -> Repair:
        """Put the cleaned channels among those that have no artifact."""
        if len(self.channels) == len(traces):
            return Repair(traces, cleaned, is_estimated)
        repair = Repair(traces, traces.copy(), np.zeros(traces.shape, np.bool_))
        repair.cleaned[self.channels] = cleaned
        repair.is_estimated[self.channels] = is_estimated
        return repair
