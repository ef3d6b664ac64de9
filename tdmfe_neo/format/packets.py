"""Where each field lies in a packet, and packets to and from arrays."""

import struct
from typing import NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from ..config import Stream
from ..errors import InputError
from ..support.integers import divide_up
from . import bits
from .header import CRC, Header

# The fixed parts and the limits of a packet (docs/format.md, clause 4).
SYNC = b"\xa5\x5a\xc3\x3c"
MAX_PACKET_BYTES = 1 << 20
# The frame counter has four bytes and the boot number one, and both wrap.
COUNTER_PERIOD = 1 << 32
BOOT_PERIOD = 1 << 8
# A longer step forward could not be told from a step back.
MAX_COUNTER_STEP = COUNTER_PERIOD // 2 - 1
# These two describe the same bytes: numpy reads many packets at once, and struct is faster on one.
_PREFIX_FIELDS = [("sync", "S4"), ("counter", "<u4"), ("frames", "<u2"), ("boot", "u1"), ("num_markers", "u1")]
_PREFIX = struct.Struct("<4sIHBB")
# A marker has two bytes for the fraction of its frame, and two for its code.
MARKER_DTYPE = np.dtype([("counter", "<u4"), ("fraction", "<u2"), ("code", "<u2")])
MARKER_TICKS_PER_FRAME = 1 << 16
MAX_MARKER_CODE = (1 << 16) - 1
# The CRC-32 of any message followed by its own CRC-32.
_RESIDUE = 0x2144DF1C
_INT16_BITS = 16


class Prefix(NamedTuple):
    """The fields that follow a packet's sync word."""

    counter: int
    num_frames: int
    boot: int
    num_markers: int


def is_sound(packet: bytes | memoryview) -> bool:
    """Whether a whole packet agrees with its checksum."""
    return crc32(packet) == _RESIDUE


def are_sound(packets: list[memoryview]) -> bool:
    """The same for many, without a step of Python for each."""
    return set(map(crc32, packets)) <= {_RESIDUE}


def signed_step(step: int) -> int:
    """The shortest way round the counter."""
    return (step + COUNTER_PERIOD // 2) % COUNTER_PERIOD - COUNTER_PERIOD // 2


def code_dtype(stream: Stream) -> np.dtype:
    """The type in which a stream's codes are held in memory."""
    if stream.bits <= _INT16_BITS:
        return np.dtype(np.int16)
    return np.dtype(np.int32)


def frames_per_row(stream: Stream) -> int:
    """The frames that one row of a user's array stands for. A held stream has a row for every frame."""
    if stream.held:
        return 1
    return stream.frames_per_sample


class PacketLayout:
    """The size and the fields that all packets of a file share. `dtype` views packets as records."""

    def __init__(self, header: Header) -> None:
        self.frames_per_packet = header.frames_per_packet
        self.marker_slots = header.markers_per_packet
        self.streams = {stream.name: stream for stream in header.device.streams}
        payload_offset = _PREFIX.size + self.marker_slots * MARKER_DTYPE.itemsize
        self._stream_offsets: dict[str, int] = {}
        offset = payload_offset
        for stream in header.device.streams:
            self._stream_offsets[stream.name] = offset
            offset += divide_up(self._num_codes(stream) * stream.bits, bits.BITS_PER_BYTE)
        self.packet_bytes = offset + CRC.size
        if self.packet_bytes > MAX_PACKET_BYTES:
            raise InputError(
                f"a packet would have {self.packet_bytes} bytes; the limit is {MAX_PACKET_BYTES}. "
                "Use fewer frames a packet, channels or streams."
            )
        self.dtype = np.dtype(
            [
                *_PREFIX_FIELDS,
                ("markers", MARKER_DTYPE, (self.marker_slots,)),
                ("payload", "u1", (offset - payload_offset,)),
                ("crc", "<u4"),
            ]
        )

    def _num_codes(self, stream: Stream) -> int:
        """How many of a stream's codes one packet holds."""
        return self.frames_per_packet // stream.frames_per_sample * stream.num_channels

    def parse_prefix(self, packet: bytes | memoryview) -> Prefix | None:
        """The prefix of a packet that passes every check, else None."""
        if len(packet) < self.packet_bytes:
            return None
        sync, counter, num_frames, boot, num_markers = _PREFIX.unpack_from(packet)
        is_possible = sync == SYNC and num_frames <= self.frames_per_packet and num_markers <= self.marker_slots
        if not is_possible or not is_sound(packet):
            return None
        return Prefix(counter, num_frames, boot, num_markers)

    def unpack(self, buffer: np.ndarray, num_packets: int, name: str) -> np.ndarray:
        """One stream of consecutive packets, a row a frame. `buffer` ends with bits.SLACK_BYTES to spare."""
        stream = self.streams[name]
        codes = np.empty((num_packets, self._num_codes(stream)), code_dtype(stream))
        bits.unpack(buffer, self._stream_offsets[name], self.packet_bytes, stream.bits, codes)
        samples = codes.reshape(-1, stream.num_channels)
        if stream.frames_per_sample == 1:
            return samples
        return np.repeat(samples, stream.frames_per_sample, axis=0)

    def pack(self, records: np.ndarray, streams: dict[str, np.ndarray]) -> None:
        """Add the payload (a row a frame) and the checksum to records whose other fields are set."""
        records["sync"] = SYNC
        packets = records.view(np.uint8).reshape(len(records), self.packet_bytes)
        for name, codes in streams.items():
            stream = self.streams[name]
            samples = np.ascontiguousarray(codes[:: stream.frames_per_sample]).reshape(len(records), -1)
            bits.pack(samples, stream.bits, self._stream_offsets[name], packets)
        records["crc"] = [crc32(packet) for packet in packets[:, : -CRC.size]]
