"""One or two files of any kind as a checked sequence of codes."""

import contextlib
import dataclasses
import itertools
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.array_files import ARRAY_SUFFIXES
from . import checks
from .binary import read_binary
from .code_tables import read_arrays
from .layout import Layout
from .text_codes import TEXT_SUFFIXES, read_text
from .words import UNKNOWN_PACKET_GAP, LayoutError, Losses, Piece, joined, realigned, signed_codes

_PIECE_FRAMES = 4096
_PROBE_FRAMES = 256
_PIECES_TRIED = 64


def _reader(path: Path) -> Any:
    suffix = path.suffix.lower()
    return read_text if suffix in TEXT_SUFFIXES else read_arrays if suffix in ARRAY_SUFFIXES else read_binary


def _paired(first: Iterator[Piece], second: Iterator[Piece], has_counter: bool, losses: Losses) -> Iterator[Piece]:
    """The frames that both ports' files hold."""
    sources, unpaired = (first, second), 0
    held = [next(source, None) for source in sources]
    while held[0] is not None and held[1] is not None:
        pair = held[0], held[1]
        if not has_counter and max(piece.frames[-1] for piece in pair) >= UNKNOWN_PACKET_GAP:
            raise InputError(
                "a port's file lost packets, and without a counter the two cannot be paired again. "
                "Cut both before the loss."
            )
        frames, *rows = np.intersect1d(pair[0].frames, pair[1].frames, assume_unique=True, return_indices=True)
        if len(frames):
            yield Piece(frames, pair[0].rows(rows[0]).ports | pair[1].rows(rows[1]).ports)
        end = min(piece.frames[-1] for piece in pair)
        for side, piece in enumerate(pair):
            used = int(np.searchsorted(piece.frames, end, side="right"))
            unpaired += used - len(frames)
            held[side] = piece.rows(slice(used, None)) if used < len(piece.frames) else next(sources[side], None)
    unpaired += sum(len(piece.frames) for piece in itertools.chain(filter(None, held), *sources))
    if unpaired:
        losses.notes.append(f"{unpaired} frames are in one port's file only, and are left out.")


def _read_words(paths: list[Path], layout: Layout, num_frames: int, losses: Losses) -> Generator[Piece, None, None]:
    names = list(layout.port_bits)
    if len(paths) == 1:
        yield from _reader(paths[0])(paths[0], ["joined"] if layout.is_joined else names, layout, num_frames, losses)
        return
    if len(paths) != len(names):
        raise InputError(f"got {len(paths)} captures. Give one, or for Mode-2 the ADC's and the correction's.")
    ports = [_reader(path)(path, [name], layout, num_frames, losses) for path, name in zip(paths, names, strict=True)]
    has_counter = bool(layout.counter_bytes) or _reader(paths[0]) is read_text
    yield from _paired(ports[0], ports[1], has_counter, losses)


def _first_words(paths: list[Path], layout: Layout) -> Piece | None:
    with contextlib.closing(_read_words(paths, layout, _PROBE_FRAMES, Losses())) as pieces:
        first = next(pieces, None)
        while first is not None and len(first.frames) < _PROBE_FRAMES and (more := next(pieces, None)):
            first = joined(first, more)
    return first and first.rows(slice(2 * _PROBE_FRAMES))


def check_start(paths: list[Path], layout: Layout) -> None:
    """Judge the first frames, and compare them with every other common layout's."""
    verdict, fault, codes = None, "another layout gives much smaller and smoother codes", None
    try:
        words = _first_words(paths, layout)
        codes = words and next(realigned([signed_codes(words, layout)], layout), None)
        if words is None or codes is None:
            return
        verdict = checks.judge(codes, layout, int(words.frames[0]))
    except LayoutError as error:
        fault = str(error)
    is_binary = _reader(paths[0]) is read_binary
    others = checks.framings(layout, is_binary, len(paths))
    better = checks.better_layout(layout, verdict, others, lambda other: _first_words(paths, other))
    if verdict is not None and verdict.num_breaches:
        fault = f"correction codes break the auto-ranging loop's law: {verdict.first_breach}"
    count = codes and checks.likelier_num_channels(codes, layout.chip.num_channels)
    if better is None and count and count >= layout.first_channel:
        fault = f"the codes repeat every {count} words"
        better = dataclasses.replace(layout, chip=dataclasses.replace(layout.chip, num_channels=count))
        if layout.chip.mode == 1 and count == 2 * layout.chip.num_channels:
            mode2 = (each for each in checks.framings(layout, is_binary, len(paths)) if each.chip.mode == 2)
            better = checks.better_layout(layout, None, mode2, lambda other: _first_words(paths, other)) or better
    if verdict is not None and better is None and codes is not None and checks.is_channel_after_channel(codes):
        raise InputError(
            f"{paths[0]}: each word resembles the one before, as if the file held one channel after another. "
            "Store it frame by frame, or as a .npy array. To import it as it is, pass check=False (--no-check)."
        )
    if verdict is None or better:
        raise _MisfitError(paths[0], fault, layout, better and _tried_further(paths, better))


def _tried_further(paths: list[Path], layout: Layout) -> Layout:
    """The correction's sign and delay show only once the loop moves, which may be after the first frames."""
    try:
        for _ in itertools.islice(CheckedCodes(paths, layout, check=True), _PIECES_TRIED):
            pass
    except InputError as error:
        return getattr(error, "better", None) or layout
    return layout


class _MisfitError(InputError):
    def __init__(self, path: Path, fault: object, layout: Layout, better: Layout | None) -> None:
        advice = (
            f"This would fit: {', '.join(checks.changes(layout, better))}."
            if better
            else "No common layout fits. Check num_channels, skip_bytes, sync and counter_bytes, and whether bytes "
            "were lost; set cold_start = true for a capture from power-up."
        )
        if better and (layout.chip.mode, better.chip.mode) == (2, 1):
            advice = f"If it holds only the ADC's port, give the correction's file too. Otherwise: {advice}"
        InputError.__init__(
            self,
            f"{path} does not fit the layout: {fault}. {advice} To import it as it is, pass check=False (--no-check).",
        )
        self.better = better

    def __reduce__(self) -> tuple:
        return InputError, self.args


class CheckedCodes:
    """A capture's codes, each piece judged before it is passed on."""

    def __init__(self, paths: list[Path], layout: Layout, check: bool) -> None:
        self._paths, self._layout, self._check = paths, layout, check
        self.losses, self.first_frame = Losses(), 0
        self._words: Piece | None = None

    def _signed(self) -> Iterator[Piece]:
        for words in _read_words(self._paths, self._layout, _PIECE_FRAMES, self.losses):
            if self._words is None:
                self.first_frame = int(words.frames[0])
            self._words = words
            yield signed_codes(words, self._layout)

    def __iter__(self) -> Iterator[Piece]:
        path, layout, num_breaches, example = self._paths[0], self._layout, 0, ""
        try:
            for codes in realigned(self._signed(), layout):
                verdict = checks.judge(codes, layout, self.first_frame) if self._check else None
                if verdict and verdict.num_breaches:
                    if not num_breaches and (better := self._better(verdict)):
                        raise _MisfitError(path, verdict.first_breach, layout, better)
                    num_breaches, example = num_breaches + verdict.num_breaches, example or verdict.first_breach
                yield codes
        except LayoutError as error:
            if not self._check:
                raise InputError(f"{path}: {error}. Correct the layout, or set ignore_padding = true.") from error
            raise _MisfitError(path, error, layout, self._better(None)) from error
        if num_breaches:
            self.losses.notes.append(
                f"{num_breaches} correction codes break the loop's law, so bits were flipped or frames lost "
                f"unnoticed. The first: {example}."
            )

    def _better(self, verdict: checks.Verdict | None) -> Layout | None:
        return checks.better_layout(
            self._layout, verdict, iter([self._layout]), lambda _: self._words, self.first_frame
        )
