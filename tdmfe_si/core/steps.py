"""What the steps share: their base classes, and the type and scale of their output."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec

import numpy as np
from numpy.typing import DTypeLike
from spikeinterface.core import BaseRecording, BaseRecordingSegment
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor, BasePreprocessorSegment

from .recordings import ChannelIndices, FrameReader, check_recording, read_computed

Options = ParamSpec("Options")


class StepSegment(BasePreprocessorSegment):
    """A segment with its parent's time base, whose traces come from a function."""

    def __init__(self, parent_segment: BaseRecordingSegment, compute: FrameReader) -> None:
        BasePreprocessorSegment.__init__(self, parent_segment)
        self._compute = compute
        self._first_times = BaseRecordingSegment.get_times_kwargs(self)

    def _clock(self) -> type[BaseRecordingSegment]:
        """The class whose methods tell the time. A preprocessor's ask its parent, even after `shift_times`."""
        times = BaseRecordingSegment.get_times_kwargs(self)
        is_same = times["t_start"] == self._first_times["t_start"]
        if is_same and times["time_vector"] is self._first_times["time_vector"]:
            return BasePreprocessorSegment
        return BaseRecordingSegment

    def get_times(self, start_frame: int | None = None, end_frame: int | None = None) -> np.ndarray:
        return self._clock().get_times(self, start_frame, end_frame)

    def get_start_time(self) -> float:
        return self._clock().get_start_time(self)

    def get_end_time(self) -> float:
        return self._clock().get_end_time(self)

    def sample_index_to_time(self, sample_ind: int | np.ndarray) -> float | np.ndarray:
        return self._clock().sample_index_to_time(self, sample_ind)

    def time_to_sample_index(self, time_s: float | np.ndarray) -> int | np.ndarray:
        return self._clock().time_to_sample_index(self, time_s)

    def get_times_kwargs(self) -> dict[str, object]:
        return self._clock().get_times_kwargs(self)

    def get_traces(self, start_frame: int | None, end_frame: int | None, channel_indices: ChannelIndices) -> np.ndarray:
        return read_computed(self._compute, self.get_num_samples(), start_frame, end_frame, channel_indices)


class Step(BasePreprocessor):
    """A step that keeps its parent's time base. A subclass gives `_compute`."""

    def __init__(self, recording: BaseRecording, dtype: DTypeLike | None = None) -> None:
        check_recording("recording", recording)
        BasePreprocessor.__init__(self, recording, dtype=dtype or float_dtype(recording))
        for index, segment in enumerate(recording.segments):
            self.add_recording_segment(StepSegment(segment, functools.partial(self._compute, index)))

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        """The output from `start` to `stop`, as (frames, all channels). The range is never empty."""
        raise NotImplementedError


def for_each_group(
    step: Callable[Concatenate[BaseRecording, Options], BaseRecording],
) -> Callable[Concatenate[BaseRecording, Options], BaseRecording]:
    """Let a step take the dict that `split_by` returns, and return one like it, as SpikeInterface's steps do."""

    @functools.wraps(step)
    def on_groups(recording: BaseRecording, *args: Options.args, **kwargs: Options.kwargs) -> BaseRecording:
        if isinstance(recording, dict):
            return {key: step(group, *args, **kwargs) for key, group in recording.items()}
        return step(recording, *args, **kwargs)

    return on_groups


def float_dtype(recording: BaseRecording) -> np.dtype:
    """The type of a step's output: float32, unless the input is float64."""
    if recording.get_dtype() == np.float64:
        return np.dtype(np.float64)
    return np.dtype(np.float32)


def join_blocks(block_at: Callable[[int], np.ndarray], block_frames: int, start: int, stop: int) -> np.ndarray:
    """Serve any range from blocks at fixed places, so that no result depends on how it was asked for."""
    pieces = []
    for index in range(start // block_frames, (stop - 1) // block_frames + 1):
        block_start = index * block_frames
        pieces.append(block_at(index)[max(start - block_start, 0) : stop - block_start])
    return np.concatenate(pieces)


def set_scaling(recording: BaseRecording, gains_uv: np.ndarray | None) -> None:
    """Give a step's output these gains and no offset; None leaves it without a unit."""
    offsets_uv = None
    if gains_uv is not None:
        offsets_uv = np.zeros(len(gains_uv))
    for key in ("gain_to_physical_unit", "offset_to_physical_unit", "physical_unit"):
        recording.set_property(key, None)
    recording.set_property("gain_to_uV", gains_uv)
    recording.set_property("offset_to_uV", offsets_uv)
