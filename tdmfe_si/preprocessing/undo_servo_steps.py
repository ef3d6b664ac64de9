"""Take the DC servo's steps out of a recording."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig, codec
from tdmfe_neo.config import DAC_MAX, SMALL_DAC_STEPS, conversions_per_frame, dac_step_in_codes
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.progress import chunks

from ..core import stored_fits
from ..core.coding import coding, is_summed_chain, slots, update_coding
from ..core.lineage import side_reader
from ..core.recordings import Compute, read_padded
from ..core.requirements import require_chip, require_stage
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step


def jumps(traces: np.ndarray, width: int) -> np.ndarray:
    """The change over `width` samples less the trend on either side. Row 0 ends at row width + 1."""
    slopes = np.diff(traces, axis=0)
    return traces[width + 1 : -1] - traces[1 : -width - 1] - (slopes[: -width - 1] + slopes[width + 1 :]) * width / 2


def find_steps(read: Compute, num_frames: int, chip: ChipConfig) -> tuple[int, np.ndarray]:
    """The first frame at which the servo may step, and its steps then and a period apart.

    `read` gives each slot's own signal in DAC steps. The servo steps towards zero, by one, and only after
    a period whose mean was large; its phase is where such jumps pile up.
    """
    period = chip.servo_period_words * chip.oversampling // conversions_per_frame(chip)
    # Mode-1's filter spreads a step over two words.
    width = 2 if chip.mode == 1 else 1

    def inward_jumps(start: int, stop: int) -> np.ndarray:
        traces = read_padded(read, num_frames, start - width - 1, stop + 1)
        before = traces[1 : -width - 1]
        return -jumps(traces, width) * np.sign(before) * (np.abs(before) > 1)

    evidence = np.zeros(period)
    for start, stop in chunks(num_frames, period):
        evidence[: stop - start] += np.maximum(1 - 3 * np.abs(inward_jumps(start, stop) - 1), 0).sum(axis=1)
    first = int(evidence.argmax()) or period
    steps = []
    for frame in range(first, num_frames, period):
        mean = read(max(frame - period, 0), frame).mean(axis=0)
        jump = jumps(read_padded(read, num_frames, frame - width - 1, frame + 2), width)[0]
        due = np.abs(mean) > (0.9 * SMALL_DAC_STEPS if frame >= period else 1)
        steps.append(np.sign(mean) * (due & (np.abs(jump * np.sign(mean) + 1) < 0.5)))
    return first, np.array(steps, np.int16).reshape(-1, read(0, 1).shape[1])


class UndoServoStepsRecording(Step):
    def __init__(self, recording: BaseRecording, fitted: dict[str, Any] | None = None) -> None:
        require_stage("undo_servo_steps", recording, ["voltage"], "Pass the 'voltage' stream.")
        self._chip = chip = require_chip("undo_servo_steps", recording)
        if chip.sensing == "bipolar" and not is_summed_chain(recording):
            raise InputError("undo_servo_steps needs a bipolar chain in its order. Select or align afterwards.")
        if recording.is_filtered() or coding(recording).get("droop_corrected"):
            raise InputError("undo_servo_steps cannot undo steps that were filtered. Apply it first.")
        Step.__init__(self, recording)
        self._is_done = coding(recording)["servo_undone"] or not chip.servo
        self._counts_per_step = chip.dac_step_uv / recording.get_channel_gains()
        segments = range(recording.get_num_segments())
        self._readers = [side_reader(recording, "servo", index) for index in segments]
        if fitted is None and not self._is_done and None in self._readers:
            fitted = stored_fits.pack(recording, self._fit())
        self._found = stored_fits.unpack(recording, fitted) if fitted else {}
        update_coding(self, servo_undone=True)
        store_arguments(self, recording=recording, fitted=fitted)

    def _fit(self) -> dict[str, np.ndarray]:
        found = {}
        for index in range(self.get_num_segments()):

            def read(start: int, stop: int, index: int = index) -> np.ndarray:
                steps = self.get_parent().get_traces(index, start, stop) / self._counts_per_step
                return np.diff(steps, axis=1, prepend=0) if self._chip.sensing == "bipolar" else steps

            first, steps = find_steps(read, self.get_num_samples(index), self._chip)
            found[f"first{index}"] = np.array([first])
            found[f"levels{index}"] = np.cumsum(np.pad(steps, ((1, 0), (0, 0))), axis=0, dtype=np.int16)
        return found

    def _levels(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        """What the servo took off each slot, in nominal DAC steps with the electrode's polarity."""
        chip, reader = self._chip, self._readers[segment_index]
        if not self._found and reader is not None:
            table = np.array(coding(self)["calibration"] or codec.nominal_calibration(chip))
            return table[reader(start, stop) + DAC_MAX] / dac_step_in_codes(chip) * codec.slot_signs(slots(self))
        period = chip.servo_period_words * chip.oversampling // conversions_per_frame(chip)
        rows = (np.arange(start, stop) - self._found[f"first{segment_index}"][0]) // period + 1
        return self._found[f"levels{segment_index}"][rows].astype(np.float64)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        traces = self.get_parent().get_traces(segment_index, start, stop)
        if self._is_done:
            return traces.astype(self.dtype)
        length, ratio = self.get_num_samples(segment_index), conversions_per_frame(self._chip)
        levels = read_padded(lambda a, b: self._levels(segment_index, a, b), length, start, stop + 1)
        # The word before a step has this share of its window after it.
        taken = levels[:-1] + np.diff(levels, axis=0) * (ratio - 1) / (2 * ratio)
        if self._chip.sensing == "bipolar":
            taken = codec.sum_differences(taken)
        return (traces + taken * self._counts_per_step).astype(self.dtype)


def undo_servo_steps(recording: BaseRecording, *, fitted: dict[str, Any] | None = None) -> BaseRecording:
    """Add back what the DC servo took off, so that the voltage drifts instead of stepping.

    With the servo's code in the file this is exact, and Mode-2's `voltage` has it done already. Without,
    the tracking steps are found in the signal, and the level at the start stays removed.
    `fitted` carries what was found to workers and reloads.
    """
    return UndoServoStepsRecording(recording, fitted)
