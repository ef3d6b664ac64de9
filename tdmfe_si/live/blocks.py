"""What travels from a source to the consumers."""

from typing import NamedTuple

import numpy as np

from tdmfe_neo.format.header import Header

# A waiting thread looks this often for a request to stop. Nobody notices so short a wait after Ctrl-C.
POLL_S = 0.05
MS_PER_S = 1e3


class Arrival(NamedTuple):
    """Consecutive frames as a source gave them. Those between two arrivals were lost."""

    header: Header
    first_frame: int
    traces_uv: np.ndarray
    flags: np.ndarray
    # Seconds from the run's first frame.
    pulse_times_s: np.ndarray
    # When the last frame was first seen, by `time.perf_counter`.
    seen_at_s: float
    # Whether a pause of unknown length came before these frames.
    after_restart: bool = False

    @property
    def end_frame(self) -> int:
        return self.first_frame + len(self.traces_uv)


class LiveBlock(NamedTuple):
    """Consecutive frames of a live stream, as `run_live` passes them to `on_block`.

    Parameters
    ----------
    first_frame : int
        The number of the block's first frame, counted from 0 at the stream's start.
    traces_uv : numpy.ndarray
        The signal in µV, of shape (frames, channels). It is cleaned if cleaning was asked for.
    raw_uv : numpy.ndarray
        The same frames in µV before cleaning.
    flags : numpy.ndarray
        The `Flag` bits of each of those samples.
    pulse_times_s : numpy.ndarray
        The pulse markers that came with the block, in seconds from the stream's first frame.
    sampling_rate_hz : float
        The stream's rate in Hz.
    channel_names : tuple of str
        The name of each channel.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> blocks = []
    >>> status = ts.run_live(ts.generate_lfp(0.2, 4), on_block=blocks.append)
    >>> blocks[0].first_frame, blocks[0].traces_uv.shape[1]
    (0, 4)
    """

    first_frame: int
    traces_uv: np.ndarray
    raw_uv: np.ndarray
    flags: np.ndarray
    pulse_times_s: np.ndarray
    sampling_rate_hz: float
    channel_names: tuple[str, ...]
