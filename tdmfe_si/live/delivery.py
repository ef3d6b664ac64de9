"""Arrivals made gapless, cleaned, and handed to the consumers."""

import math
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdmfe_neo import Flag, TdmfeWarning
from tdmfe_neo.format.header import Header
from tdmfe_neo.support.progress import chunks

from .blocks import MS_PER_S, Arrival, LiveBlock
from .lsl import Publisher
from .status import Status

if TYPE_CHECKING:
    from .cleaner import LiveCleaner

# A gap is filled so many frames at a time, which bounds the memory.
_FILL_FRAMES = 4096
# Two crystals differ by less than this share, so the sender's clock may be followed no faster.
_MAX_CLOCK_DRIFT = 2e-4


class Consumers(NamedTuple):
    """The arguments of `run_live` that say what becomes of the frames."""

    clean: bool
    max_latency_ms: float
    rate_hz: float | None
    lsl: str | None
    on_block: Callable[[LiveBlock], object] | None


class Delivery:
    def __init__(self, header: Header, consumers: Consumers, status: Status) -> None:
        self._status = status
        self._on_block = consumers.on_block
        self._rate_hz = header.device.frame_rate_hz
        self._names = header.names
        num_channels = header.device.num_channels
        self._cleaner: LiveCleaner | None = None
        lag_s = 0.0
        if consumers.clean:
            from . import cleaner

            self._cleaner = cleaner.LiveCleaner(
                num_channels, self._rate_hz, consumers.max_latency_ms, rate_hz=consumers.rate_hz
            )
            lag_s = self._cleaner.latency_frames / self._rate_hz
        self._publisher = None if consumers.lsl is None else Publisher(consumers.lsl, header, lag_s)
        self._num_frames_in = 0
        self._num_frames_out = 0
        self._num_saturated = 0
        self._last_frame_uv = np.zeros((1, num_channels), np.float32)
        # The raw frames that the cleaner has not returned yet.
        self._held_uv = np.empty((0, num_channels), np.float32)
        # When frame 0 was sampled, by `time.perf_counter`.
        self._origin_s = math.inf

    def deliver(self, arrival: Arrival) -> None:
        self._follow_clock(arrival)
        if arrival.after_restart:
            message = "The source restarted, and nothing tells how long that took. Frames go on as if it took no time."
            self._mark("restart", arrival.first_frame)
            warnings.warn(message, TdmfeWarning, stacklevel=2)
        pulse_times_s = arrival.pulse_times_s
        if num_lost := arrival.first_frame - self._num_frames_in:
            self._mark("lost", self._num_frames_in)
            for start, stop in chunks(num_lost, _FILL_FRAMES):
                filled_uv = np.repeat(self._last_frame_uv, stop - start, axis=0)
                self._process(filled_uv, np.full(filled_uv.shape, Flag.FILLED, np.uint8), pulse_times_s)
                pulse_times_s = np.empty(0)
        if len(arrival.traces_uv):
            self._last_frame_uv = arrival.traces_uv[-1:].copy()
            self._num_saturated += int(np.count_nonzero(arrival.flags & int(Flag.SATURATED)))
            self._status.saturated_share = self._num_saturated / (arrival.end_frame * len(self._names))
        self._process(arrival.traces_uv, arrival.flags, pulse_times_s)
        sampled_at_s = self._origin_s + (self._num_frames_out - 1) / self._rate_hz
        self._status.delay_ms = max(time.perf_counter() - sampled_at_s, 0) * MS_PER_S

    def flush(self) -> None:
        """Hand on what the cleaner still holds."""
        if self._cleaner is not None:
            self._emit(self._cleaner.flush(), self._held_uv, self._cleaner.flags, np.empty(0))

    def close(self) -> None:
        if self._publisher is not None:
            self._publisher.close()

    def _follow_clock(self, arrival: Arrival) -> None:
        """Transport can only make frames late, so the earliest arrivals tell best when frame 0 was sampled."""
        origin_s = arrival.seen_at_s - (arrival.end_frame - 1) / self._rate_hz
        drift_s = _MAX_CLOCK_DRIFT * (arrival.end_frame - self._num_frames_in) / self._rate_hz
        self._origin_s = origin_s if arrival.after_restart else min(origin_s, self._origin_s + drift_s)

    def _mark(self, text: str, frame: int) -> None:
        if self._publisher is not None:
            self._publisher.mark(text, self._origin_s + frame / self._rate_hz)

    def _process(self, raw_uv: np.ndarray, flags: np.ndarray, pulse_times_s: np.ndarray) -> None:
        start_s = self._num_frames_in / self._rate_hz
        self._num_frames_in += len(raw_uv)
        if self._cleaner is None:
            self._emit(raw_uv, raw_uv, flags, pulse_times_s)
            return
        # The cleaner cannot go back to a pulse whose frame it has had. One before frame 0 is nobody's fault.
        is_in_time = pulse_times_s >= start_s
        self._status.num_late_pulses += int(np.count_nonzero(~is_in_time & (pulse_times_s >= 0)))
        traces_uv = self._cleaner.process(raw_uv, pulse_times_s[is_in_time], flags=flags)
        raw_uv, self._held_uv = np.split(np.concatenate([self._held_uv, raw_uv]), [len(traces_uv)])
        self._emit(traces_uv, raw_uv, self._cleaner.flags, pulse_times_s)

    def _emit(self, traces_uv: np.ndarray, raw_uv: np.ndarray, flags: np.ndarray, pulse_times_s: np.ndarray) -> None:
        if not len(traces_uv) and not len(pulse_times_s):
            return
        block = LiveBlock(self._num_frames_out, traces_uv, raw_uv, flags, pulse_times_s, self._rate_hz, self._names)
        self._num_frames_out += len(traces_uv)
        if self._publisher is not None:
            self._publisher.push(block, self._origin_s)
        if self._on_block is not None:
            self._on_block(block)
