"""Codes and markers out of a .tdmfe file. No descriptor or memory map outlives a call."""

import bisect
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import DamagedFileError, InputError, TdmfeWarning, located, reading
from ..support.integers import divide_up
from ..support.output import PathLike
from ..support.progress import chunks
from ..support.settings import check_number
from . import bits
from .header import read_header
from .index import Index, Run, quick_index
from .packets import COUNTER_PERIOD, MARKER_TICKS_PER_FRAME, PacketLayout, are_sound, code_dtype
from .scan import scan_index

# Markers are gathered from this much of the file at a time, which bounds the memory.
_MARKER_SCAN_BYTES = 4 << 20
_MS_PER_S = 1e3
# This keeps a tolerance of exactly k frames from rounding below k.
_ROUNDING_ALLOWANCE_FRAMES = 1e-9


class _Piece(NamedTuple):
    """Frames of the file that lie within one run, or within the gap that follows it."""

    run: Run
    start: int
    stop: int
    is_gap: bool


def max_gap_frames(gap_tolerance_ms: float | None, frame_rate_hz: float) -> float:
    """The longest gap that is filled, and so does not start a segment."""
    if gap_tolerance_ms is None:
        return 0.0
    if gap_tolerance_ms == math.inf:
        return math.inf
    tolerance_ms = check_number("gap_tolerance_ms", gap_tolerance_ms, 0)
    return tolerance_ms * frame_rate_hz / _MS_PER_S + _ROUNDING_ALLOWANCE_FRAMES


class PacketReader:
    """A file's raw codes and markers. Without `gap_tolerance_ms`, any damage that it meets is an error."""

    def __init__(self, file_path: PathLike, gap_tolerance_ms: float | None = None) -> None:
        self.path = Path(file_path).absolute()
        with reading(self.path), self.path.open("rb") as file, located(self.path):
            self.header = read_header(file)
            self.layout = PacketLayout(self.header)
            self._start_byte = file.tell()
            self._end_byte = os.fstat(file.fileno()).st_size
            tolerance_frames = max_gap_frames(gap_tolerance_ms, self.header.device.frame_rate_hz)
            # Salvage has to see every corrupt packet first, since any of them may start a segment.
            index = None
            if gap_tolerance_ms is None:
                index = quick_index(file, self.header, self.layout, self._start_byte, self._end_byte)
        self.index = index or self.scan()
        if not self.index.runs:
            raise InputError(
                f"{self.path}: no whole, sound packet of {self.layout.packet_bytes} bytes in the "
                f"{self._end_byte - self._start_byte} bytes after the header. If the file is still being "
                "written, open it again later; otherwise restore it from a copy."
            )
        if self.index.damage and gap_tolerance_ms is None:
            raise self.index.damage.error(self.path)
        self.segments = self.index.segments(tolerance_frames)
        self._warn_of_losses()

    def _warn_of_losses(self) -> None:
        if self.index.cut_bytes:
            message = (
                f"{self.path} was cut off or is still being written: its last {self.index.cut_bytes} bytes "
                "are less than a packet, and are left out."
            )
            warnings.warn(message, TdmfeWarning, stacklevel=2)
        if not self.segments[-1].time_is_known:
            message = (
                f"{self.path}: the device restarted, and no counter tells how long that took. The segments "
                "after the restart are timed as if it took no time."
            )
            warnings.warn(message, TdmfeWarning, stacklevel=2)

    def scan(self) -> Index:
        """Check every packet that the file had when it was opened."""
        with reading(self.path), self.path.open("rb") as file, located(self.path):
            return scan_index(file, self.header, self.layout, self._start_byte, self._end_byte)

    def _load(self, run: Run, first_packet: int, num_packets: int) -> np.ndarray:
        """The bytes of packets of a run, each checked for its checksum and its place in time."""
        num_bytes = num_packets * self.layout.packet_bytes
        buffer = np.empty(num_bytes + bits.SLACK_BYTES, np.uint8)
        packets = buffer[:num_bytes]
        with reading(self.path), self.path.open("rb") as file:
            file.seek(run.offset + first_packet * self.layout.packet_bytes)
            is_whole = file.readinto(packets.data) == num_bytes
        if is_whole and self._are_sound(packets) and self._are_in_place(packets, run, first_packet):
            return buffer
        # If a scan finds damage that the quick index passed over, that is the cause.
        damage = self.scan().damage
        if is_whole and damage and not self.index.damage:
            raise damage.error(self.path)
        raise DamagedFileError(
            f"{self.path} changed after it was opened. Open it again, with gap_tolerance_ms if it is damaged."
        )

    def _are_sound(self, packets: np.ndarray) -> bool:
        size = self.layout.packet_bytes
        view = packets.data
        return are_sound([view[offset : offset + size] for offset in range(0, len(view), size)])

    def _are_in_place(self, packets: np.ndarray, run: Run, first_packet: int) -> bool:
        """Whether the packets have the counters, lengths and boot number that the index expects."""
        records = packets.view(self.layout.dtype)
        frames_per_packet = self.layout.frames_per_packet
        frames_before = np.arange(first_packet, first_packet + len(records), dtype=np.int64) * frames_per_packet
        expected_counters = (run.counter + frames_before) % COUNTER_PERIOD
        expected_lengths = np.minimum(run.num_frames - frames_before, frames_per_packet)
        return bool(
            (records["counter"] == expected_counters).all()
            and (records["frames"] == expected_lengths).all()
            and (records["boot"] == run.boot).all()
        )

    def _read_run(self, run: Run, start: int, stop: int, names: Sequence[str]) -> list[np.ndarray]:
        """The named streams over frames of the file that lie within one run."""
        first_packet, first_row = divmod(start - run.frame, self.layout.frames_per_packet)
        end_row = first_row + stop - start
        num_packets = divide_up(end_row, self.layout.frames_per_packet)
        buffer = self._load(run, first_packet, num_packets)
        return [self.layout.unpack(buffer, num_packets, name)[first_row:end_row] for name in names]

    def _pieces(self, segment_index: int, start: int, stop: int) -> Iterator[_Piece]:
        """A range of a segment's frames, cut wherever a run starts or ends."""
        # A caller's 32-bit integers would overflow in a long file.
        start, stop = int(start), int(stop)
        segment = self.segments[segment_index]
        if not 0 <= start <= stop <= segment.num_frames:
            raise InputError(
                f"{self.path}: frames {start} to {stop} are not within segment {segment_index}. "
                f"Ask for a range within 0 to {segment.num_frames}."
            )
        runs = segment.runs
        position, end_frame = segment.frame + start, segment.frame + stop
        run_index = bisect.bisect_right(runs, position, key=lambda run: run.frame) - 1
        while position < end_frame:
            run = runs[run_index]
            is_gap = position >= run.end
            if is_gap:
                run_index += 1
                piece_end = min(runs[run_index].frame, end_frame)
            else:
                piece_end = min(run.end, end_frame)
            if piece_end > position:
                yield _Piece(run, position, piece_end, is_gap)
            position = piece_end

    def _read_piece(self, piece: _Piece, names: Sequence[str]) -> list[np.ndarray]:
        run = piece.run
        if not piece.is_gap:
            return self._read_run(run, piece.start, piece.stop, names)
        last_frame = self._read_run(run, run.end - 1, run.end, names)
        return [np.repeat(codes, piece.stop - piece.start, axis=0) for codes in last_frame]

    def read(self, segment_index: int, start: int, stop: int, names: Sequence[str]) -> list[np.ndarray]:
        """The named streams, a row a frame. Slower streams and filled gaps hold their last value."""
        pieces = [self._read_piece(piece, names) for piece in self._pieces(segment_index, start, stop)]
        if not pieces:
            streams = [self.layout.streams[name] for name in names]
            return [np.empty((0, stream.num_channels), code_dtype(stream)) for stream in streams]
        if len(pieces) == 1:
            return pieces[0]
        return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]

    def filled(self, segment_index: int, start: int, stop: int) -> list[tuple[int, int]]:
        """The (start, stop) of each filled gap, in frames of the segment."""
        origin = self.segments[segment_index].frame
        pieces = self._pieces(segment_index, start, stop)
        return [(piece.start - origin, piece.stop - origin) for piece in pieces if piece.is_gap]

    def counters(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        """The device's own frame counter at each frame."""
        counters = [np.empty(0, np.int64)]
        for piece in self._pieces(segment_index, start, stop):
            frames_into_run = np.arange(piece.start, piece.stop, dtype=np.int64) - piece.run.frame
            counters.append(piece.run.counter + frames_into_run)
        return np.concatenate(counters) % COUNTER_PERIOD

    def markers(self) -> tuple[np.ndarray, np.ndarray]:
        """The time in seconds and the code of every stimulation marker, in order. Reads the whole file."""
        frames, codes = [np.empty(0)], [np.empty(0, np.uint16)]
        if self.layout.marker_slots:
            for run in self.index.runs + self.index.marker_only_packets:
                for some_frames, some_codes in self._markers_of_run(run):
                    frames.append(some_frames)
                    codes.append(some_codes)
        times_s = np.concatenate(frames) / self.header.device.frame_rate_hz
        order = np.argsort(times_s, kind="stable")
        return times_s[order], np.concatenate(codes)[order]

    def _markers_of_run(self, run: Run) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The fractional frames and the codes of a run's markers, some packets at a time."""
        layout = self.layout
        # A run without frames is one packet of markers.
        num_packets = max(divide_up(run.num_frames, layout.frames_per_packet), 1)
        packets_per_chunk = max(_MARKER_SCAN_BYTES // layout.packet_bytes, 1)
        for first_packet, end_packet in chunks(num_packets, packets_per_chunk):
            buffer = self._load(run, first_packet, end_packet - first_packet)
            records = buffer[: -bits.SLACK_BYTES].view(layout.dtype)
            is_in_use = np.arange(layout.marker_slots) < records["num_markers"][:, None]
            packet, slot = np.nonzero(is_in_use)
            markers = records["markers"][packet, slot]
            # Read as signed, the difference of two counters is the shortest way round.
            frames_after_packet = (markers["counter"] - records["counter"][packet]).view(np.int32)
            packet_frames = run.frame + (first_packet + packet) * layout.frames_per_packet
            whole_frames = packet_frames + frames_after_packet
            yield whole_frames + markers["fraction"] / MARKER_TICKS_PER_FRAME, markers["code"]
