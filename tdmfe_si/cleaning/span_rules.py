"""Which samples `blank_spans` replaces. Arrays here are (channels, frames)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tdmfe_neo import Flag
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief

from ..core.lineage import side_reader
from ..core.recordings import times_to_frames
from ..core.timeline import Timeline, find_rails
from .timing.told import segments_named

# Levels and rails are read from this many pieces of this many frames in each segment.
_PIECES = 32
_LEVEL_PIECE_FRAMES = 256
_RAIL_PIECE_FRAMES = 4096
# A time that lies on a sample may come out this many frames after it, through rounding.
_ROUNDING_FRAMES = 1e-6
_INTERVAL_COLUMNS = 2


def _checked(intervals_s: object) -> np.ndarray:
    try:
        rows = np.asarray(intervals_s, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"intervals_s must be rows of (start, stop) in seconds, found {brief(intervals_s)}."
        ) from error
    if rows.size and (rows.shape[-1:] != (_INTERVAL_COLUMNS,) or rows.ndim > _INTERVAL_COLUMNS or np.isnan(rows).any()):
        raise InputError(f"intervals_s must be rows of (start, stop) in seconds, found the shape {rows.shape} or NaN.")
    rows = rows.reshape(-1, _INTERVAL_COLUMNS)
    if (rows[:, 1] < rows[:, 0]).any():
        start_s, stop_s = rows[rows[:, 1] < rows[:, 0]][0]
        raise InputError(f"the interval ({start_s:g}, {stop_s:g}) ends before it starts. Give stops, not durations.")
    return rows


def interval_frames(timeline: Timeline, intervals_s: object) -> list[np.ndarray]:
    """For each segment, rows of the first frame and the end of each interval, which may reach beyond it."""
    frames = [np.empty((0, _INTERVAL_COLUMNS)) for _ in timeline.lengths]
    if intervals_s is None:
        return frames
    for key, own in intervals_s.items() if isinstance(intervals_s, Mapping) else [(None, intervals_s)]:
        rows_s = _checked(own)
        is_used = np.zeros(len(rows_s), bool)
        for segment in segments_named(timeline, None if key is None else str(key), "intervals_s"):
            # An infinite stop is a natural way to say "to the end".
            finite_s = np.clip(rows_s, np.finfo(np.float32).min, np.finfo(np.float32).max)
            own_frames = times_to_frames(timeline.recording, segment, finite_s.ravel()).reshape(rows_s.shape)
            is_used |= (own_frames[:, 1] >= 0) & (own_frames[:, 0] < timeline.lengths[segment])
            frames[segment] = np.ceil(own_frames - _ROUNDING_FRAMES)
        if 2 * np.count_nonzero(is_used) < len(rows_s):
            raise InputError(
                f"{np.count_nonzero(~is_used)} of {len(rows_s)} intervals_s lie outside the recording. Give seconds on "
                "the clock of get_times(), not samples, and leave out those of other stretches."
            )
    return frames


def usual_levels(timeline: Timeline) -> np.ndarray:
    """(segments, channels): each channel's median, from short pieces spread over the segment."""
    levels = np.zeros((len(timeline.lengths), timeline.num_channels))
    for segment, length in enumerate(timeline.lengths):
        starts = np.unique(np.linspace(0, max(length - _LEVEL_PIECE_FRAMES, 0), _PIECES).astype(int))
        pieces = [timeline.traces(segment, start, min(start + _LEVEL_PIECE_FRAMES, length)) for start in starts]
        levels[segment] = np.ma.median(np.ma.masked_invalid(np.hstack(pieces)), axis=1).filled(0)
    return levels


@dataclass
class SpanRules:
    timeline: Timeline
    intervals: list[np.ndarray]
    flags: int
    # The (segments, channels) levels, and how far from them each channel may go, in the traces' units.
    limits: tuple[np.ndarray, np.ndarray] | None
    before_frames: int
    after_frames: int

    def fitted_rails(self) -> dict[str, np.ndarray]:
        """The rails to store, if saturation is asked for and the recording does not flag it."""
        if self.timeline.has_flags or not self.flags & Flag.SATURATED:
            return {}
        stretches = self.timeline.spread_blocks(_RAIL_PIECE_FRAMES, _PIECES)
        return {"rails": find_rails([self.timeline.traces(*stretch) for stretch in stretches])}

    def mask(self, segment: int, start: int, stop: int) -> np.ndarray:
        # A sample outside the range may start a span that reaches into it.
        first, end = max(start - self.after_frames, 0), min(stop + self.before_frames, self.timeline.lengths[segment])
        is_picked = self._by_samples(segment, first, end)
        size = self.before_frames + self.after_frames + 1
        is_picked = ndimage.maximum_filter1d(is_picked, size, origin=self.after_frames - size // 2, mode="constant")
        edges = np.clip(self.intervals[segment] + (-self.before_frames, self.after_frames), start, stop) - start
        firsts, ends = (np.bincount(column.astype(int), minlength=stop - start + 1) for column in edges.T)
        return is_picked[:, start - first : stop - first] | (np.cumsum(firsts - ends)[:-1] > 0)

    def _by_samples(self, segment: int, start: int, stop: int) -> np.ndarray:
        timeline = self.timeline
        is_picked = np.zeros((timeline.num_channels, stop - start), bool)
        reader = side_reader(timeline.recording, "flags", segment) if self.flags else None
        if reader is not None:
            is_picked |= (reader(start, stop).T & self.flags) != 0
        if self.limits is None and timeline.rails is None:
            return is_picked
        traces = timeline.traces(segment, start, stop)
        if self.limits is not None:
            levels, reaches = self.limits
            is_picked |= np.abs(traces - levels[segment, :, None]) > reaches[:, None]
        if timeline.rails is not None:
            is_picked |= (traces <= timeline.rails[0, :, None]) & bool(self.flags & Flag.SATURATED_LOW)
            is_picked |= (traces >= timeline.rails[1, :, None]) & bool(self.flags & Flag.SATURATED_HIGH)
        return is_picked
