"""Search the common layouts for one that fits a capture better than the given one.

The search has two levels. A *framing* says how the file splits into words, so each one needs the file read again.
A *reading* says what those words mean, and many are tried on the same words.
"""

import dataclasses
import itertools
import json
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..errors import InputError
from .checks import Verdict, judge
from .codes import codes_of, signed_codes
from .layout import MODE_1, MODE_2, Coding, Layout, LayoutError
from .pieces import Piece
from .source import PROBE_FRAMES

# A layout whose codes are this many bits smaller and smoother together is taken to be the true one.
_CLEAR_GAIN_BITS = 1.5
# Where the given layout breaks the loop's law, one that keeps it wins even if it costs this much more.
_LAWFUL_ALLOWANCE_BITS = 0.1
# Layouts whose costs lie this close count as equally good.
_TIE_BITS = 0.2
# With packets, a rival must explain this share of the given layout's frames. Damage can fake a packet of any size.
_MIN_EXPLAINED_SHARE = 0.9
# A layout that finds less than this share of another's packets has met them by chance.
_MAX_CHANCE_SHARE = 0.25
# Without packets, wider words rightly give fewer frames. But fewer than this show nothing of how smooth they are.
_MIN_RIVAL_FRAMES = 8
# Wrong padding shows at once, so a few frames rule out most readings before all are decoded.
_QUICK_TEST_FRAMES = 8

# The values that are tried. Among layouts that are equal in all else, the earlier value wins.
_CODINGS = typing.get_args(Coding)
_BYTE_ORDERS = ("little", "big")
_BIT_ORDERS = ("msb-first", "lsb-first")
_PADDED_FRAMINGS = {"packing": ("padded",), "word_bytes": (2, 3, 4), "byte_order": _BYTE_ORDERS}
_PACKED_FRAMINGS = {"packing": ("packed",), "bit_order": _BIT_ORDERS}
_PADDED_READINGS = {"justify": ("right", "left"), "bit_order": _BIT_ORDERS}
_LOOP_READINGS = {"arl_sign": (1, -1), "arl_delay_frames": (0, 1, -1, 2)}


class _Candidate(NamedTuple):
    layout: Layout
    verdict: Verdict
    # How many keys differ from the given layout's.
    num_changes: int


def _variants(layout: Layout, options: Mapping[str, Sequence[object]]) -> Iterator[Layout]:
    """Give the layout with every valid combination of these keys' values."""
    for values in itertools.product(*options.values()):
        try:
            yield dataclasses.replace(layout, **dict(zip(options, values, strict=True)))  # type: ignore[arg-type]
        except InputError:
            continue


def framings(layout: Layout, is_binary: bool, num_files: int) -> Iterator[Layout]:
    """Give the ways in which the same files may split into words."""
    chips = [dataclasses.replace(layout.chip, mode=MODE_2, delta=False)]
    if num_files == 1:
        chips.insert(0, dataclasses.replace(layout.chip, mode=MODE_1))
    for chip in chips:
        ports: dict[str, Sequence[object]] = {"chip": (chip,)}
        if chip.mode == MODE_2:
            ports["arl_first"] = (False, True)
            if num_files == 1:
                ports["interleave"] = ("word", "frame", "joined")
        if not is_binary:
            yield from _variants(layout, ports)
            continue
        yield from _variants(layout, {**_PADDED_FRAMINGS, **ports})
        # Packed words have no byte order, but a counter of several bytes has.
        counter_orders = _BYTE_ORDERS if layout.counter_bytes > 1 else (layout.byte_order,)
        yield from _variants(layout, {**_PACKED_FRAMINGS, "byte_order": counter_orders, **ports})


def _readings(words: Piece, framing: Layout) -> Iterator[Layout]:
    """Give the meanings that these words may have, to go by their first frames."""
    options: dict[str, Sequence[object]] = {"coding": _CODINGS}
    if framing.has_correction:
        options["arl_coding"] = _CODINGS
    if framing.packing == "padded":
        options.update(_PADDED_READINGS)
    for layout in _variants(framing, options):
        try:
            signed_codes(words.rows(slice(_QUICK_TEST_FRAMES)), layout)
        except LayoutError:
            continue
        if layout.has_correction:
            yield from _variants(layout, _LOOP_READINGS)
        else:
            yield layout


def _verdict_if_sound(words: Piece, layout: Layout, first_frame: int | None) -> Verdict | None:
    """Judge words under a layout. Returns None if the chip cannot have sent them so."""
    if first_frame is None:
        first_frame = int(words.frames[0])
    try:
        codes = codes_of(words, layout)
        if codes is None:
            return None
        return judge(codes, layout, first_frame)
    except LayoutError:
        return None


def _explained_frames(verdict: Verdict) -> int:
    """The frames that a layout found, up to the number that every probe asks for."""
    return min(verdict.num_frames, PROBE_FRAMES)


def _beats(rival: Verdict, given: Verdict | None, has_packets: bool) -> bool:
    """Whether a rival layout is clearly better than the given one, whose verdict is None if it was refused."""
    if given is None:
        return True
    if rival.breaches.total or rival.num_frames < min(given.num_frames, _MIN_RIVAL_FRAMES):
        return False
    if has_packets and _explained_frames(rival) < _MIN_EXPLAINED_SHARE * _explained_frames(given):
        return False
    if has_packets and _explained_frames(given) < _MAX_CHANCE_SHARE * _explained_frames(rival):
        return True
    if given.breaches.total:
        return rival.cost_bits < given.cost_bits + _LAWFUL_ALLOWANCE_BITS
    return rival.cost_bits < given.cost_bits - _CLEAR_GAIN_BITS


def _flat_keys(layout: Layout) -> dict[str, object]:
    keys = dataclasses.asdict(layout)
    chip_keys = keys.pop("chip")
    return keys | {f"chip.{key}": value for key, value in chip_keys.items()}


def changes(layout: Layout, other: Layout) -> list[str]:
    """List the keys that turn `layout` into `other`, as a user would write them."""
    given = _flat_keys(layout)
    return [f"{key} = {json.dumps(value)}" for key, value in _flat_keys(other).items() if value != given[key]]


def _best(candidates: list[_Candidate]) -> Layout:
    """Among the cheapest candidates, pick the one with the fewest breaches, and then the fewest changes."""
    least_bits = min(each.verdict.cost_bits for each in candidates)
    cheapest = [each for each in candidates if each.verdict.cost_bits <= least_bits + _TIE_BITS]
    return min(cheapest, key=lambda each: (each.verdict.breaches.total, each.num_changes)).layout


def better_layout(
    layout: Layout,
    verdict: Verdict | None,
    tried_framings: Iterable[Layout],
    read: Callable[[Layout], Piece | None],
    first_frame: int | None = None,
) -> Layout | None:
    """Find the nearest layout that clearly beats `verdict`; any sound one beats None.

    `read` gives the words under a framing. Unless they start the capture, `first_frame` says which frame does.
    """
    has_packets = bool(layout.sync_bytes)
    candidates = []
    for framing in tried_framings:
        try:
            words = read(framing)
        except InputError:
            continue
        if words is None:
            continue
        for rival in _readings(words, framing):
            rival_verdict = _verdict_if_sound(words, rival, first_frame)
            if rival_verdict is None or not _beats(rival_verdict, verdict, has_packets):
                continue
            if num_changes := len(changes(layout, rival)):
                candidates.append(_Candidate(rival, rival_verdict, num_changes))
    if not candidates:
        return None
    if has_packets:
        most_frames = max(_explained_frames(each.verdict) for each in candidates)
        candidates = [each for each in candidates if each.verdict.num_frames >= _MAX_CHANCE_SHARE * most_frames]
    return _best(candidates)
