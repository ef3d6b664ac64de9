"""FIR filtering whose every output sample is summed in the same order."""

import numpy as np

from tdmfe_neo.support.kernels import kernel

from .recordings import FrameReader, read_padded


@kernel
def _correlate(padded: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Slide each channel's taps along its column, as far as they fit whole."""
    out = np.zeros((padded.shape[0] - taps.shape[0] + 1, padded.shape[1]))
    for frame in range(out.shape[0]):
        for tap in range(taps.shape[0]):
            for channel in range(out.shape[1]):
                out[frame, channel] += taps[tap, channel] * padded[frame + tap, channel]
    return out


def read_filtered(read: FrameReader, num_frames: int, start: int, stop: int, taps: np.ndarray) -> np.ndarray:
    """Frames `start` to `stop` through (taps,) or (taps, channels), with tap len // 2 on the frame itself."""
    before = len(taps) // 2
    after = len(taps) - 1 - before
    padded = read_padded(read, num_frames, start - before, stop + after)
    each_channel = np.broadcast_to(taps.reshape(len(taps), -1), (len(taps), padded.shape[1]))
    return _correlate(np.ascontiguousarray(padded, np.float64), np.array(each_channel, order="C"))
