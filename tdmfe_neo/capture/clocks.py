"""Find lost frames from a column that rises as a capture goes on, such as a time or a packet number."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..support.tables import Row
from .pieces import Losses
from .text_columns import SHORT_TIME_NAME

# A step counts as a whole number of ticks if it lies this near to one. Times are rounded, and transfers jitter.
_TOLERANCE_TICKS = 0.25
# A column is a clock if this share of its steps are one tick. The rest may be losses.
_MIN_REGULAR_SHARE = 0.75
_MIN_JUDGED_STEPS = 3
# A coarsely rounded time takes a double step now and then, with nothing lost. So a time must be more regular.
_MIN_REGULAR_TIME_SHARE = 0.95
# One lost frame doubles the time from a frame to the next. The limit lies just below, for times that are rounded.
_MIN_JUMP_RATIO = 1.9


def column_values(rows: Sequence[Row], column: int) -> np.ndarray:
    """A column's numbers, with NaN for each cell that holds none."""
    values = np.full(len(rows), np.nan)
    for index, row in enumerate(rows):
        text = row.cells[column].replace(",", ".").lower()
        try:
            values[index] = int(text, 0) if text.startswith("0x") else float(text)
        except (ValueError, OverflowError):
            continue
    return np.where(np.isfinite(values), values, np.nan)


def note_jump(column_name: str, line: int, losses: Losses) -> None:
    """Note a column's first jump that could not be turned into a gap."""
    opening = f"The {column_name} column jumps"
    if not any(note.startswith(opening) for note in losses.notes):
        losses.notes.append(
            f"{opening} at line {line}, but frames are taken to follow each other. If some were lost, add a column "
            "named 'frame' that counts them."
        )


def regular_tick(values: np.ndarray, min_share: float = _MIN_REGULAR_SHARE) -> float | None:
    """The step by which these values rise, or None if they are too irregular to count by."""
    steps = np.diff(values)
    steps = steps[~np.isnan(steps)]
    if len(steps) < _MIN_JUDGED_STEPS:
        return None
    usual_step = np.median(steps)
    is_regular = np.abs(steps - usual_step) < _TOLERANCE_TICKS * usual_step
    if is_regular.mean() < min_share:
        return None
    return float(steps[is_regular].mean())


class Clock:
    """Counts the ticks between a column's values, which come in batches."""

    def __init__(self, tick: float) -> None:
        self._tick = tick
        self._latest_value: float | None = None
        self._latest_step_ticks = 1.0
        # The value at which the column starts again from zero, once it has been seen to.
        self._period = 0.0

    def _steps_ticks(self, values: np.ndarray) -> np.ndarray:
        if self._latest_value is None:
            self._latest_value = values[0] - self._tick
        earlier = np.append(self._latest_value, values[:-1])
        self._latest_value = values[-1]
        steps = values - earlier
        periods = np.exp2(np.ceil(np.log2(np.maximum(earlier, 0) + 1)))
        is_wrap = steps + periods == self._tick
        self._period = periods[is_wrap].max(initial=self._period)
        # A loss may hide a wrap. A value that is merely out of order has irregular steps beside it.
        is_regular = np.pad(steps == self._tick, 1, constant_values=True)
        is_wrap |= (steps < 0) & is_regular[:-2] & is_regular[2:]
        return np.where(is_wrap, steps + self._period, steps) / self._tick

    def ticks(self, values: np.ndarray) -> np.ndarray:
        """The ticks from the value before to each of these, or 0 where the column does not tell."""
        steps = self._steps_ticks(values)
        rounded = np.rint(steps)
        is_whole = (np.abs(steps - rounded) <= _TOLERANCE_TICKS) & (rounded >= 1)
        # A reader that stalls catches up with short steps, and has lost nothing.
        is_short = np.concatenate([[self._latest_step_ticks], steps, [1]]) < 1 - _TOLERANCE_TICKS
        is_stall = (rounded > 1) & (is_short[:-2] | is_short[2:])
        self._latest_step_ticks = steps[-1]
        return np.where(is_whole & ~is_stall, rounded, 0).astype(np.int64)


class RowCounter:
    """Numbers each row's frame by a column that rises by one tick every `rows_per_tick` rows."""

    def __init__(self, column: int, name: str, tick: float, rows_per_tick: int, rows_per_frame: int) -> None:
        self.column = column
        self._name = name
        self._clock = Clock(tick)
        self._rows_per_tick = rows_per_tick
        self._rows_per_frame = rows_per_frame
        self._latest_value = np.nan
        self._latest_position = -1

    def frames(self, rows: list[Row], losses: Losses) -> np.ndarray:
        values = column_values(rows, self.column)
        starts = np.arange(len(rows))
        if self._rows_per_tick > 1:
            starts = np.flatnonzero(np.diff(values, prepend=self._latest_value) != 0)
        self._latest_value = values[-1]
        advances = np.ones(len(rows), np.int64)
        if len(starts):
            ticks = self._clock.ticks(values[starts])
            advances[starts] += np.maximum(ticks - 1, 0) * self._rows_per_tick
            if not ticks.all():
                note_jump(self._name, rows[starts[np.argmin(ticks)]].line, losses)
        positions = self._latest_position + np.cumsum(advances)
        self._latest_position = int(positions[-1])
        return positions // self._rows_per_frame


def row_counter(sample: list[Row], column: int, name: str, rows_per_frame: int) -> RowCounter | None:
    """Count frames by this column, if it rises evenly with every row or with every packet of whole frames."""
    values = column_values(sample, column)
    runs = [(value, len(list(run))) for value, run in itertools.groupby(values)]
    if len(runs) <= _MIN_JUDGED_STEPS:
        return None
    lengths = np.array([length for _, length in runs])
    rows_per_tick = int(np.median(lengths))
    min_share = _MIN_REGULAR_TIME_SHARE if SHORT_TIME_NAME.fullmatch(name) else _MIN_REGULAR_SHARE
    is_even = np.mean(lengths == rows_per_tick) >= min_share
    if not is_even or (rows_per_tick > 1 and rows_per_tick % rows_per_frame):
        return None
    if rows_per_tick < rows_per_frame:
        # A pause after every frame is no loss, so fewer than half of the frames may hold an irregular step.
        min_share = max(min_share, 1 - 1 / (2 * rows_per_frame))
    tick = regular_tick(np.array([value for value, _ in runs]), min_share)
    if tick is None:
        return None
    return RowCounter(column, name, tick, rows_per_tick, rows_per_frame)


class JumpWatch:
    """Notes a jump in a column that frames are not counted by, unless the frame numbers jump there too."""

    def __init__(self, column: int, name: str, rows_per_frame: int) -> None:
        self._column = column
        self._name = name
        self._rows_per_frame = rows_per_frame
        # The last frame of the batch before, so that a jump between batches shows.
        self._held_values = np.empty(0)
        self._held_frames = np.empty(0, np.int64)

    def watch(self, rows: list[Row], frames: np.ndarray | None, losses: Losses) -> None:
        lag = self._rows_per_frame
        if frames is None:
            frames = np.zeros(len(rows), np.int64)
        values = np.append(self._held_values, column_values(rows, self._column))
        frames = np.append(self._held_frames, frames)
        self._held_values, self._held_frames = values[-lag:], frames[-lag:]
        steps = values[lag:] - values[:-lag]
        if np.isnan(steps).all():
            return
        usual_step = np.nanmedian(steps)
        num_frames = np.maximum(frames[lag:] - frames[:-lag], 1)
        # A cell without a number may hide a jump.
        jumps = np.flatnonzero(np.isnan(steps) | (steps > (_MIN_JUMP_RATIO + num_frames - 1) * usual_step))
        if usual_step > 0 and len(jumps):
            note_jump(self._name, rows[jumps[0] - len(steps)].line, losses)
