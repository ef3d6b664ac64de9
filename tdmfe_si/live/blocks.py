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
    """What `on_block` receives. `run_live` describes the fields."""

    first_frame: int
    traces_uv: np.ndarray
    raw_uv: np.ndarray
    flags: np.ndarray
    pulse_times_s: np.ndarray
    sampling_rate_hz: float
    channel_names: tuple[str, ...]
