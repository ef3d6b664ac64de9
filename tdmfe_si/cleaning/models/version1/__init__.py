"""Applies stimulation fits of format version 1. Its results must not change: saved pipelines hold such fits.

That goes for every number in this package, and for the order of its arithmetic. A better method belongs in a new
format version. The fits in tests/data/v1 guard the results.
"""

import numpy as np

from .harmonic_model import HarmonicModel
from .template_model import TemplateModel

__all__ = ["StoredModel", "load"]

# Either has `pulse_trains` (frames of the timeline for each stimulator), `block_frames` and `clean`.
StoredModel = TemplateModel | HarmonicModel


def load(arrays: dict[str, np.ndarray]) -> StoredModel | None:
    """The model that a fit's arrays describe, or None for the empty fit of a recording without artifacts."""
    if not arrays:
        return None
    if "orders" in arrays:
        return HarmonicModel.from_arrays(arrays)
    return TemplateModel.from_arrays(arrays)
