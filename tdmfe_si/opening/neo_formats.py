"""Any format that has a raw reader in neo."""

import inspect
import warnings
from pathlib import Path
from typing import Any

import neo.rawio
import numpy as np
from neo.rawio.brainvisionrawio import read_brainvsion_soup
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError, TdmfeError, located
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import check_number, choose

from ..core.spikeinterface_private import store_arguments

_UV_PER_UNIT = {"v": 1e6, "volt": 1e6, "volts": 1e6, "mv": 1e3, "uv": 1.0, "\u03bcv": 1.0, "nv": 1e-3}
# The first would guess a layout for any bytes; the others hold no signal, or are opened elsewhere.
_NOT_TRIED = ("RawBinarySignalRawIO", "PhyRawIO", "TdmfeRawIO")


class NeoRecording(NeoBaseRecordingExtractor):
    def __init__(
        self,
        file_path: PathLike,
        reader_name: str,
        stream_name: str | None = None,
        gap_tolerance_ms: float | None = None,
        gain_to_uv: float | None = None,
    ) -> None:
        path, reader_class = Path(file_path).absolute(), getattr(neo.rawio, reader_name)
        arguments: dict[str, Any] = {"filename": str(path)}
        if reader_class.rawmode == "one-dir":
            arguments = {"dirname": str(path if path.is_dir() else path.parent)}
        if gap_tolerance_ms is not None and "gap_tolerance_ms" in inspect.signature(reader_class).parameters:
            arguments["gap_tolerance_ms"] = gap_tolerance_ms
        self.neo_reader = self.get_neo_io_reader(reader_name, **arguments)
        streams = self.neo_reader.header["signal_streams"]["name"].tolist()
        with located(path):
            if stream_name is None and len(streams) != 1:
                raise InputError(f"it has the streams {streams}. Choose one with stream_name (--stream).")
            stream_name = streams[0] if stream_name is None else choose("stream", stream_name, streams)
            with warnings.catch_warnings():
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
        """SpikeInterface takes a unit that it does not know for µV. Here such a channel gets no gain."""
        units = [str(unit).strip().casefold() for unit in self.get_property("physical_unit")]
        gains, offsets = (self.get_property(f"{key}_to_physical_unit") for key in ("gain", "offset"))
        if reader_name == "BrainVisionRawIO":
            # neo drops the resolution of float data. The format's defaults are 1 and µV.
            entries = {key.lower(): text for key, text in read_brainvsion_soup(str(path))["Channel Infos"].items()}
            fields = [[*entries[f"ch{channel}"].split(","), "", "", ""] for channel in self.channel_ids]
            gains = np.array([float(row[2].strip() or 1) for row in fields])
            units = [row[3].strip().casefold() or "uv" for row in fields]
            self.set_property("gain_to_physical_unit", gains)
        scales = np.array([_UV_PER_UNIT.get(unit, np.nan) for unit in units])
        if gain_to_uv is not None:
            if np.isfinite(scales).any():
                raise InputError("it states its own unit. Leave gain_to_uv out.")
            gains, offsets, scales = check_number("gain_to_uv", gain_to_uv, 1e-12), 0.0, np.ones(len(scales))
        if np.isnan(scales).all():
            raise InputError(
                f"no channel is in volts (units: {sorted(set(units))}). Choose another stream, or give the µV "
                "of one stored unit as gain_to_uv (--gain-to-uv)."
            )
        self.set_property("gain_to_uV", gains * scales)
        self.set_property("offset_to_uV", offsets * scales)


def open_with_neo(
    path: Path, stream_name: str | None, gap_tolerance_ms: float | None, gain_to_uv: float | None
) -> BaseRecording:
    if path.suffix.lower() in (".eeg", ".vmrk") and path.with_suffix(".vhdr").exists():
        path = path.with_suffix(".vhdr")
    readers = [
        reader.__name__
        for reader in neo.rawio.get_rawio(path, exclusive_rawio=False)
        if reader.__name__ not in _NOT_TRIED and (reader.rawmode == "one-dir" or not path.is_dir())
    ]
    failures = []
    for reader_name in readers:
        try:
            recording = NeoRecording(path, reader_name, stream_name, gap_tolerance_ms, gain_to_uv)
        except TdmfeError:
            raise
        except Exception as error:
            # Several readers claim most extensions, and each fails in its own way on another's file.
            failures.append(f"{reader_name}: {' '.join(str(error).split())[:200]}")
        else:
            _warn_of_pauses(path, recording)
            return _voltage_channels(path, recording)
    raise InputError(
        f"{path} cannot be opened ({'; '.join(failures[:4]) or 'no reader knows its extension'}). "
        "Give a .tdmfe, .nwb or .npy file, or a format that neo reads. For a raw capture, use `tdmfe import`."
    )


def _warn_of_pauses(path: Path, recording: NeoRecording) -> None:
    names = recording.neo_reader.header["event_channels"]["name"].tolist()
    if "New Segment" in names and recording.neo_reader.event_count(0, 0, names.index("New Segment")) > 1:
        message = f"{path} was paused while recording, and neo joins its parts. Times after a pause are too early."
        warnings.warn(message, TdmfeWarning, stacklevel=4)


def _voltage_channels(path: Path, recording: BaseRecording) -> BaseRecording:
    is_voltage = np.isfinite(recording.get_channel_gains())
    if is_voltage.all():
        return recording
    names = recording.get_property("channel_name")[~is_voltage].tolist()
    warnings.warn(f"{path}: the channels {names} are not in volts, and are left out.", TdmfeWarning, stacklevel=4)
    return recording.select_channels(recording.channel_ids[is_voltage])
