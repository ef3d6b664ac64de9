"""Headers and sound packets in bytes that may begin anywhere."""

import dataclasses
import io
import re

from tdmfe_neo.errors import InputError
from tdmfe_neo.format.header import MAGIC, Header, header_bytes, read_header
from tdmfe_neo.format.packets import MAX_PACKET_BYTES, SYNC, PacketLayout

_STARTS = re.compile(re.escape(SYNC) + b"|" + re.escape(MAGIC))
# So many bytes hold several of the largest packets. If the first has not come by then, the settings are wrong.
_MAX_SEARCH_BYTES = 4 * MAX_PACKET_BYTES


def _meaning(header: Header) -> tuple[object, ...]:
    """All that decides how packets become voltages."""
    device = dataclasses.replace(header.device, settings={})
    return device, header.chip, header.calibration, header.frames_per_packet, header.markers_per_packet


class PacketFinder:
    """`header` is the stream's own if it sends one before its first packet, and otherwise the one given."""

    def __init__(self, header: Header | None) -> None:
        self.header = header
        self._layout = None if header is None else PacketLayout(header)
        self._data = b""
        self._num_searched_bytes = 0
        self._has_found_packet = False
        self._header_fault = ""
        # A change of settings is raised only once the packets before it are safe.
        self._change: InputError | None = None

    def find(self, data: bytes) -> list[bytes]:
        """The packets that these bytes complete. Call `check` once they are recorded."""
        self._data += data
        self._num_searched_bytes += len(data)
        packets: list[bytes] = []
        position = 0
        while self._change is None and (match := _STARTS.search(self._data, position)):
            if match.group() == MAGIC:
                num_used = self._take_header(match.start())
            else:
                num_used = self._take_packet(match.start(), packets)
            position = match.start() + num_used
            if not num_used:
                break
        else:
            # The last bytes may be the start of either word.
            position = max(position, len(self._data) - len(MAGIC) + 1)
        self._data = self._data[position:]
        return packets

    def check(self, has_ended: bool = False) -> None:
        """Refuse a stream that has changed its settings, or that has had its chance to give a packet."""
        if self._change:
            raise self._change
        had_chance = self._num_searched_bytes > (0 if has_ended else _MAX_SEARCH_BYTES)
        if self._has_found_packet or not had_chance:
            return
        searched = f"in {self._num_searched_bytes} bytes{self._header_fault}"
        if self.header is None:
            raise InputError(
                f"no .tdmfe header came {searched}. To join a running stream, give a .tdmfe file with the same "
                "settings as header (--header). For the chip's bare words, give a layout (--layout)."
            )
        raise InputError(f"no sound packet came {searched}. Check the header, and a serial port's baud rate.")

    def forget_bytes(self) -> None:
        """A new connection does not complete what the old one began."""
        self._data = b""

    def _take_packet(self, start: int, packets: list[bytes]) -> int:
        """The bytes that are dealt with, or 0 if more must come first."""
        if self._layout is None:
            return 1
        packet = self._data[start : start + self._layout.packet_bytes]
        if len(packet) < self._layout.packet_bytes:
            return 0
        if self._layout.parse_prefix(packet) is None:
            return 1
        packets.append(packet)
        self._has_found_packet = True
        return len(packet)

    def _take_header(self, start: int) -> int:
        data = self._data[start:]
        num_bytes = header_bytes(data)
        if len(data) < num_bytes:
            return 0
        try:
            header = read_header(io.BytesIO(data))
        except InputError as error:
            self._header_fault = f" (one header was refused: {error})"
            return 1
        if self.header is not None and _meaning(header) != _meaning(self.header):
            self._change = InputError(
                "the stream sent a header with other settings than those in use, so its voltages would be wrong. "
                "Start again with a new record, and without header (--header)."
            )
        elif not self._has_found_packet:
            self.header, self._layout = header, PacketLayout(header)
        return num_bytes
