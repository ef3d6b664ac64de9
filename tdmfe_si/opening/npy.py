"""A .npy file as a recording."""

import math
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.array_files import open_npy
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import check_number

from ..core.recordings import ComputedSegment
from ..core.spikeinterface_private import store_arguments
from .units import check_gain

# A rate must be positive, since times are frames divided by it.
_MIN_SAMPLING_RATE_HZ = 1e-3


class NpyRecording(BaseRecording):
    """A vector or a matrix of real numbers in a .npy file. The longer axis is time."""

    def __init__(self, file_path: PathLike, sampling_rate_hz: float, gain_to_uv: float) -> None:
        path = Path(file_path).absolute()
        array = open_npy(path)
        is_vector_or_matrix = len(array.shape) in (1, 2)
        if not is_vector_or_matrix or 0 in array.shape or array.dtype.kind not in "iuf":
            raise InputError(f"{path} holds {array.dtype} with shape {array.shape}. Save (samples, channels) numbers.")
        rate_hz = check_number("sampling_rate_hz", sampling_rate_hz, _MIN_SAMPLING_RATE_HZ)
        num_frames = max(array.shape)
        num_channels = math.prod(array.shape) // num_frames
        is_time_first = array.shape[0] == num_frames
        native_dtype = array.dtype.newbyteorder("=")

        def read(start: int, stop: int) -> np.ndarray:
            frames = slice(start, stop)
            values = array.take((frames,)) if is_time_first else array.take((..., frames)).T
            return np.ascontiguousarray(values, native_dtype).reshape(-1, num_channels)

        BaseRecording.__init__(self, rate_hz, [str(index) for index in range(num_channels)], native_dtype)
        self.add_recording_segment(ComputedSegment(read, num_frames, rate_hz, 0.0))
        self.set_channel_gains(check_gain(gain_to_uv))
        self.set_channel_offsets(0.0)
        store_arguments(self, file_path=str(path), sampling_rate_hz=rate_hz, gain_to_uv=gain_to_uv)
