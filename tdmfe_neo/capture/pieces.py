"""The pieces in which a capture is passed on, and the record of what was left out of them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..format.damage import Damage
from .layout import MAX_FRAMES_PER_PACKET, Layout

# Frame numbers jump by this much where the time that passed is unknown. No 32-bit counter can jump as far.
UNKNOWN_GAP_FRAMES = 1 << 48
# The same for packet numbers. Even with the longest packets, their frames jump by no more than the above.
UNKNOWN_GAP_PACKETS = UNKNOWN_GAP_FRAMES // MAX_FRAMES_PER_PACKET


class Piece(NamedTuple):
    """Rising frame numbers, and each port's (frames, channels) words or codes."""

    frames: np.ndarray
    ports: dict[str, np.ndarray]

    def rows(self, selection: slice | np.ndarray) -> "Piece":
        return Piece(self.frames[selection], {name: values[selection] for name, values in self.ports.items()})

    def followed_by(self, later: "Piece") -> "Piece":
        ports = {name: np.concatenate([values, later.ports[name]]) for name, values in self.ports.items()}
        return Piece(np.concatenate([self.frames, later.frames]), ports)

    def shown_frame(self, row: int) -> int:
        """A row's frame number for a message, without the jumps that stand for unknown gaps."""
        return int(self.frames[row] % UNKNOWN_GAP_FRAMES)


@dataclass
class Losses:
    """What a reader had to leave out. Each note becomes a warning, and all the damage one more."""

    damage: Damage = field(default_factory=Damage)
    notes: list[str] = field(default_factory=list)
    # The frames that began before the first one that the reader passed on.
    num_leading_frames: int = 0


def split_ports(frames: np.ndarray, rows: np.ndarray, port_names: list[str], side_by_side: bool) -> Piece:
    """Share out rows that each hold one frame's words.

    If `side_by_side`, a row has all of one port's words and then the other's. Otherwise the ports alternate.
    """
    num_ports = len(port_names)
    if side_by_side:
        return Piece(frames, dict(zip(port_names, np.split(rows, num_ports, axis=1), strict=True)))
    return Piece(frames, {name: rows[:, index::num_ports] for index, name in enumerate(port_names)})


def cut_into_frames(
    runs: Iterable[np.ndarray], port_names: list[str], side_by_side: bool, layout: Layout, losses: Losses
) -> Iterator[Piece]:
    """Cut a plain sequence of words, which comes in runs of any length, into frames numbered from 0."""
    words_per_frame = len(port_names) * layout.chip.num_channels
    rest = np.empty(0, np.int64)
    next_frame = 0
    for run in runs:
        words = np.concatenate([rest, run])
        num_frames = len(words) // words_per_frame
        num_used = num_frames * words_per_frame
        rest = words[num_used:]
        if num_frames:
            rows = words[:num_used].reshape(num_frames, words_per_frame)
            yield split_ports(next_frame + np.arange(num_frames), rows, port_names, side_by_side)
        next_frame += num_frames

    # A capture that starts within a frame may complete one more in its last, short row.
    num_spare = layout.first_channel - 1
    if not side_by_side:
        num_spare *= len(port_names)
    if len(rest) >= words_per_frame - num_spare:
        yield split_ports(np.array([next_frame]), np.resize(rest, (1, words_per_frame)), port_names, side_by_side)
    elif len(rest):
        losses.notes.append(
            f"The last {len(rest)} words are less than a frame, and are left out. If the capture ended on a whole "
            "frame, then words were lost or added earlier, and the channels after that are wrong."
        )
