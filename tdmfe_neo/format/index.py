"""Which bytes of a file hold which frames. Frames count from the file's time 0, lost ones too."""

from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

from .damage import Damage
from .header import Header
from .packets import COUNTER_PERIOD, PacketLayout


@dataclass(slots=True)
class Run:
    """Packets that follow each other in the file and in time. Only the last may be short.

    `frame`, `offset` (in bytes) and `counter` are those of the first packet.
    """

    frame: int
    num_frames: int
    offset: int
    counter: int
    boot: int
    after_restart: bool = False

    @property
    def end(self) -> int:
        return self.frame + self.num_frames


class Segment(NamedTuple):
    """Runs that are read as one stretch of time, with the gaps between them filled."""

    frame: int
    num_frames: int
    runs: list[Run]
    # False after a restart, whose length no counter tells.
    time_is_known: bool


class Gap(NamedTuple):
    """Frames that were lost, from `frame` on."""

    frame: int
    num_frames: int


@dataclass
class Index:
    """A file's runs in order of time, and what is wrong with it."""

    runs: list[Run] = field(default_factory=list)
    marker_only_packets: list[Run] = field(default_factory=list)
    damage: Damage = field(default_factory=Damage)
    gaps: list[Gap] = field(default_factory=list)
    # The bytes at the end that are less than a packet.
    cut_bytes: int = 0

    def segments(self, max_gap_frames: float) -> list[Segment]:
        """The runs, split at each restart and at each gap that is longer than `max_gap_frames`."""
        groups: list[list[Run]] = []
        previous_end = 0
        for run in self.runs:
            if not groups or run.after_restart or run.frame - previous_end > max_gap_frames:
                groups.append([])
            groups[-1].append(run)
            previous_end = run.end
        segments = []
        time_is_known = True
        for runs in groups:
            first, last = runs[0], runs[-1]
            if first.after_restart:
                time_is_known = False
            segments.append(Segment(first.frame, last.end - first.frame, runs, time_is_known))
        return segments


def quick_index(file: BinaryIO, header: Header, layout: PacketLayout, start_byte: int, end_byte: int) -> Index | None:
    """The index of a file whose first and last packets leave no room for a gap. Reads check the rest."""
    num_packets, cut_bytes = divmod(end_byte - start_byte, layout.packet_bytes)
    if not num_packets:
        return None
    file.seek(start_byte)
    first = layout.parse_prefix(file.read(layout.packet_bytes))
    file.seek(start_byte + (num_packets - 1) * layout.packet_bytes)
    last = layout.parse_prefix(file.read(layout.packet_bytes))
    if first is None or last is None:
        return None
    frames_before_last = (num_packets - 1) * layout.frames_per_packet
    expected_last_counter = (header.first_counter + frames_before_last) % COUNTER_PERIOD
    counters_fit = first.counter == header.first_counter and last.counter == expected_last_counter
    if not counters_fit or last.boot != first.boot or not last.num_frames:
        return None
    run = Run(
        frame=0,
        num_frames=frames_before_last + last.num_frames,
        offset=start_byte,
        counter=first.counter,
        boot=first.boot,
    )
    return Index([run], cut_bytes=cut_bytes)
