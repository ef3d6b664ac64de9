"""What is known about a recording's samples and pulses, after any slices and steps."""

import warnings

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag, TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.flags import iter_spans
from tdmfe_neo.support.progress import chunks

from ..core import lineage
from ..core.coding import coding, update_coding
from ..core.recordings import checked_segment_index, frames_to_times
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step, for_each_group, set_scaling

# Spans are searched this many frames at a time, so that memory does not grow with the recording.
_CHUNK_FRAMES = 1 << 14


class FlagsRecording(Step):
    """The recording that `get_flags` or `get_saturation_mask` returns."""

    def __init__(self, recording: BaseRecording, saturation_sign: bool = False) -> None:
        dtype = np.int8 if saturation_sign else np.uint8
        Step.__init__(self, recording, dtype)
        segments = range(recording.get_num_segments())
        self._readers = [lineage.side_reader(recording, "flags", index) for index in segments]
        if None in self._readers and coding(recording).get("front_end"):
            raise InputError(
                "this recording's flags are out of reach: it is a saved copy, or a step changed its shape. "
                "Take the flags from the recording that read_tdmfe returned, and save them beside it."
            )
        set_scaling(self, None)
        update_coding(self, stage="flags")
        self._saturation_sign = saturation_sign
        store_arguments(self, recording=recording, saturation_sign=saturation_sign)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        reader = self._readers[segment_index]
        if reader is None:
            return np.zeros((stop - start, self.get_num_channels()), self.dtype)
        flags = reader(start, stop)
        if not self._saturation_sign:
            return flags
        is_high = (flags & int(Flag.SATURATED_HIGH)) != 0
        is_low = (flags & int(Flag.SATURATED_LOW)) != 0
        return np.where(is_high, 1, -is_low.view(np.int8))


@for_each_group
def get_flags(recording: BaseRecording) -> BaseRecording:
    """A lazy uint8 recording of each sample's `Flag` bits; zero is a plain measurement.

    Flags come from the raw codes, and follow the recording through slices and steps.
    """
    return FlagsRecording(recording)


@for_each_group
def get_saturation_mask(recording: BaseRecording) -> BaseRecording:
    """A lazy int8 recording: +1 or -1 where a sample was cut off at the upper or lower rail, else 0.

    In bipolar sensing a saturated difference marks every later channel of its frame too.
    """
    return FlagsRecording(recording, saturation_sign=True)


def get_spans(recording: BaseRecording, flag: Flag, *, segment_index: int | None = None) -> np.ndarray:
    """The runs of samples with any bit of `flag`: rows of (channel_index, start_frame, end_frame)."""
    flags = get_flags(recording)
    segment_index = checked_segment_index(recording, segment_index)
    ranges = chunks(flags.get_num_samples(segment_index), _CHUNK_FRAMES)
    masks = ((flags.get_traces(segment_index, start, stop) & int(flag)) != 0 for start, stop in ranges)
    spans = np.concatenate(list(iter_spans(masks, flags.get_num_channels())))
    return spans[np.lexsort((spans["channel_index"], spans["start_frame"]))]


def get_stim_times(recording: BaseRecording, *, segment_index: int | None = None) -> np.ndarray:
    """The times in seconds of the pulses that remove_stim_artifacts found, or else that the file marks."""
    segment_index = checked_segment_index(recording, segment_index)
    if coding(recording).get("front_end") and lineage.side_reader(recording, "flags", segment_index) is None:
        message = "A saved copy has no stimulation markers. Take them from the original recording."
        warnings.warn(message, TdmfeWarning, stacklevel=2)
    return frames_to_times(recording, segment_index, lineage.markers(recording, segment_index).frames)
