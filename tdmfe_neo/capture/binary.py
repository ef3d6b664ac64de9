"""Words out of a binary dump, plain or in packets."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import reading
from ..support.kernels import kernel
from .counters import Packets, in_order
from .layout import BITS_PER_BYTE, Layout
from .packets import ByteSource, plain_packets, synced_packets
from .pieces import Losses, Piece, cut_into_frames, split_ports


@kernel
def _fill_words(rows: np.ndarray, widths_bits: np.ndarray, is_msb_first: bool, words: np.ndarray) -> None:
    """Fill each row of `words` from a row of bytes, taking the widths in turn."""
    for row in range(len(rows)):
        # The bits that have been read and belong to no word yet.
        pending = 0
        pending_bits = 0
        next_byte = 0
        for index in range(words.shape[1]):
            bits = widths_bits[index % len(widths_bits)]
            while pending_bits < bits:
                # The mask makes numba take the byte as a signed integer, like the rest.
                byte = rows[row, next_byte] & 0xFF
                if is_msb_first:
                    pending = (pending << BITS_PER_BYTE) | byte
                else:
                    pending |= byte << pending_bits
                pending_bits += BITS_PER_BYTE
                next_byte += 1
            pending_bits -= bits
            if is_msb_first:
                words[row, index] = pending >> pending_bits
                pending &= (1 << pending_bits) - 1
            else:
                words[row, index] = pending & ((1 << bits) - 1)
                pending >>= bits


def _unpack(rows: np.ndarray, widths_bits: np.ndarray, is_msb_first: bool, num_words: int) -> np.ndarray:
    """The first `num_words` words of each row of bytes."""
    words = np.empty((len(rows), num_words), np.int64)
    _fill_words(np.array(rows, order="C"), widths_bits, is_msb_first, words)
    return words


def frame_widths_bits(port_names: list[str], layout: Layout) -> np.ndarray:
    """The stored width of each word of a frame."""
    if layout.packing == "packed":
        port_bits = layout.port_bits | {"joined": layout.joined_bits}
        widths_bits = [port_bits[name] for name in port_names]
    else:
        widths_bits = [layout.word_bits] * len(port_names)
    if layout.interleave == "frame":
        return np.repeat(widths_bits, layout.chip.num_channels)
    return np.tile(widths_bits, layout.chip.num_channels)


def _is_msb_first(layout: Layout) -> bool:
    """Whether the file gives the top of a word first. A padded word's bit order is undone later, in `codes`."""
    if layout.packing == "packed":
        return layout.bit_order == "msb-first"
    return layout.byte_order == "big"


def _plain_words(file: ByteSource, widths_bits: np.ndarray, layout: Layout, read_bytes: int) -> Iterator[np.ndarray]:
    """Read every whole word of a dump without packets. Each read must start at a frame."""
    word_ends_bits = np.cumsum(widths_bits)
    while block := file.read(read_bytes):
        num_frames, rest_bits = divmod(BITS_PER_BYTE * len(block), int(word_ends_bits[-1]))
        num_rest_words = int(np.searchsorted(word_ends_bits, rest_bits, side="right"))
        num_words = num_frames * len(widths_bits) + num_rest_words
        one_row = np.frombuffer(block, np.uint8)[None]
        yield _unpack(one_row, widths_bits, _is_msb_first(layout), num_words)[0]


def _opened(packets: Packets, word_bytes: slice, layout: Layout) -> Packets:
    """Keep the bytes of each packet's words, labelled with the counter that follows its sync word if it has one."""
    if not layout.counter_bytes:
        return Packets(packets.numbers, packets.payloads[:, word_bytes])
    start = len(layout.sync_bytes)
    fields = packets.payloads[:, start : start + layout.counter_bytes]
    counters = _unpack(fields, np.array([layout.counter_bits]), layout.byte_order == "big", num_words=1)
    return Packets(counters[:, 0], packets.payloads[:, word_bytes])


def _packet_frames(
    file: ByteSource, widths_bits: np.ndarray, layout: Layout, read_bytes: int, losses: Losses
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Read a dump of packets as batches of frame numbers, with a row of words for each.

    A packet holds a sync word, a counter, its frames filled up to a whole byte, and a trailer.
    """
    frames_per_packet = layout.frames_per_packet
    words_start = len(layout.sync_bytes) + layout.counter_bytes
    words_end = words_start + math.ceil(frames_per_packet * int(widths_bits.sum()) / BITS_PER_BYTE)
    packet_bytes = words_end + layout.trailer_bytes
    if layout.sync_bytes:
        batches = synced_packets(file, layout.sync_bytes, packet_bytes, read_bytes, losses)
    else:
        batches = plain_packets(file, packet_bytes, read_bytes, losses)
    batches = (_opened(batch, slice(words_start, words_end), layout) for batch in batches)
    if layout.counter_bytes:
        batches = in_order(
            batches,
            losses,
            period=2**layout.counter_bits,
            step=layout.counter_step,
            frames_per_packet=frames_per_packet,
        )
    words_per_packet = frames_per_packet * len(widths_bits)
    for numbers, payloads in batches:
        words = _unpack(payloads, widths_bits, _is_msb_first(layout), words_per_packet)
        frames = np.add.outer(numbers * frames_per_packet, np.arange(frames_per_packet))
        yield frames.ravel(), words.reshape(-1, len(widths_bits))


def unpack_frames(frames: np.ndarray, rows: np.ndarray, port_names: list[str], layout: Layout) -> Piece:
    """The words in rows of bytes that each hold one frame."""
    widths_bits = frame_widths_bits(port_names, layout)
    words = _unpack(rows, widths_bits, _is_msb_first(layout), len(widths_bits))
    return split_ports(frames, words, port_names, layout.interleave == "frame")


def read_stream(
    file: ByteSource, port_names: list[str], layout: Layout, num_frames: int, losses: Losses
) -> Iterator[Piece]:
    """Read the words of these ports from the bytes that remain, about `num_frames` frames at a time."""
    side_by_side = layout.interleave == "frame"
    widths_bits = frame_widths_bits(port_names, layout)
    # Eight frames are always a whole number of bytes: as many as one frame has bits.
    read_bytes = math.ceil(num_frames / BITS_PER_BYTE) * int(widths_bits.sum())
    if layout.has_packets:
        for frames, rows in _packet_frames(file, widths_bits, layout, read_bytes, losses):
            yield split_ports(frames, rows, port_names, side_by_side)
    else:
        runs = _plain_words(file, widths_bits, layout, read_bytes)
        yield from cut_into_frames(runs, port_names, side_by_side, layout, losses)


def read_binary(path: Path, port_names: list[str], layout: Layout, num_frames: int, losses: Losses) -> Iterator[Piece]:
    """Read the words of these ports, about `num_frames` frames at a time."""
    with reading(path), path.open("rb") as file:
        file.seek(layout.skip_bytes)
        yield from read_stream(file, port_names, layout, num_frames, losses)
