"""Causal IIR filtering with random access.

A block's initial state is the sum of what each earlier block leaves behind, so reading in order filters
each sample twice at most, however long the filter's memory and however short the chunks.
"""

import functools
import math

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording

from .recordings import Compute, trace_reader
from .requirements import require_signal
from .steps import Step, join_blocks, set_scaling

_FORGOTTEN = 1e-10


def _state_transition(sos: np.ndarray, num_frames: int) -> np.ndarray:
    """The matrix that carries the filter's state over `num_frames` of silence."""
    size = 2 * len(sos)
    _, states = signal.sosfilt(sos, np.zeros((num_frames, size)), axis=0, zi=np.eye(size).reshape(-1, 2, size))
    return states.reshape(size, size)


def causal_filter(read: Compute, num_frames: int, sos: np.ndarray, dtype: np.dtype) -> Compute:
    """Filter as if the first sample had always been there."""
    slowest_pole = np.abs(signal.sos2zpk(sos)[1]).max()
    memory_frames = math.log(_FORGOTTEN) / math.log(slowest_pole)
    block_frames = int(np.clip(memory_frames / 8, 4096, 65536))
    memory_blocks = math.ceil(memory_frames / block_frames)
    transition = functools.cache(lambda: _state_transition(sos, block_frames))

    @functools.lru_cache(maxsize=2)
    def samples(block: int) -> np.ndarray:
        return read(block * block_frames, min((block + 1) * block_frames, num_frames)).astype(np.float64)

    @functools.lru_cache(maxsize=memory_blocks + 2)
    def left_behind(block: int) -> np.ndarray:
        if block < 0:
            return np.outer(signal.sosfilt_zi(sos), samples(0)[0])
        at_rest = np.zeros((len(sos), 2, samples(block).shape[1]))
        return signal.sosfilt(sos, samples(block), axis=0, zi=at_rest)[1].reshape(2 * len(sos), -1)

    @functools.lru_cache(maxsize=2)
    def compute_block(block: int) -> np.ndarray:
        earliest = max(block - memory_blocks, -1)
        state = left_behind(earliest)
        for earlier in range(earliest + 1, block):
            state = np.einsum("ij,jc->ic", transition(), state) + left_behind(earlier)
        return signal.sosfilt(sos, samples(block), axis=0, zi=state.reshape(len(sos), 2, -1))[0].astype(dtype)

    return functools.partial(join_blocks, compute_block, block_frames)


class IirStep(Step):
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
