"""Every use of a private name of SpikeInterface. Each has a test, so that a release that changes one is noticed.

No library is imported here: `registries` needs this file while SpikeInterface is still loading, and for `--help`.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    from spikeinterface.core import BaseRecording, ChannelSliceRecording, SelectSegmentRecording


def stored_arguments(recording: "BaseRecording") -> dict[str, Any]:
    """The constructor's arguments, from which saving, pickling and workers rebuild a recording."""
    return recording._kwargs


def store_arguments(recording: "BaseRecording", /, **arguments: object) -> None:
    """Set `stored_arguments`. They must survive JSON, and only names with "path" in them become relative."""
    recording._kwargs = arguments


def parent_channel_indices(channel_slice: "ChannelSliceRecording") -> "np.ndarray":
    """Where a slice's channels lie in its parent. Their ids cannot tell, since a slice may rename them."""
    return channel_slice._parent_channel_indices


def parent_segment_index(selection: "SelectSegmentRecording", segment_index: int) -> int:
    """Which of its parent's segments a selected segment is."""
    return int(selection._kwargs["segment_indices"][segment_index])


def declare_fitted_arguments(step: Callable[..., object], names: Iterable[str]) -> None:
    """Tell pipelines which of a step's arguments hold a fit, to be dropped when the data are other data."""
    step._precomputable_kwarg_names = list(names)  # type: ignore[attr-defined]


def forbid_json(recording: "BaseRecording") -> None:
    """Tell SpikeInterface that a recording's arguments are objects in memory, which only pickle can store."""
    recording._serializability["json"] = False
