"""The parts of an NWB file that describe it: session, subject, device, electrodes and the steps applied."""

import re
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pynwb
import spikeinterface
from hdmf.common import DynamicTableRegion, VectorData
from pynwb.ecephys import ElectrodeGroup, ElectrodesTable
from pynwb.file import Subject
from spikeinterface.core import BaseRecording

from tdmfe_neo import __version__
from tdmfe_neo.errors import InputError
from tdmfe_neo.format.header import parse_start_time
from tdmfe_neo.support.settings import choose

from ..core.coding import coding
from ..core.lineage import ancestry, decoders
from ..core.recordings import positions_um
from ..core.spikeinterface_private import stored_arguments
from ..opening.nwb import SIMULATED, nwb_sources
from .metadata import Metadata, stored_metadata

# NWB demands a start time. This one stands for "unknown", and the notes say so.
_UNKNOWN_START = datetime(1970, 1, 1, tzinfo=UTC)
_UNKNOWN_NOTE = "The session's start time is unknown; 1970-01-01 is a placeholder."
_SIMULATED_NOTE = "SIMULATED DATA: a model made these signals. They are not a recording of a subject."
# Properties that NWB holds elsewhere.
_STORED_OTHERWISE = re.compile(
    r"(gain|offset)_to_.*|physical_unit|contact_vector|location|brain_area|group|channel_name|tdmfe_slot"
)
# Names that mean something else to the table or to its readers.
_RESERVED = re.compile(
    r"id|name|description|colnames|columns|namespace|neurodata_type|object_id|group_name|label|offset|imp"
    r"|(rel_)?[xyz]|filtering|reference|.*_index|_.*|"
)
_KINDS_OF_OWN_COLUMNS = {"x": "f", "y": "f", "z": "f", "imp": "f", "filtering": "UO", "reference": "UO"}
_DESCRIPTIONS = {
    "location": "The brain area.",
    "group": "The electrode's group.",
    "group_name": "The name of the electrode's group.",
    "channel_name": "The channel's id in SpikeInterface.",
    "label": "The channel's name in the source.",
    "reference": "What the stored voltage is measured against, and how.",
    "inter_sample_shift": "How long after a frame's time this channel is sampled, in sampling periods.",
    **{f"rel_{axis}": f"The {axis} position on the probe, in µm." for axis in "xyz"},
}


def describe_steps(recording: BaseRecording) -> str:
    """The classes that made a recording, first to last, with their plain arguments. Folders stay private."""

    def shown(key: str, value: Any) -> str | None:
        if isinstance(value, list) and len(value) <= 4 and all(isinstance(item, int | float) for item in value):
            return f"{key}={value}"
        if isinstance(value, str | Path) and "path" in key:
            return f"{key}={Path(value).name!r}"
        return f"{key}={value!r}" if isinstance(value, str | int | float) else None

    calls = [
        f"{type(step).__name__}({', '.join(filter(None, (shown(*item) for item in stored_arguments(step).items())))})"
        for step in ancestry(recording)
    ]
    earlier = "".join(f"{source.filtering}; " for source in nwb_sources(recording) if source.filtering)
    return f"{earlier}tdmfe {__version__}: {' > '.join(reversed(calls[:50]))}"


def _session(recording: BaseRecording, metadata: Metadata) -> tuple[dict[str, Any], dict[str, Any]]:
    sources = [source.path for source in nwb_sources(recording)]
    inherited = stored_metadata(sources[0]) if len(set(sources)) == 1 else Metadata()
    known = {key: value for key, value in inherited.session.items() if value != _UNKNOWN_START}
    if coding(recording).get("start_time"):
        # The recorder's clock stays the origin of all times, whenever the session is said to start.
        started_at = parse_start_time(coding(recording)["start_time"])
        if metadata.session.get("timestamps_reference_time", started_at) != started_at:
            raise InputError(
                f"the recording's times count from {started_at.isoformat()}, so another timestamps_reference_time "
                "would shift them all. Leave it out."
            )
        known |= {"session_start_time": started_at, "timestamps_reference_time": started_at}
    session: dict[str, Any] = {"session_description": "An extracellular recording.", "identifier": str(uuid.uuid4())}
    session |= known | metadata.session
    notes = [session.get("notes", "").replace(_UNKNOWN_NOTE, "").replace(_SIMULATED_NOTE, "").strip()]
    if "session_start_time" not in session:
        notes.append(_UNKNOWN_NOTE)
    if any(coding(step).get("simulated") for step in ancestry(recording)):
        notes.insert(0, _SIMULATED_NOTE)
        session["keywords"] = list(dict.fromkeys([*session.get("keywords", ()), SIMULATED]))
        if "session_description" not in known | metadata.session:
            session["session_description"] = "A simulated extracellular recording."
    headers = {decoder.header.notes for decoder in decoders(recording)}
    session["notes"] = "\n".join(filter(None, [*notes, *sorted(headers)])) or None
    return {"session_start_time": _UNKNOWN_START} | session, inherited.subject | metadata.subject


def create_file(recording: BaseRecording, metadata: Metadata) -> pynwb.NWBFile:
    session, subject = _session(recording, metadata)
    packages = (("tdmfe", __version__), ("spikeinterface", spikeinterface.__version__), ("pynwb", pynwb.__version__))
    return pynwb.NWBFile(
        **session,
        subject=Subject(**subject) if subject else None,
        file_create_date=datetime.now(UTC),
        was_generated_by=[list(package) for package in packages],
    )


def _add_device(nwb: pynwb.NWBFile, recording: BaseRecording, metadata: Metadata) -> pynwb.device.Device:
    given, noted = metadata.one("Device"), coding(recording)
    front_end = noted.get("front_end")
    description = f"The {front_end} front-end." if front_end else "The recording system."
    if noted.get("chip"):
        description += f" Settings: {', '.join(f'{key}={value}' for key, value in noted['chip'].items())}."
    name = given.get("name", re.sub(r"[^\w -]", "_", front_end or "recorder"))
    model = None
    if "manufacturer" in given:
        model = nwb.create_device_model(name=name, manufacturer=given["manufacturer"], description=description)
    return nwb.create_device(
        name="models_" if name == "models" else name,
        description=f"{given.get('description', '')} {description}".strip(),
        serial_number=given.get("serial_number"),
        model=model,
    )


def _add_groups(nwb: pynwb.NWBFile, recording: BaseRecording, metadata: Metadata) -> list[ElectrodeGroup]:
    """Each channel's group. One table in the metadata serves all groups; several go by name."""
    labels = recording.get_channel_groups()
    labels = ["0"] * recording.get_num_channels() if labels is None else [str(label) for label in labels]
    names, given = list(dict.fromkeys(labels)), metadata.ecephys.get("ElectrodeGroup") or [{}]
    if len(given) > 1 or given[0].get("name") in names:
        by_name = {choose("channel group", table.get("name"), names): table for table in given}
        if len(by_name) < len(names):
            raise InputError(f"Ecephys.ElectrodeGroup must describe each of the groups {names}, or all in one.")
        given = [by_name[name] for name in names]
    device, groups = _add_device(nwb, recording, metadata), {}
    for label, table in zip(names, given if len(given) > 1 else given * len(names), strict=True):
        name = re.sub(r"[^\w -]", "_", label) or "_"
        while name in nwb.electrode_groups or name == "electrodes":
            name += "_"
        groups[label] = nwb.create_electrode_group(
            name=table.get("name", name) if len(names) == 1 else name,
            description=table.get("description", "The electrodes of one array."),
            location=table.get("location", "unknown"),
            device=device,
        )
    return [groups[label] for label in labels]


def _property_columns(recording: BaseRecording) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for key in recording.get_property_keys():
        values = np.asarray(recording.get_property(key))
        if _STORED_OTHERWISE.fullmatch(key) or values.dtype.kind not in "biufSUO":
            continue
        name = re.sub(r"\W+", "_", key).strip("_")
        if _RESERVED.fullmatch(name) or hasattr(ElectrodesTable, name):
            name += "" if values.dtype.kind in _KINDS_OF_OWN_COLUMNS.get(name, "") else "_property"
        while name in columns:
            name += "_"
        columns[name] = [str(value) for value in values] if values.dtype.kind in "SUO" else values
    if recording.has_probe():
        contacts = recording.get_probegroup().to_numpy(complete=True)
        contact_ids = contacts["contact_ids"][np.argsort(contacts["device_channel_indices"])]
        columns.setdefault("contact_id", [str(each) for each in contact_ids])
    if recording.get_property("channel_name") is not None:
        columns["label"] = [str(name) for name in recording.get_property("channel_name")]
    positions = positions_um(recording)
    if positions is not None:
        columns |= {f"rel_{axis}": values for axis, values in zip("xyz", positions.T, strict=False)}
    noted = coding(recording)
    if noted.get("stage") == "voltage":
        how = ", as the sum of differences between neighbours" if noted["bipolar"] else ""
        columns.setdefault("reference", [f"the common reference{how}"] * recording.get_num_channels())
    return columns


def add_electrodes(nwb: pynwb.NWBFile, recording: BaseRecording, metadata: Metadata) -> None:
    groups = _add_groups(nwb, recording, metadata)
    areas, places = recording.get_property("brain_area"), recording.get_property("location")
    if areas is None and places is not None and places.dtype.kind in "UO":
        areas = places
    areas = ["unknown"] * len(groups) if areas is None else [str(area) or "unknown" for area in areas]
    columns = {
        "location": [group.location if area == "unknown" else area for group, area in zip(groups, areas, strict=True)],
        "group": groups,
        "group_name": [group.name for group in groups],
        "channel_name": [str(channel_id) for channel_id in recording.channel_ids],
        **_property_columns(recording),
    }
    given = {table.get("name"): table.get("description") for table in metadata.ecephys.get("Electrodes", ())}
    nwb.set_electrode_table(
        ElectrodesTable(
            id=list(range(len(groups))),
            columns=[
                VectorData(
                    name=key, description=given.get(key) or _DESCRIPTIONS.get(key, f"The channel's {key}."), data=data
                )
                for key, data in columns.items()
            ],
        )
    )


def all_electrodes(nwb: pynwb.NWBFile) -> DynamicTableRegion:
    return nwb.create_electrode_table_region(list(range(len(nwb.electrodes))), "The recording's channels.")
