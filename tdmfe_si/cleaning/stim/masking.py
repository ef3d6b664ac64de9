"""Which lags of a pulse to discard: those at which the template's error exceeds that of filling in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..autoregression import Background
from .block import Block
from .events import second_difference_scales
from .template import Template

_MIN_COUNT = 6


@dataclass(frozen=True)
class LagBins:
    first: float
    width: float
    count: int

    @property
    def centres(self) -> np.ndarray:
        return self.first + (np.arange(self.count) + 0.5) * self.width

    @property
    def per_frame(self) -> int:
        return round(1 / self.width)

    def spans(self, chosen: np.ndarray) -> np.ndarray:
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
        return (self.first + edges * self.width).reshape(-1, 2)

    def gaps(self, chosen: np.ndarray) -> np.ndarray:
        """As `spans`, without the islands that would hold one sample of a pulse at most."""
        spans = self.spans(chosen)
        is_apart = spans[1:, 0] - spans[:-1, 1] > 1.01
        return np.column_stack(
            [spans[np.append(True, is_apart)[: len(spans)], 0], spans[np.append(is_apart, True)[: len(spans)], 1]]
        )

    def covered(self, spans: np.ndarray) -> np.ndarray:
        return np.logical_or.reduce((self.centres >= spans[:, :1]) & (self.centres < spans[:, 1:]), axis=0)

    def samples(self, block: Block, train: int) -> tuple[np.ndarray, ...]:
        """(channel, frame, pulse, bin, place within the bin) of the block's samples within these lags."""
        origins = block.pulses[train].frames - block.shifts[:, None]
        frames = np.ceil(origins + self.first).astype(int)[..., None] + np.arange(int(self.count * self.width) + 1)
        places = (frames - origins[..., None] - self.first) / self.width
        channel, pulse, lag = np.nonzero((places < self.count) & (frames >= 1) & (frames < block.traces.shape[1] - 1))
        places = places[channel, pulse, lag]
        return channel, frames[channel, pulse, lag], pulse, places.astype(int), places % 1 - 0.5


def bend_profile(blocks: Sequence[Block], bins: LagBins, times: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """(channels, bins): the typical size of the second difference, taken so many `times`, at each lag.

    It is in deviations of the background's, which come second.
    """
    num_channels = len(blocks[0].traces)
    logs, counts = np.zeros((2, num_channels * bins.count))
    inputs = [np.diff(block.traces, 2 * times - 2) for block in blocks]
    scales = np.median([second_difference_scales(traces) for traces in inputs], axis=0)
    for block, traces in zip(blocks, inputs, strict=True):
        channel, frame, _, bin_index, _ = bins.samples(block, 0)
        bends = np.pad(np.diff(traces, 2), ((0, 0), (times, times)))[channel, frame]
        # Logarithms keep the odd pulse of another train from counting.
        keys = channel * bins.count + bin_index
        logs += np.bincount(keys, np.log1p(np.abs(bends) / scales[channel]), len(logs))
        counts += np.bincount(keys, minlength=len(logs))
    # Lags that no sample falls on borrow from those beside them.
    logs, counts = (series.reshape(num_channels, -1) for series in (logs, counts))
    near_logs, near_counts = (ndimage.uniform_filter1d(s, bins.per_frame | 1, mode="constant") for s in (logs, counts))
    means = np.where(counts >= 3, logs / np.maximum(counts, 1), near_logs / np.maximum(near_counts, 1e-6))
    return np.expm1(means), scales


def narrowed(
    blocks: Sequence[Block], train: int, templates: Sequence[Template], bins: LagBins, background: Background
) -> np.ndarray:
    """Give back the lags at the ends of the gaps where the artifact repeats as well as filling predicts."""
    masked = bins.covered(templates[train].masked)
    if not masked.any():
        return templates[train].masked
    moments = np.zeros((7, len(background.diagonal) * bins.count))
    sampled = np.zeros(bins.count)
    for block in blocks:
        channel, frame, pulse, bin_index, place = bins.samples(block, train)
        sampled += np.bincount(bin_index, minlength=bins.count)
        others = block.marked([t.masked[: len(t.masked) * (index != train)] for index, t in enumerate(templates)])
        is_end = ~(block.missing[channel, frame - 1] & block.missing[channel, frame + 1])
        keep = masked[bin_index] & is_end & ~(block.unusable | others)[channel, frame]
        channel, frame, pulse, bin_index, place = (part[keep] for part in (channel, frame, pulse, bin_index, place))
        errors = (block.unfilled(templates) - block.residual)[channel, frame].astype(np.float64)
        level = block.pulses[train].weights[pulse, 0]
        # Where it is masked the spline is a guess, so the bins are judged on the artifact itself.
        errors += templates[train].values(
            channel, bins.centres[bin_index] + place * bins.width, block.pulses[train].weights[pulse]
        )
        terms = (
            np.ones(len(level)),
            level**2,
            level**2 * place,
            (level * place) ** 2,
            level * errors,
            level * place * errors,
            errors**2,
        )
        moments += [np.bincount(channel * bins.count + bin_index, term, moments.shape[1]) for term in terms]
    count, aa, ab, bb, ae, be, ee = moments.reshape(7, -1, bins.count)
    # What a level and a slope within each bin leave unexplained.
    bb = bb + 1e-4 * aa + 1e-9
    explained = (bb * ae**2 - 2 * ab * ae * be + aa * be**2) / np.maximum(aa * bb - ab**2, 1e-12)
    freedom = np.maximum(count - 2, 0).sum(axis=0)
    gap_frames = int(np.clip(np.diff(templates[train].masked).max(), 1, 64))
    excess = (np.maximum(ee - explained, 0) * (count > 2) / background.edge_variances(gap_frames)[:, None]).sum(axis=0)
    is_clean = (freedom >= _MIN_COUNT) & (excess < 2.0 * freedom)
    # A stimulator locked to the sampling clock leaves bins empty; they go with the clean ones beside them.
    is_clean |= (sampled == 0) & ndimage.binary_dilation(is_clean, iterations=max(bins.per_frame // 2, 1))
    return bins.gaps(~ndimage.binary_propagation(~masked, mask=~masked | is_clean))


def misfit_profile(blocks: Sequence[Block], train: int, bins: LagBins, background: Background) -> np.ndarray:
    """At each lag, the mean square of the kept samples' pull, which is 1 on plain background."""
    squares, counts = np.zeros((2, bins.count))
    for block in blocks:
        channel, frame, _, bin_index, _ = bins.samples(block, train)
        kept = ~block.missing[channel, frame]
        pulls = block.pull[channel, frame] ** 2 / background.diagonal[channel]
        squares += np.bincount(bin_index[kept], pulls[kept], bins.count)
        counts += np.bincount(bin_index[kept], minlength=bins.count)
    return squares / (counts + 1)


def widened(misfit: np.ndarray, masked: np.ndarray, bins: LagBins, sharp: np.ndarray, room_frames: float) -> np.ndarray:
    """Add the worst-fitting lags, among the sharp ones and those beside a gap, while there is room."""
    covered = bins.covered(masked)
    allowed = (sharp | ndimage.binary_dilation(covered, iterations=bins.per_frame)) & ~covered
    excess = misfit * allowed
    # An outlier pulls on its neighbours too, so only the worst are taken at a time.
    grown = covered | (excess > max(3.0, 0.25 * excess.max()))
    return bins.gaps(grown) if grown.sum() * bins.width <= room_frames else masked
