"""The header: a checksummed JSON document after a fixed preamble."""

import dataclasses
import json
import struct
import zlib
from dataclasses import dataclass
from datetime import datetime
from typing import BinaryIO, Self

from ..codec import check_calibration
from ..config import FRAMES_PER_PACKET, MAX_FRAMES_PER_PACKET, ChipConfig, DeviceConfig
from ..errors import InputError
from ..support.settings import Settings, brief, from_mapping, ranged
from ..support.text import parse_json
from .chip_device import check_device, completed_device

# The fixed parts and the limits of a header (docs/format.md, clauses 2 and 3.1).
MAGIC = b"\x89TDMFE\r\n"
FORMAT_VERSION = 1
MAX_HEADER_BYTES = 1 << 20
# A packet counts its markers in one byte, and frames in four.
MAX_MARKERS_PER_PACKET = 255
_MAX_COUNTER = 2**32 - 1
# The preamble is the magic bytes, the version and the length of the document.
_PREAMBLE = struct.Struct("<8sII")
CRC = struct.Struct("<I")
# All positions lie in a plane, or all lie in space.
_POSITION_DIMENSIONS = (2, 3)


@dataclass(frozen=True, kw_only=True)
class Header(Settings):
    """All that a file says about its recording. The fields are the keys of docs/format.md, clause 3.1."""

    device: DeviceConfig
    chip: ChipConfig | None = None
    frames_per_packet: int = ranged(FRAMES_PER_PACKET, 1, MAX_FRAMES_PER_PACKET)
    markers_per_packet: int = ranged(0, 0, MAX_MARKERS_PER_PACKET)
    first_counter: int = ranged(0, 0, _MAX_COUNTER)
    calibration: tuple[float, ...] | None = None
    start_time: str | None = None
    simulated: bool = False
    channel_names: tuple[str, ...] | None = None
    positions_um: tuple[tuple[float, ...], ...] | None = None
    notes: str = ""

    @property
    def started_at(self) -> datetime | None:
        if self.start_time is None:
            return None
        return parse_start_time(self.start_time)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each channel. Those that were given none count from ch1."""
        return self.channel_names or tuple(f"ch{index + 1}" for index in range(self.device.num_channels))

    def _check(self) -> None:
        device = self.device
        if self.start_time is not None:
            parse_start_time(self.start_time)
        for stream in device.streams:
            if self.frames_per_packet % stream.frames_per_sample:
                raise InputError(
                    f"stream {stream.name!r} has frames_per_sample = {stream.frames_per_sample}. "
                    f"Use a divisor of the {self.frames_per_packet} frames in a packet."
                )
        for name, values in (("channel_names", self.channel_names), ("positions_um", self.positions_um)):
            if values is not None and len(values) != device.num_channels:
                raise InputError(f"{name} has {len(values)} entries. Give {device.num_channels}, one a channel.")
        if self.positions_um and not _are_valid_positions(self.positions_um):
            raise InputError("positions_um must give each channel its own x, y or its own x, y, z.")
        if self.chip is not None:
            self._check_chip(self.chip)
        elif self.calibration is not None:
            raise InputError("a calibration table applies to a ChipConfig only. Leave it out.")

    def _check_chip(self, chip: ChipConfig) -> None:
        if self.calibration is not None:
            check_calibration(self.calibration, chip)
        check_device(self.device, chip)

    def to_json(self) -> str:
        try:
            return json.dumps(dataclasses.asdict(self), separators=(",", ":"), allow_nan=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"the device's settings cannot be stored ({error}). Use plain values.") from error

    @classmethod
    def from_json(cls, text: str) -> Self:
        document = parse_json(text)
        if isinstance(document, dict):
            # Later writers may add top-level keys that an older reader can do without.
            known = {field.name for field in dataclasses.fields(cls)}
            document = {key: value for key, value in document.items() if key in known}
            if document.get("chip") is not None and "device" in document:
                document["chip"] = from_mapping(ChipConfig, document["chip"])
                document["device"] = completed_device(document["device"], document["chip"])
        return from_mapping(cls, document)

    def to_bytes(self) -> bytes:
        """The header as a file starts with it: the preamble, the document and their checksum."""
        body = self.to_json().encode()
        if len(body) > MAX_HEADER_BYTES:
            raise InputError(f"the header has {len(body)} bytes, over {MAX_HEADER_BYTES}. Shorten the notes.")
        checked = _PREAMBLE.pack(MAGIC, FORMAT_VERSION, len(body)) + body
        return checked + CRC.pack(zlib.crc32(checked))


def _are_valid_positions(positions_um: tuple[tuple[float, ...], ...]) -> bool:
    """Whether the positions are distinct, and all have the same valid number of coordinates."""
    dimensions = len(positions_um[0])
    are_alike = all(len(position) == dimensions for position in positions_um)
    are_distinct = len(set(positions_um)) == len(positions_um)
    return dimensions in _POSITION_DIMENSIONS and are_alike and are_distinct


def parse_start_time(value: object) -> datetime:
    """An instant from a datetime or ISO 8601 text. It must carry its zone: we never guess one."""
    example = "such as 2024-05-17T09:30:00+02:00"
    try:
        instant = value if isinstance(value, datetime) else datetime.fromisoformat(str(value).strip().upper())
    except ValueError as error:
        raise InputError(f"{brief(value)} is not a date and time. Write it in ISO 8601, {example}.") from error
    if instant.utcoffset() is None:
        raise InputError(f"the time {instant.isoformat()} has no time zone. Add its offset, {example}.")
    return instant


def header_bytes(start: bytes) -> int:
    """How many bytes `read_header` needs of a header that starts so, as far as these tell."""
    if len(start) < _PREAMBLE.size:
        return _PREAMBLE.size
    _, version, length = _PREAMBLE.unpack_from(start)
    if version != FORMAT_VERSION or length > MAX_HEADER_BYTES:
        return _PREAMBLE.size
    return _PREAMBLE.size + length + CRC.size


def read_header(file: BinaryIO) -> Header:
    """Parse the header, and leave `file` at the first packet."""
    preamble = file.read(_PREAMBLE.size)
    cut_off = InputError("the file ends inside its header, so it holds no data. Copy it again.")
    magic = preamble[: len(MAGIC)]
    if not MAGIC.startswith(magic):
        raise InputError(f"not a .tdmfe file: it starts with {magic!r}. For a raw capture, use `tdmfe import`.")
    if len(preamble) < _PREAMBLE.size:
        raise cut_off
    _, version, length = _PREAMBLE.unpack(preamble)
    if version != FORMAT_VERSION:
        raise InputError(f"format version {version}, but this tdmfe reads {FORMAT_VERSION}. Upgrade tdmfe.")
    restore = "Restore the file from a copy."
    if length > MAX_HEADER_BYTES:
        raise InputError(f"the header claims {length} bytes; the limit is {MAX_HEADER_BYTES}. {restore}")
    body = file.read(length)
    stored_crc = file.read(CRC.size)
    if len(stored_crc) < CRC.size:
        raise cut_off
    if stored_crc != CRC.pack(zlib.crc32(preamble + body)):
        raise InputError(f"the header fails its checksum, so its scaling cannot be trusted. {restore}")
    try:
        return Header.from_json(body.decode())
    except UnicodeDecodeError as error:
        raise InputError("the header is not UTF-8. Correct the encoder that wrote it.") from error
