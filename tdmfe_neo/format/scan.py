"""The index of a file that may be damaged, found by checking every packet (docs/format.md, clause 6)."""

import bisect
from collections.abc import Iterator
from typing import BinaryIO

from ..errors import InputError
from .header import Header
from .index import Gap, Index, Run
from .packets import SYNC, PacketLayout, Prefix, signed_step

# The file is read in blocks of this size, each of which holds several of the largest packets.
_BLOCK_BYTES = 4 << 20
# A packet later than this is not a late delivery but a restarted counter.
_REORDER_PACKETS = 256
# Each false sync word costs a checksum, so these bound the time that a file full of them can take.
_FAILURES_PER_FILE = 1000
_FAILURES_PER_PACKET = 64


def scan_index(file: BinaryIO, header: Header, layout: PacketLayout, start_byte: int, end_byte: int) -> Index:
    """Check every packet, and list all that is wrong."""
    timeline = _Timeline(file, header, layout)
    index = timeline.index
    expected_offset = start_byte
    for offset, prefix in _sound_packets(file, layout, start_byte, end_byte):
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
    file: BinaryIO, layout: PacketLayout, start_byte: int, end_byte: int
) -> Iterator[tuple[int, Prefix]]:
    """The offset and prefix of every packet that passes its checks, resynchronising after any that fail."""
    packet_bytes = layout.packet_bytes
    failures_left = _FAILURES_PER_FILE + _FAILURES_PER_PACKET * (end_byte - start_byte) // packet_bytes
    block_offset = start_byte
    while end_byte - block_offset >= packet_bytes:
        file.seek(block_offset)
        block = file.read(min(_BLOCK_BYTES, end_byte - block_offset))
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


class _Timeline:
    """Places packets by their counters, in the order that the file holds them."""

    def __init__(self, file: BinaryIO, header: Header, layout: PacketLayout) -> None:
        self.index = Index()
        self._file = file
        self._layout = layout
        self._boot: int | None = None
        # This is the frame after the latest so far, and what the counter reads there.
        self._end_frame = 0
        self._end_counter = header.first_counter
        self._last_restart_frame = 0
        self._marker_packet_hashes: set[int] = set()
        # Packets of markers alone, by their boot, for as long as that boot has sent no frames.
        self._early_markers: dict[int, list[Run]] = {}

    def place(self, offset: int, prefix: Prefix) -> None:
        """Add the sound packet at this offset to the index."""
        counter, num_frames, boot, num_markers = prefix
        frame = self._end_frame + signed_step(counter - self._end_counter)
        run = Run(frame, num_frames, offset, counter, boot)
        same_boot = self._boot in (None, boot)
        if not num_frames:
            self._place_markers(run, num_markers, same_boot)
            return
        steps_back = frame < self._end_frame
        if same_boot and steps_back and self._place_late(run):
            return
        if not same_boot or steps_back:
            self.index.damage.add("restart", f"the device restarted at byte {offset}, after frame {self._end_frame}")
            run.frame = self._last_restart_frame = self._end_frame
            run.after_restart = True
        runs = self.index.runs
        if runs and self._continues(runs[-1], run):
            runs[-1].num_frames += num_frames
        else:
            runs.append(run)
        self._boot = boot
        self._end_frame = run.end
        self._end_counter = counter + num_frames
        for early in self._early_markers.pop(boot, ()):
            early.frame = run.frame + signed_step(early.counter - counter)

    def _place_markers(self, run: Run, num_markers: int, same_boot: bool) -> None:
        """A packet without frames. After a restart, its place is known only once that boot has sent some."""
        packet_hash = hash(self._packet_at(run.offset))
        if num_markers and packet_hash in self._marker_packet_hashes:
            self.index.damage.add("repeated packet", f"the packet at byte {run.offset} repeats an earlier one")
            return
        self._marker_packet_hashes.add(packet_hash)
        self.index.marker_only_packets.append(run)
        if not same_boot:
            run.frame = self._end_frame
            self._early_markers.setdefault(run.boot, []).append(run)

    def _continues(self, last: Run, run: Run) -> bool:
        """Whether `run` follows a full packet of `last` directly, both in time and in the file."""
        num_packets, frames_in_short_packet = divmod(last.num_frames, self._layout.frames_per_packet)
        next_offset = last.offset + num_packets * self._layout.packet_bytes
        is_adjacent = run.frame == last.end and run.offset == next_offset
        return is_adjacent and not frames_in_short_packet and not run.after_restart

    def _place_late(self, run: Run) -> bool:
        """Drop a repeat, or put a late packet into its hole. False if it is neither."""
        if run.frame < self._last_restart_frame:
            return False
        runs = self.index.runs
        following = bisect.bisect_right(runs, run.frame, key=lambda other: other.frame)
        if following and run.frame < runs[following - 1].end:
            return self._drop_repeat(run, holder=runs[following - 1])
        fits_hole = run.end <= runs[following].frame
        is_recent = self._end_frame - run.frame <= _REORDER_PACKETS * self._layout.frames_per_packet
        if not (fits_hole and is_recent):
            return False
        self.index.damage.add("reordered packet", f"the packet at byte {run.offset} came late")
        runs.insert(following, run)
        return True

    def _drop_repeat(self, run: Run, holder: Run) -> bool:
        """Record a packet as a repeat if it equals the one of `holder` that has its frames. False if not."""
        packets_before = (run.frame - holder.frame) // self._layout.frames_per_packet
        twin_offset = holder.offset + packets_before * self._layout.packet_bytes
        if self._packet_at(twin_offset) != self._packet_at(run.offset):
            return False
        self.index.damage.add("repeated packet", f"the packet at byte {run.offset} repeats byte {twin_offset}")
        return True

    def _packet_at(self, offset: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(self._layout.packet_bytes)
