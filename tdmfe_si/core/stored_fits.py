"""Fitted arrays as text, so that they pass through JSON and reach workers quickly and unchanged."""

import base64
from typing import Any, TypedDict

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError

from .recordings import shape_of


class StoredFit(TypedDict):
    """The `fitted` argument of a step."""

    version: int
    # The shape of the recording that was fitted, as `shape_of` gives it.
    shape: list[int]
    # Each array as [dtype, shape, bytes in base64]: a list, since JSON has no tuples.
    arrays: dict[str, list[Any]]


def pack(recording: BaseRecording, arrays: dict[str, np.ndarray], version: int = 1) -> StoredFit:
    """Store the arrays that were fitted to a recording."""
    packed = {
        name: [array.dtype.str, list(array.shape), base64.b64encode(array.tobytes()).decode()]
        for name, array in arrays.items()
    }
    return {"version": version, "shape": shape_of(recording), "arrays": packed}


def unpack(recording: BaseRecording, fitted: StoredFit, newest_version: int = 1) -> dict[str, np.ndarray]:
    """The arrays of a stored fit, which must belong to a recording of this shape."""
    if not isinstance(fitted, dict) or fitted.get("version") not in range(1, newest_version + 1):
        raise InputError("`fitted` is not a fit that this tdmfe made. Leave it out to fit again.")
    if fitted["shape"] != shape_of(recording):
        raise InputError(
            f"`fitted` belongs to a recording with (channels, samples...) = {fitted['shape']}, not "
            f"{shape_of(recording)}. Leave it out, or pass apply_precomputed_kwargs=False to the pipeline."
        )
    return {
        name: np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
        for name, (dtype, shape, text) in fitted["arrays"].items()
    }
