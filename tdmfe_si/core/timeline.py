"""A recording as the cleaning steps see it: what each slot measured, a row a channel, on one axis of frames."""

from collections.abc import Iterator

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.progress import chunks

from .coding import is_summed_chain
from .lineage import side_reader
from .recordings import sample_shifts

# Segments lie this far apart, so that no pulse reaches from one into the next.
_SEGMENT_SPACING = 1 << 22
_UNUSABLE = int(Flag.SATURATED | Flag.FILLED)


@kernel
def transposed(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Copy in tiles, several times faster than numpy does it."""
    for row_start in range(0, source.shape[0], 64):
        for column_start in range(0, source.shape[1], 64):
            tile = source[row_start : row_start + 64, column_start : column_start + 64]
            place = target[column_start : column_start + 64, row_start : row_start + 64]
            for column in range(tile.shape[1]):
                for row in range(tile.shape[0]):
                    place[column, row] = tile[row, column]
    return target


class Timeline:
    def __init__(self, recording: BaseRecording) -> None:
        self.recording, self.rate_hz = recording, recording.sampling_frequency
        self.num_channels, self.shifts = recording.get_num_channels(), sample_shifts(recording)
        self.is_chain = is_summed_chain(recording)
        segments = range(recording.get_num_segments())
        self.lengths = [recording.get_num_samples(index) for index in segments]
        self.starts = np.cumsum([0] + [length + _SEGMENT_SPACING for length in self.lengths[:-1]]).tolist()
        kind = "slot_flags" if self.is_chain else "flags"
        self._flag_readers = [side_reader(recording, kind, index) for index in segments]
        self.has_flags = None not in self._flag_readers
        # (2, channels): values at or beyond these are clipped. Used where the recording has no flags.
        self.rails: np.ndarray | None = None

    def frames_in(self, milliseconds: float) -> float:
        return milliseconds * self.rate_hz / 1e3

    def blocks(self, size: int, label: str = "", show: bool = False) -> Iterator[tuple[int, int, int]]:
        """(segment, start, stop) over the whole recording, in frames of the segment."""
        for segment, length in enumerate(self.lengths):
            for start, stop in chunks(length, size, label, show):
                yield segment, start, stop

    def spread_blocks(self, size: int, count: int) -> list[tuple[int, int, int]]:
        """At most `count` of the blocks, spread evenly."""
        blocks = list(self.blocks(size))
        return blocks[:: -(-len(blocks) // count)]

    def traces(self, segment: int, start: int, stop: int) -> np.ndarray:
        """(channels, frames) float32; a bipolar sum is parted into its differences."""
        raw = self.recording.get_traces(segment, start, stop)
        if raw.dtype not in (np.int16, np.int32, np.float32):
            raw = raw.astype(np.float32)
        traces = transposed(np.ascontiguousarray(raw), np.empty(raw.shape[::-1], np.float32))
        return np.diff(traces, axis=0, prepend=np.float32(0)) if self.is_chain else traces

    def unusable(self, segment: int, start: int, traces: np.ndarray) -> np.ndarray:
        """Where `traces`, read from `start`, are saturated, lost or not numbers."""
        unusable = np.zeros(traces.shape, np.bool_)
        if self.recording.get_dtype().kind == "f" and not np.isfinite(traces.sum()):
            unusable |= ~np.isfinite(traces)
        reader = self._flag_readers[segment]
        if reader is not None:
            flagged = reader(start, start + traces.shape[1]) & _UNUSABLE != 0
            if flagged.any():
                unusable |= transposed(np.ascontiguousarray(flagged), np.empty_like(unusable))
        elif self.rails is not None:
            unusable |= (traces <= self.rails[0, :, None]) | (traces >= self.rails[1, :, None])
        return unusable


def find_rails(pieces: list[np.ndarray]) -> np.ndarray:
    """Each channel's lowest and highest value where samples pile up on it, else infinity."""
    rails = np.empty((2, len(pieces[0])), np.float32)
    for channel in range(rails.shape[1]):
        values = np.concatenate([piece[channel] for piece in pieces])
        values = values[np.isfinite(values)]
        # A digital line is always at one of its ends.
        is_analogue = len(np.unique(values[:: max(len(values) // 4096, 1)])) > 8
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        for side, extreme in enumerate((low, high)):
            distances = np.abs(values - extreme)
            hits, near = np.count_nonzero(distances == 0), np.count_nonzero(distances <= 0.1 * (high - low))
            is_rail = is_analogue and hits >= 4 and 4 * hits >= near > hits * (hits > 0.5 * len(values))
            rails[side, channel] = extreme if is_rail else (-np.inf, np.inf)[side]
    return rails
