"""The index of a file that may be damaged, found by checking every packet (docs/format.md, clause 6)."""

import functools
from collections.abc import Iterator
from typing import BinaryIO

from ..errors import InputError
from .header import Header
from .index import Gap, Index
from .packets import SYNC, PacketLayout, Prefix
from .timeline import Timeline

# The file is read in blocks of this size, each of which holds several of the largest packets.
_BLOCK_BYTES = 4 << 20
# A look ahead mostly ends within a few packets, so it reads less at a time.
_LOOK_AHEAD_BLOCK_PACKETS = 16
# Each false sync word costs a checksum, so these bound the time that a file full of them can take.
_FAILURES_PER_FILE = 1000
_FAILURES_PER_PACKET = 64


def scan_index(file: BinaryIO, header: Header, layout: PacketLayout, start_byte: int, end_byte: int) -> Index:
    """Check every packet, and list all that is wrong."""
    look_ahead_bytes = min(_LOOK_AHEAD_BLOCK_PACKETS * layout.packet_bytes, _BLOCK_BYTES)
    packets_from = functools.partial(_sound_packets, file, layout, end_byte=end_byte, block_bytes=look_ahead_bytes)
    timeline = Timeline(file, header, layout, packets_from)
    index = timeline.index
    expected_offset = start_byte
    for offset, prefix in _sound_packets(file, layout, start_byte, end_byte, _BLOCK_BYTES):
        if offset > expected_offset:
            _add_corrupt_stretch(index, expected_offset, offset)
        timeline.place(offset, prefix)
        expected_offset = offset + layout.packet_bytes
    if end_byte - expected_offset >= layout.packet_bytes:
        _add_corrupt_stretch(index, expected_offset, end_byte)
    else:
        index.cut_bytes = end_byte - expected_offset
    _add_gaps(index, header.device.frame_rate_hz)
    return index


def _add_corrupt_stretch(index: Index, start_byte: int, end_byte: int) -> None:
    index.damage.add("corrupt stretch", f"{end_byte - start_byte} bytes from byte {start_byte} fail their checks")


def _add_gaps(index: Index, frame_rate_hz: float) -> None:
    """List the frames that no run holds. This comes last, since a late packet may fill a gap."""
    previous_end = 0
    for run in index.runs:
        if run.frame > previous_end:
            gap = Gap(previous_end, run.frame - previous_end)
            index.gaps.append(gap)
            index.damage.add_gap(gap.frame, gap.num_frames, frame_rate_hz)
        previous_end = run.end


def _sound_packets(
    file: BinaryIO, layout: PacketLayout, start_byte: int, end_byte: int, block_bytes: int
) -> Iterator[tuple[int, Prefix]]:
    """The offset and prefix of every packet that passes its checks, resynchronising after any that fail."""
    packet_bytes = layout.packet_bytes
    failures_left = _FAILURES_PER_FILE + _FAILURES_PER_PACKET * (end_byte - start_byte) // packet_bytes
    block_offset = start_byte
    while end_byte - block_offset >= packet_bytes:
        file.seek(block_offset)
        block = file.read(min(block_bytes, end_byte - block_offset))
        last_start = len(block) - packet_bytes
        if last_start < 0:
            # The file has shrunk since it was opened.
            return
        view = memoryview(block)
        position = 0
        while position <= last_start:
            prefix = layout.parse_prefix(view[position : position + packet_bytes])
            if prefix is not None:
                yield block_offset + position, prefix
                position += packet_bytes
                continue
            failures_left -= 1
            if not failures_left:
                raise InputError("the data are sync words without packets. Restore the file from a copy.")
            position = block.find(SYNC, position + 1)
            if position < 0:
                # The block's last bytes may be the start of a sync word.
                position = len(block) - len(SYNC) + 1
        block_offset += position
