"""What the steps that clean a recording block by block have in common."""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag, codec
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.threads import one_thread

from .block_cache import BlockCache, OutputBlock
from .lineage import SideKind, SideReader, inherited_reader
from .requirements import require_signal
from .steps import Step, join_blocks, set_scaling
from .timeline import Timeline, transpose_into


class Repair(NamedTuple):
    """A stretch of the timeline before and after cleaning. Each part is (channels, frames)."""

    traces: np.ndarray
    cleaned: np.ndarray
    is_estimated: np.ndarray


class RepairStep(Step):
    """A subclass gives `_repair`, and sets `_block_frames` unless there is nothing to do."""

    def __init__(self, name: str, recording: BaseRecording) -> None:
        require_signal(name, recording)
        if not recording.get_total_samples():
            raise InputError(f"{name} got a recording with no samples. Check how it was sliced.")
        Step.__init__(self, recording)
        self._centres = self._centre_unsigned_codes(recording)
        self._timeline = Timeline(recording)
        self._block_frames = 0
        self.blocks = BlockCache(self._make_block)

    def _centre_unsigned_codes(self, recording: BaseRecording) -> np.ndarray | None:
        """The code to take off each channel, with the offsets changed to match. A sorter would wrap large floats."""
        if recording.get_dtype().kind != "u":
            return None
        centres = np.full(recording.get_num_channels(), 2.0 ** (np.iinfo(recording.get_dtype()).bits - 1))
        gains_uv, offsets_uv = recording.get_channel_gains(), recording.get_channel_offsets()
        if gains_uv is not None:
            offsets_uv = np.zeros(len(centres)) if offsets_uv is None else offsets_uv
            is_stated = (offsets_uv != 0) & (gains_uv != 0)
            centres[is_stated] = np.rint(-offsets_uv[is_stated] / gains_uv[is_stated])
            set_scaling(self, gains_uv)
            self.set_channel_offsets(offsets_uv + centres * gains_uv)
        return centres.astype(self.dtype)

    def _repair(self, segment_index: int, start: int, stop: int) -> Repair:
        """Clean the one block that runs from `start` to `stop`."""
        raise NotImplementedError

    def _make_block(self, segment_index: int, index: int) -> OutputBlock:
        start = index * self._block_frames
        stop = min(start + self._block_frames, self.get_num_samples(segment_index))
        with one_thread():
            repair = self._repair(segment_index, start, stop)
        if self._timeline.is_chain or self.dtype != np.float32:
            traces = self._add_change(self.get_parent().get_traces(segment_index, start, stop), repair)
        else:
            traces = transpose_into(repair.cleaned, np.empty(repair.cleaned.shape[::-1], np.float32))
        return OutputBlock(traces, repair.is_estimated.T)

    def _add_change(self, raw: np.ndarray, repair: Repair) -> np.ndarray:
        """Apply a repair to the parent's traces. Adding the change leaves every other sample exactly as it was."""
        change = np.zeros(repair.traces.shape)
        np.subtract(repair.cleaned, repair.traces, dtype=np.float64, where=np.isfinite(repair.traces), out=change)
        change = change.T
        if self._timeline.is_chain:
            change = np.cumsum(change, axis=1)
        return np.where(np.isfinite(raw), raw + change, repair.cleaned.T).astype(self.dtype)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        if not self.get_num_samples(segment_index):
            return np.empty((0, self.get_num_channels()), self.dtype)
        if not self._block_frames:
            traces = self.get_parent().get_traces(segment_index, start, stop).astype(self.dtype)
        else:
            traces = join_blocks(lambda at: self.blocks(segment_index, at).traces, self._block_frames, start, stop)
        if self._centres is not None:
            traces -= self._centres
        return traces

    def own_side_reader(self, kind: SideKind, segment_index: int) -> SideReader | None:
        """The parent's flags, with `Flag.ESTIMATED` added on the samples that this step filled."""
        inherited = inherited_reader(self, kind, segment_index)
        if not self._block_frames or not self.get_num_samples(segment_index) or kind == "servo":
            return inherited

        def estimated_in(index: int) -> np.ndarray:
            return self.blocks(segment_index, index).is_estimated

        def read(start: int, stop: int) -> np.ndarray:
            is_estimated = join_blocks(estimated_in, self._block_frames, start, stop)
            flags = np.ascontiguousarray(is_estimated) * np.uint8(Flag.ESTIMATED)
            if self._timeline.is_chain and kind == "flags":
                flags = codec.carry_flags(flags)
            if inherited is None:
                return flags
            return flags | inherited(start, stop)

        return read
