"""Read a capture's words from one file of any kind, or from a file for each port."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.array_files import ARRAY_SUFFIXES
from .array_codes import read_arrays
from .binary import read_binary
from .layout import Layout
from .pieces import UNKNOWN_GAP_PACKETS, Losses, Piece
from .text_codes import TEXT_SUFFIXES, read_text

# A capture's start is judged on about so many frames. They are few, since every other layout is tried on them too.
PROBE_FRAMES = 256
_MAX_PROBE_FRAMES = 2 * PROBE_FRAMES

# Takes the file, the ports in it, the layout, the frames to read at a time, and the losses to add to.
_Reader = Callable[[Path, list[str], Layout, int, Losses], Iterator[Piece]]


def _reader_for(path: Path) -> _Reader:
    suffix = path.suffix.lower()
    if suffix in TEXT_SUFFIXES:
        return read_text
    if suffix in ARRAY_SUFFIXES:
        return read_arrays
    return read_binary


def is_binary(path: Path) -> bool:
    return _reader_for(path) is read_binary


def _after(piece: Piece, num_rows: int, later_pieces: Iterator[Piece]) -> Piece | None:
    """What is left of a piece after its first rows, or else the next piece."""
    if num_rows < len(piece.frames):
        return piece.rows(slice(num_rows, None))
    return next(later_pieces, None)


def _paired(
    first_port: Iterator[Piece], second_port: Iterator[Piece], has_counter: bool, losses: Losses
) -> Iterator[Piece]:
    """Join two ports' files on the frames that both hold."""
    num_unpaired = 0
    first = next(first_port, None)
    second = next(second_port, None)
    while first is not None and second is not None:
        last_frames = (first.frames[-1], second.frames[-1])
        if not has_counter and max(last_frames) >= UNKNOWN_GAP_PACKETS:
            raise InputError(
                "a port's file lost packets, and without a counter the two cannot be paired again. "
                "Cut both before the loss."
            )
        frames, first_rows, second_rows = np.intersect1d(
            first.frames, second.frames, assume_unique=True, return_indices=True
        )
        if len(frames):
            yield Piece(frames, first.rows(first_rows).ports | second.rows(second_rows).ports)
        # Rows beyond the end of the other piece may still find their partners.
        first_used = int(np.searchsorted(first.frames, min(last_frames), side="right"))
        second_used = int(np.searchsorted(second.frames, min(last_frames), side="right"))
        num_unpaired += first_used + second_used - 2 * len(frames)
        first = _after(first, first_used, first_port)
        second = _after(second, second_used, second_port)

    left_over = itertools.chain([first, second], first_port, second_port)
    num_unpaired += sum(len(piece.frames) for piece in left_over if piece is not None)
    if num_unpaired:
        losses.notes.append(f"{num_unpaired} frames are in one port's file only, and are left out.")


def read_words(paths: list[Path], layout: Layout, num_frames: int, losses: Losses) -> Generator[Piece, None, None]:
    """Read the words of all ports, about `num_frames` frames at a time."""
    port_names = list(layout.port_bits)
    if len(paths) == 1:
        if layout.is_joined:
            port_names = ["joined"]
        read = _reader_for(paths[0])
        yield from read(paths[0], port_names, layout, num_frames, losses)
        return
    if len(paths) != len(port_names):
        raise InputError(f"got {len(paths)} captures. Give one, or for Mode-2 the ADC's and the correction's.")
    first_port, second_port = (
        _reader_for(path)(path, [name], layout, num_frames, losses)
        for path, name in zip(paths, port_names, strict=True)
    )
    has_counter = bool(layout.counter_bytes) or _reader_for(paths[0]) is read_text
    yield from _paired(first_port, second_port, has_counter, losses)


def read_first_words(paths: list[Path], layout: Layout) -> Piece | None:
    """Read enough of a capture's start to judge a layout by. Returns None if it holds no whole frame."""
    with contextlib.closing(read_words(paths, layout, PROBE_FRAMES, Losses())) as pieces:
        words = next(pieces, None)
        if words is None:
            return None
        while len(words.frames) < PROBE_FRAMES and (more := next(pieces, None)):
            words = words.followed_by(more)
    return words.rows(slice(_MAX_PROBE_FRAMES))
