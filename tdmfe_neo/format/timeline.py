"""Packets placed in time by their counters (docs/format.md, clause 6)."""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from .header import Header
from .index import Index, Run
from .packets import PacketLayout, Prefix, signed_step

# Up to this far back, fitting a hole is proof enough of a late delivery. Further back, a restarted counter might fit.
REORDER_PACKETS = 256
# The search for the counter's return gives up after this many jumps, so that many restarts do not slow a scan down.
_MAX_JUMPS_BEFORE_RETURN = 16

# Gives the offset and prefix of each sound packet from a byte on.
PacketsFrom = Callable[[int], Iterator[tuple[int, Prefix]]]


@dataclass
class _Boot:
    """The frames between two restarts. At `end_frame`, the one after the latest, the counter reads `end_counter`."""

    # None until the file's first frames.
    number: int | None
    first_frame: int
    end_frame: int
    end_counter: int

    def frame_at(self, counter: int) -> int:
        return self.end_frame + signed_step(counter - self.end_counter)


class Timeline:
    """Builds an index from sound packets, which it is given in the order that the file holds them."""

    def __init__(self, file: BinaryIO, header: Header, layout: PacketLayout, packets_from: PacketsFrom) -> None:
        self.index = Index()
        self._file = file
        self._layout = layout
        self._packets_from = packets_from
        self._boot = _Boot(number=None, first_frame=0, end_frame=0, end_counter=header.first_counter)
        self._previous_boot: _Boot | None = None
        # The counter is known to go on at this byte, so what steps back before it is no restart.
        self._return_offset = 0
        self._returns_without_loss = False
        self._marker_packet_hashes: set[int] = set()
        # Packets of markers alone, by their boot, for as long as that boot has sent no frames.
        self._early_markers: dict[int, list[Run]] = {}

    def place(self, offset: int, prefix: Prefix) -> None:
        """Add the sound packet at this offset to the index."""
        boot = self._boot_numbered(prefix.boot)
        frame = boot.frame_at(prefix.counter) if boot else self._boot.end_frame
        run = Run(frame, prefix.num_frames, offset, prefix.counter, prefix.boot)
        if not run.num_frames:
            self._place_markers(run, prefix.num_markers, is_current=boot is self._boot)
        elif boot is self._boot and frame >= self._boot.end_frame:
            self._append(run)
        elif boot is None or not self._place_late(run, boot):
            self._restart(run)

    def _boot_numbered(self, number: int) -> _Boot | None:
        """The current boot or the one before it, if either has this number."""
        if self._boot.number in (None, number):
            return self._boot
        if self._previous_boot and self._previous_boot.number == number:
            return self._previous_boot
        return None

    def _restart(self, run: Run) -> None:
        run.frame = self._boot.end_frame
        run.after_restart = True
        self.index.damage.add("restart", f"the device restarted at byte {run.offset}, after frame {run.frame}")
        self._previous_boot = self._boot
        self._boot = _Boot(run.boot, run.frame, run.frame, run.counter)
        self._append(run)

    def _append(self, run: Run) -> None:
        """Add a packet that lies after all others in time."""
        self._insert(len(self.index.runs), run)
        self._boot.number = run.boot
        self._boot.end_frame = run.end
        self._boot.end_counter = run.counter + run.num_frames
        if self._early_markers:
            self._settle_early_markers(run.boot)

    def _settle_early_markers(self, boot_number: int) -> None:
        for early in self._early_markers.pop(boot_number, ()):
            early.frame = self._boot.frame_at(early.counter)
        if self._previous_boot and self._previous_boot.number is not None:
            # These were not early but late, and have their place already.
            self._early_markers.pop(self._previous_boot.number, None)

    def _insert(self, position: int, run: Run) -> None:
        runs = self.index.runs
        if position and self._continues(runs[position - 1], run):
            runs[position - 1].num_frames += run.num_frames
        else:
            runs.insert(position, run)

    def _continues(self, last: Run, run: Run) -> bool:
        """Whether `run` follows a full packet of `last` directly, both in time and in the file."""
        num_packets, frames_in_short_packet = divmod(last.num_frames, self._layout.frames_per_packet)
        next_offset = last.offset + num_packets * self._layout.packet_bytes
        is_adjacent = run.frame == last.end and run.offset == next_offset
        return is_adjacent and not frames_in_short_packet and not run.after_restart

    def _place_markers(self, run: Run, num_markers: int, is_current: bool) -> None:
        """A packet without frames. After a restart, its place is known only once that boot has sent some."""
        packet_hash = hash(self._packet_at(run.offset))
        if num_markers and packet_hash in self._marker_packet_hashes:
            self.index.damage.add("repeated packet", f"the packet at byte {run.offset} repeats an earlier one")
            return
        self._marker_packet_hashes.add(packet_hash)
        self.index.marker_only_packets.append(run)
        if not is_current:
            self._early_markers.setdefault(run.boot, []).append(run)

    def _place_late(self, run: Run, boot: _Boot) -> bool:
        """Put a late packet into its hole, or drop one that adds nothing. False if it tells of a restart."""
        # A device may use two boot numbers by turns.
        if boot is not self._boot and not self._counter_returns(run):
            return False
        if not boot.first_frame <= run.frame < boot.end_frame:
            return self._drop_stray(run)
        runs = self.index.runs
        following = bisect.bisect_right(runs, run.frame, key=lambda other: other.frame)
        if following and run.frame < runs[following - 1].end:
            return self._drop_repeat(run, holder=runs[following - 1])
        if run.end > runs[following].frame or not self._belongs_in_hole(run, following):
            return False
        self.index.damage.add("reordered packet", f"the packet at byte {run.offset} came late")
        self._insert(following, run)
        return True

    def _belongs_in_hole(self, run: Run, following: int) -> bool:
        """Whether a packet that fits the hole before the run of this index does so by more than chance."""
        runs = self.index.runs
        is_recent = self._boot.end_frame - run.frame <= REORDER_PACKETS * self._layout.frames_per_packet
        # A hole at the file's start is where a restarted counter would begin, so its edges prove nothing.
        meets_an_edge = following > 0 and (run.frame == runs[following - 1].end or run.end == runs[following].frame)
        return is_recent or meets_an_edge or self._counter_returns(run)

    def _counter_returns(self, run: Run) -> bool:
        """Whether the counter jumps back to where it was, or beyond, after this packet and those that follow it."""
        if run.offset < self._return_offset:
            return True
        boot_number, next_counter = run.boot, run.counter + run.num_frames
        num_jumps = 0
        for offset, prefix in self._packets_from(run.offset + self._layout.packet_bytes):
            if not prefix.num_frames:
                continue
            jumps = prefix.boot != boot_number or signed_step(prefix.counter - next_counter) != 0
            if prefix.boot == self._boot.number and self._boot.frame_at(prefix.counter) >= self._boot.end_frame:
                # A restarted counter gets there too, but by counting.
                if jumps:
                    self._return_offset = offset
                    self._returns_without_loss = self._boot.frame_at(prefix.counter) == self._boot.end_frame
                return jumps
            num_jumps += jumps
            if num_jumps > _MAX_JUMPS_BEFORE_RETURN:
                break
            boot_number, next_counter = prefix.boot, prefix.counter + prefix.num_frames
        return False

    def _drop_stray(self, run: Run) -> bool:
        """Record a late packet that lies outside its boot's frames, and so has no place. False if it is not late."""
        # Dropping frames takes the strongest proof: the counter goes on exactly where it stopped.
        if self._boot.number is None or not self._counter_returns(run) or not self._returns_without_loss:
            return False
        self.index.damage.add("stray packet", f"the packet at byte {run.offset} came too late to be given a place")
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
