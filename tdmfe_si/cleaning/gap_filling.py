"""Fill missing samples from a model of the background that is fitted around them.

Arrays here are (channels, frames).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.timeline import Timeline, find_rails
from .autoregression import Background, fit_whiteners, order_for, random_walk

# (segment, start, stop) -> which samples are to be filled, for each channel or in one row for all.
MaskReader = Callable[[int, int, int], np.ndarray]

# A block is read with margins, so that a gap across its edge is filled from both sides.
MARGIN_FRAMES = 2048
# At this length the two margins add a quarter to the work.
BLOCK_FRAMES = 8 * MARGIN_FRAMES
# The fit reads this many pieces of this length, spread over the recording, so its time is bounded.
_FIT_PIECES = 16
_PIECE_S = 0.5
_MIN_PIECE_FRAMES = 1024
# The model needs filled gaps and the gaps need a model, so the two are improved in turn.
_FIT_ROUNDS = 3
# Filling needs a little over twice the model's order in frames. A shorter stretch is padded to this many orders.
_MIN_LENGTH_IN_ORDERS = 4


class GappedTraces(NamedTuple):
    """Traces, and which of their samples are to be filled."""

    traces: np.ndarray
    missing: np.ndarray


def read_gapped(timeline: Timeline, mask: MaskReader | None, segment: int, start: int, stop: int) -> GappedTraces:
    """Traces and their missing samples, padded with more of those if they are too short to fill."""
    traces = timeline.traces(segment, start, stop)
    if mask is None:
        missing = timeline.unusable(segment, start, traces)
    else:
        missing = ~np.isfinite(traces) | mask(segment, start, stop)
    min_frames = _MIN_LENGTH_IN_ORDERS * order_for(timeline.rate_hz)
    padding = ((0, 0), (0, max(min_frames - traces.shape[1], 0)))
    missing = np.pad(missing, padding, constant_values=True)
    return GappedTraces(np.pad(traces, padding), np.ascontiguousarray(missing))


def fill_gaps(gapped: GappedTraces, background: Background, levels: np.ndarray) -> np.ndarray:
    """A filled copy. Deep within a long gap, where no sample is in reach, it is the channel's usual level."""
    traces, missing = gapped
    centred = np.where(missing, 0, traces - levels)
    filled = background.fill(centred, missing)
    return np.where(missing, filled + levels, traces)


def fit_gap_model(timeline: Timeline, mask: MaskReader | None) -> dict[str, np.ndarray]:
    """Each channel's usual level and whitening filter, as "levels" and "whiteners".

    With neither a mask nor flags, saturation is told by "rails" found in the data. They are set on `timeline` too.
    """
    piece_frames = max(round(timeline.rate_hz * _PIECE_S), _MIN_PIECE_FRAMES)
    stretches = timeline.spread_blocks(piece_frames, _FIT_PIECES)
    arrays = {}
    if mask is None and not timeline.has_flags:
        timeline.rails = find_rails([timeline.traces(*stretch) for stretch in stretches])
        arrays["rails"] = timeline.rails

    pieces = [read_gapped(timeline, mask, *stretch) for stretch in stretches]
    known = np.ma.hstack([np.ma.array(piece.traces, mask=piece.missing) for piece in pieces])
    levels = np.ma.median(known, axis=1, keepdims=True).filled(0).astype(np.float32)

    whiteners = random_walk(np.ones(timeline.num_channels), order_for(timeline.rate_hz))
    for _ in range(_FIT_ROUNDS):
        background = Background(whiteners)
        whiteners = fit_whiteners([fill_gaps(piece, background, levels) for piece in pieces], timeline.rate_hz)
    return arrays | {"levels": levels, "whiteners": whiteners}
