"""Causal IIR filtering with random access.

A block's initial state is the sum of what each earlier block leaves behind, so reading in order filters
each sample twice at most, however long the filter's memory and however short the chunks.
"""

import functools
import math

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording

from .recordings import FrameReader, trace_reader
from .requirements import require_signal
from .steps import Step, join_blocks, set_scaling

# The past is dropped once the slowest pole has decayed to this share, far below float32's precision.
_FORGOTTEN_SHARE = 1e-10
# Blocks are sized so that the filter's memory spans about this many, which keeps the sum over them short.
_BLOCKS_PER_MEMORY = 8
# A short block costs more in calls than in filtering, and a long one makes a short read slow.
_MIN_BLOCK_FRAMES = 4096
_MAX_BLOCK_FRAMES = 65536


def _state_transition(sos: np.ndarray, num_frames: int) -> np.ndarray:
    """The matrix that carries the filter's state over `num_frames` of silence."""
    size = 2 * len(sos)
    unit_states = np.eye(size).reshape(-1, 2, size)
    _, states = signal.sosfilt(sos, np.zeros((num_frames, size)), axis=0, zi=unit_states)
    return states.reshape(size, size)


def causal_filter(read: FrameReader, num_frames: int, sos: np.ndarray, dtype: np.dtype) -> FrameReader:
    """Filter as if the first sample had always been there."""
    _, poles, _ = signal.sos2zpk(sos)
    slowest_pole = np.abs(poles).max()
    memory_frames = math.log(_FORGOTTEN_SHARE) / math.log(slowest_pole)
    block_frames = int(np.clip(memory_frames / _BLOCKS_PER_MEMORY, _MIN_BLOCK_FRAMES, _MAX_BLOCK_FRAMES))
    memory_blocks = math.ceil(memory_frames / block_frames)
    transition = functools.cache(lambda: _state_transition(sos, block_frames))

    @functools.lru_cache(maxsize=2)
    def samples(block: int) -> np.ndarray:
        return read(block * block_frames, min((block + 1) * block_frames, num_frames)).astype(np.float64)

    @functools.lru_cache(maxsize=memory_blocks + 2)
    def left_behind(block: int) -> np.ndarray:
        """The state at a block's end that is due to that block alone. Block -1 is all time before the start."""
        if block < 0:
            return np.outer(signal.sosfilt_zi(sos), samples(0)[0])
        at_rest = np.zeros((len(sos), 2, samples(block).shape[1]))
        _, state = signal.sosfilt(sos, samples(block), axis=0, zi=at_rest)
        return state.reshape(2 * len(sos), -1)

    @functools.lru_cache(maxsize=2)
    def compute_block(block: int) -> np.ndarray:
        earliest = max(block - memory_blocks, -1)
        state = left_behind(earliest)
        for earlier in range(earliest + 1, block):
            state = np.einsum("ij,jc->ic", transition(), state) + left_behind(earlier)
        filtered, _ = signal.sosfilt(sos, samples(block), axis=0, zi=state.reshape(len(sos), 2, -1))
        return filtered.astype(dtype)

    return functools.partial(join_blocks, compute_block, block_frames)


class IirStep(Step):
    """A causal filter of second-order sections. Unless it passes DC, its output has no offset."""

    def __init__(self, name: str, recording: BaseRecording, sos: np.ndarray, passes_dc: bool) -> None:
        require_signal(name, recording)
        Step.__init__(self, recording)
        self._filters = [
            causal_filter(trace_reader(recording, index), recording.get_num_samples(index), sos, self.dtype)
            for index in range(recording.get_num_segments())
        ]
        if not passes_dc:
            set_scaling(self, recording.get_channel_gains())
            self.annotate(is_filtered=True)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        return self._filters[segment_index](start, stop)
