"""What a recording's traces are: which stream of which chip, and how far they have been decoded."""

from typing import Any, TypedDict, Unpack

import numpy as np
from spikeinterface.core import BaseRecording

# The annotation that tells steps what the traces are, and the property with each channel's slot.
CODING = "tdmfe"
SLOT = "tdmfe_slot"
# The annotation with the verdict of `remove_stim_artifacts` in words, and how those start.
CLEANING_VERDICT = "tdmfe_cleaning"
VERDICT_OPENING = "Stimulation artifacts were looked for by remove_stim_artifacts."


class Coding(TypedDict, total=False):
    """The annotation's content. It is saved as JSON, so it holds plain values only."""

    # The name of a raw stream, or "differences", "voltage" or "flags".
    stage: str
    front_end: str
    # Whether each slot measured its electrode less the one before.
    bipolar: bool
    # The recorder's count, which selecting channels leaves as it is.
    num_channels: int
    # For each raw stream, how many counts of the voltage one code is.
    weights: dict[str, int]
    # A dict of the fields of a ChipConfig, or None for another front-end.
    chip: Any
    # The ADC codes that each DAC code subtracts, if the file has such a table.
    calibration: list[float] | None
    servo_undone: bool
    droop_corrected: bool
    simulated: bool
    # The header's text, or None.
    start_time: Any


def coding(recording: BaseRecording) -> Coding:
    """What the reader and the steps have noted about the traces; empty for other recorders."""
    return recording.get_annotation(CODING, copy=False) or Coding()


def update_coding(recording: BaseRecording, **changes: Unpack[Coding]) -> None:
    """Note what a step has changed. The parent's annotation stays as it is."""
    recording.annotate(**{CODING: coding(recording) | changes})


def slots(recording: BaseRecording) -> np.ndarray:
    """Each channel's place in the multiplexer's turn."""
    return np.asarray(recording.get_property(SLOT))


def is_summed_chain(recording: BaseRecording) -> bool:
    """Whether the traces are sums of bipolar differences, in order from the first slot."""
    noted = coding(recording)
    in_order = np.array_equal(slots(recording), np.arange(recording.get_num_channels()))
    return bool(noted.get("bipolar")) and noted["stage"] == "voltage" and in_order
