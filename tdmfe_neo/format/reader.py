"""Codes and markers out of a .tdmfe file. No descriptor or memory map outlives a call."""

import bisect
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import DamagedFileError, InputError, TdmfeWarning, located, reading
from ..support.output import PathLike
from ..support.progress import chunks
from ..support.settings import check_number
from . import bits
from .header import read_header
from .index import Index, Run, quick_index, scan_index
from .packets import COUNTER_PERIOD, MARKER_TICKS_PER_FRAME, PacketLayout, code_dtype, is_sound

_MARKER_SCAN_BYTES = 4 << 20


def max_gap_frames(gap_tolerance_ms: float | None, frame_rate_hz: float) -> float:
    if gap_tolerance_ms is None or gap_tolerance_ms == math.inf:
        return gap_tolerance_ms or 0.0
    # The allowance keeps a tolerance of exactly k frames from rounding below k.
    return check_number("gap_tolerance_ms", gap_tolerance_ms, 0) * frame_rate_hz / 1e3 + 1e-9


class PacketReader:
    def __init__(self, file_path: PathLike, gap_tolerance_ms: float | None = None) -> None:
        self.path = Path(file_path).absolute()
        with reading(self.path), self.path.open("rb") as file, located(self.path):
            self.header = read_header(file)
            self.layout = PacketLayout(self.header)
            self._extent = (file.tell(), os.fstat(file.fileno()).st_size)
            tolerance_frames = max_gap_frames(gap_tolerance_ms, self.header.device.frame_rate_hz)
            # Salvage has to see every corrupt packet first, since any of them may start a segment.
            index = None if gap_tolerance_ms is not None else quick_index(file, *self._index_arguments())
        self.index = index or self.scan()
        if not self.index.runs:
            raise InputError(
                f"{self.path}: no whole, sound packet of {self.layout.size} bytes in the "
                f"{self._extent[1] - self._extent[0]} bytes after the header. If the file is still being "
                "written, open it again later; otherwise restore it from a copy."
            )
        if self.index.damage and gap_tolerance_ms is None:
            raise self.index.damage.error(self.path)
        self.segments = self.index.segments(tolerance_frames)
        self._warn_of_losses()

    def _index_arguments(self) -> tuple:
        return self.header, self.layout, *self._extent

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
        with reading(self.path), self.path.open("rb") as file, located(self.path):
            return scan_index(file, *self._index_arguments())

    def _load(self, run: Run, first_packet: int, num_packets: int) -> np.ndarray:
        """The bytes of packets of a run, each checked for its checksum and its place in time."""
        layout = self.layout
        size = num_packets * layout.size
        buffer = np.empty(size + bits.SLACK_BYTES, np.uint8)
        view = buffer.data
        with reading(self.path), self.path.open("rb") as file:
            file.seek(run.offset + first_packet * layout.size)
            whole = file.readinto(view[:size]) == size
        records = buffer[:size].view(layout.dtype)
        frames = np.arange(first_packet, first_packet + num_packets, dtype=np.int64) * layout.frames
        if (
            whole
            and all(is_sound(view[at : at + layout.size]) for at in range(0, size, layout.size))
            and (records["counter"] == (run.counter + frames) % COUNTER_PERIOD).all()
            and (records["frames"] == np.minimum(run.num_frames - frames, layout.frames)).all()
            and (records["boot"] == run.boot).all()
        ):
            return buffer
        damage = self.scan().damage
        if whole and damage and not self.index.damage:
            raise damage.error(self.path)
        raise DamagedFileError(
            f"{self.path} changed after it was opened. Open it again, with gap_tolerance_ms if it is damaged."
        )

    def _read_run(self, run: Run, start: int, stop: int, names: Sequence[str]) -> list[np.ndarray]:
        first_packet, skip = divmod(start - run.frame, self.layout.frames)
        num_packets = -(-(skip + stop - start) // self.layout.frames)
        buffer = self._load(run, first_packet, num_packets)
        return [self.layout.unpack(buffer, num_packets, name)[skip : skip + stop - start] for name in names]

    def _pieces(self, segment_index: int, start: int, stop: int) -> Iterator[tuple[Run, int, int, bool]]:
        """(run, start, stop, is_gap) in the file's frames; a gap comes with the run before it."""
        segment = self.segments[segment_index]
        if not 0 <= start <= stop <= segment.num_frames:
            raise InputError(
                f"{self.path}: frames {start} to {stop} are not within segment {segment_index}. "
                f"Ask for a range within 0 to {segment.num_frames}."
            )
        runs, position, stop = segment.runs, segment.frame + start, segment.frame + stop
        at = bisect.bisect_right(runs, position, key=lambda run: run.frame) - 1
        while position < stop:
            is_gap = position >= runs[at].end
            end = min(runs[at + 1].frame if is_gap else runs[at].end, stop)
            if end > position:
                yield runs[at], position, end, is_gap
            position, at = end, at + is_gap

    def read(self, segment_index: int, start: int, stop: int, names: Sequence[str]) -> list[np.ndarray]:
        """The named streams, a row a frame. Slower streams and filled gaps hold their last value."""
        pieces = []
        for run, first, end, is_gap in self._pieces(segment_index, int(start), int(stop)):
            if is_gap:
                last = self._read_run(run, run.end - 1, run.end, names)
                pieces.append([np.repeat(codes, end - first, axis=0) for codes in last])
            else:
                pieces.append(self._read_run(run, first, end, names))
        if not pieces:
            streams = [self.layout.streams[name] for name in names]
            return [np.empty((0, stream.num_channels), code_dtype(stream)) for stream in streams]
        return pieces[0] if len(pieces) == 1 else [np.concatenate(parts) for parts in zip(*pieces, strict=True)]

    def filled(self, segment_index: int, start: int, stop: int) -> list[tuple[int, int]]:
        """The (start, stop) of each filled gap, in frames of the segment."""
        origin = self.segments[segment_index].frame
        pieces = self._pieces(segment_index, int(start), int(stop))
        return [(first - origin, end - origin) for _, first, end, is_gap in pieces if is_gap]

    def counters(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        """The device's own frame counter at each frame."""
        ranges = [
            np.arange(first, end, dtype=np.int64) - run.frame + run.counter
            for run, first, end, _ in self._pieces(segment_index, int(start), int(stop))
        ]
        return np.concatenate([np.empty(0, np.int64), *ranges]) % COUNTER_PERIOD

    def markers(self) -> tuple[np.ndarray, np.ndarray]:
        """The time in seconds and the code of every stimulation marker, in order. Reads the whole file."""
        layout = self.layout
        frames, codes = [np.empty(0)], [np.empty(0, np.uint16)]
        for run in self.index.runs + self.index.marker_only_packets if layout.marker_slots else []:
            num_packets = max(-(-run.num_frames // layout.frames), 1)
            for first, end in chunks(num_packets, max(_MARKER_SCAN_BYTES // layout.size, 1)):
                records = self._load(run, first, end - first)[: -bits.SLACK_BYTES].view(layout.dtype)
                packet, slot = np.nonzero(np.arange(layout.marker_slots) < records["num_markers"][:, None])
                markers = records["markers"][packet, slot]
                steps = (markers["counter"] - records["counter"][packet]).view(np.int32)
                whole = run.frame + (first + packet) * layout.frames + steps
                frames.append(whole + markers["fraction"] / MARKER_TICKS_PER_FRAME)
                codes.append(markers["code"])
        times_s = np.concatenate(frames) / self.header.device.frame_rate_hz
        order = np.argsort(times_s, kind="stable")
        return times_s[order], np.concatenate(codes)[order]
