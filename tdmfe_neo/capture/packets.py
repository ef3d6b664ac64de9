"""Cut a binary dump into packets of one size, by their sync words if they have any."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from .counters import Packets
from .layout import LayoutError
from .pieces import UNKNOWN_GAP_PACKETS, Losses

# The search for the first packet keeps all that it has read in memory, so it gives up after this much.
_SYNC_SEARCH_BYTES = 1 << 20
# It takes a packet and the two after it to confirm a sync word.
_MIN_READ_PACKETS = 3


class ByteSource(Protocol):
    """An open dump, or the bytes of an analyser's table."""

    def read(self, size: int, /) -> bytes: ...

    def tell(self) -> int: ...


def _why_no_packet(data: bytes, sync: bytes, packet_bytes: int) -> str:
    """Say whether the sync word is missing, or recurs at another distance than the layout's."""
    distances_bytes = np.array([len(between) + len(sync) for between in data.split(sync)[1:-1]])
    if not len(distances_bytes):
        return f"the sync word {sync.hex(' ')} does not recur in the first {len(data)} bytes"
    commonest_bytes = np.bincount(distances_bytes).argmax()
    return f"the layout's packets have {packet_bytes} bytes, but sync words mostly lie {commonest_bytes} apart"


def _packet_starts(data: bytes, sync: bytes, packet_bytes: int, last_start: int) -> list[int]:
    """Find the sync words, up to `last_start`, that another one confirms a packet or two later."""
    starts = []
    start = data.find(sync)
    while 0 <= start <= last_start:
        end = start + packet_bytes
        # The end of the file may cut the next sync word short.
        is_followed = sync.startswith(data[end : end + len(sync)])
        # A slip moves all later sync words; one corrupt sync word does not.
        if is_followed or data.startswith(sync, end + packet_bytes):
            starts.append(start)
            start = data.find(sync, end)
        else:
            start = data.find(sync, start + 1)
    return starts


class _Positions:
    """Numbers packets by their place in the file, and notes the bytes that lie between them."""

    def __init__(self, packet_bytes: int, losses: Losses) -> None:
        self._packet_bytes = packet_bytes
        self._losses = losses
        self._next_number = 0
        # The file offset at which the latest packet ends.
        self.end: int | None = None

    def number(self, offset: int) -> int:
        """Number the next packet, which starts at this offset in the file."""
        if self.end is None:
            if offset:
                self._losses.notes.append(f"The {offset} bytes before the first whole packet are left out.")
        elif offset != self.end:
            self._losses.damage.add("corrupt stretch", f"{offset - self.end} bytes from byte {self.end} are no packet")
            self._next_number += UNKNOWN_GAP_PACKETS
        number = self._next_number
        self._next_number += 1
        self.end = offset + self._packet_bytes
        return number


def _note_rest(num_bytes: int, losses: Losses) -> None:
    if num_bytes:
        losses.notes.append(f"The last {num_bytes} bytes are no whole packet, and are left out.")


def synced_packets(
    file: ByteSource, sync: bytes, packet_bytes: int, read_bytes: int, losses: Losses
) -> Iterator[Packets]:
    """Read the packets that start with the sync word and are followed by one, numbered as far as that tells."""
    positions = _Positions(packet_bytes, losses)
    min_read_bytes = _MIN_READ_PACKETS * packet_bytes
    data = b""
    data_offset = file.tell()
    while True:
        block = file.read(max(read_bytes, min_read_bytes))
        data += block
        last_start = len(data) - packet_bytes
        if block:
            # Until the end, keep enough in hand to see the next two sync words.
            last_start -= packet_bytes + len(sync)
        starts = _packet_starts(data, sync, packet_bytes, last_start)
        if starts:
            numbers = np.array([positions.number(data_offset + start) for start in starts])
            contents = b"".join(data[start : start + packet_bytes] for start in starts)
            yield Packets(numbers, np.frombuffer(contents, np.uint8).reshape(-1, packet_bytes))

        if positions.end is None:
            if not block or len(data) > _SYNC_SEARCH_BYTES + min_read_bytes:
                raise LayoutError(_why_no_packet(data, sync, packet_bytes))
        elif block:
            searched_bytes = max(positions.end - data_offset, last_start + 1, 0)
            data = data[searched_bytes:]
            data_offset += searched_bytes
        else:
            _note_rest(data_offset + len(data) - positions.end, losses)
            return


def plain_packets(file: ByteSource, packet_bytes: int, read_bytes: int, losses: Losses) -> Iterator[Packets]:
    """Read packets that follow each other without a sync word, numbered from 0."""
    packets_per_read = max(read_bytes // packet_bytes, 1)
    next_number = 0
    while block := file.read(packets_per_read * packet_bytes):
        num_packets, rest_bytes = divmod(len(block), packet_bytes)
        _note_rest(rest_bytes, losses)
        if num_packets:
            contents = np.frombuffer(block, np.uint8, num_packets * packet_bytes)
            yield Packets(next_number + np.arange(num_packets), contents.reshape(num_packets, packet_bytes))
        next_number += num_packets
