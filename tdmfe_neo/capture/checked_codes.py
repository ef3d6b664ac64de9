"""Pass a capture's codes on if they fit the layout, and otherwise say which layout they would fit."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from .channel_order import is_channel_after_channel, likelier_num_channels
from .checks import Verdict, judge
from .codes import codes_of, realigned, signed_codes
from .layout import Layout, LayoutError
from .layout_search import better_layout, changes, framings
from .pieces import Losses, Piece
from .source import is_binary, read_first_words, read_words

# Frames are read and judged so many at a time, which bounds the memory.
_PIECE_FRAMES = 4096
# A layout is tried on so many pieces before it is suggested: 44 s of a binary capture of the published Mode-2.
_PIECES_TRIED = 64
_HOW_TO_FORCE = "To import it as it is, pass check=False (--no-check)."


def _advice(layout: Layout, better: Layout | None) -> str:
    if better is None:
        return (
            "No common layout fits. Check num_channels, skip_bytes, sync and counter_bytes, and whether bytes "
            "were lost; set cold_start = true for a capture from power-up."
        )
    advice = f"This would fit: {', '.join(changes(layout, better))}."
    if layout.has_correction and not better.has_correction:
        return f"If it holds only the ADC's port, give the correction's file too. Otherwise: {advice}"
    return advice


class _MisfitError(InputError):
    """A capture does not fit its layout. `better` is one that it would fit, if any was found."""

    def __init__(self, path: Path, fault: str, layout: Layout, better: Layout | None) -> None:
        super().__init__(f"{path} does not fit the layout: {fault}. {_advice(layout, better)} {_HOW_TO_FORCE}")
        self.better = better

    def __reduce__(self) -> tuple[type[InputError], tuple[object, ...]]:
        # Pickle would call the constructor with the message alone.
        return InputError, self.args


class CheckedCodes:
    """A capture's codes, each piece judged before it is passed on.

    Iterating fills in `losses`, and `first_frame`: the number of the first frame of which there are any words.
    """

    def __init__(self, paths: list[Path], layout: Layout, check: bool) -> None:
        self._paths = paths
        self._layout = layout
        self._check = check
        self._latest_words: Piece | None = None
        self.losses = Losses()
        self.first_frame = 0

    def __iter__(self) -> Iterator[Piece]:
        path = self._paths[0]
        pieces = realigned(self._signed_codes(), self._layout)
        if self._check:
            pieces = self._judged(pieces)
        try:
            yield from pieces
        except LayoutError as error:
            if not self._check:
                raise InputError(f"{path}: {error}. Correct the layout, or set ignore_padding = true.") from error
            raise _MisfitError(path, str(error), self._layout, self._better_reading(None)) from error

    def _signed_codes(self) -> Iterator[Piece]:
        for words in read_words(self._paths, self._layout, _PIECE_FRAMES, self.losses):
            if self._latest_words is None:
                self.first_frame = int(words.frames[0])
            self._latest_words = words
            yield signed_codes(words, self._layout)

    def _judged(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        """Judge each piece. A few breaches of the loop's law are only noted, unless another layout has none."""
        num_breaches = 0
        first_example = ""
        for codes in pieces:
            verdict = judge(codes, self._layout, self.first_frame)
            if verdict.breaches.total and not num_breaches:
                first_example = verdict.breaches.example
                if better := self._better_reading(verdict):
                    raise _MisfitError(self._paths[0], first_example, self._layout, better)
            num_breaches += verdict.breaches.total
            yield codes
        if num_breaches:
            self.losses.notes.append(
                f"{num_breaches} correction codes break the loop's law, so bits were flipped or frames lost "
                f"unnoticed. The first: {first_example}."
            )

    def _better_reading(self, verdict: Verdict | None) -> Layout | None:
        """Look for a better meaning of the latest words, without reading the file again."""
        return better_layout(self._layout, verdict, [self._layout], lambda _: self._latest_words, self.first_frame)


def _framings(paths: list[Path], layout: Layout) -> Iterator[Layout]:
    return framings(layout, is_binary(paths[0]), len(paths))


def _with_frame_length(paths: list[Path], layout: Layout, num_words: int) -> Layout:
    """The layout for codes that repeat every `num_words` words. Twice Mode-1's channels may be Mode-2's two ports."""
    if not layout.has_correction and num_words == 2 * layout.chip.num_channels:
        two_ports = (framing for framing in _framings(paths, layout) if framing.has_correction)
        if better := better_layout(layout, None, two_ports, functools.partial(read_first_words, paths)):
            return better
    return dataclasses.replace(layout, chip=dataclasses.replace(layout.chip, num_channels=num_words))


def _tried_further(paths: list[Path], layout: Layout) -> Layout:
    """Try a layout on more of the capture, and correct it if that shows a better one.

    The correction's sign and delay show only once the loop moves, which may be after the first frames.
    """
    try:
        for _ in itertools.islice(CheckedCodes(paths, layout, check=True), _PIECES_TRIED):
            pass
    except _MisfitError as error:
        return error.better or layout
    except InputError:
        # Other faults say nothing about the layout. The import itself will report them.
        return layout
    return layout


def check_start(paths: list[Path], layout: Layout) -> None:
    """Judge the first frames, and refuse them if they are unsound or fit another common layout much better."""
    codes = None
    verdict = None
    fault = "another layout gives much smaller and smoother codes"
    try:
        words = read_first_words(paths, layout)
        if words is None:
            return
        codes = codes_of(words, layout)
        if codes is None:
            return
        verdict = judge(codes, layout, int(words.frames[0]))
        if verdict.breaches.total:
            fault = f"correction codes break the auto-ranging loop's law: {verdict.breaches.example}"
    except LayoutError as error:
        fault = str(error)

    better = better_layout(layout, verdict, _framings(paths, layout), functools.partial(read_first_words, paths))
    if better is None and codes is not None:
        num_words = likelier_num_channels(codes, layout.chip.num_channels)
        if num_words is not None and num_words >= layout.first_channel:
            fault = f"the codes repeat every {num_words} words"
            better = _with_frame_length(paths, layout, num_words)
        elif verdict is not None and is_channel_after_channel(codes):
            raise InputError(
                f"{paths[0]}: each word resembles the one before, as if the file held one channel after another. "
                f"Store it frame by frame, or as a .npy array. {_HOW_TO_FORCE}"
            )
    if better is not None:
        raise _MisfitError(paths[0], fault, layout, _tried_further(paths, better))
    if verdict is None:
        raise _MisfitError(paths[0], fault, layout, None)
