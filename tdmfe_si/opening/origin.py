"""When a recording was made, and with what, as far as its source tells."""

import re
import struct
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from neo.rawio.baserawio import BaseRawIO
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from ..core.lineage import ancestry, parents
from .events.sources import is_read_by_neo
from .mne_raw import RawChannels

_MANUFACTURERS = {
    "Intan": "Intan Technologies",
    "Blackrock": "Blackrock Neurotech",
    "Neuralynx": "Neuralynx",
    "Tdt": "Tucker-Davis Technologies",
    "OpenEphysBinary": "Open Ephys",
    "OpenEphys": "Open Ephys",
    "Plexon": "Plexon",
    "Spike2": "Cambridge Electronic Design",
    "Micromed": "Micromed",
    "SpikeGadgets": "SpikeGadgets",
}
_SYSTEM_NAMES = {"Tdt": "TDT", "OpenEphysBinary": "Open Ephys", "OpenEphys": "Open Ephys"}
# MNE calls every date UTC, but these formats store the clock on the wall.
_MNE_FORMATS_WITHOUT_ZONE = ("RawEDF", "RawBDF", "RawGDF", "RawBrainVision")
# Programs write a date in or before this year for "unknown", or to hide a patient's.
_LAST_PLACEHOLDER_YEAR = 1985
# Where the start lies in a Blackrock header from version 2.2 on, and in the second record of a TDT index.
_NSX_TIME = struct.Struct("<294x8H")
_TSQ_TIME = struct.Struct("<56xd")


class Start(NamedTuple):
    """A moment, which has no zone if the file states none, and its time on the source's clock."""

    moment: datetime
    clock_s: float = 0.0

    @property
    def clock_zero(self) -> datetime:
        return self.moment - timedelta(seconds=self.clock_s)


class Recorder(NamedTuple):
    name: str
    manufacturer: str | None = None
    serial_number: str | None = None


def _sources(recording: BaseRecording) -> list[BaseRecording]:
    return [each for each in ancestry(recording) if not parents(each)]


def _system(reader: BaseRawIO) -> str:
    return type(reader).__name__.removesuffix("RawIO")


def recorder_of(recording: BaseRecording) -> Recorder | None:
    source = _sources(recording)[0]
    if is_read_by_neo(source):
        system = _system(source.neo_reader)
        return Recorder(_SYSTEM_NAMES.get(system, system), _MANUFACTURERS.get(system))
    if isinstance(source, RawChannels) and (device := source.raw.info["device_info"]):
        return Recorder(str(device.get("model") or device.get("type") or "recorder"), None, device.get("serial"))
    return None


def start_of(recording: BaseRecording) -> Start | None:
    """That of the first source. A date that is missing, mangled or a placeholder is none."""
    source = _sources(recording)[0]
    try:
        if isinstance(source, RawChannels):
            start = _mne_start(source)
        else:
            start = _neo_start(source) if is_read_by_neo(source) else None
    except (ValueError, OverflowError, OSError, struct.error):
        return None
    return start if start is not None and start.moment.year > _LAST_PLACEHOLDER_YEAR else None


def _mne_start(source: RawChannels) -> Start | None:
    moment = source.raw.info["meas_date"]
    if moment is None:
        return None
    if type(source.raw).__name__ in _MNE_FORMATS_WITHOUT_ZONE:
        moment = moment.replace(tzinfo=None)
    return Start(moment + timedelta(seconds=source.raw.first_time))


def _neo_start(source: NeoBaseRecordingExtractor) -> Start | None:
    reader, system = source.neo_reader, _system(source.neo_reader)
    first_s = float(reader.get_signal_t_start(source.block_index, 0, source.stream_index))
    if system == "Blackrock":
        return _blackrock_start(Path(f"{reader.filename}.ns{reader.nsx_to_load[0]}"))
    if system == "Tdt":
        indices = (
            [reader.dirname.with_suffix(".tsq")] if not reader.dirname.is_dir() else reader.dirname.glob("*/*.tsq")
        )
        return Start(datetime.fromtimestamp(min(_unpack(_TSQ_TIME, path)[0] for path in indices), UTC))
    if system == "OpenEphysBinary":
        return _open_ephys_start(Path(reader.dirname), source.get_annotation("experiment_name"), first_s)
    moment = _local_moment(source, system)
    return None if moment is None else Start(moment, first_s)


def _local_moment(source: NeoBaseRecordingExtractor, system: str) -> datetime | None:
    reader = source.neo_reader
    if system == "SpikeGLX":
        return datetime.fromisoformat(reader.signals_info_list[0]["meta"].get("fileCreateTime", ""))
    if system == "Neuralynx":
        moments = [header.get("recording_opened") for header in reader.file_headers.values()]
        return min(filter(None, moments), default=None)
    if system == "Intan":
        # The software puts the time into the name of the file, or of its folder.
        path = Path(reader.filename)
        match = re.search(r"\d{6}_\d{6}$", path.parent.name if path.stem == "info" else path.stem)
        return datetime.strptime(match[0], "%y%m%d_%H%M%S") if match else None
    moment = reader.raw_annotations["blocks"][source.block_index].get("rec_datetime")
    return moment if isinstance(moment, datetime) else None


def _unpack(layout: struct.Struct, path: Path) -> tuple:
    with path.open("rb") as file:
        return layout.unpack(file.read(layout.size))


def _blackrock_start(path: Path) -> Start | None:
    if _unpack(struct.Struct("8s"), path)[0] == b"NEURALSG":
        return None
    year, month, _weekday, day, hour, minute, second, milliseconds = _unpack(_NSX_TIME, path)
    return Start(datetime(year, month, day, hour, minute, second, 1000 * milliseconds, UTC))


def _open_ephys_start(folder: Path, experiment: str | None, first_s: float) -> Start | None:
    """Each recording notes the computer's time at its start."""
    paths = [path for path in folder.rglob("sync_messages.txt") if experiment in (None, path.parents[1].name)]
    texts = [path.read_text("utf-8", "replace") for path in paths]
    times_ms = [int(found) for text in texts for found in re.findall(r"1970 UTC\): (\d+)", text)]
    return Start(datetime.fromtimestamp(min(times_ms) / 1e3, UTC), first_s) if times_ms else None
