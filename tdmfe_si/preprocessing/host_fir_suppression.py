"""The prototype's artifact suppression: smooth the loop's sawtooth instead of adding its steps back."""

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording

from tdmfe_neo.support.settings import check_number

from ..core.coding import update_coding
from ..core.fir import read_filtered
from ..core.recordings import trace_reader
from ..core.requirements import require_codes
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step, for_each_group

# The filter reaches this many periods of its corner to either side, which sets how steeply it falls.
_REACH_PERIODS = 4
# The filter grows longer as its corner falls, and the corner must stay clear of the Nyquist frequency.
_MIN_CORNER_HZ = 10
_MAX_CORNER_SHARE_OF_RATE = 0.45


class HostFirSuppressionRecording(Step):
    """The recording that `host_fir_suppression` returns."""

    def __init__(self, recording: BaseRecording, corner_hz: float = 200.0) -> None:
        require_codes("host_fir_suppression", recording, "ranged")
        Step.__init__(self, recording)
        rate_hz = recording.sampling_frequency
        corner_hz = check_number("corner_hz", corner_hz, _MIN_CORNER_HZ, _MAX_CORNER_SHARE_OF_RATE * rate_hz)
        reach_frames = round(_REACH_PERIODS * rate_hz / corner_hz)
        self._taps = signal.firwin(2 * reach_frames + 1, corner_hz, fs=rate_hz)
        update_coding(self, stage="differences")
        store_arguments(self, recording=recording, corner_hz=corner_hz)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        read = trace_reader(self.get_parent(), segment_index)
        return read_filtered(read, self.get_num_samples(segment_index), start, stop, self._taps).astype(self.dtype)


@for_each_group
def host_fir_suppression(recording: BaseRecording, *, corner_hz: float = 200.0) -> BaseRecording:
    """Smooth what is left of artifacts in a recording of the chip's prototype.

    It applies a low-pass filter with a finite impulse response (FIR) and no delay.

    Parameters
    ----------
    recording : BaseRecording
        The "ranged" stream of a file from the "tdm32-prototype" front-end. A dictionary of recordings from `split_by`
        gives a dictionary of results.
    corner_hz : float, default 200.0
        The filter's corner in Hz.

    Returns
    -------
    BaseRecording
        The filtered differences between electrodes, which `decode_delta` sums to voltages.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.2), "rat.tdmfe", "tdm32-prototype")
    >>> voltage = ts.decode_delta(ts.host_fir_suppression(ts.read_tdmfe("rat.tdmfe", "ranged")))
    """
    return HostFirSuppressionRecording(recording, corner_hz)
