"""From a capture's words to the chip's signed codes."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..config import DAC_MAX
from .layout import Layout, LayoutError
from .pieces import Piece


class PaddingError(LayoutError):
    """A word's spare bits hold something other than zeros or its sign."""


def _first_wrong(piece: Piece, port: str, is_wrong: np.ndarray) -> tuple[str, int]:
    """The place of a port's first wrong value, as text for a message, and the value."""
    row, channel = np.argwhere(is_wrong)[0]
    return f"frame {piece.shown_frame(row)}, word {channel + 1}", int(piece.ports[port][row, channel])


def _lowest_bits(words: np.ndarray, bits: int) -> np.ndarray:
    return words & ((1 << bits) - 1)


def _reversed_bits(fields: np.ndarray, bits: int) -> np.ndarray:
    return np.sum([((fields >> bit) & 1) << (bits - 1 - bit) for bit in range(bits)], axis=0)


def _has_wrong_padding(words: np.ndarray, bits: int, spare_bits: int, may_extend_sign: bool) -> np.ndarray:
    """Mark the right-justified words with wrong padding. If any word extends its sign, then all must."""
    padding = words >> bits
    if may_extend_sign:
        sign_bits = (words >> (bits - 1)) & 1
        extension = sign_bits * ((1 << spare_bits) - 1)
        if ((padding == extension) & (padding != 0)).any():
            return padding != extension
    return padding != 0


def _unpadded(piece: Piece, port: str, bits: int, layout: Layout, *, may_extend_sign: bool) -> np.ndarray:
    """A port's bit fields: its words without their padding, which must be zeros or copies of the sign."""
    words = piece.ports[port]
    spare_bits = layout.word_bits - bits
    if layout.packing == "packed":
        fields = words
        is_wrong = (words >> bits) != 0
    elif layout.justify == "left":
        fields = words >> spare_bits
        is_wrong = ((fields << spare_bits) != words) | ((fields >> bits) != 0)
    else:
        fields = words
        is_wrong = _has_wrong_padding(words, bits, spare_bits, may_extend_sign)
    if is_wrong.any() and not layout.ignore_padding:
        place, word = _first_wrong(piece, port, is_wrong)
        raise PaddingError(f"the word {word:#x} at {place} does not fit the {bits} bits of {port!r}")
    fields = _lowest_bits(fields, bits)
    if layout.bit_order == "lsb-first" and layout.packing == "padded":
        return _reversed_bits(fields, bits)
    return fields


def _split_joined(piece: Piece, layout: Layout) -> dict[str, np.ndarray]:
    """Each port's bit fields, from words that hold both."""
    both = _unpadded(piece, "joined", layout.joined_bits, layout, may_extend_sign=True)
    # The first port takes the bits that are sent first.
    if layout.packing == "packed" and layout.bit_order == "lsb-first":
        low_port, high_port = layout.port_bits
    else:
        high_port, low_port = layout.port_bits
    low_bits = layout.port_bits[low_port]
    return {high_port: both >> low_bits, low_port: _lowest_bits(both, low_bits)}


def _signed(fields: np.ndarray, bits: int, coding: str) -> np.ndarray:
    top_bit = 1 << (bits - 1)
    if coding == "sign-magnitude":
        return np.where(fields & top_bit, top_bit - fields, fields)
    if coding == "offset-binary":
        return fields - top_bit
    # Two's complement is offset binary with its top bit inverted.
    return (fields ^ top_bit) - top_bit


def signed_codes(words: Piece, layout: Layout) -> Piece:
    """Decode each word. Raises a LayoutError for wrong padding, or a correction that the DAC cannot make."""
    bits = layout.port_bits
    codings = {"words": layout.coding, "adc": layout.coding, "arl": layout.arl_coding}
    if "joined" in words.ports:
        fields = _split_joined(words, layout)
    else:
        fields = {
            port: _unpadded(words, port, bits[port], layout, may_extend_sign=codings[port] == "twos-complement")
            for port in bits
        }
    codes = Piece(words.frames, {port: _signed(fields[port], bits[port], codings[port]) for port in sorted(bits)})
    if layout.has_correction:
        codes.ports["arl"] *= layout.arl_sign
        is_beyond_dac = np.abs(codes.ports["arl"]) > DAC_MAX
        if is_beyond_dac.any():
            place, code = _first_wrong(codes, "arl", is_beyond_dac)
            raise LayoutError(f"the correction code {code} at {place} is beyond the DAC's ±{DAC_MAX}")
    return codes


def _from_channel_1(codes: np.ndarray, rows: np.ndarray, first_channel: int) -> np.ndarray:
    """Make frames of rows that start at `first_channel`. The channels before it end the row before."""
    channel_1_column = codes.shape[1] - (first_channel - 1)
    return np.hstack([codes[rows - 1, channel_1_column:], codes[rows, :channel_1_column]])


def realigned(pieces: Iterable[Piece], layout: Layout) -> Iterator[Piece]:
    """Start frames at channel 1, and give each conversion the correction that was in force during it.

    A frame that would need words from beyond a gap or an end is left out.
    """
    delay_frames = dict.fromkeys(layout.port_bits, 0)
    if layout.has_correction:
        delay_frames["arl"] = layout.arl_delay_frames
    # A frame draws on so many rows before and after its own.
    rows_before = max(delay_frames.values())
    rows_after = -min(delay_frames.values())
    if layout.first_channel > 1:
        rows_before += 1
    span = rows_before + rows_after
    if not span:
        yield from pieces
        return

    held: Piece | None = None
    for piece in pieces:
        if held is not None:
            piece = held.followed_by(piece)
        held = piece.rows(slice(-span, None))
        rows = np.arange(rows_before, len(piece.frames) - rows_after)
        is_unbroken = piece.frames[rows + rows_after] - piece.frames[rows - rows_before] == span
        rows = rows[is_unbroken]
        if len(rows):
            ports = {
                port: _from_channel_1(codes, rows - delay_frames[port], layout.first_channel)
                for port, codes in piece.ports.items()
            }
            yield Piece(piece.frames[rows], ports)


def codes_of(words: Piece, layout: Layout) -> Piece | None:
    """Decode and realign one piece on its own. Returns None if no whole frame remains."""
    return next(realigned([signed_codes(words, layout)], layout), None)
