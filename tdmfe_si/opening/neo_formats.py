"""The formats that only neo reads. Stored pipelines may name any of its readers."""

import functools
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

import neo.rawio
import numpy as np
from neo.rawio.baserawio import BaseRawIO
from neo.rawio.brainvisionrawio import read_brainvsion_soup
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike

from ..core.spikeinterface_private import store_arguments
from .source import Source
from .units import override_gain, uv_per_unit

# The first would guess a layout for any bytes; the others hold no signal, or are opened elsewhere.
_READERS_NOT_TRIED = ("RawBinarySignalRawIO", "PhyRawIO", "TdmfeRawIO")
# When every reader fails, the error quotes only this much of their complaints, so that it stays readable.
_MAX_FAILURES_SHOWN = 4
_MAX_FAILURE_CHARACTERS = 200


def reader_arguments(
    path: Path, reader_name: str, gap_tolerance_ms: float | None, is_alone: bool = False
) -> dict[str, object]:
    """Build the arguments of one of neo's readers. Some take a folder, and only some know of gaps."""
    reader_class = getattr(neo.rawio, reader_name)
    arguments: dict[str, object] = {}
    if reader_class.rawmode != "one-dir":
        arguments["filename"] = str(path)
    elif path.is_dir():
        arguments["dirname"] = str(path)
    else:
        arguments["dirname"] = str(path.parent)
    if gap_tolerance_ms is not None and "gap_tolerance_ms" in inspect.signature(reader_class).parameters:
        arguments["gap_tolerance_ms"] = gap_tolerance_ms
    if is_alone:
        events = [each.name for each in path.parent.iterdir() if each.suffix.lower() == ".nev"]
        arguments["include_filenames"] = [path.name, *events]
    return arguments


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
    """One stream of a file, read by the class of `neo.rawio` that `reader_name` names.

    With `is_alone`, a Neuralynx channel is read without the others in its folder.
    """

    def __init__(
        self,
        file_path: PathLike,
        reader_name: str,
        stream_name: str | None = None,
        gap_tolerance_ms: float | None = None,
        gain_to_uv: float | None = None,
        is_alone: bool = False,
    ) -> None:
        path = Path(file_path).absolute()
        arguments = reader_arguments(path, reader_name, gap_tolerance_ms, is_alone)
        self.neo_reader = self.get_neo_io_reader(reader_name, **arguments)
        with warnings.catch_warnings():
            # `open_recording` leaves out the channels that are not in volts, with a warning of its own.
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
            is_alone=is_alone,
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
        self.set_property("gain_to_uV", gains * uv_per_unit(units))
        self.set_property("offset_to_uV", offsets * uv_per_unit(units))
        if gain_to_uv is not None:
            override_gain(self, gain_to_uv)


def _candidate_readers(path: Path) -> list[str]:
    """Name the readers that may be able to open a file or folder."""
    names = []
    for reader in neo.rawio.get_rawio(path, exclusive_rawio=False):
        takes_this_path = reader.rawmode == "one-dir" or not path.is_dir()
        if takes_this_path and reader.__name__ not in _READERS_NOT_TRIED:
            names.append(reader.__name__)
    return names


class NeoSource(Source):
    """The first of neo's readers that can parse a file or folder."""

    @functools.cached_property
    def _reader(self) -> BaseRawIO:
        failures = []
        for name in _candidate_readers(self.path):
            try:
                arguments = reader_arguments(self.path, name, self.options.gap_tolerance_ms)
                reader = NeoRecording.get_neo_io_reader(name, **arguments)
            except Exception as error:
                # Several readers claim most extensions, and each fails in its own way on another's file.
                failures.append(f"{name}: {' '.join(str(error).split())[:_MAX_FAILURE_CHARACTERS]}")
            else:
                if len(reader.header["signal_streams"]):
                    self.format_name = name.removesuffix("RawIO")
                    return reader
        reasons = "; ".join(failures[:_MAX_FAILURES_SHOWN]) or "no reader knows it"
        raise InputError(
            f"it cannot be opened ({reasons}). Give a recorder's own file or folder. For bare samples, add "
            "sampling_rate_hz (--sampling-rate-hz) and num_channels; for a chip's raw capture, use `tdmfe import`."
        )

    def streams(self) -> list[str]:
        return self._reader.header["signal_streams"]["name"].tolist()

    def has_one_clock(self) -> bool:
        return True

    def open(self, stream: str) -> BaseRecording:
        return NeoRecording(self.path, type(self._reader).__name__, stream, self.options.gap_tolerance_ms)
