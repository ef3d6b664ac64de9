"""Channels that carry a trigger or a stimulator's current, and the instants at which they change."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.progress import chunks

from ...core.recordings import FrameReader

_CHUNK_VALUES = 1 << 21
# The phases of one pulse lie no further apart than this, and its charge is balanced to within this share.
_LONGEST_INTERPHASE_MS = 2.0
_BALANCE_SHARE = 0.1


class Lines(NamedTuple):
    """Some channels of any stream, over one segment of a source."""

    # For each channel, the names that a user may know it by. The first is the usual one.
    names: list[tuple[str, ...]]
    read: FrameReader
    num_frames: int
    rate_hz: float
    # The time of their first frame after the source's first.
    delay_s: float = 0.0

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each block's first frame and values. All but the first start with the last frame of the one before."""
        for start, stop in chunks(self.num_frames, max(_CHUNK_VALUES // len(self.names), 1)):
            yield max(start - 1, 0), self.read(max(start - 1, 0), stop)

    def select(self, channel: int) -> "Lines":
        return self._replace(names=[self.names[channel]], read=lambda *span: self.read(*span)[:, [channel]])

    def source_frames(self, frames: np.ndarray, source_rate_hz: float) -> np.ndarray:
        return frames * (source_rate_hz / self.rate_hz) + self.delay_s * source_rate_hz


class Changes(NamedTuple):
    """The frames at which one channel takes another value."""

    frames: np.ndarray
    befores: np.ndarray
    afters: np.ndarray


def find_changes(lines: Lines) -> list[Changes]:
    """For each channel. They must be digital, or this would hold every sample."""
    found = [np.empty((4, 0), np.int64)]
    for start, values in lines.blocks():
        frames, channels = np.nonzero(values[1:] != values[:-1])
        sides = [np.rint(values[frames + side, channels]).astype(np.int64) for side in (0, 1)]
        found.append(np.array([channels, start + frames + 1, *sides]))
    channels, *columns = np.hstack(found)
    return [Changes(*(column[channels == channel] for column in columns)) for channel in range(len(lines.names))]


def current_pulses(changes: Changes, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """The first frame of each pulse of a stimulator's current, and the current of its first phase."""
    longest_gap_frames = _LONGEST_INTERPHASE_MS * rate_hz / 1e3
    firsts, charge, total, last_frame = [], 0, 0, 0
    for index, (frame, before, after) in enumerate(zip(*(column.tolist() for column in changes), strict=True)):
        charge, total = charge + before * (frame - last_frame), total + abs(before) * (frame - last_frame)
        is_next_phase = after * charge < 0 and abs(charge) > _BALANCE_SHARE * total
        if before == 0 and not (is_next_phase and frame - last_frame <= longest_gap_frames):
            firsts.append(index)
            charge = total = 0
        last_frame = frame
    return changes.frames[firsts], changes.afters[firsts]
