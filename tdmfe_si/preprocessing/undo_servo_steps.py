"""Take the DC servo's steps out of a recording."""

import functools

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import codec
from tdmfe_neo.config import DAC_MAX, conversions_per_frame, dac_step_in_codes
from tdmfe_neo.errors import InputError

from ..cleaning.servo_steps import find_servo_steps, servo_period_frames
from ..core import stored_fits
from ..core.coding import coding, is_summed_chain, slots, update_coding
from ..core.lineage import side_reader
from ..core.recordings import read_padded
from ..core.requirements import require_chip, require_stage
from ..core.spikeinterface_private import store_arguments, stored_arguments
from ..core.steps import Step, for_each_group
from ..core.stored_fits import StoredFit


class UndoServoStepsRecording(Step):
    """The recording that `undo_servo_steps` returns."""

    def __init__(self, recording: BaseRecording, fitted: StoredFit | None = None) -> None:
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
        self._servo_readers = [side_reader(recording, "servo", index) for index in segments]
        if fitted is None and not self._is_done and None in self._servo_readers:
            fitted = stored_fits.pack(recording, self._fit())
        self._found = stored_fits.unpack(recording, fitted) if fitted else {}
        update_coding(self, servo_undone=True)
        store_arguments(self, recording=recording, fitted=fitted)

    def _slot_signals(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        """What each slot measured, in DAC steps."""
        signals = self.get_parent().get_traces(segment_index, start, stop) / self._counts_per_step
        if self._chip.sensing == "bipolar":
            return np.diff(signals, axis=1, prepend=0)
        return signals

    def _fit(self) -> dict[str, np.ndarray]:
        """Each segment's first step frame and levels, as found in the signal."""
        arrays = {}
        for index in range(self.get_num_segments()):
            read = functools.partial(self._slot_signals, index)
            found = find_servo_steps(read, self.get_num_samples(index), self._chip)
            arrays[f"first{index}"] = np.array([found.first_frame])
            arrays[f"levels{index}"] = found.levels()
        return arrays

    def _levels(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        """What the servo took off each slot, in nominal DAC steps with the electrode's polarity."""
        read_servo = self._servo_readers[segment_index]
        if not self._found and read_servo is not None:
            table = np.array(coding(self)["calibration"] or codec.nominal_calibration(self._chip))
            levels_codes = table[read_servo(start, stop) + DAC_MAX]
            return levels_codes / dac_step_in_codes(self._chip) * codec.slot_signs(slots(self))
        first_frame = self._found[f"first{segment_index}"][0]
        periods_begun = (np.arange(start, stop) - first_frame) // servo_period_frames(self._chip) + 1
        return self._found[f"levels{segment_index}"][periods_begun].astype(np.float64)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        traces = self.get_parent().get_traces(segment_index, start, stop)
        if self._is_done:
            return traces.astype(self.dtype)
        read_levels = functools.partial(self._levels, segment_index)
        levels = read_padded(read_levels, self.get_num_samples(segment_index), start, stop + 1)
        # The word before a step has this share of its window after it.
        conversions = conversions_per_frame(self._chip)
        taken = levels[:-1] + np.diff(levels, axis=0) * (conversions - 1) / (2 * conversions)
        if self._chip.sensing == "bipolar":
            taken = codec.sum_differences(taken)
        return (traces + taken * self._counts_per_step).astype(self.dtype)


def count_servo_steps(recording: BaseRecording) -> int:
    """How many steps are found in the signal of a file without the servo's code, over all slots."""
    fitted = stored_arguments(UndoServoStepsRecording(recording))["fitted"]
    if fitted is None:
        return 0
    found = stored_fits.unpack(recording, fitted)
    segments = range(recording.get_num_segments())
    return sum(int(np.count_nonzero(np.diff(found[f"levels{index}"], axis=0))) for index in segments)


@for_each_group
def undo_servo_steps(recording: BaseRecording, *, fitted: StoredFit | None = None) -> BaseRecording:
    """Add back what the chip's DC servo took off, so that the voltage drifts instead of stepping.

    The servo is a slow loop that cancels each electrode's offset in steps. If the file holds its code, the result is
    exact, and Mode-2's "voltage" stream has this done already. Otherwise the steps are found in the signal, and the
    offset at the start stays removed.

    Parameters
    ----------
    recording : BaseRecording
        The chip's "voltage" stream, before any filter. A dictionary of recordings from `split_by` gives a dictionary of
        results.
    fitted : dict, optional
        An earlier fit of the same recording. Leave it out: SpikeInterface passes it when it reloads the step or sends
        it to a worker, so that the fit is not repeated.

    Returns
    -------
    BaseRecording
        The signal without the steps, as float traces with the gains of `recording`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(2), "rat.tdmfe", "tdm32-mode1")
    >>> smooth = ts.undo_servo_steps(sim.recording)
    """
    return UndoServoStepsRecording(recording, fitted)
