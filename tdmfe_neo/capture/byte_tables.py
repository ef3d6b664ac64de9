"""Words out of an analyser's table whose rows hold single bytes."""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np

from ..errors import InputError
from .binary import frame_widths_bits, read_stream, unpack_frames
from .code_tables import Batch
from .layout import BITS_PER_BYTE, Layout
from .pieces import Losses, Piece

_BYTE_VALUES = 2**BITS_PER_BYTE
# From frame to frame, a word's top byte changes less than this share as much as its busiest byte.
_MAX_TOP_BYTE_SHARE = 0.5


def byte_rows_per_frame(port_names: list[str], num_columns: int, layout: Layout) -> int:
    return math.ceil(frame_widths_bits(port_names, layout).sum() / (BITS_PER_BYTE * num_columns))


def _mean_steps(values: np.ndarray, lag: int, period: int) -> np.ndarray:
    """Each column's mean change over `lag` rows, taken the short way round."""
    steps = (values[lag:] - values[:-lag] + period // 2) % period - period // 2
    return np.abs(steps).sum(axis=0) / max(len(steps), 1)


def _as_words(values: np.ndarray, word_bytes: int) -> np.ndarray:
    """Rows of bytes as (words, bytes of a word, columns)."""
    return values[: len(values) - len(values) % word_bytes].reshape(-1, word_bytes, values.shape[1])


def holds_bytes(sample: np.ndarray, transfer_rows: int, port_names: list[str], layout: Layout) -> bool:
    """Whether these first rows hold bytes rather than small words. `transfer_rows` is 0 if it is unknown."""
    if not sample.size or sample.min() < 0 or sample.max() >= _BYTE_VALUES:
        return False
    num_columns = sample.shape[1]
    word_rows = len(port_names) * layout.chip.num_channels // num_columns
    # The correction alone may well be small and positive.
    if port_names == ["arl"] and transfer_rows == word_rows:
        return False
    if transfer_rows == byte_rows_per_frame(port_names, num_columns, layout):
        return True
    if layout.packing == "packed" or layout.has_packets:
        return bool(np.ptp(sample))
    steps = _mean_steps(_as_words(sample, layout.word_bytes), word_rows, _BYTE_VALUES).sum(axis=1)
    return bool(steps.min() < _MAX_TOP_BYTE_SHARE * steps.max())


def _roughness(values: np.ndarray, byte_order: str, word_rows: int, layout: Layout) -> float:
    weights = _BYTE_VALUES ** np.arange(layout.word_bytes)
    if byte_order == "big":
        weights = weights[::-1]
    words = np.einsum("wbc,b->wc", _as_words(values, layout.word_bytes), weights)
    return float(_mean_steps(words, word_rows, 2**layout.word_bits).sum())


def with_wire_order(sample: np.ndarray, is_framed: bool, port_names: list[str], layout: Layout) -> Layout:
    """The layout with the order of these bytes. SPI sends the top byte first, whatever a table's preset says."""
    if layout.byte_order == "big" or layout.packing == "packed" or layout.has_packets:
        return layout
    word_rows = len(port_names) * layout.chip.num_channels // sample.shape[1]
    if not is_framed:
        sample = sample[layout.skip_bytes :]
    little = _roughness(sample, "little", word_rows, layout)
    if layout.bit_order == "lsb-first" or _roughness(sample, "big", word_rows, layout) <= little:
        return dataclasses.replace(layout, byte_order="big")
    # A start within a word also puts a low byte first, but beside the top byte of another channel.
    if not is_framed and _roughness(sample[layout.word_bytes - 1 :], "big", word_rows, layout) <= little:
        raise InputError(
            "its bytes seem to start within a word. Set skip_bytes to the number before the first whole frame, "
            "or export them with chip select."
        )
    return layout


def _in_stored_order(rows: np.ndarray, layout: Layout) -> np.ndarray:
    """The bytes as a dump would hold them. With a wire for each port, the ports' words alternate."""
    if rows.min() < 0 or rows.max() >= _BYTE_VALUES:
        raise InputError("its first rows hold bytes, but later ones do not. Export all with one size of transfer.")
    if rows.shape[1] > 1:
        rows = _as_words(rows, layout.word_bytes).transpose(0, 2, 1)
    return rows.astype(np.uint8).ravel()


class _ByteStream:
    """Runs of bytes, read like a file."""

    def __init__(self, runs: Iterator[np.ndarray]) -> None:
        self._runs = runs
        self._held = b""
        self._offset = 0

    def read(self, size: int, /) -> bytes:
        while len(self._held) < size and (run := next(self._runs, None)) is not None:
            self._held += run.tobytes()
        data, self._held = self._held[:size], self._held[size:]
        self._offset += len(data)
        return data

    def tell(self) -> int:
        return self._offset


def _dump_layout(num_columns: int, port_names: list[str], layout: Layout) -> Layout:
    if num_columns == 1:
        return layout
    if num_columns != len(port_names) or layout.packing == "packed" or layout.has_packets:
        raise InputError('it has bytes on several wires. Set columns = ["miso"], or export a file for each port.')
    return dataclasses.replace(layout, interleave="word")


def framed_byte_pieces(
    batches: Iterable[Batch], num_columns: int, port_names: list[str], layout: Layout
) -> Iterator[Piece]:
    """Make words of batches of whole frames, whose rows each have their frame's number."""
    layout = _dump_layout(num_columns, port_names, layout)
    rows_per_frame = byte_rows_per_frame(port_names, num_columns, layout)
    for counters, rows in batches:
        if counters is not None:
            frames = counters[::rows_per_frame]
            yield unpack_frames(frames, _in_stored_order(rows, layout).reshape(len(frames), -1), port_names, layout)


def streamed_byte_pieces(
    batches: Iterable[Batch], num_columns: int, port_names: list[str], layout: Layout, num_frames: int, losses: Losses
) -> Iterator[Piece]:
    """Make words of bytes that nothing in the table parts into frames, as if they were a dump."""
    layout = _dump_layout(num_columns, port_names, layout)
    stream = _ByteStream(_in_stored_order(batch.rows, layout) for batch in batches)
    return read_stream(stream, port_names, layout, num_frames, losses)
