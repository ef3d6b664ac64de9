"""Where a template starts, for pulses that all fall at one place between samples."""

import math

import numpy as np

from .model import PulseModel

# A sample lies on the pulse if it has this share of the largest one's size.
_ON_PULSE_SHARE = 0.2


def onset_lags(model: PulseModel) -> np.ndarray:
    """For each kind, the lag half a frame before its first sample on the pulse."""
    basis, pulses, onsets = model.basis, model.pulses, []
    for kind, templates in enumerate(model.artifact):
        phase = np.angle(np.exp(-2j * np.pi * pulses.frames[pulses.kinds == kind]).sum()) / (2 * np.pi)
        lags = phase + np.arange(math.floor(basis.knots[0]), math.ceil(basis.body_end))
        sizes = np.interp(lags, basis.lags, np.linalg.norm(basis.values(templates), axis=0))
        onsets.append(lags[np.argmax(sizes >= _ON_PULSE_SHARE * sizes.max())] - 0.5 if sizes.any() else 0.0)
    return np.array(onsets)
