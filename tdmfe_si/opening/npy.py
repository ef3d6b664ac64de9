"""A .npy file as a recording."""

from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.array_files import open_npy
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import check_number

from ..core.recordings import ComputedSegment
from ..core.spikeinterface_private import store_arguments


class NpyRecording(BaseRecording):
    def __init__(self, file_path: PathLike, sampling_rate_hz: float, gain_to_uv: float) -> None:
        path = Path(file_path).absolute()
        array = open_npy(path)
        if len(array.shape) not in (1, 2) or 0 in array.shape or array.dtype.kind not in "iuf":
            raise InputError(f"{path} holds {array.dtype} with shape {array.shape}. Save (samples, channels) numbers.")
        rate_hz = check_number("sampling_rate_hz", sampling_rate_hz, 1e-3)
        num_frames, dtype = max(array.shape), array.dtype.newbyteorder("=")
        num_channels = min(array.shape) if len(array.shape) == 2 else 1

        def read(start: int, stop: int) -> np.ndarray:
            frames = slice(start, stop)
            values = array.take((frames,)) if array.shape[0] == num_frames else array.take((..., frames)).T
            return np.ascontiguousarray(values, dtype).reshape(-1, num_channels)

        BaseRecording.__init__(self, rate_hz, [str(index) for index in range(num_channels)], dtype)
        self.add_recording_segment(ComputedSegment(read, num_frames, rate_hz, 0.0))
        self.set_channel_gains(check_number("gain_to_uv", gain_to_uv, 1e-12))
        self.set_channel_offsets(0.0)
        store_arguments(self, file_path=str(path), sampling_rate_hz=rate_hz, gain_to_uv=gain_to_uv)
