"""What the steps share: their base classes, and checks of what a recording's traces are."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .recordings import Compute, check_recording, read_computed


class StepSegment(BasePreprocessorSegment):
    def __init__(self, parent_segment: Any, compute: Compute) -> None:
        BasePreprocessorSegment.__init__(self, parent_segment)
        self._compute = compute

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: Any) -> np.ndarray:
        return read_computed(self._compute, self.get_num_samples(), start_frame, end_frame, channel_indices)


class Step(BasePreprocessor):
    """A step that keeps its parent's time base. A subclass gives `_compute`."""

    def __init__(self, recording: BaseRecording, dtype: Any = None) -> None:
        check_recording("recording", recording)
        BasePreprocessor.__init__(self, recording, dtype=dtype or float_dtype(recording))
        for index, segment in enumerate(recording.segments):
            self.add_recording_segment(StepSegment(segment, functools.partial(self._compute, index)))

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        raise NotImplementedError


def float_dtype(recording: BaseRecording) -> np.dtype:
    return np.dtype(np.float64 if recording.get_dtype() == np.float64 else np.float32)


def join_blocks(block_at: Callable[[int], np.ndarray], block_frames: int, start: int, stop: int) -> np.ndarray:
    """Serve any range from blocks at fixed places, so that no result depends on how it was asked for."""
    blocks = range(start // block_frames, (stop - 1) // block_frames + 1)
    return np.concatenate(
        [block_at(block)[max(start - block * block_frames, 0) : stop - block * block_frames] for block in blocks]
    )


def set_scaling(recording: BaseRecording, gains_uv: np.ndarray | None) -> None:
    """Give a step's output these gains and no offset; None leaves it without a unit."""
    zeros = None if gains_uv is None else np.zeros(len(gains_uv))
    for key in ("gain_to_physical_unit", "offset_to_physical_unit", "physical_unit"):
        recording.set_property(key, None)
    recording.set_property("gain_to_uV", gains_uv)
    recording.set_property("offset_to_uV", zeros)
