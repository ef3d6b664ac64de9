"""What every format has in common: streams, of which one is opened."""

from dataclasses import dataclass
from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import choose


@dataclass(frozen=True)
class OpenOptions:
    """The arguments of `open_recording` that are left once the file is known."""

    stream_name: str | None = None
    gap_tolerance_ms: float | None = None
    sampling_rate_hz: float | None = None
    gain_to_uv: float | None = None
    num_channels: int | None = None
    dtype: str | None = None
    experiment: str | int | None = None


class Source:
    """A file or folder whose format is known."""

    # The format as its users call it.
    format_name = ""
    # Whether the user must give the rate, and whether there can be several experiments.
    needs_rate = False
    has_experiments = False

    def __init__(self, path: Path, options: OpenOptions) -> None:
        self.path, self.options = path, options

    def streams(self) -> list[str]:
        raise NotImplementedError

    def main_streams(self) -> list[str]:
        """The streams that a user could mean without naming one."""
        return self.streams()

    def has_one_clock(self) -> bool:
        """Whether events have the same times whichever stream is opened, and `main_streams` names real ones."""
        return False

    def open(self, stream: str) -> BaseRecording:
        """The stream, with the file's own gains. A channel that is not in volts has a gain of NaN."""
        raise NotImplementedError

    def choose_stream(self) -> str:
        if self.options.stream_name is not None:
            return choose("stream", self.options.stream_name, self.streams())
        main = self.main_streams()
        if len(main) != 1:
            raise InputError(f"it has the streams {self.streams()}. Choose one with stream_name (--stream).")
        return main[0]
