"""From what a user calls a source to its arrivals."""

import contextlib
import dataclasses
import functools
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.capture.layout import read_layout
from tdmfe_neo.capture.sidecars import read_calibration
from tdmfe_neo.errors import InputError, located, reading
from tdmfe_neo.format.header import Header, read_header
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import brief, check_number

from ..core.lineage import ancestry
from ..core.spikeinterface_private import stored_arguments
from ..opening import open_recording
from . import connections, replay
from .blocks import Arrival
from .link import Link
from .lsl_source import lsl_arrivals
from .packet_finder import PacketFinder
from .packet_stream import PacketStream
from .record import Record
from .status import Status
from .word_stream import WordStream

_BYTE_OPTIONS = {"header", "layout", "calibration", "timeout_s"}
# The options that each kind of source takes. Any other would be ignored, and so is refused.
_OPTIONS = {
    "serial": _BYTE_OPTIONS | {"baud"},
    "tcp": _BYTE_OPTIONS,
    "follow": _BYTE_OPTIONS,
    "stdin": _BYTE_OPTIONS,
    "lsl": {"lsl_markers", "gain_to_uv", "timeout_s"},
    "replay": {"speed"},
}
_PREFIXES = ("serial", "tcp", "follow", "lsl")
# These keep a number from being zero, and lie far below any real value.
_LOWEST = {"baud": 1, "gain_to_uv": 1e-12, "speed": 1e-3, "timeout_s": 1e-3}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SourceOptions:
    """The arguments of `run_live` that concern the source."""

    header: PathLike | None
    layout: PathLike | Mapping[str, object] | None
    calibration: PathLike | None
    baud: int | None
    lsl_markers: str | None
    gain_to_uv: float | None
    speed: float | None
    timeout_s: float | None


def _kind_and_address(source: object) -> tuple[str, str]:
    if isinstance(source, BaseRecording):
        return "replay", "the recording"
    if isinstance(source, os.PathLike):
        return "replay", os.fspath(source)
    if not isinstance(source, str):
        raise InputError(f"source must be a text, a path or a recording, found {brief(source)}.")
    if source == "-":
        return "stdin", "standard input"
    prefix, _, address = source.partition(":")
    if prefix in _PREFIXES and address:
        return prefix, address
    if not Path(source).is_file() and not Path(source).is_dir():
        raise InputError(
            f"{source} is no file or folder. Name a recording, serial:PORT, tcp://HOST:PORT, follow:FILE, "
            "lsl:NAME, or - for standard input."
        )
    return "replay", source


class Source:
    """A source whose options are checked. Nothing is opened until `arrivals` is iterated."""

    def __init__(self, source: PathLike | BaseRecording, options: SourceOptions) -> None:
        self._source = source
        self._options = options
        self.kind, self.address = _kind_and_address(source)
        self.name = self.address if self.kind in ("replay", "stdin") else str(source)
        self._timeout_s = options.timeout_s or math.inf
        given = {name: value for name, value in vars(options).items() if value is not None}
        if needless := sorted(set(given) - _OPTIONS[self.kind]):
            raise InputError(f"{self.name} has no use for {' or '.join(needless)}. Leave that out.")
        for name in given.keys() & _LOWEST.keys():
            if (name, given[name]) not in (("speed", math.inf), ("timeout_s", math.inf)):
                check_number(name, given[name], _LOWEST[name])
        if "header" in given and "layout" in given:
            raise InputError("header describes .tdmfe packets, and layout the chip's bare words. Give one of them.")
        if "calibration" in given and "layout" not in given:
            raise InputError("calibration goes with a layout, since .tdmfe packets have theirs in the header.")

    @property
    def is_stored(self) -> bool:
        """Whether the data are on disk already, so that reading them can wait without loss."""
        return self.kind in ("replay", "follow")

    @property
    def input_paths(self) -> list[PathLike]:
        named = [self.address, self._options.header, self._options.layout, self._options.calibration]
        if isinstance(self._source, BaseRecording):
            named += source_files(self._source)
        return [path for path in named if isinstance(path, str | os.PathLike)]

    def arrivals(self, record: Record, stop: threading.Event, status: Status) -> Iterator[Arrival]:
        """The source's frames, each recorded before it is given."""
        options = self._options
        if self.kind == "replay":
            yield from replay.paced(self._replayed(record), options.speed or 1.0, stop)
        elif self.kind == "lsl":
            yield from lsl_arrivals(
                self.address, options.lsl_markers, options.gain_to_uv, record, stop, self._timeout_s
            )
        else:
            open_link = functools.partial(Link, self.name, self._connector(), stop, status, self._timeout_s)
            with located(self.name):
                if options.layout is None:
                    yield from self._packet_arrivals(open_link, record)
                else:
                    yield from self._word_arrivals(open_link, options.layout, record)

    def _replayed(self, record: Record) -> Iterator[Arrival]:
        if isinstance(self._source, BaseRecording):
            yield from replay.recording_arrivals(self._source, record)
        elif Path(self.address).suffix.lower() == ".tdmfe":
            with located(self.address):
                yield from replay.file_arrivals(Path(self.address), record)
        else:
            yield from replay.recording_arrivals(open_recording(self.address), record)

    def _connector(self) -> Callable[[], connections.Connection]:
        if self.kind == "serial":
            if self._options.baud is None:
                raise InputError(f"{self.name} needs the sender's rate in bits a second. Give it as baud (--baud).")
            return functools.partial(connections.SerialPort, self.address, self._options.baud)
        if self.kind == "tcp":
            return functools.partial(connections.TcpClient, connections.tcp_address(self.name))
        if self.kind == "follow":
            return functools.partial(connections.GrowingFile, Path(self.address))
        return connections.StandardInput

    def _packet_arrivals(self, open_link: Callable[[], Link], record: Record) -> Iterator[Arrival]:
        finder = PacketFinder(_borrowed_header(self._options.header))
        stream = None
        with contextlib.closing(open_link()) as link:
            for parts in link.connections():
                finder.forget_bytes()
                for data in parts:
                    if (packets := finder.find(data)) and finder.header is not None:
                        stream = stream or PacketStream(finder.header, record)
                        yield from stream.feed(packets, link.seen_at_s)
                    finder.check()
        finder.check(has_ended=True)

    def _word_arrivals(
        self, open_link: Callable[[], Link], keys: PathLike | Mapping[str, object], record: Record
    ) -> Iterator[Arrival]:
        layout = read_layout(keys)
        calibration = None
        if self._options.calibration is not None:
            calibration = tuple(read_calibration(self._options.calibration, layout.chip).tolist())
        if not layout.sync and self.kind in ("serial", "tcp"):
            message = (
                "The layout has no sync word, so the channels are right only if the sender starts after this "
                "has, and no byte is lost. Give its packets a sync word and a counter."
            )
            warnings.warn(message, TdmfeWarning, stacklevel=2)
        with contextlib.closing(open_link()) as link:
            words = WordStream(link, layout, calibration)
            stream = PacketStream(words.header, record)
            for packets, seen_at_s in words:
                yield from stream.feed(packets, seen_at_s)


def source_files(recording: BaseRecording) -> list[PathLike]:
    """The files that a recording reads, as far as it names them."""
    return [path for each in ancestry(recording) if (path := stored_arguments(each).get("file_path"))]


def _borrowed_header(path: PathLike | None) -> Header | None:
    """The settings of another recording, without its date."""
    if path is None:
        return None
    with reading(Path(path)), Path(path).open("rb") as file, located(path):
        return dataclasses.replace(read_header(file), start_time=None)
