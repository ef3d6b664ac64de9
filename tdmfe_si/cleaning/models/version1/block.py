"""A stretch of a recording, and the pulses that reach into it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from . import pulse_kernels
from .template import Template

# A pulse counts as whole only if its body ends this far before the block does.
_END_CLEARANCE_FRAMES = 2


class Pulses:
    """The pulses of one train that reach into a block, in frames from the block's start."""

    def __init__(
        self, template: Template, train_frames: np.ndarray, amplitudes: np.ndarray, block_start: int, num_frames: int
    ) -> None:
        self.template = template
        basis = template.basis
        # One more frame at each end allows for the channels' shifts.
        earliest = block_start - basis.end_lag - 1
        latest = block_start + num_frames - basis.first_lag + 1
        within = slice(*np.searchsorted(train_frames, (earliest, latest)))
        self.frames = train_frames[within] - block_start
        # (pulses, 2): on the template and on its slope.
        self.weights = np.column_stack([amplitudes[within], np.zeros(len(self.frames))])
        self.prior_weights = self.weights.copy()
        # A pulse whose body the block cuts cannot be fitted.
        body_start, body_end = template.body_lags[0]
        self.is_whole = (self.frames + body_start > 0) & (self.frames + body_end + _END_CLEARANCE_FRAMES < num_frames)


@dataclass
class Block:
    """The channels that have an artifact. `traces` are finite, and like `unusable` are (channels, frames)."""

    traces: np.ndarray
    unusable: np.ndarray
    shifts: np.ndarray
    # One entry for each train. The methods' sequences follow this order.
    pulses: list[Pulses]

    def marked(self, spans: Sequence[np.ndarray]) -> np.ndarray:
        """The samples within each train's rows of (from, to) lags."""
        marked = np.zeros(self.traces.shape, np.bool_)
        for pulses, train_spans in zip(self.pulses, spans, strict=True):
            pulse_kernels.mark(train_spans, self.shifts, pulses.frames, marked)
        return marked

    def rendered(
        self, tables: Sequence[np.ndarray] | None = None, weights: Sequence[np.ndarray] | None = None
    ) -> np.ndarray:
        """The artifact, or what it would be with other tables than the templates', or other weights."""
        if tables is None:
            tables = [pulses.template.table for pulses in self.pulses]
        if weights is None:
            weights = [pulses.weights for pulses in self.pulses]
        artifact = np.zeros(self.traces.shape, np.float32)
        for pulses, table, train_weights in zip(self.pulses, tables, weights, strict=True):
            first_lag = pulses.template.basis.first_lag
            pulse_kernels.render(table, first_lag, self.shifts, pulses.frames, train_weights, artifact)
        return artifact

    def correlated(self, pulses: Pulses, traces: np.ndarray) -> np.ndarray:
        """(pulses, 2): the product of `traces` with each pulse's template, and with its slope."""
        template = pulses.template
        return pulse_kernels.correlate(template.table, template.basis.first_lag, self.shifts, pulses.frames, traces)

    def gathered(self, pulses: Pulses, traces: np.ndarray) -> np.ndarray:
        """A table of `traces`, summed over the pulses at each lag."""
        basis = pulses.template.basis
        table = basis.empty_table(len(traces))
        pulse_kernels.gather(table, basis.first_lag, self.shifts, pulses.frames, pulses.weights, traces)
        return table
