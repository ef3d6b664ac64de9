"""The thread that reads and records a source, whatever the consumers do."""

import math
import threading
from collections import deque

import numpy as np

from .blocks import POLL_S, Arrival
from .record import Record
from .sources import Source
from .status import Status

# What may wait for a slow consumer: a minute of Mode-2.
_MAX_WAITING_BYTES = 64 << 20
# The objects around an arrival's samples weigh about this much.
_OVERHEAD_BYTES = 1000
# The pulses of skipped frames are still handed on, up to this many.
_MAX_CARRIED_PULSES = 1 << 16


def _size_bytes(arrival: Arrival) -> int:
    return arrival.traces_uv.nbytes + arrival.flags.nbytes + _OVERHEAD_BYTES


class Intake:
    """If too much waits, the oldest arrivals are skipped. They are in the record, and consumers see a gap."""

    def __init__(self, source: Source, record: Record, status: Status, duration_s: float) -> None:
        self._source = source
        self._record = record
        self._status = status
        self._duration_s = duration_s
        self._stop = threading.Event()
        self._changed = threading.Condition()
        self._waiting: deque[Arrival] = deque()
        self._num_waiting_bytes = 0
        self._end_frame = 0
        self._has_ended = False
        self.error: Exception | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def is_done(self) -> bool:
        return self._has_ended and not self._waiting

    def take(self) -> Arrival | None:
        """The next arrival, or None after a short wait."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting or self._has_ended, POLL_S) or not self._waiting:
                return None
            self._changed.notify_all()
            return self._pop()

    def close(self) -> None:
        """Stop, once all that has come is in the record."""
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            try:
                # The loop goes on after a request to stop, so that the source records what it still holds.
                for arrival in self._source.arrivals(self._record, self._stop, self._status):
                    if not self._stop.is_set():
                        self._put(self._counted(arrival))
            finally:
                self._record.close()
        except Exception as error:
            self.error = error
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()

    def _counted(self, arrival: Arrival) -> Arrival:
        """The arrival as far as it lies within the run's duration."""
        rate_hz = arrival.header.device.frame_rate_hz
        if math.isfinite(self._duration_s) and arrival.end_frame >= (last := round(self._duration_s * rate_hz)):
            self._stop.set()
            kept = slice(max(last - arrival.first_frame, 0))
            arrival = arrival._replace(
                first_frame=min(arrival.first_frame, last),
                traces_uv=arrival.traces_uv[kept],
                flags=arrival.flags[kept],
                pulse_times_s=arrival.pulse_times_s[arrival.pulse_times_s < self._duration_s],
                seen_at_s=arrival.seen_at_s - (arrival.end_frame - last) / rate_hz,
            )
        self._status.num_lost_frames += arrival.first_frame - self._end_frame
        self._status.num_restarts += arrival.after_restart
        self._status.num_frames = self._end_frame = arrival.end_frame
        self._status.duration_s = arrival.end_frame / rate_hz
        return arrival

    def _put(self, arrival: Arrival) -> None:
        with self._changed:
            self._waiting.append(arrival)
            self._num_waiting_bytes += _size_bytes(arrival)
            self._changed.notify_all()
            while self._num_waiting_bytes > _MAX_WAITING_BYTES and len(self._waiting) > 1 and not self._stop.is_set():
                if self._source.is_stored:
                    self._changed.wait(POLL_S)
                else:
                    self._skip_oldest()

    def _pop(self) -> Arrival:
        arrival = self._waiting.popleft()
        self._num_waiting_bytes -= _size_bytes(arrival)
        return arrival

    def _skip_oldest(self) -> None:
        skipped = self._pop()
        following = self._waiting[0]
        self._status.num_skipped_frames += len(skipped.traces_uv)
        self._waiting[0] = following._replace(
            pulse_times_s=np.concatenate([skipped.pulse_times_s, following.pulse_times_s])[-_MAX_CARRIED_PULSES:],
            after_restart=skipped.after_restart or following.after_restart,
        )
