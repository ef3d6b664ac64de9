"""Open a recording in any format, in the right units."""

from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError, TdmfeError, reading
from tdmfe_neo.support.output import PathLike

from ..extractor import read_tdmfe
from .neo_formats import open_with_neo
from .npy import NpyRecording
from .nwb import NwbRecording


def open_recording(
    file_path: PathLike,
    *,
    stream_name: str | None = None,
    gap_tolerance_ms: float | None = None,
    sampling_rate_hz: float | None = None,
    gain_to_uv: float | None = None,
) -> BaseRecording:
    """Open .tdmfe, .nwb, .npy, or any file or folder that neo reads, as a lazy recording with gains to µV.

    Parameters
    ----------
    stream_name
        The stream, or an NWB file's series, where there are several.
    gap_tolerance_ms
        As in `read_tdmfe`.
    sampling_rate_hz
        The rate of a .npy file. Its longer axis is time.
    gain_to_uv
        The µV of one stored unit, where the file does not say: 1 for µV, 1000 for mV. A .npy file needs it.
    """
    path = Path(file_path)
    suffix = path.suffix.lower()
    with reading(path):
        path.stat()
    if suffix == ".npy":
        if sampling_rate_hz is None or gain_to_uv is None:
            raise InputError(
                f"{path}: a .npy file tells neither its rate nor its unit. Give sampling_rate_hz "
                "(--sampling-rate-hz) and gain_to_uv (--gain-to-uv: 1 for µV, 1000 for mV)."
            )
        return NpyRecording(path, sampling_rate_hz, gain_to_uv)
    # Every other format states its rate, but some of neo's leave the unit open.
    always_states_unit = suffix in (".tdmfe", ".nwb")
    if sampling_rate_hz is not None or (gain_to_uv is not None and always_states_unit):
        raise InputError(f"{path} states its own rate and unit. Leave sampling_rate_hz and gain_to_uv out.")
    if suffix == ".tdmfe":
        return read_tdmfe(path, stream_name or "voltage", gap_tolerance_ms)
    try:
        if suffix == ".nwb":
            return NwbRecording(path, stream_name)
        return open_with_neo(path, stream_name, gap_tolerance_ms, gain_to_uv)
    except TdmfeError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot be opened ({error}). Check that it is whole and rightly named.") from error
