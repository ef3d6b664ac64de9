"""A logic analyser's transfers: the rows between two changes of chip select, which show where frames start."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..support.tables import Row
from .clocks import Clock, column_values, note_jump, regular_tick
from .pieces import Losses

# Rows of these types carry no word. The type is among a row's first cells, unless the header says where.
_CHIP_SELECT = {"enable", "disable"}
_ERROR = "error"
_TYPE_CELLS = 3
# A longer stretch without chip select is passed on in parts, which bounds the memory.
_MAX_JOINED_TRANSFERS = 64
# A step of this many periods is nearer to two than to one.
_MIN_LOSS_PERIODS = 1.5


class Transfer(NamedTuple):
    """Rows of words, after so many transfers that were lost or left out."""

    rows: list[Row]
    num_lost_before: int


def with_transfer_numbers(rows: Iterable[Row], type_column: int | None, losses: Losses) -> Iterator[Row]:
    """Keep the rows of words, and add a last cell to each that numbers its transfer."""
    type_cells = slice(_TYPE_CELLS) if type_column is None else slice(type_column, type_column + 1)
    number = 0
    has_words = False
    for row in rows:
        types = {cell.lower() for cell in row.cells[type_cells]}
        is_error = _ERROR in types and type_column is not None
        if is_error or types & _CHIP_SELECT:
            # The analyser decodes nothing of a transfer that starts with an error.
            number += has_words + is_error
            has_words = False
            if is_error:
                losses.damage.add("analyser error", f"line {row.line} is an error, where words may have been lost")
        else:
            has_words = True
            yield Row(row.line, [*row.cells, str(number)])


def transfer_lengths(sample: list[Row], column: int) -> list[int]:
    return [len(list(rows)) for _, rows in itertools.groupby(row.cells[column] for row in sample)]


def usual_length(lengths: list[int]) -> int:
    """The number of rows in most transfers, or 0 if they agree on none."""
    # The first and the last may be cut short.
    inner = lengths[1:-1]
    if not inner:
        return 0
    length, count = Counter(inner).most_common(1)[0]
    return length if count >= len(inner) / 2 else 0


def _parts(rows: Iterable[Row], column: int, max_rows: int) -> Iterator[Transfer]:
    """Each transfer as the analyser saw it."""
    latest_number = None
    for cell, group in itertools.groupby(rows, lambda row: row.cells[column]):
        number = int(cell) if cell.isdecimal() else None
        num_lost = 0
        if number is not None and latest_number is not None:
            num_lost = max(number - latest_number - 1, 0)
        latest_number = number
        while part := list(itertools.islice(group, max_rows)):
            yield Transfer(part, num_lost)
            num_lost = 0


def whole_transfers(rows: Iterable[Row], column: int, length: int, losses: Losses) -> Iterator[Transfer]:
    """The transfers of `length` rows. One that a glitch has split is joined, and two that ran together are parted."""
    held: list[Row] = []
    num_lost = 0

    def leave_out() -> None:
        losses.damage.add("incomplete frame", f"the transfer at line {held[0].line} has {len(held)} rows, not {length}")

    for part in _parts(rows, column, _MAX_JOINED_TRANSFERS * length):
        num_lost += part.num_lost_before
        if held and (len(held) + len(part.rows) != length or part.num_lost_before):
            leave_out()
            num_lost += max(round(len(held) / length), 1)
            held = []
        held += part.rows
        if len(held) % length == 0:
            for start in range(0, len(held), length):
                yield Transfer(held[start : start + length], num_lost)
                num_lost = 0
            held = []
    if held:
        leave_out()


class TransferCounter:
    """Numbers whole transfers: by their times if those are regular, and otherwise by those seen to be lost."""

    def __init__(self, time_column: int | None, losses: Losses) -> None:
        self._time_column = time_column
        self._losses = losses
        self._clock: Clock | None = None
        self._period = np.inf
        self._latest_time = np.nan
        self._latest_number = -1

    def numbers(self, transfers: list[Transfer]) -> np.ndarray:
        advances = np.array([1 + transfer.num_lost_before for transfer in transfers])
        if self._time_column is not None:
            first_rows = [transfer.rows[0] for transfer in transfers]
            advances = self._timed(advances, first_rows, column_values(first_rows, self._time_column))
        numbers = self._latest_number + np.cumsum(advances)
        self._latest_number = int(numbers[-1])
        return numbers

    def _timed(self, advances: np.ndarray, first_rows: list[Row], times: np.ndarray) -> np.ndarray:
        steps = np.nan_to_num(np.diff(times, prepend=self._latest_time))
        self._latest_time = times[-1]
        is_first_batch = self._latest_number < 0
        if is_first_batch:
            self._period = float(np.median(steps)) or np.inf
            if tick := regular_tick(times):
                self._clock = Clock(tick)
        ticks = np.zeros_like(advances) if self._clock is None else self._clock.ticks(times)
        if is_first_batch:
            # No time comes before the first.
            ticks[0] = advances[0]
        is_unexplained = (ticks == 0) & (steps / self._period > advances - 1 + _MIN_LOSS_PERIODS)
        if is_unexplained.any():
            note_jump("time", first_rows[np.argmax(is_unexplained)].line, self._losses)
        return np.where(ticks > 0, ticks, advances)
