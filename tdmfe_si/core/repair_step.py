"""What the steps that clean a recording block by block have in common."""

import functools

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag, codec
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.threads import one_thread

from .lineage import SideReader, inherited_reader
from .requirements import require_signal
from .steps import Step, join_blocks
from .timeline import Timeline, transposed


class RepairStep(Step):
    """A subclass gives `_repair`, and sets `_block_frames` unless there is nothing to do."""

    def __init__(self, name: str, recording: BaseRecording) -> None:
        require_signal(name, recording)
        if not recording.get_total_samples():
            raise InputError(f"{name} got a recording with no samples. Check how it was sliced.")
        Step.__init__(self, recording)
        self._timeline, self._block_frames = Timeline(recording), 0
        self._block = functools.lru_cache(maxsize=3)(self._make_block)

    def _repair(self, segment_index: int, start: int, stop: int) -> tuple[np.ndarray, ...]:
        """(channels, frames) of the timeline's traces, the cleaned traces, and which of those are estimates."""
        raise NotImplementedError

    def _make_block(self, segment_index: int, index: int) -> tuple[np.ndarray, np.ndarray]:
        start = index * self._block_frames
        stop = min(start + self._block_frames, self.get_num_samples(segment_index))
        with one_thread():
            traces, cleaned, estimated = self._repair(segment_index, start, stop)
        if not self._timeline.is_chain and self.dtype == np.float32:
            return transposed(cleaned, np.empty(cleaned.shape[::-1], np.float32)), estimated.T
        # Adding the change leaves every other sample exactly as it was.
        change = np.subtract(cleaned, traces, dtype=np.float64, where=np.isfinite(traces), out=np.zeros(traces.shape)).T
        raw = self.get_parent().get_traces(segment_index, start, stop)
        summed = raw + (np.cumsum(change, axis=1) if self._timeline.is_chain else change)
        return np.where(np.isfinite(raw), summed, cleaned.T).astype(self.dtype), estimated.T

    def _joined(self, part: int, segment_index: int, start: int, stop: int) -> np.ndarray:
        return join_blocks(lambda index: self._block(segment_index, index)[part], self._block_frames, start, stop)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        if not self._block_frames:
            return self.get_parent().get_traces(segment_index, start, stop).astype(self.dtype)
        return self._joined(0, segment_index, start, stop)

    def own_side_reader(self, kind: str, segment_index: int) -> SideReader | None:
        inherited = inherited_reader(self, kind, segment_index)
        if not self._block_frames or kind == "servo":
            return inherited

        def read(start: int, stop: int) -> np.ndarray:
            flags = np.ascontiguousarray(self._joined(1, segment_index, start, stop)) * np.uint8(Flag.ESTIMATED)
            flags = codec.carry_flags(flags) if self._timeline.is_chain and kind == "flags" else flags
            return flags | inherited(start, stop) if inherited else flags

        return read
