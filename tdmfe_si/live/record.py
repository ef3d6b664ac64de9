"""The raw record: a .tdmfe file that is whole after every write."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path

from tdmfe_neo.errors import FileAccessError
from tdmfe_neo.format.header import Header


class Record:
    """Appends packets to `path`, if there is one. It is written in place, since a killed process renames nothing."""

    def __init__(self, path: Path | None, overwrite: bool) -> None:
        self.path = path
        self._overwrite = overwrite
        self._file: FileIO | None = None

    def write(self, header: Header, packets: list[bytes]) -> None:
        """Hand packets to the system at once. The file begins with the first, so a failed start replaces nothing."""
        if self.path is None or not packets:
            return
        data = b"".join(packets)
        with self._writing():
            if self._file is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._file = FileIO(self.path, "w" if self._overwrite else "x")
                data = header.to_bytes() + data
            while data:
                data = data[self._file.write(data) :]

    def close(self) -> None:
        if self._file is not None:
            with self._writing(), self._file:
                os.fsync(self._file.fileno())

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FileAccessError(
                f"{self.path} cannot be written ({error.strerror or error}). What it holds so far is sound. "
                "Check the folder's permissions and its free space, then record to a new file."
            ) from error
