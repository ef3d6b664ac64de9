"""Open any format that has a raw reader in neo."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

import neo.rawio
import numpy as np
from neo.rawio.brainvisionrawio import read_brainvsion_soup
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError, TdmfeError, located
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import choose

from ..core.spikeinterface_private import store_arguments
from .units import UV_PER_UNIT, check_gain

# The first would guess a layout for any bytes; the others hold no signal, or are opened elsewhere.
_READERS_NOT_TRIED = ("RawBinarySignalRawIO", "PhyRawIO", "TdmfeRawIO")
# When every reader fails, the error quotes only this much of their complaints, so that it stays readable.
_MAX_FAILURES_SHOWN = 4
_MAX_FAILURE_CHARACTERS = 200
# Warnings point past the function that warns, `open_with_neo` and `open_recording`, at the user's line.
_USER_STACK_LEVEL = 4


def _reader_arguments(path: Path, reader_name: str, gap_tolerance_ms: float | None) -> dict[str, str | float]:
    """Build the arguments of one of neo's readers. Some take a folder, and only some know of gaps."""
    reader_class = getattr(neo.rawio, reader_name)
    arguments: dict[str, str | float] = {}
    if reader_class.rawmode != "one-dir":
        arguments["filename"] = str(path)
    elif path.is_dir():
        arguments["dirname"] = str(path)
    else:
        arguments["dirname"] = str(path.parent)
    if gap_tolerance_ms is not None and "gap_tolerance_ms" in inspect.signature(reader_class).parameters:
        arguments["gap_tolerance_ms"] = gap_tolerance_ms
    return arguments


def _choose_stream(stream_name: str | None, streams: list[str]) -> str:
    """Return the stream that was asked for, or else the only one."""
    if stream_name is not None:
        return choose("stream", stream_name, streams)
    if len(streams) != 1:
        raise InputError(f"it has the streams {streams}. Choose one with stream_name (--stream).")
    return streams[0]


def _brainvision_scaling(header_path: Path, channel_ids: Iterable[str]) -> tuple[np.ndarray, list[str]]:
    """Read each channel's resolution and unit from a BrainVision header. The format's defaults are 1 and µV."""
    channel_infos = read_brainvsion_soup(str(header_path))["Channel Infos"]
    entries = {key.lower(): text for key, text in channel_infos.items()}
    resolutions = []
    units = []
    for channel_id in channel_ids:
        # All fields but the name may be left out.
        fields = [*entries[f"ch{channel_id}"].split(","), "", "", ""]
        _name, _reference, resolution, unit, *_ = fields
        resolutions.append(float(resolution.strip() or 1))
        units.append(unit.strip().casefold() or "uv")
    return np.array(resolutions), units


class NeoRecording(NeoBaseRecordingExtractor):
    """One stream of a file, read by the class of `neo.rawio` that `reader_name` names."""

    def __init__(
        self,
        file_path: PathLike,
        reader_name: str,
        stream_name: str | None = None,
        gap_tolerance_ms: float | None = None,
        gain_to_uv: float | None = None,
    ) -> None:
        path = Path(file_path).absolute()
        arguments = _reader_arguments(path, reader_name, gap_tolerance_ms)
        self.neo_reader = self.get_neo_io_reader(reader_name, **arguments)
        streams = self.neo_reader.header["signal_streams"]["name"].tolist()
        with located(path):
            stream_name = _choose_stream(stream_name, streams)
            with warnings.catch_warnings():
                # `open_with_neo` leaves out the channels that are not in volts, with a warning of its own.
                warnings.filterwarnings("ignore", "Found a mix of voltage")
                NeoBaseRecordingExtractor.__init__(self, stream_name=stream_name)
            self._set_scaling(path, reader_name, gain_to_uv)
        store_arguments(
            self,
            file_path=str(path),
            reader_name=reader_name,
            stream_name=stream_name,
            gap_tolerance_ms=gap_tolerance_ms,
            gain_to_uv=gain_to_uv,
        )

    def _set_scaling(self, path: Path, reader_name: str, gain_to_uv: float | None) -> None:
        """Set the gains and offsets to µV.

        SpikeInterface takes a unit that it does not know for µV. Here such a channel's gain is NaN.
        """
        units = [str(unit).strip().casefold() for unit in self.get_property("physical_unit")]
        gains = self.get_property("gain_to_physical_unit")
        offsets = self.get_property("offset_to_physical_unit")
        if reader_name == "BrainVisionRawIO":
            # neo drops the resolution of float data.
            gains, units = _brainvision_scaling(path, self.channel_ids)
            self.set_property("gain_to_physical_unit", gains)
        uv_per_unit = np.array([UV_PER_UNIT.get(unit, np.nan) for unit in units])
        if gain_to_uv is not None:
            if np.isfinite(uv_per_unit).any():
                raise InputError("it states its own unit. Leave gain_to_uv out.")
            gains = check_gain(gain_to_uv)
            offsets = 0.0
            uv_per_unit = np.ones(len(units))
        if np.isnan(uv_per_unit).all():
            raise InputError(
                f"no channel is in volts (units: {sorted(set(units))}). Choose another stream, or give the µV "
                "of one stored unit as gain_to_uv (--gain-to-uv)."
            )
        self.set_property("gain_to_uV", gains * uv_per_unit)
        self.set_property("offset_to_uV", offsets * uv_per_unit)


def _candidate_readers(path: Path) -> list[str]:
    """Name the readers that may be able to open a file or folder."""
    names = []
    for reader in neo.rawio.get_rawio(path, exclusive_rawio=False):
        takes_this_path = reader.rawmode == "one-dir" or not path.is_dir()
        if takes_this_path and reader.__name__ not in _READERS_NOT_TRIED:
            names.append(reader.__name__)
    return names


def open_with_neo(
    path: Path, stream_name: str | None, gap_tolerance_ms: float | None, gain_to_uv: float | None
) -> BaseRecording:
    """Open a file or folder with the first of neo's readers that can, and keep the channels that are in volts."""
    # BrainVision's data and marker files are opened through their header.
    if path.suffix.lower() in (".eeg", ".vmrk") and path.with_suffix(".vhdr").exists():
        path = path.with_suffix(".vhdr")
    failures = []
    for reader_name in _candidate_readers(path):
        try:
            recording = NeoRecording(path, reader_name, stream_name, gap_tolerance_ms, gain_to_uv)
        except TdmfeError:
            raise
        except Exception as error:
            # Several readers claim most extensions, and each fails in its own way on another's file.
            one_line = " ".join(str(error).split())
            failures.append(f"{reader_name}: {one_line[:_MAX_FAILURE_CHARACTERS]}")
        else:
            _warn_of_pauses(path, recording)
            return _voltage_channels(path, recording)
    reasons = "; ".join(failures[:_MAX_FAILURES_SHOWN]) or "no reader knows its extension"
    raise InputError(
        f"{path} cannot be opened ({reasons}). "
        "Give a .tdmfe, .nwb or .npy file, or a format that neo reads. For a raw capture, use `tdmfe import`."
    )


def _warn_of_pauses(path: Path, recording: NeoRecording) -> None:
    """Warn if recording started more than once. BrainVision marks each start as a "New Segment"."""
    names = recording.neo_reader.header["event_channels"]["name"].tolist()
    if "New Segment" in names and recording.neo_reader.event_count(0, 0, names.index("New Segment")) > 1:
        message = f"{path} was paused while recording, and neo joins its parts. Times after a pause are too early."
        warnings.warn(message, TdmfeWarning, stacklevel=_USER_STACK_LEVEL)


def _voltage_channels(path: Path, recording: BaseRecording) -> BaseRecording:
    """Leave out the channels that have no gain to µV, with a warning."""
    is_voltage = np.isfinite(recording.get_channel_gains())
    if is_voltage.all():
        return recording
    names = recording.get_property("channel_name")[~is_voltage].tolist()
    message = f"{path}: the channels {names} are not in volts, and are left out."
    warnings.warn(message, TdmfeWarning, stacklevel=_USER_STACK_LEVEL)
    return recording.select_channels(recording.channel_ids[is_voltage])
