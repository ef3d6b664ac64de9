"""What a recording's traces are: which stream of which chip, and how far they have been decoded."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

# The annotation that tells steps what the traces are, and the property with each channel's slot.
CODING = "tdmfe"
SLOT = "tdmfe_slot"


def coding(recording: BaseRecording) -> dict[str, Any]:
    """What the reader and the steps have noted about the traces; empty for other recorders."""
    return recording.get_annotation(CODING, copy=False) or {}


def update_coding(recording: BaseRecording, **changes: Any) -> None:
    recording.annotate(**{CODING: coding(recording) | changes})


def slots(recording: BaseRecording) -> np.ndarray:
    return np.asarray(recording.get_property(SLOT))


def is_summed_chain(recording: BaseRecording) -> bool:
    """Whether the traces are sums of bipolar differences, in order from the first slot."""
    noted = coding(recording)
    in_order = np.array_equal(slots(recording), np.arange(recording.get_num_channels()))
    return bool(noted.get("bipolar")) and noted["stage"] == "voltage" and in_order
