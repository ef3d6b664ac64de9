"""The units of voltage that files name, and the gain that a user gives where they name none or a wrong one."""

import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import check_number

from ..core.recordings import channel_names

# The keys are case-folded, which turns the micro sign into a Greek mu.
UV_PER_UNIT = {"v": 1e6, "volt": 1e6, "volts": 1e6, "mv": 1e3, "uv": 1.0, "\u03bcv": 1.0, "nv": 1e-3}
# A gain must be positive: zero would erase the signal.
_MIN_GAIN_TO_UV = 1e-12


def check_gain(gain_to_uv: float) -> float:
    """Return a user's gain as a float, if it is finite and positive."""
    return check_number("gain_to_uv", gain_to_uv, _MIN_GAIN_TO_UV)


def uv_per_unit(units: Iterable[object]) -> np.ndarray:
    """It is NaN for a unit that is no voltage."""
    return np.array([UV_PER_UNIT.get(str(unit).strip().casefold(), np.nan) for unit in units])


def override_gain(recording: BaseRecording, gain_to_uv: float) -> None:
    """Give every channel the user's gain. The code that stands for 0 µV stays the same."""
    gains_uv, offsets_uv = recording.get_channel_gains(), recording.get_channel_offsets()
    zero_codes = np.zeros(recording.get_num_channels())
    if gains_uv is not None and offsets_uv is not None:
        np.divide(-offsets_uv, gains_uv, out=zero_codes, where=np.isfinite(gains_uv) & (gains_uv != 0))
    recording.set_property("gain_to_uV", np.full(len(zero_codes), check_gain(gain_to_uv)))
    recording.set_property("offset_to_uV", 0.0 - zero_codes * gain_to_uv)


def warn_of_left_out(place: Path | str, names: list[str], reason: str) -> None:
    if names:
        message = f"{place}: the channels {names} {reason}."
        warnings.warn(message, TdmfeWarning, stacklevel=2)


def voltage_channels(path: Path, recording: BaseRecording) -> BaseRecording:
    """Leave out the channels whose gain is NaN, with a warning."""
    is_voltage = np.isfinite(recording.get_channel_gains())
    if is_voltage.all():
        return recording
    if not is_voltage.any():
        raise InputError(
            "no channel is in volts. Choose another stream, or give the µV of one stored unit as gain_to_uv "
            "(--gain-to-uv)."
        )
    warn_of_left_out(path, channel_names(recording)[~is_voltage].tolist(), "are not in volts, and are left out")
    return recording.select_channels(recording.channel_ids[is_voltage])
