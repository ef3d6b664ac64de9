"""A connection that is read in a thread of its own, and opened again when it breaks."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from tdmfe_neo.errors import FileAccessError

from .blocks import POLL_S
from .connections import Connection
from .status import Status

# A minute of Mode-2 may wait here while kernels compile or the disk stalls.
_MAX_WAITING_BYTES = 32 << 20
_RETRY_S = 0.1
# Standard input may never return from its read, so its thread is not awaited for longer.
_JOIN_S = 4 * POLL_S


class Link:
    """The bytes of one connection after another. `seen_at_s` tells when the latest that were taken had come."""

    def __init__(
        self, name: str, connect: Callable[[], Connection], stop: threading.Event, status: Status, timeout_s: float
    ) -> None:
        self._connect = connect
        self._stop = stop
        self._status = status
        self._timeout_s = timeout_s
        self._changed = threading.Condition()
        # Empty bytes mark the start of a new connection.
        self._waiting: deque[tuple[bytes, float]] = deque()
        self._num_waiting_bytes = 0
        self._has_ended = False
        self._has_reconnected = False
        self.seen_at_s = time.perf_counter()
        try:
            connection = connect()
        except OSError as error:
            raise FileAccessError(
                f"{name} cannot be opened ({error.strerror or error}). Check its name, that the sender is running, "
                "and that no other program holds it."
            ) from error
        self._thread = threading.Thread(target=self._pump, args=(connection,), daemon=True)
        self._thread.start()

    def connections(self) -> Iterator[Iterator[bytes]]:
        """The bytes of each connection in turn. After a request to stop, those that have come are still given."""
        yield self._bytes()
        while self._has_reconnected:
            self._has_reconnected = False
            yield self._bytes()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(_JOIN_S)

    def _bytes(self) -> Iterator[bytes]:
        while (taken := self._take()) is not None:
            data, seen_at_s = taken
            if not data:
                self._has_reconnected = True
                return
            self.seen_at_s = seen_at_s
            yield data

    def _take(self) -> tuple[bytes, float] | None:
        with self._changed:
            while not self._waiting:
                if self._has_ended:
                    return None
                if not self._changed.wait(_JOIN_S) and self._is_over():
                    return None
            taken = self._waiting.popleft()
            self._num_waiting_bytes -= len(taken[0])
            self._changed.notify_all()
            return taken

    def _is_over(self) -> bool:
        is_silent = not self._waiting and time.perf_counter() - self.seen_at_s > self._timeout_s
        return self._stop.is_set() or is_silent

    def _put(self, data: bytes) -> None:
        with self._changed:
            self._waiting.append((data, time.perf_counter()))
            self._num_waiting_bytes += len(data)
            self._changed.notify_all()
            while self._num_waiting_bytes > _MAX_WAITING_BYTES and not self._stop.is_set():
                self._changed.wait(POLL_S)

    def _pump(self, connection: Connection | None) -> None:
        try:
            while connection is not None:
                with contextlib.suppress(OSError), contextlib.closing(connection):
                    while not self._stop.is_set():
                        if data := connection.read():
                            self._put(data)
                connection = self._reconnect()
        except EOFError:
            pass
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()

    def _reconnect(self) -> Connection | None:
        while not self._stop.wait(_RETRY_S):
            with contextlib.suppress(OSError):
                connection = self._connect()
                self._status.num_reconnections += 1
                self._put(b"")
                return connection
        return None
