"""The header: a checksummed JSON document after a fixed preamble."""

import dataclasses
import json
import struct
import zlib
from dataclasses import dataclass
from datetime import datetime
from typing import BinaryIO, Self

from ..codec import check_calibration
from ..config import FRAMES_PER_PACKET, ChipConfig, DeviceConfig, describe_chip
from ..errors import InputError
from ..support.settings import Settings, brief, from_mapping, ranged
from ..support.text import parse_json

MAGIC = b"\x89TDMFE\r\n"
FORMAT_VERSION = 1
MAX_HEADER_BYTES = 1 << 20
_PREAMBLE = struct.Struct("<8sII")
_CRC = struct.Struct("<I")


@dataclass(frozen=True, kw_only=True)
class Header(Settings):
    device: DeviceConfig
    chip: ChipConfig | None = None
    frames_per_packet: int = ranged(FRAMES_PER_PACKET, 1, 65535)
    markers_per_packet: int = ranged(0, 0, 255)
    first_counter: int = ranged(0, 0, 2**32 - 1)
    calibration: tuple[float, ...] | None = None
    start_time: str | None = None
    simulated: bool = False
    channel_names: tuple[str, ...] | None = None
    positions_um: tuple[tuple[float, ...], ...] | None = None
    notes: str = ""

    @property
    def started_at(self) -> datetime | None:
        return None if self.start_time is None else parse_start_time(self.start_time)

    @property
    def names(self) -> tuple[str, ...]:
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
        if self.positions_um and (
            {len(position) for position in self.positions_um} not in ({2}, {3})
            or len(set(self.positions_um)) < device.num_channels
        ):
            raise InputError("positions_um must give each channel its own x, y or its own x, y, z.")
        if self.chip is not None:
            self._check_chip(self.chip)
        elif self.calibration is not None:
            raise InputError("a calibration table applies to a ChipConfig only. Leave it out.")

    def _check_chip(self, chip: ChipConfig) -> None:
        if self.calibration is not None:
            check_calibration(self.calibration, chip)
        found = self.device
        with_servo = any(stream.name == "servo" for stream in found.streams)
        expected = describe_chip(chip, with_servo)
        shapes = [
            [(s.name, s.num_channels, s.bits, s.held or s.frames_per_sample == 1) for s in device.streams]
            for device in (found, expected)
        ]
        # Another encoder may print its floats with fewer digits than we do.
        numbers = [(device.frame_rate_hz, *device.gains_uv) for device in (found, expected)]
        if (shapes[0], found.bipolar) != (shapes[1], expected.bipolar) or any(
            abs(a / b - 1) > 1e-6 for a, b in zip(*numbers, strict=True)
        ):
            raise InputError(
                "the streams, sensing, frame rate or gains do not follow from the chip's settings. "
                "Correct the encoder that wrote them (docs/format.md, clause 3.3)."
            )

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
        return from_mapping(cls, document)

    def to_bytes(self) -> bytes:
        body = self.to_json().encode()
        if len(body) > MAX_HEADER_BYTES:
            raise InputError(f"the header has {len(body)} bytes, over {MAX_HEADER_BYTES}. Shorten the notes.")
        checked = _PREAMBLE.pack(MAGIC, FORMAT_VERSION, len(body)) + body
        return checked + _CRC.pack(zlib.crc32(checked))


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


def read_header(file: BinaryIO) -> Header:
    """Parse the header, and leave `file` at the first packet."""
    preamble = file.read(_PREAMBLE.size)
    cut_off = InputError("the file ends inside its header, so it holds no data. Copy it again.")
    if not MAGIC.startswith(preamble[: len(MAGIC)]):
        raise InputError(f"not a .tdmfe file: it starts with {preamble[:8]!r}. For a raw capture, use `tdmfe import`.")
    if len(preamble) < _PREAMBLE.size:
        raise cut_off
    _, version, length = _PREAMBLE.unpack(preamble)
    if version != FORMAT_VERSION:
        raise InputError(f"format version {version}, but this tdmfe reads {FORMAT_VERSION}. Upgrade tdmfe.")
    restore = "Restore the file from a copy."
    if length > MAX_HEADER_BYTES:
        raise InputError(f"the header claims {length} bytes; the limit is {MAX_HEADER_BYTES}. {restore}")
    body, stored = file.read(length), file.read(_CRC.size)
    if len(stored) < _CRC.size:
        raise cut_off
    if _CRC.unpack(stored)[0] != zlib.crc32(preamble + body):
        raise InputError(f"the header fails its checksum, so its scaling cannot be trusted. {restore}")
    try:
        return Header.from_json(body.decode())
    except UnicodeDecodeError as error:
        raise InputError("the header is not UTF-8. Correct the encoder that wrote it.") from error
