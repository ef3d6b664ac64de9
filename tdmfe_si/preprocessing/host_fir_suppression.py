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
from ..core.steps import Step


class HostFirSuppressionRecording(Step):
    def __init__(self, recording: BaseRecording, corner_hz: float = 200.0) -> None:
        require_codes("host_fir_suppression", recording, "ranged")
        Step.__init__(self, recording)
        rate_hz = recording.sampling_frequency
        corner_hz = check_number("corner_hz", corner_hz, 10, 0.45 * rate_hz)
        self._taps = signal.firwin(2 * round(4 * rate_hz / corner_hz) + 1, corner_hz, fs=rate_hz)
        update_coding(self, stage="differences")
        store_arguments(self, recording=recording, corner_hz=corner_hz)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        read, length = trace_reader(self.get_parent(), segment_index), self.get_num_samples(segment_index)
        return read_filtered(read, length, start, stop, self._taps).astype(self.dtype)


def host_fir_suppression(recording: BaseRecording, *, corner_hz: float = 200.0) -> BaseRecording:
    """Low-pass the "ranged" stream of `tdm32-prototype`, with no delay. `decode_delta` sums the result."""
    return HostFirSuppressionRecording(recording, corner_hz)
