"""Whether codes can have come from the chip, and which other layout they would fit."""

import dataclasses
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..codec import next_correction
from ..config import dead_zone_in_codes, loop_divisor
from ..errors import InputError
from ..support.kernels import kernel
from .layout import Layout
from .words import UNKNOWN_GAP, LayoutError, Piece, realigned, signed_codes

# Bit errors break the law here and there; a wrong layout breaks it wherever the loop has a say.
_MIN_BREACHES, _MAX_BREACH_SHARE = 8, 0.1
# A layout whose codes are this many bits smaller and smoother together is taken to be the true one.
_CLEAR_BITS = 1.5
_SEARCH_PERIODS = 9
_CODINGS = ("twos-complement", "offset-binary", "sign-magnitude")


class Verdict(NamedTuple):
    # log2 of the codes' size times that of their steps.
    cost_bits: float
    num_breaches: int
    first_breach: str


@kernel
def _breaches(
    adc: np.ndarray, arl: np.ndarray, is_checked: np.ndarray, dead_zone: int, divisor: int
) -> tuple[int, int, int, int]:
    """How many corrections break the law, how many had cause to change, and the first breach's place."""
    num_breaches, num_active, first_row, first_channel = 0, 0, 0, 0
    for row in np.flatnonzero(is_checked):
        for channel in range(adc.shape[1]):
            due = next_correction(arl[row, channel], adc[row, channel], dead_zone, divisor)
            num_active += due != arl[row, channel] or due != arl[row + 1, channel]
            if due != arl[row + 1, channel]:
                if not num_breaches:
                    first_row, first_channel = int(row), channel
                num_breaches += 1
    return num_breaches, num_active, first_row, first_channel


def _check_law(codes: Piece, layout: Layout, first_frame: int) -> tuple[int, str]:
    chip, adc, arl = layout.chip, np.ascontiguousarray(codes.ports["adc"]), np.ascontiguousarray(codes.ports["arl"])
    is_checked = np.diff(codes.frames) == 1
    if layout.cold_start:
        # The servo's search holds the loop off.
        is_checked &= codes.frames[:-1] - first_frame >= _SEARCH_PERIODS * chip.servo_period_words * chip.oversampling
    dead_zone = dead_zone_in_codes(chip) if chip.auto_ranging else 1 << 10
    count, num_active, row, channel = _breaches(adc, arl, is_checked, dead_zone, loop_divisor(chip))
    if not count:
        return 0, ""
    due = next_correction(arl[row, channel], adc[row, channel], dead_zone, loop_divisor(chip))
    example = (
        f"in frame {codes.frames[row] % UNKNOWN_GAP} on channel {channel + 1}, ADC code {adc[row, channel]} under "
        f"correction {arl[row, channel]} calls for {due} next, not {arl[row + 1, channel]}"
    )
    if count >= _MIN_BREACHES and count > _MAX_BREACH_SHARE * num_active:
        raise LayoutError(f"{count} correction codes break the auto-ranging loop's law: {example}")
    return count, example


def _signal(codes: Piece) -> np.ndarray:
    return codes.ports["words" if "words" in codes.ports else "adc"]


def _slipped_row(signal: np.ndarray) -> int | None:
    """Where the channels' pattern carries on only if it is rotated. An artifact may scale it, but no more."""
    if len(signal) < 32:
        return None
    signs = np.tile([1.0, -1.0], signal.shape[1] // 2)
    patterns = signal - np.outer(signal @ signs / len(signs), signs)

    def unexplained(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        scales = np.sum(later * earlier, axis=1) / (np.sum(earlier**2, axis=1) + 1)
        return np.linalg.norm(later - scales[:, None] * earlier, axis=1)

    misfits = unexplained(patterns[2:], patterns[:-2])
    usual = np.median(misfits) + 1
    rows = np.flatnonzero(misfits > 2 * usual)
    for shift in (1, -1, 2, -2, 3, -3, 4, -4):
        rotated = np.linalg.norm(np.roll(patterns[rows + 2], shift, axis=1) - patterns[rows], axis=1)
        for row in rows[(rotated < 0.4 * misfits[rows]) & (rotated < 3 * usual)][:8]:
            # Unlike a pulse, a slip lasts.
            before, after = (
                np.median(part, axis=0)[None]
                for part in (patterns[max(row - 8, 0) : row + 1], patterns[row + 2 : row + 11])
            )
            if np.linalg.norm(np.roll(after, shift) - before) < 0.6 * unexplained(after, before)[0]:
                return int(row) + 1
    return None


def is_channel_after_channel(codes: Piece) -> bool:
    """Neighbouring words are different channels of opposite sign, so they cannot be far more alike than frames."""
    signal = _signal(codes)
    return len(signal) > 8 and bool(np.abs(np.diff(signal)).mean() + 0.1 < 0.4 * np.abs(np.diff(signal, axis=0)).mean())


def judge(codes: Piece, layout: Layout, first_frame: int) -> Verdict:
    """Raises a LayoutError for codes that the chip cannot have sent."""
    breaches = _check_law(codes, layout, first_frame) if layout.chip.mode == 2 else (0, "")
    signal, bits = _signal(codes), layout.port_bits.get("words") or layout.port_bits["adc"]
    mean_step = float(np.abs(np.diff(signal, axis=0)).mean()) if len(signal) > 1 else 0.0
    if len(signal) >= 8 and mean_step > 0.25 * 2**bits:
        raise LayoutError(
            f"from frame {codes.frames[0] % UNKNOWN_GAP} the codes jump like random bits, by {mean_step:.0f} a frame"
        )
    if not layout.sync and not layout.counter_bytes and (row := _slipped_row(signal)) is not None:
        raise LayoutError(
            f"near frame {codes.frames[row] % UNKNOWN_GAP} every channel's signal moves to another channel, so words "
            "were lost or added. Cut the capture there"
        )
    return Verdict(float(np.log2((mean_step + 0.5) * (np.abs(signal).mean() + 0.5))), *breaches)


def likelier_num_channels(codes: Piece, num_channels: int) -> int | None:
    """A word resembles the one a frame before. Is there a much better length for that frame?"""
    words = _signal(codes).ravel()
    if len(words) < 2048 or np.ptp(codes.frames) >= len(codes.frames):
        return None
    lags = np.arange(14, 132, 2)
    steps = np.array([np.abs(words[lag:] - words[:-lag]).mean() for lag in lags]) + 0.1
    is_dip = steps[1:-1] < 0.6 * np.minimum(steps[:-2], steps[2:])
    is_better = is_dip & (1.5 * steps[1:-1] < steps[lags == num_channels]) & (steps[1:-1] < 1.1 * steps[1:-1].min())
    if is_dip[lags[1:-1] == num_channels].any():
        # A loop that chatters makes every second frame more alike.
        is_better &= lags[1:-1] < num_channels
    return int(lags[1:-1][is_better][0]) if is_better.any() else None


def _variants(layout: Layout, **options: tuple) -> Iterator[Layout]:
    for values in itertools.product(*options.values()):
        try:
            yield dataclasses.replace(layout, **dict(zip(options, values, strict=True)))  # type: ignore[arg-type]
        except InputError:
            continue


def framings(layout: Layout, is_binary: bool, num_files: int) -> Iterator[Layout]:
    """The other ways in which the same file may split into words."""
    modes = (2,) if num_files == 2 else (1, 2)
    for chip in (dataclasses.replace(layout.chip, mode=mode, delta=layout.chip.delta and mode == 1) for mode in modes):  # type: ignore[arg-type]
        ports: dict[str, Any] = {"chip": (chip,), "arl_first": (False, True) if chip.mode == 2 else (layout.arl_first,)}
        if chip.mode == 2 and num_files == 1:
            ports["interleave"] = ("word", "frame", "joined")
        if not is_binary:
            yield from _variants(layout, **ports)
            continue
        yield from _variants(layout, packing=("padded",), word_bytes=(2, 3, 4), byte_order=("little", "big"), **ports)
        counter_orders = ("little", "big") if layout.counter_bytes > 1 else (layout.byte_order,)
        yield from _variants(
            layout, packing=("packed",), bit_order=("msb-first", "lsb-first"), byte_order=counter_orders, **ports
        )


def _verdict(words: Piece, layout: Layout, first_frame: int) -> Verdict | None:
    try:
        codes = next(realigned([signed_codes(words, layout)], layout), None)
        return None if codes is None else judge(codes, layout, first_frame)
    except LayoutError:
        return None


def _readings(words: Piece, framing: Layout, first_frame: int, below_bits: float) -> Iterator[tuple[Layout, Verdict]]:
    """The meanings of these words that the chip can have sent, and that cost less than `below_bits`."""
    padded: dict[str, Any] = {}
    if framing.packing == "padded":
        padded = {"justify": ("right", "left"), "bit_order": ("msb-first", "lsb-first")}
    arl_codings = _CODINGS if framing.chip.mode == 2 else (framing.arl_coding,)
    for layout in _variants(framing, coding=_CODINGS, arl_coding=arl_codings, **padded):
        try:
            signed_codes(words.rows(slice(8)), layout)
        except LayoutError:
            continue
        loops = (
            _variants(layout, arl_sign=(1, -1), arl_delay_frames=(0, 1, -1, 2)) if layout.chip.mode == 2 else [layout]
        )
        for variant in loops:
            verdict = _verdict(words, variant, first_frame)
            if verdict is not None and verdict.cost_bits < below_bits:
                yield variant, verdict


def changes(layout: Layout, other: Layout) -> list[str]:
    ours, theirs = (
        dataclasses.asdict(each) | {f"chip.{key}": value for key, value in dataclasses.asdict(each.chip).items()}
        for each in (layout, other)
    )
    return [f"{key} = {json.dumps(value)}" for key, value in theirs.items() if key != "chip" and value != ours[key]]


def better_layout(
    layout: Layout,
    verdict: Verdict | None,
    others: Iterator[Layout],
    read: Callable[[Layout], Piece | None],
    first_frame: int | None = None,
) -> Layout | None:
    """The nearest layout that clearly beats `verdict`; any sound one beats None."""
    found = []
    for framing in others:
        try:
            words = read(framing)
        except InputError:
            continue
        if words is None:
            continue
        limit = np.inf if verdict is None else verdict.cost_bits + (0.1 if verdict.num_breaches else -_CLEAR_BITS)
        start = int(words.frames[0]) if first_frame is None else first_frame
        for other, own in _readings(words, framing, start, limit):
            if not own.num_breaches or verdict is None:
                found.append((own, len(changes(layout, other)), other))
    found = [each for each in found if each[1]]
    if not found:
        return None
    least = min(own.cost_bits for own, _, _ in found)
    return min(found, key=lambda each: (each[0].cost_bits > least + 0.2, each[0].num_breaches, each[1]))[2]
