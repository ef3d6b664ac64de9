"""The blocks that a cleaning step has computed and may be asked for again."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# A chunk that is read with margins reaches into the blocks on either side of its own.
_MIN_BLOCKS = 3
# Small blocks are kept up to this many values, since a writer asks for a whole chunk's traces before its flags.
_RECENT_VALUES = 1 << 20


class OutputBlock(NamedTuple):
    """A cleaned block as SpikeInterface wants it. Each part is (frames, channels)."""

    traces: np.ndarray
    is_estimated: np.ndarray


class BlockCache:
    """Call it with a segment's index and a block's."""

    def __init__(self, compute: Callable[[int, int], OutputBlock]) -> None:
        self._compute = compute
        self._lock = threading.Lock()
        # The last one used comes last.
        self._recent: dict[tuple[int, int], OutputBlock] = {}
        self._reserved: dict[tuple[int, int], OutputBlock] = {}
        self._is_reserving = False

    def __call__(self, segment_index: int, index: int) -> OutputBlock:
        key = segment_index, index
        with self._lock:
            block = self._recent.get(key) or self._reserved.get(key)
        block = block or self._compute(segment_index, index)
        with self._lock:
            if self._is_reserving:
                self._reserved[key] = block
            self._recent.pop(key, None)
            self._recent[key] = block
            largest = max(each.traces.size for each in self._recent.values())
            while len(self._recent) > max(_MIN_BLOCKS, _RECENT_VALUES // max(largest, 1)):
                del self._recent[next(iter(self._recent))]
        return block

    @contextlib.contextmanager
    def reserving(self) -> Iterator[None]:
        """Keep for good the blocks that are read within a `with` block. The caller sees to it that they are few."""
        self._is_reserving = True
        try:
            yield
        finally:
            self._is_reserving = False
