"""Where a train's artifact is sharp, and the splines and first masks that follow from that."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.timeline import Timeline
from .block import Block
from .masking import LagBins, bend_profile
from .template import Basis, place_knots
from .train import Train

GUIDE_CHANNELS = 6
_LONGEST_TAIL_MS = 250.0
_NEAR_TAIL_MS = 15.0
# A pulse of so few frames is discarded whole, and so is one this short unless it is timed well.
_BRIEF_PULSE_FRAMES, _BRIEF_PULSE_MS = 7.0, 1.2
_PROFILE_PULSES = 400
_RINGING_FRAMES = 10
_DENSE_FRAMES = 28


@dataclass
class Layout:
    bins: LagBins
    # The bins at the pulse's edges. `edges` is the same if there is room to discard them all, else none.
    sharp: np.ndarray
    edges: np.ndarray
    # The lags that need close knots: the sharp ones, and any ringing after them.
    rough_lags: np.ndarray
    # Each channel's largest second difference, in deviations of its background and in its own units.
    prominence: np.ndarray
    peaks: np.ndarray
    interval: float
    fills_period: bool
    near_end: float
    far_end: float
    phases: int
    rings: bool = False

    @property
    def max_fine_knots(self) -> int:
        return 256 if self.rings else 96

    @property
    def body(self) -> np.ndarray:
        return np.array([[self.bins.centres[self.sharp][0] - 1, self.bins.centres[self.sharp][-1] + 1]])

    def basis(self, far: bool = False, least_spacing: float = 0.0) -> Basis:
        spacing = max(2 * self.bins.width, least_spacing)
        start = self.rough_lags[0] - 2 * spacing - min(self.interval / 2, 6) * self.fills_period
        end = max(self.far_end if far else self.near_end, start + 2 * spacing)
        return Basis.over(place_knots(self.rough_lags, spacing, start, end, self.max_fine_knots), self.phases)

    def with_ringing(self) -> "Layout":
        """Room for a linear-phase filter, which rings before a pulse as well as after it."""
        first, last = self.rough_lags[0] - _RINGING_FRAMES, min(self.rough_lags[-1] + _RINGING_FRAMES, self.far_end)
        if self.rings:
            return self
        return dataclasses.replace(
            self,
            rough_lags=np.arange(first, last, self.bins.width),
            near_end=min(max(self.near_end, last + 8), self.far_end),
            rings=True,
        )

    def one_period(self) -> Basis:
        """Splines that barely overlap the next pulse's, so that they cannot cancel a pulse that is not there."""
        spacing = 2 * self.bins.width
        start, end = self.rough_lags[0] - 4 * spacing, self.rough_lags[-1] + 4 * spacing
        return Basis.over(place_knots(self.rough_lags, spacing, start, end, self.max_fine_knots), self.phases)


def _sample(blocks: list[Block], train: Train, bins: LagBins) -> list[Block]:
    for block in blocks:
        block.take_pulses([train], [(bins.first, bins.first + bins.count * bins.width)])
    count = sum(len(block.pulses[0].frames) for block in blocks)
    return blocks[:: min(max(count // _PROFILE_PULSES, 1), max(len(blocks) // 4, 1))]


def lay_out(timeline: Timeline, blocks: list[Block], train: Train, max_frames: float | None) -> Layout:
    """A comb's pulses are moved to the sharpest point of their cycle."""
    interval, rate_hz = train.interval, timeline.rate_hz
    # Knots a quarter of a frame apart, closer at slow rates, wider where there are few pulses to fill them.
    width = 2.0 ** np.clip(np.ceil(np.log2(12 / len(train.frames))), -3 if rate_hz < 2000 else -2, 0) / 2
    if train.is_comb:
        bins = LagBins(0, width, int(interval / width) + 1)
        train.frames += bins.centres[bend_profile(_sample(blocks, train, bins), bins)[0].mean(axis=0).argmax()]
    before = min(0.4 * interval, max(timeline.frames_in(5), 8))
    after = min(interval - before, max(timeline.frames_in(40), 24), max_frames or np.inf)
    bins = LagBins(-np.ceil(before / width) * width, width, int((before + after) / width) + 1)
    sample = _sample(blocks, train, bins)
    profile, scales = bend_profile(sample, bins)
    prominence = profile.max(axis=1)
    guides = np.argsort(prominence)[-GUIDE_CHANNELS:]
    pooled = profile[guides].mean(axis=0)
    sharp = pooled > max(0.02 * pooled.max(), 3.0)
    fills_period = bool(sharp.sum() * width > 0.5 * interval or not sharp.any())
    sharp = ndimage.binary_dilation(sharp) | fills_period
    # A smooth tail vanishes from the fourth difference, which sees one frame further each way. Ringing stays.
    fourth = bend_profile([block.channels(guides) for block in sample], bins, times=2)[0].mean(axis=0)
    rings = ndimage.binary_erosion(fourth > max(2, 2.5 * np.percentile(fourth, 20)), iterations=bins.per_frame)
    rough_lags = bins.centres[ndimage.binary_propagation(sharp, mask=sharp | rings)]
    # With few frames to a period, the background cannot be told from the artifact's outskirts.
    is_dense = train.is_comb or (
        interval < _DENSE_FRAMES and np.percentile(np.abs(np.diff(train.frames) - interval), 80) < 1
    )
    if is_dense:
        rough_lags = bins.centres
    edges, brief_frames = sharp & (not fills_period), _BRIEF_PULSE_FRAMES
    if not train.is_precise:
        brief_frames = max(brief_frames, timeline.frames_in(_BRIEF_PULSE_MS))
    if edges.any() and np.ptp(bins.centres[edges]) < brief_frames:
        edges = np.maximum.accumulate(edges) & np.maximum.accumulate(edges[::-1])[::-1]
    near_end, far_end = (
        max_frames or max(timeline.frames_in(ms), rough_lags[-1] + 8) for ms in (_NEAR_TAIL_MS, _LONGEST_TAIL_MS)
    )
    layout = Layout(
        bins,
        sharp,
        edges,
        rough_lags,
        prominence,
        prominence * np.where(np.isfinite(scales), scales, 0),
        interval,
        fills_period or is_dense,
        min(near_end, max(timeline.frames_in(_NEAR_TAIL_MS), rough_lags[-1] + 8)),
        # Under a comb, a long tail is only a level.
        min(far_end, rough_lags[-1] + 8 + 2 * interval) if is_dense else far_end,
        128 if rate_hz < 10_000 else 64,
    )
    lead = bins.centres[sharp][0] - bins.centres
    rings_before = np.median(np.append(fourth[(lead > 2) & (lead < 4)], 0)) > 4
    # Pulses that fill their period hide any ringing before them.
    return layout.with_ringing() if (rings_before or fills_period) and not is_dense else layout
