"""Samples that cannot be used, in a stream that may not say which they are."""

import numpy as np

from tdmfe_neo.support.kernels import kernel

# An extreme is a rail once this many samples have lain exactly on it, if it is this far from the other extreme, in µV.
_MIN_HITS = 4
_MIN_RANGE_UV = 1000.0
# The rows of a memory. It has a column for each channel.
_LOW, _HIGH, _LOW_HITS, _HIGH_HITS, _LAST = range(5)


def make_memory(num_channels: int) -> np.ndarray:
    return np.array([[np.inf], [-np.inf], [0], [0], [0]]).repeat(num_channels, axis=1)


@kernel
def mark_unusable(memory: np.ndarray, traces: np.ndarray, unusable: np.ndarray) -> None:
    """Mark the samples on a rail and those that are no numbers. The latter get the value before them."""
    for row in range(len(traces)):
        for channel in range(traces.shape[1]):
            value = traces[row, channel]
            if not np.isfinite(value):
                traces[row, channel], unusable[row, channel] = memory[_LAST, channel], True
                continue
            memory[_LAST, channel] = value
            for extreme, hits, sign in ((_LOW, _LOW_HITS, -1.0), (_HIGH, _HIGH_HITS, 1.0)):
                if sign * value > sign * memory[extreme, channel]:
                    memory[extreme, channel], memory[hits, channel] = value, 1
                elif value == memory[extreme, channel] and not unusable[row, channel]:
                    memory[hits, channel] += 1
                    is_wide = memory[_HIGH, channel] - memory[_LOW, channel] > _MIN_RANGE_UV
                    unusable[row, channel] = is_wide and memory[hits, channel] >= _MIN_HITS
