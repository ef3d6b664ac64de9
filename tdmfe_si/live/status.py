"""The counts of a run, and the line that shows them."""

import dataclasses
import sys
import time

# A terminal's line is rewritten this often. A log gets a new line each time, and so fewer.
_TERMINAL_INTERVAL_S = 0.5
_LOG_INTERVAL_S = 10.0


@dataclasses.dataclass
class Status:
    """The totals of a live run, as `run_live` returns them.

    Parameters
    ----------
    num_frames : int
        The number of frames in the run, including its gaps.
    duration_s : float
        The length of those frames in seconds.
    num_lost_frames : int
        The number of frames that never came.
    num_skipped_frames : int
        The number of frames that were recorded, but were filled in for a consumer that fell behind.
    saturated_share : float
        The share of samples, from 0 to 1, that were cut off at the recorder's limits.
    num_restarts : int
        How often the device restarted.
    num_reconnections : int
        How often the connection was made again.
    num_late_pulses : int
        The number of pulse markers that came too late for the cleaner.
    delay_ms : float
        The last measured delay in ms from a frame's sampling to its delivery.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> status = ts.run_live(ts.generate_lfp(0.2, 4), record="copy.tdmfe")
    >>> status.num_frames, status.num_lost_frames
    (400, 0)
    """

    num_frames: int = 0
    duration_s: float = 0.0
    num_lost_frames: int = 0
    num_skipped_frames: int = 0
    saturated_share: float = 0.0
    num_restarts: int = 0
    num_reconnections: int = 0
    num_late_pulses: int = 0
    delay_ms: float = 0.0

    def __str__(self) -> str:
        parts = [f"lost {self.num_lost_frames}", f"saturated {self.saturated_share:.2%}"]
        parts.append(f"delay {self.delay_ms:.1f} ms")
        rare = {
            "skipped": self.num_skipped_frames,
            "restarts": self.num_restarts,
            "reconnections": self.num_reconnections,
            "late pulses": self.num_late_pulses,
        }
        return " | ".join(parts + [f"{name} {count}" for name, count in rare.items() if count])


class StatusLine:
    """One line on standard error. The rate is that of the frames that came since the line before."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._is_terminal = sys.stderr.isatty()
        self._started_at_s = self._shown_at_s = time.perf_counter()
        self._num_frames_shown = 0
        self._width = 0

    def update(self) -> None:
        interval_s = _TERMINAL_INTERVAL_S if self._is_terminal else _LOG_INTERVAL_S
        if time.perf_counter() - self._shown_at_s >= interval_s:
            self._show(end="" if self._is_terminal else "\n")

    def close(self) -> None:
        """The last line has the rate of the whole run."""
        self._shown_at_s, self._num_frames_shown = self._started_at_s, 0
        if self._status.num_frames or self._width:
            self._show(end="\n")

    def _show(self, end: str) -> None:
        now_s = time.perf_counter()
        num_frames = self._status.num_frames - self._status.num_lost_frames
        rate_hz = (num_frames - self._num_frames_shown) / (now_s - self._shown_at_s)
        self._shown_at_s, self._num_frames_shown = now_s, num_frames
        line = f"{self._status.duration_s:.1f} s | {rate_hz:.0f} frames/s | {self._status}"
        if self._is_terminal:
            line, self._width = "\r" + line.ljust(self._width), len(line)
        print(line, end=end, file=sys.stderr, flush=True)
