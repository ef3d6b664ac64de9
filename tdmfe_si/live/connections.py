"""Ports, sockets, pipes and files, as things that give bytes."""

import os
import socket
import sys
import time
from pathlib import Path
from typing import Protocol
from urllib.parse import urlsplit

from tdmfe_neo.errors import InputError

from .blocks import POLL_S

_READ_BYTES = 1 << 16
# Windows' own serial buffer fills in 9 ms of Mode-2. This one holds two seconds.
_SERIAL_BUFFER_BYTES = 1 << 20
_CONNECT_TIMEOUT_S = 2.0
# A pulled cable closes no connection. These probes (seconds, seconds, count) notice it within five seconds.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}
# A file cannot announce that it has grown, so it is asked several times in the span of a packet.
_FILE_POLL_S = 0.002


class Connection(Protocol):
    def read(self) -> bytes:
        """The bytes that have come, or none after a short wait. Raises OSError if broken, and EOFError at the end."""

    def close(self) -> None: ...


class SerialPort:
    def __init__(self, port: str, baud: int) -> None:
        try:
            import serial
        except ImportError as error:
            raise InputError("a serial port needs pyserial. Run: pip install 'tdmfe[live]'") from error
        try:
            # Two readers of one port would each get a part of the bytes.
            self._port = serial.Serial(port, baud, timeout=POLL_S, exclusive=True)
        except ValueError as error:
            raise InputError(f"{port} refuses {baud} baud ({error}). Give a rate that it supports.") from error
        if hasattr(self._port, "set_buffer_size"):
            self._port.set_buffer_size(rx_size=_SERIAL_BUFFER_BYTES)

    def read(self) -> bytes:
        return self._port.read(max(self._port.in_waiting, 1))

    def close(self) -> None:
        self._port.close()


def tcp_address(url: str) -> tuple[str, int]:
    try:
        parts = urlsplit(url)
        if parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(f"{url} names no host and port. Write it as tcp://127.0.0.1:5000.")


class TcpClient:
    def __init__(self, address: tuple[str, int]) -> None:
        self._socket = socket.create_connection(address, _CONNECT_TIMEOUT_S)
        self._socket.settimeout(POLL_S)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def read(self) -> bytes:
        try:
            data = self._socket.recv(_READ_BYTES)
        except TimeoutError:
            return b""
        if not data:
            raise ConnectionError("the other end closed the connection")
        return data

    def close(self) -> None:
        self._socket.close()


class StandardInput:
    def read(self) -> bytes:
        # Python's own buffer has a lock, which a waiting thread would still hold when the program ends.
        data = os.read(sys.stdin.fileno(), _READ_BYTES)
        if not data:
            raise EOFError
        return data

    def close(self) -> None:
        """Standard input is not ours to close."""


class GrowingFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("rb", buffering=0)

    def read(self) -> bytes:
        data = self._file.read(_READ_BYTES)
        if not data:
            named = self._path.stat()
            if named.st_size < self._file.tell() or not os.path.samestat(named, os.fstat(self._file.fileno())):
                raise OSError("the file was replaced")
            time.sleep(_FILE_POLL_S)
        return data

    def close(self) -> None:
        self._file.close()
