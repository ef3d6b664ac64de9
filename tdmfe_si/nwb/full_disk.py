"""A file for HDF5, which crashes the process when a write fails."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


class _KeptWrite(NamedTuple):
    """Bytes that did not reach the disk, and their offset in the file."""

    offset: int
    data: bytes


class UnfailingFile(io.FileIO):
    """After a failed write it keeps later ones in memory, so that HDF5 can close. `check` raises the failure."""

    def __init__(self, path: Path) -> None:
        io.FileIO.__init__(self, path, "w+")
        self._error: OSError | None = None
        self._kept: list[_KeptWrite] = []

    def check(self) -> None:
        """Raise the first error that the disk gave, if any."""
        if self._error is not None:
            raise self._error

    def write(self, data: "ReadableBuffer") -> int:
        """Write all the bytes, to the disk or else to memory."""
        view = memoryview(data).cast("B")
        start = self.tell()
        try:
            num_written = 0
            while self._error is None and num_written < len(view):
                num_written += io.FileIO.write(self, view[num_written:])
        except OSError as error:
            self._error = error
        if self._error is not None:
            self._kept.append(_KeptWrite(start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        """Read as if every write had succeeded. Bytes beyond the end of the file are zeros."""
        view = memoryview(buffer).cast("B")
        start = self.tell()
        num_read = io.FileIO.readinto(self, view) or 0
        view[num_read:] = bytes(len(view) - num_read)
        for offset, data in self._kept:
            first = max(start, offset)
            end = min(start + len(view), offset + len(data))
            if first < end:
                view[first - start : end - start] = data[first - offset : end - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        """Set the size of the file, and leave a failure for `check` to raise."""
        try:
            return io.FileIO.truncate(self, size)
        except OSError as error:
            self._error = self._error or error
            return size or 0
