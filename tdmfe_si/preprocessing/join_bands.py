"""The wideband signal of a recorder that splits it with a feedback loop."""

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.coding import coding, update_coding
from ..core.requirements import require_codes, require_one_file
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step, set_scaling


class JoinBandsRecording(Step):
    """The recording that `join_bands` returns."""

    def __init__(self, spike: BaseRecording, lfp: BaseRecording) -> None:
        require_codes("join_bands", spike, "spike")
        require_codes("join_bands", lfp, "lfp")
        require_one_file("join_bands", spike, lfp)
        Step.__init__(self, spike, np.int32)
        weights = coding(spike)["weights"]
        self._bands = ((spike, np.int32(weights["spike"])), (lfp, np.int32(weights["lfp"])))
        set_scaling(self, lfp.get_channel_gains() / weights["lfp"])
        update_coding(self, stage="voltage")
        store_arguments(self, spike=spike, lfp=lfp)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        spike, lfp = (band.get_traces(segment_index, start, stop) * weight for band, weight in self._bands)
        return spike + lfp


def join_bands(spike: BaseRecording, lfp: BaseRecording) -> BaseRecording:
    """Add the two bands of the "lms16" front-end to give its whole signal.

    Parameters
    ----------
    spike : BaseRecording
        The file's "spike" stream, which is what the front-end's feedback loop left of the input.
    lfp : BaseRecording
        The same file's "lfp" stream, which is the slow part that the loop took off.

    Returns
    -------
    BaseRecording
        The sum, with gains to µV. It equals the file's "voltage" stream.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.2, num_channels=4), "rat.tdmfe", "lms16")
    >>> voltage = ts.join_bands(ts.read_tdmfe("rat.tdmfe", "spike"), ts.read_tdmfe("rat.tdmfe", "lfp"))
    """
    return JoinBandsRecording(spike, lfp)
