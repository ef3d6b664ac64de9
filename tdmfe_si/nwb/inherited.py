"""The metadata that a recording's source has. The user's own goes on top of it."""

import re
import warnings
import zoneinfo
from datetime import datetime, tzinfo

import h5py
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.format.header import parse_start_time
from tdmfe_neo.support.settings import brief

from ..core.coding import coding
from ..opening.nwb import nwb_sources
from ..opening.origin import Start, recorder_of, start_of
from .metadata import UNKNOWN_START, Metadata, stored_metadata

# The warning points past `with_inherited` and `write_nwb`, at the user's line.
_USER_STACK_LEVEL = 3


def parse_time_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    try:
        if re.fullmatch(r"[+-]\d\d:?\d\d", str(name)):
            return datetime.strptime(name, "%z").tzinfo
        return zoneinfo.ZoneInfo(name)
    except (ValueError, TypeError, OSError, zoneinfo.ZoneInfoNotFoundError) as error:
        raise InputError(f"time_zone must be like Europe/Berlin, UTC or +02:00, found {brief(name)}.") from error


def _attributes(group: h5py.Group, *keys: str) -> dict[str, str]:
    return {key: str(group.attrs[key]) for key in keys if str(group.attrs.get(key, "")).strip()}


def _nwb_hardware(file: h5py.File, labels: set[str]) -> dict[str, list[dict[str, str]]]:
    """The electrode groups with these names, and the device of the first."""
    stored = file.get("general/extracellular_ephys", {})
    groups = {name: stored[name] for name in stored if name in labels}
    if set(groups) != labels:
        return {}
    ecephys = {
        "ElectrodeGroup": [{"name": name} | _attributes(own, "description", "location") for name, own in groups.items()]
    }
    link = next(iter(groups.values())).get("device", getlink=True)
    if isinstance(link, h5py.SoftLink):
        device = file[link.path]
        named = {"name": link.path.rpartition("/")[-1]}
        of_model = _attributes(device["model"], "manufacturer") if "model" in device else {}
        ecephys["Device"] = [named | of_model | _attributes(device, "description", "manufacturer", "serial_number")]
    return ecephys


def _of_nwb(recording: BaseRecording) -> Metadata:
    """That of the NWB file that a recording was made from, if there is exactly one."""
    sources = {source.path: source for source in nwb_sources(recording)}
    if len(sources) != 1:
        return Metadata()
    ((path, source),) = sources.items()
    stored, labels = stored_metadata(path), recording.get_channel_groups()
    session = {key: value for key, value in stored.session.items() if value != UNKNOWN_START}
    return Metadata(
        session, stored.subject, {} if labels is None else _nwb_hardware(source.file, set(map(str, labels)))
    )


def _of_recorder(recording: BaseRecording) -> Metadata:
    recorder = recorder_of(recording)
    if recorder is None:
        return Metadata()
    device = {key: str(value) for key, value in recorder._asdict().items() if value}
    device["name"] = re.sub(r"[^\w -]", "_", device["name"])
    return Metadata(ecephys={"Device": [device]})


def _times(recording: BaseRecording, given: Metadata, time_zone: tzinfo | None) -> Metadata:
    """The recorder's clock stays the origin of all times, whenever the session is said to start."""
    noted = coding(recording).get("start_time")
    start = Start(parse_start_time(noted)) if noted else start_of(recording)
    if start is None:
        return Metadata()
    if start.moment.tzinfo is None and time_zone is None:
        if "session_start_time" in given.session:
            return Metadata()
        return Metadata(
            {"notes": f"The recorder's clock read {start.moment.isoformat(' ')} at the start, in an unknown zone."}
        )
    start = start._replace(moment=start.moment.replace(tzinfo=start.moment.tzinfo or time_zone))
    if given.session.get("timestamps_reference_time", start.clock_zero) == start.clock_zero:
        return Metadata({"session_start_time": start.moment, "timestamps_reference_time": start.clock_zero})
    if noted:
        raise InputError(
            f"the recording's times count from {start.moment.isoformat()}, so another timestamps_reference_time "
            "would shift them all. Leave it out."
        )
    # Another recorder's clock may have been set wrongly, which only the user knows.
    return Metadata()


def with_inherited(recording: BaseRecording, given: Metadata, time_zone: tzinfo | None) -> Metadata:
    times = _times(recording, given, time_zone)
    if "notes" in times.session:
        message = (
            f"{times.session['notes']} Pass time_zone (--time-zone), such as Europe/Berlin, for the file to have it "
            "as its date."
        )
        warnings.warn(message, TdmfeWarning, stacklevel=_USER_STACK_LEVEL)
    inherited = _of_recorder(recording) | _of_nwb(recording) | times
    if len(given.tables("ElectrodeGroup")) == 1 and "name" in given.one("ElectrodeGroup"):
        # A name of the user's cannot be laid over the source's groups, which are known by theirs.
        inherited.ecephys.pop("ElectrodeGroup", None)
    return inherited | given
