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
    """The `voltage` of `lms16` from its "spike" and "lfp" streams: what the loop left plus what it took."""
    return JoinBandsRecording(spike, lfp)
