"""Sizes that no neural signal has point to a wrong gain."""

import warnings

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning

from .coding import coding

# No amplifier is as quiet as the first, and not even a recording from within a cell swings as the second does.
_SMALLEST_RMS_UV = 0.25
_LARGEST_RMS_UV = 100_000.0
# The size is measured on this many pieces of this long, each of at most this many values.
_PIECES = 3
_PIECE_S = 1.0
_PIECE_VALUES = 1 << 18
_UV_PER_MV, _UV_PER_V = 1e3, 1e6
_REMEDY = "Give the µV of one stored unit as gain_to_uv (--gain-to-uv) or with set_channel_gains()"


def typical_rms_uv(recording: BaseRecording) -> float:
    """The median over the channels that move at all. It is NaN if none does."""
    lengths = [recording.get_num_samples(index) for index in range(recording.get_num_segments())]
    segment = int(np.argmax(lengths))
    size = min(round(_PIECE_S * recording.sampling_frequency), _PIECE_VALUES // recording.get_num_channels())
    starts = np.unique(np.linspace(0, max(lengths[segment] - size, 0), _PIECES).astype(int))
    if min(size, lengths[segment]) <= 1:
        return np.nan
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = [recording.get_traces(segment, start, start + size).std(axis=0, dtype=np.float64) for start in starts]
    gains_uv = recording.get_channel_gains()
    sizes_uv = np.median(sizes, axis=0) * (1 if gains_uv is None else np.abs(gains_uv))
    is_moving = np.isfinite(sizes_uv) & (sizes_uv > 0)
    return float(np.median(sizes_uv[is_moving])) if is_moving.any() else np.nan


def warn_of_doubtful_gain(recording: BaseRecording, stacklevel: int) -> None:
    """`stacklevel` counts from the caller. The chip's own files, and simulations, know their gains."""
    if coding(recording).get("front_end") or coding(recording).get("simulated"):
        return
    if recording.get_channel_gains() is None and recording.get_dtype().kind != "f":
        message = f"The recording holds {recording.get_dtype()} codes with no gain, which are taken for µV. {_REMEDY}."
    elif (rms_uv := typical_rms_uv(recording)) < _SMALLEST_RMS_UV:
        unit, factor = ("mV", _UV_PER_MV) if rms_uv * _UV_PER_MV > 1 else ("volts", _UV_PER_V)
        message = (
            f"The typical channel has {rms_uv:.2g} µV rms, which is too small to be neural, so the gain may be wrong. "
            f"If these are {unit}, it is {factor:,.0f} times too small. {_REMEDY}, or use from_mne() for MNE's data."
        )
    elif rms_uv > _LARGEST_RMS_UV:
        message = (
            f"The typical channel has {rms_uv:.2g} µV rms, which is too large to be neural, so the gain may be wrong. "
            f"{_REMEDY}."
        )
    else:
        return
    warnings.warn(message, TdmfeWarning, stacklevel=stacklevel + 1)
