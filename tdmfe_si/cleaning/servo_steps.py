"""Find the DC servo's steps in a signal whose file does not hold the servo's code.

The servo steps towards zero, by one DAC step, and only after a period whose mean was large. Its phase is where
such jumps pile up. Signals here are (frames, slots), in DAC steps.
"""

from typing import NamedTuple

import numpy as np

from tdmfe_neo import ChipConfig
from tdmfe_neo.config import SMALL_DAC_STEPS, conversions_per_frame
from tdmfe_neo.support.progress import chunks

from ..core.recordings import FrameReader, read_padded

# The servo leaves a signal alone that is nearer to zero than this.
_MIN_LEVEL_DAC_STEPS = 1
# The mean that makes a step due. It is a little under the servo's own limit, since ours is only an estimate.
_DUE_MEAN_DAC_STEPS = 0.9 * SMALL_DAC_STEPS
# A jump of exactly one step is one vote for its phase. The vote falls at this rate with the jump's error.
_VOTE_LOSS_PER_DAC_STEP = 3
# Within this, a jump is nearer to one step than to none or two.
_JUMP_TOLERANCE_DAC_STEPS = 0.5


class ServoSteps(NamedTuple):
    """When the servo may step, and what it did then."""

    first_frame: int
    # (periods, slots): -1, 0 or +1 at `first_frame` and at each period after it.
    steps: np.ndarray

    def levels(self) -> np.ndarray:
        """What the servo has taken off before the first frame, and from each step on."""
        return np.cumsum(np.pad(self.steps, ((1, 0), (0, 0))), axis=0, dtype=np.int16)


def servo_period_frames(chip: ChipConfig) -> int:
    """How many frames of the output lie between two chances for the servo to step."""
    return chip.servo_period_words * chip.oversampling // conversions_per_frame(chip)


def find_servo_steps(read: FrameReader, num_frames: int, chip: ChipConfig) -> ServoSteps:
    """The steps in one segment, of which `read` gives each slot's own signal."""
    period_frames = servo_period_frames(chip)
    # Mode-1's filter spreads a step over two words.
    width_frames = 2 if chip.mode == 1 else 1
    first_frame = _first_step_frame(read, num_frames, period_frames, width_frames)
    steps = [
        _steps_at(read, num_frames, frame, period_frames, width_frames)
        for frame in range(first_frame, num_frames, period_frames)
    ]
    num_slots = read(0, 1).shape[1]
    return ServoSteps(first_frame, np.array(steps, np.int16).reshape(-1, num_slots))


def _read_jumps(
    read: FrameReader, num_frames: int, start: int, stop: int, width_frames: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each frame, the signal `width_frames` earlier, and the change since less the trend on either side."""
    traces = read_padded(read, num_frames, start - width_frames - 1, stop + 1)
    before = traces[1 : -width_frames - 1]
    after = traces[width_frames + 1 : -1]
    slopes = np.diff(traces, axis=0)
    trend = (slopes[: -width_frames - 1] + slopes[width_frames + 1 :]) * width_frames / 2
    return before, after - before - trend


def _first_step_frame(read: FrameReader, num_frames: int, period_frames: int, width_frames: int) -> int:
    """The phase of the period with the most jumps of one step towards zero."""
    votes_by_phase = np.zeros(period_frames)
    for start, stop in chunks(num_frames, period_frames):
        before, jumps = _read_jumps(read, num_frames, start, stop, width_frames)
        inward_jumps = -jumps * np.sign(before) * (np.abs(before) > _MIN_LEVEL_DAC_STEPS)
        votes = np.maximum(1 - _VOTE_LOSS_PER_DAC_STEP * np.abs(inward_jumps - 1), 0)
        votes_by_phase[: stop - start] += votes.sum(axis=1)
    phase = int(votes_by_phase.argmax())
    if phase == 0:
        # A step at the very first frame cannot be seen.
        return period_frames
    return phase


def _steps_at(read: FrameReader, num_frames: int, frame: int, period_frames: int, width_frames: int) -> np.ndarray:
    """Each slot's step at a frame where the servo may step: one that was due, and that the signal shows."""
    means = read(max(frame - period_frames, 0), frame).mean(axis=0)
    # If the period began before the segment, only a part of the servo's mean is known.
    due_mean = _DUE_MEAN_DAC_STEPS if frame >= period_frames else _MIN_LEVEL_DAC_STEPS
    is_due = np.abs(means) > due_mean
    _, jumps = _read_jumps(read, num_frames, frame, frame + 1, width_frames)
    inward_jumps = -jumps[0] * np.sign(means)
    is_seen = np.abs(inward_jumps - 1) < _JUMP_TOLERANCE_DAC_STEPS
    return np.sign(means) * (is_due & is_seen)
