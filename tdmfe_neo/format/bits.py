"""Signed codes packed from the least significant bit up."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..support.kernels import kernel

# The unpacker loads eight bytes at a time, so a buffer needs this many spare bytes at its end.
SLACK_BYTES = 8


def _unaligned_load(_typing_context: Any, buffer: Any, offset: Any) -> Any:
    """An unaligned load, which numba's arrays do not offer. Every platform it runs on is little-endian."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer_type = context.get_value_type(types.uint64).as_pointer()
        return builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), pointer_type), align=1)

    return types.int64(buffer, offset), generate


_load_uint64: Any = intrinsic(_unaligned_load)


@kernel
def _unpack_singly(buffer: np.ndarray, first_byte: int, stride_bytes: int, bits: int, out: np.ndarray) -> None:
    drop = 64 - bits
    for row in range(out.shape[0]):
        base = first_byte + row * stride_bytes
        for index in range(out.shape[1]):
            bit = index * bits
            out[row, index] = (_load_uint64(buffer, base + (bit >> 3)) << (drop - (bit & 7))) >> drop


@kernel
def _unpack_by_fours(buffer: np.ndarray, first_byte: int, stride_bytes: int, bits: int, out: np.ndarray) -> None:
    """One load holds four codes, which are spread over the 16-bit lanes of one store."""
    lanes, spare = 0x0001000100010001, 16 - bits
    pair_mask, code_mask = (1 << 2 * bits) - 1, ((1 << bits) - 1) * 0x0000000100000001
    signs, tops = lanes << (bits - 1), lanes << 15
    for row in range(out.shape[0]):
        base = first_byte + row * stride_bytes
        for group in range(out.shape[1]):
            bit = group * 4 * bits
            out[row, group] = _load_uint64(buffer, base + (bit >> 3)) >> (bit & 7)
        for group in range(out.shape[1]):
            word = out[row, group]
            pairs = (word & pair_mask) | ((word << 2 * spare) & (pair_mask << 32))
            codes = (pairs & code_mask) | ((pairs << spare) & (code_mask << 16))
            # The top bits keep each lane's borrow out of the next.
            out[row, group] = (((codes ^ signs) | tops) - signs) ^ tops


def unpack(buffer: np.ndarray, first_byte: int, stride_bytes: int, bits: int, out: np.ndarray) -> None:
    """Fill each row of `out` from the bytes at first_byte + row * stride_bytes."""
    if bits <= 14 and out.shape[1] % 4 == 0:
        _unpack_by_fours(buffer, first_byte, stride_bytes, bits, out.view(np.int64))
    else:
        _unpack_singly(buffer, first_byte, stride_bytes, bits, out)


@kernel
def pack(codes: np.ndarray, bits: int, first_byte: int, packets: np.ndarray) -> None:
    """Store each row of `codes` in the same row of `packets`."""
    mask = (1 << bits) - 1
    for row in range(codes.shape[0]):
        packet, position = packets[row], np.uint64(first_byte)
        pending, pending_bits = 0, 0
        for code in codes[row]:
            pending |= (code & mask) << pending_bits
            pending_bits += bits
            if pending_bits >= 32:
                for _ in range(4):
                    packet[position] = pending & 0xFF
                    pending >>= 8
                    position += np.uint64(1)
                pending_bits -= 32
        for _ in range((pending_bits + 7) // 8):
            packet[position] = pending & 0xFF
            pending >>= 8
            position += np.uint64(1)
