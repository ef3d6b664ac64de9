"""A capture layout's words, read by the importer's own parts and turned into packets."""

import contextlib
import warnings
from collections.abc import Iterator

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.capture.binary import read_stream
from tdmfe_neo.capture.checks import judge
from tdmfe_neo.capture.codes import realigned, signed_codes
from tdmfe_neo.capture.counters import HELD_PACKETS
from tdmfe_neo.capture.importer import unbroken_runs
from tdmfe_neo.capture.layout import Layout, LayoutError
from tdmfe_neo.capture.pieces import Losses, Piece
from tdmfe_neo.capture.source import PROBE_FRAMES
from tdmfe_neo.config import describe_chip
from tdmfe_neo.errors import InputError
from tdmfe_neo.format.header import Header
from tdmfe_neo.format.packets import MAX_COUNTER_STEP, PacketLayout

from .link import Link
from .packing import pack_frames

# The fewest frames that are a whole number of bytes in every layout.
_PLAIN_FRAMES = 8
# A sync word is believed once the next two have been seen.
_SYNC_WAIT_PACKETS = 2
# The frames lost in an outage may span this much more than the outage, since buffers empty unevenly.
_OUTAGE_SLACK_S = 1.0
_REMEDY = "Save a second of the stream to a file: `tdmfe import` then looks for a layout that fits."


class _Bytes:
    """One connection as a file. A read gives all that has come, in multiples of its size unless `is_eager`.

    So a backlog is parsed in large pieces, which is much faster.
    """

    def __init__(self, parts: Iterator[bytes], is_eager: bool) -> None:
        self._parts = parts
        self._is_eager = is_eager
        self._data = bytearray()
        self._position = 0
        self.has_ended = False

    def read(self, size: int, /) -> bytes:
        while len(self._data) < (1 if self._is_eager else size) and not self.has_ended:
            part = next(self._parts, b"")
            self.has_ended = not part
            self._data += part
        if self._is_eager or self.has_ended:
            return self._take(len(self._data))
        return self._take(len(self._data) // size * size)

    def skip(self, num_bytes: int) -> None:
        while self._position < num_bytes and (part := next(self._parts, b"")):
            self._data += part
            self._take(num_bytes - self._position)

    def _take(self, size: int) -> bytes:
        data = bytes(self._data[:size])
        del self._data[:size]
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position


class WordStream:
    """Gives packets under `header`, each batch with the time at which its last frame was seen."""

    def __init__(self, link: Link, layout: Layout, calibration: tuple[float, ...] | None) -> None:
        self._link = link
        self._layout = layout
        self.header = Header(
            device=describe_chip(layout.chip),
            chip=layout.chip,
            calibration=calibration,
            frames_per_packet=layout.frames_per_packet if layout.has_packets else _PLAIN_FRAMES,
        )
        self._packet_layout = PacketLayout(self.header)
        self._boot = 0
        self._next_counter = 0
        # The importer's number of the next frame, and when the one before it was seen.
        self._next_frame: int | None = None
        self._seen_at_s = 0.0
        self._first_codes: Piece | None = None

    def __iter__(self) -> Iterator[tuple[list[bytes], float]]:
        layout = self._layout
        held_packets = _SYNC_WAIT_PACKETS * bool(layout.sync) + (HELD_PACKETS + 1) * bool(layout.counter_bytes)
        held_s = held_packets * layout.frames_per_packet / layout.chip.frame_rate_hz
        for index, parts in enumerate(self._link.connections()):
            if index and not layout.sync:
                raise InputError(
                    "the connection broke, and without a sync word nothing tells where a frame starts in the new "
                    "one. Restart the sender and this command, or give the packets a sync word and a counter."
                )
            file = _Bytes(parts, is_eager=bool(layout.sync))
            if not index:
                file.skip(layout.skip_bytes)
            is_new_connection = True
            for run in unbroken_runs(realigned(self._codes(file), layout)):
                yield self._packets(run, is_new_connection), self._link.seen_at_s - held_s
                is_new_connection = False
                self._judge_start(run)

    def _codes(self, file: _Bytes) -> Iterator[Piece]:
        layout = self._layout
        port_names = ["joined"] if layout.is_joined else list(layout.port_bits)
        losses = Losses()
        try:
            for words in read_stream(file, port_names, layout, _PLAIN_FRAMES, losses):
                yield from self._sound_codes(words)
        except LayoutError as error:
            # A later connection may break before it has given a whole packet.
            if not (file.has_ended and layout.sync and self._next_frame is not None):
                raise InputError(f"the stream does not fit the layout: {error}. {_REMEDY}") from error

    def _sound_codes(self, words: Piece) -> Iterator[Piece]:
        """Where a sync word keeps the place, an impossible word costs its frame and not the whole run."""
        try:
            yield signed_codes(words, self._layout)
        except LayoutError:
            if self._next_frame is None or not self._layout.sync:
                raise
            for row in range(len(words.frames)):
                with contextlib.suppress(LayoutError):
                    yield signed_codes(words.rows(slice(row, row + 1)), self._layout)

    def _packets(self, run: Piece, is_new_connection: bool) -> list[bytes]:
        if self._next_frame is not None:
            num_lost: int | None = int(run.frames[0]) - self._next_frame
            if is_new_connection:
                num_lost = self._lost_in_outage(int(run.frames[0]) - self._next_frame)
            if num_lost is not None and 0 <= num_lost <= MAX_COUNTER_STEP:
                self._next_counter += num_lost
            else:
                self._boot += 1
        packets = pack_frames(self._packet_layout, run.ports, self._next_counter, self._boot)
        self._next_counter += len(run.frames)
        self._next_frame = int(run.frames[-1]) + 1
        self._seen_at_s = self._link.seen_at_s
        return packets

    def _lost_in_outage(self, jump_frames: int) -> int | None:
        """The frames between two connections, or None if the counter could have gone round or disagrees."""
        layout = self._layout
        period_packets, remainder = divmod(2**layout.counter_bits, layout.counter_step)
        period_frames = period_packets * layout.frames_per_packet
        most_frames = (self._link.seen_at_s - self._seen_at_s + _OUTAGE_SLACK_S) * layout.chip.frame_rate_hz
        if not layout.counter_bytes or remainder or most_frames >= period_frames:
            return None
        num_lost = jump_frames % period_frames
        return num_lost if num_lost <= most_frames else None

    def _judge_start(self, run: Piece) -> None:
        """Check the first frames against the layout, once. Real silicon may differ, so the record goes on."""
        if self._first_codes is not None:
            if len(self._first_codes.frames) >= PROBE_FRAMES:
                return
            run = self._first_codes.followed_by(run)
        self._first_codes = run
        if len(run.frames) < PROBE_FRAMES:
            return
        try:
            fault = judge(run, self._layout, int(run.frames[0])).breaches.example
        except LayoutError as error:
            fault = str(error)
        if fault:
            warnings.warn(f"The layout may be wrong: {fault}. {_REMEDY}", TdmfeWarning, stacklevel=2)
