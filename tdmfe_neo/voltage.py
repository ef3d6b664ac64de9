"""Voltages and flags out of a recorder's codes, wherever those come from."""

import functools
from collections.abc import Callable

import numpy as np

from . import codec
from .config import FULL_RATE_MODE
from .flags import rail_flags
from .format.header import Header

_COUNT_LIMITS = np.iinfo(np.int32)

# Gives the codes of the named streams over one stretch of frames, a row a frame.
CodeReader = Callable[[list[str]], list[np.ndarray]]


class Voltage:
    """The rules of docs/format.md, clause 5, for one header."""

    def __init__(self, header: Header) -> None:
        self._device = header.device
        self._chip = header.chip
        self._slots = np.arange(self._device.num_channels)
        if self._chip is None:
            self.signs = np.ones(self._device.num_channels, np.int32)
        else:
            self.signs = codec.slot_signs(self._slots)
            self._dac_table = codec.table_counts(self._chip, header.calibration)

    def counts(self, read: CodeReader) -> np.ndarray:
        """The counts of each electrode."""
        streams = self._device.streams
        if self._chip is None:
            weights = {stream.name: stream.weight for stream in streams if stream.weight}
            codes = read(list(weights))
            terms = (part * np.int32(weight) for part, weight in zip(codes, weights.values(), strict=True))
            counts = functools.reduce(np.add, terms)
        elif self._chip.mode == FULL_RATE_MODE:
            adc, arl, *others = read([stream.name for stream in streams])
            servo = others[0] if others else None
            counts = codec.reconstruct(adc, arl, servo, self._dac_table, self.signs)
        else:
            (words,) = read(["words"])
            counts = codec.decode_words(words, self._chip, self._slots)
        if self._device.bipolar:
            counts = codec.sum_differences(counts)
        if all(stream.weight <= 0 for stream in streams):
            # Negative weights can make 2^31 of the lowest codes, which has wrapped round to the other sign.
            counts[counts == _COUNT_LIMITS.min] = _COUNT_LIMITS.max
        return counts

    def flags(self, read: CodeReader, num_frames: int, summed: bool = True) -> np.ndarray:
        """The flags of the voltage, or of each slot's own conversions if not `summed`."""
        if self._chip is None:
            flags = self._rail_flags(read, num_frames)
        else:
            (codes,) = read([self._device.streams[0].name])
            flags = codec.conversion_flags(codes, self._chip, self._slots)
        if summed and self._device.bipolar:
            return codec.carry_flags(flags)
        return flags

    def _rail_flags(self, read: CodeReader, num_frames: int) -> np.ndarray:
        """Where any stream of a recorder other than the chip is at its rails."""
        flags = np.zeros((num_frames, self._device.num_channels), np.uint8)
        for stream in self._device.streams:
            if stream.rails:
                (codes,) = read([stream.name])
                # Under a negative weight, the highest code is the lowest voltage.
                signs = -self.signs if stream.weight < 0 else self.signs
                flags |= rail_flags(codes, *stream.rails, signs)
        return flags
