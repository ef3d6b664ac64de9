"""Words out of a binary dump, plain or in packets."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..errors import reading
from ..support.kernels import kernel
from .counters import Packets, in_order
from .layout import Layout
from .words import UNKNOWN_PACKET_GAP, LayoutError, Losses, Piece, frame_words, split_ports

_SYNC_SEARCH_BYTES = 1 << 20


@kernel
def _unpack(rows: np.ndarray, widths: np.ndarray, is_msb_first: bool, words: np.ndarray) -> None:
    """Fill each row of `words` from a row of bytes, with `widths` bits each in turn."""
    for row in range(len(rows)):
        pending, pending_bits, at = 0, 0, 0
        for index in range(words.shape[1]):
            bits = widths[index % len(widths)]
            while pending_bits < bits:
                byte = rows[row, at] & 0xFF
                pending = (pending << 8) | byte if is_msb_first else pending | (byte << pending_bits)
                pending_bits, at = pending_bits + 8, at + 1
            pending_bits -= bits
            if is_msb_first:
                words[row, index], pending = pending >> pending_bits, pending & ((1 << pending_bits) - 1)
            else:
                words[row, index], pending = pending & ((1 << bits) - 1), pending >> bits


def _words(rows: np.ndarray, widths: np.ndarray, is_msb_first: bool, count: int | None = None) -> np.ndarray:
    """`count` words of each row, or as many as it holds."""
    if count is None:
        turns, rest = divmod(8 * rows.shape[1], int(widths.sum()))
        count = turns * len(widths) + int(np.searchsorted(np.cumsum(widths), rest, side="right"))
    words = np.empty((len(rows), count), np.int64)
    _unpack(np.array(rows, order="C"), widths, is_msb_first, words)
    return words


def _sync_hint(data: bytes, sync: bytes, size: int) -> str:
    distances = np.array([len(part) + len(sync) for part in data.split(sync)[1:-1]])
    if not len(distances):
        return f"the sync word {sync.hex(' ')} does not recur in the first {len(data)} bytes"
    return f"the layout's packets have {size} bytes, but sync words mostly lie {np.bincount(distances).argmax()} apart"


def _synced_packets(file: BinaryIO, sync: bytes, size: int, read_bytes: int, losses: Losses) -> Packets:
    """Packets that start with the sync word and are followed by one, numbered as far as that tells."""
    data, origin, expected, number = b"", file.tell(), None, 0
    while True:
        block = file.read(max(read_bytes, 3 * size))
        data, at, starts, numbers = data + block, 0, [], []
        # Until the end, keep enough in hand to see the next two sync words.
        last = len(data) - (2 * size + len(sync) if block else size)
        while 0 <= (found := data.find(sync, at)) <= last:
            # A slip moves all later sync words; one corrupt sync word does not.
            if not (
                sync.startswith(data[found + size : found + size + len(sync)])
                or data.startswith(sync, found + 2 * size)
            ):
                at = found + 1
                continue
            if expected is None and origin + found:
                losses.notes.append(f"The {origin + found} bytes before the first whole packet are left out.")
            elif expected is not None and origin + found != expected:
                losses.damage.add(
                    "corrupt stretch", f"{origin + found - expected} bytes from byte {expected} are no packet"
                )
                number += UNKNOWN_PACKET_GAP
            starts.append(found)
            numbers.append(number)
            at, expected, number = found + size, origin + found + size, number + 1
        if starts:
            yield (
                np.array(numbers),
                np.frombuffer(b"".join(data[start : start + size] for start in starts), np.uint8).reshape(-1, size),
            )
        elif expected is None and (not block or len(data) > _SYNC_SEARCH_BYTES + 3 * size):
            raise LayoutError(_sync_hint(data, sync, size))
        if not block:
            break
        kept = max(at, last + 1) if expected is not None else 0
        data, origin = data[kept:], origin + kept
    if expected is not None and origin + len(data) > expected:
        losses.notes.append(f"The last {origin + len(data) - expected} bytes are no whole packet, and are left out.")


def _plain_packets(file: BinaryIO, size: int, read_bytes: int, losses: Losses) -> Packets:
    number = 0
    while block := file.read(max(read_bytes // size, 1) * size):
        count, rest = divmod(len(block), size)
        if rest:
            losses.notes.append(f"The last {rest} bytes are no whole packet, and are left out.")
        if count:
            yield number + np.arange(count), np.frombuffer(block, np.uint8, count * size).reshape(count, size)
        number += count


def read_binary(path: Path, names: list[str], layout: Layout, num_frames: int, losses: Losses) -> Iterator[Piece]:
    """The words of the ports `names`, about `num_frames` frames at a time."""
    channels, by_frame = layout.chip.num_channels, layout.interleave == "frame"
    port_bits = layout.port_bits | {"joined": sum(layout.port_bits.values())}
    widths = np.array([port_bits[name] if layout.packing == "packed" else 8 * layout.word_bytes for name in names])
    widths = np.repeat(widths, channels) if by_frame else np.tile(widths, channels)
    is_msb_first = layout.bit_order == "msb-first" if layout.packing == "packed" else layout.byte_order == "big"
    # Eight frames are always a whole number of bytes.
    read_bytes = -(-num_frames // 8) * int(widths.sum())
    prefix = len(layout.sync_bytes) + layout.counter_bytes
    with reading(path), path.open("rb") as file:
        file.seek(layout.skip_bytes)
        if not prefix and not layout.trailer_bytes and layout.frames_per_packet == 1:
            blocks = iter(lambda: file.read(read_bytes), b"")
            runs = (_words(np.frombuffer(block, np.uint8)[None], widths, is_msb_first)[0] for block in blocks)
            yield from frame_words(runs, names, by_frame, layout, losses)
            return
        each = layout.frames_per_packet
        end = prefix - (-each * int(widths.sum()) // 8)
        size = end + layout.trailer_bytes
        if layout.sync_bytes:
            packets = _synced_packets(file, layout.sync_bytes, size, read_bytes, losses)
        else:
            packets = _plain_packets(file, size, read_bytes, losses)
        if layout.counter_bytes:
            field, bits = slice(len(layout.sync_bytes), prefix), np.array([8 * layout.counter_bytes])
            counted = ((_words(rows[:, field], bits, layout.byte_order == "big")[:, 0], rows) for _, rows in packets)
            packets = in_order(counted, 256**layout.counter_bytes, layout.counter_step, each, losses)
        for numbers, rows in packets:
            words = _words(rows[:, prefix:end], widths, is_msb_first, each * len(widths)).reshape(-1, len(widths))
            yield split_ports(np.add.outer(numbers * each, np.arange(each)).ravel(), words, names, by_frame)
