"""Signed codes packed from the least significant bit up.

In the kernels, `bit >> 3` is the byte in which a bit lies, and `bit & 7` is its place within that byte.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..support.kernels import kernel

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.typing import Context, Signature

BITS_PER_BYTE = 8
_BYTE_MASK = 0xFF
# The unpacker loads eight bytes at a time, so a buffer needs this many spare bytes at its end.
SLACK_BYTES = 8
_LOAD_BITS = SLACK_BYTES * BITS_PER_BYTE

# The fast unpacker treats a 64-bit word as four int16 lanes.
_LANES = 4
_LANE_BITS = 16
_HALF_WORD_BITS = 2 * _LANE_BITS
# A product with one of these repeats a bit pattern in each lane, or in each half of the word.
_IN_EACH_LANE = 0x0001_0001_0001_0001
_IN_EACH_HALF = 0x0000_0001_0000_0001
# Four codes this wide still fit into one load, even if they start at the last bit of a byte.
_MAX_LANE_CODE_BITS = 14

# The packer stores its bits once it has this many, which leaves room in 64 bits for the widest code.
_STORE_BYTES = 4
_STORE_BITS = _STORE_BYTES * BITS_PER_BYTE


def _unaligned_load(_typing_context: "Context", buffer: types.Type, offset: types.Type) -> tuple["Signature", Callable]:
    """An unaligned load, which numba's arrays do not offer. Every platform it runs on is little-endian."""

    def generate(
        context: "BaseContext", builder: "ir.IRBuilder", signature: "Signature", arguments: Sequence["ir.Value"]
    ) -> "ir.Value":
        buffer_value, offset_value = arguments
        array = context.make_array(signature.args[0])(context, builder, buffer_value)
        byte_pointer = builder.gep(array.data, [offset_value])
        word_pointer = builder.bitcast(byte_pointer, context.get_value_type(types.uint64).as_pointer())
        return builder.load(word_pointer, align=1)

    return types.int64(buffer, offset), generate


_load_int64: Callable[..., int] = intrinsic(_unaligned_load)


@kernel
def _unpack_singly(buffer: np.ndarray, first_byte: int, stride_bytes: int, bits: int, out: np.ndarray) -> None:
    """Each code is shifted to the top of its word and back, which extends its sign."""
    spare_bits = _LOAD_BITS - bits
    for row in range(out.shape[0]):
        row_byte = first_byte + row * stride_bytes
        for index in range(out.shape[1]):
            bit = index * bits
            word = _load_int64(buffer, row_byte + (bit >> 3))
            at_top = word << (spare_bits - (bit & 7))
            out[row, index] = at_top >> spare_bits


@kernel
def _unpack_by_fours(buffer: np.ndarray, first_byte: int, stride_bytes: int, bits: int, out: np.ndarray) -> None:
    """One load holds four codes, which are spread over the 16-bit lanes of one store."""
    spare_bits = _LANE_BITS - bits
    low_pair_mask = (1 << (2 * bits)) - 1
    high_pair_mask = low_pair_mask << _HALF_WORD_BITS
    even_lanes_mask = ((1 << bits) - 1) * _IN_EACH_HALF
    odd_lanes_mask = even_lanes_mask << _LANE_BITS
    sign_bits = _IN_EACH_LANE << (bits - 1)
    top_bits = _IN_EACH_LANE << (_LANE_BITS - 1)
    for row in range(out.shape[0]):
        row_byte = first_byte + row * stride_bytes
        for group in range(out.shape[1]):
            bit = group * _LANES * bits
            out[row, group] = _load_int64(buffer, row_byte + (bit >> 3)) >> (bit & 7)
        for group in range(out.shape[1]):
            word = out[row, group]
            # The last two codes move to the upper half, and then the second code of each half to its own lane.
            pairs = (word & low_pair_mask) | ((word << (2 * spare_bits)) & high_pair_mask)
            codes = (pairs & even_lanes_mask) | ((pairs << spare_bits) & odd_lanes_mask)
            # Flipping the sign bit and subtracting it extends the sign. The top bits keep each borrow in its lane.
            flipped = (codes ^ sign_bits) | top_bits
            out[row, group] = (flipped - sign_bits) ^ top_bits


def unpack(buffer: np.ndarray, first_byte: int, stride_bytes: int, bits: int, out: np.ndarray) -> None:
    """Fill each row of `out` from the bytes at first_byte + row * stride_bytes."""
    if bits <= _MAX_LANE_CODE_BITS and out.shape[1] % _LANES == 0:
        _unpack_by_fours(buffer, first_byte, stride_bytes, bits, out.view(np.int64))
    else:
        _unpack_singly(buffer, first_byte, stride_bytes, bits, out)


@kernel
def pack(codes: np.ndarray, bits: int, first_byte: int, packets: np.ndarray) -> None:
    """Store each row of `codes` in the same row of `packets`."""
    mask = (1 << bits) - 1
    for row in range(codes.shape[0]):
        packet = packets[row]
        # An unsigned index spares numba the test for a negative one.
        position = np.uint64(first_byte)
        pending, pending_bits = 0, 0
        for code in codes[row]:
            pending |= (code & mask) << pending_bits
            pending_bits += bits
            if pending_bits >= _STORE_BITS:
                for _ in range(_STORE_BYTES):
                    packet[position] = pending & _BYTE_MASK
                    pending >>= BITS_PER_BYTE
                    position += np.uint64(1)
                pending_bits -= _STORE_BITS
        last_bytes = (pending_bits + BITS_PER_BYTE - 1) // BITS_PER_BYTE
        for _ in range(last_bytes):
            packet[position] = pending & _BYTE_MASK
            pending >>= BITS_PER_BYTE
            position += np.uint64(1)
