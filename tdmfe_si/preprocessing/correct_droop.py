"""Flatten the response of Mode-1's decimator."""

import math

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError

from ..core.coding import coding, update_coding
from ..core.fir import read_filtered
from ..core.recordings import trace_reader
from ..core.requirements import require_chip, require_stage
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step, for_each_group

# The filter reaches this far to either side. It is fitted short of the Nyquist frequency, where the inverse of
# the droop has a kink that no short filter can follow.
_REACH_WORDS = 16
_FLAT_TO_CYCLES_PER_WORD = 0.45
# The fit is made at this many frequencies, far more than there are taps.
_FIT_FREQUENCIES = 512


def _droop_taps(oversampling: int) -> np.ndarray:
    """The zero-phase least-squares inverse of the second-order CIC, with a gain of exactly 1 at DC."""
    cycles = np.linspace(0, _FLAT_TO_CYCLES_PER_WORD, _FIT_FREQUENCIES)
    response = (np.sinc(cycles) / np.sinc(cycles / oversampling)) ** 2
    # What a pair of taps at each lag adds to the gain, when as much is taken from the centre tap.
    lags = np.arange(1, _REACH_WORDS + 1)
    pair_gains = 2 * np.cos(2 * np.pi * np.outer(cycles, lags)) - 2
    side_taps = np.linalg.lstsq(pair_gains, 1 / response - 1)[0]
    centre_tap = 1 - 2 * side_taps.sum()
    return np.concatenate([side_taps[::-1], [centre_tap], side_taps])


class CorrectDroopRecording(Step):
    """The recording that `correct_droop` returns."""

    def __init__(self, recording: BaseRecording) -> None:
        require_stage("correct_droop", recording, ["voltage"], "Apply decode_delta first.")
        chip = require_chip("correct_droop", recording)
        if chip.mode != 1 or not math.isclose(recording.sampling_frequency, chip.frame_rate_hz):
            raise InputError(
                "correct_droop inverts Mode-1's decimator, but this is Mode-2 or resampled data. "
                "Apply it to Mode-1's voltage at its own rate."
            )
        if coding(recording).get("droop_corrected"):
            raise InputError("correct_droop has been applied to this recording already. Leave it out.")
        Step.__init__(self, recording)
        update_coding(self, droop_corrected=True)
        self._taps = _droop_taps(chip.oversampling)
        store_arguments(self, recording=recording)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        read = trace_reader(self.get_parent(), segment_index)
        return read_filtered(read, self.get_num_samples(segment_index), start, stop, self._taps).astype(self.dtype)


@for_each_group
def correct_droop(recording: BaseRecording) -> BaseRecording:
    """Restore the high frequencies that Mode-1's averaging weakens.

    With the published settings, that loss, called droop, is 3 dB at 120 Hz. It is undone up to 0.45 of the sampling
    rate, with no delay.

    Parameters
    ----------
    recording : BaseRecording
        The voltage of a Mode-1 recording, at its own sampling rate. A dictionary of recordings from `split_by` gives a
        dictionary of results.

    Returns
    -------
    BaseRecording
        The corrected signal, as float traces with the gains of `recording`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe", "tdm32-mode1")
    >>> flat = ts.correct_droop(sim.recording)
    """
    return CorrectDroopRecording(recording)
