"""An NWB file's device, electrode groups and table of electrodes."""

import re

import numpy as np
import pynwb
from hdmf.common import DynamicTableRegion, VectorData
from pynwb.device import Device
from pynwb.ecephys import ElectrodeGroup, ElectrodesTable
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import choose
from tdmfe_neo.support.text import storable

from ..core.coding import coding
from ..core.recordings import positions_um
from .metadata import Metadata

# A column of the table, with one value for each channel.
_Column = np.ndarray | list[str] | list[ElectrodeGroup]

_UNKNOWN_LOCATION = "unknown"
# numpy's letters for the kinds of dtype that a column can hold.
_NUMBER_KINDS = "biuf"
_TEXT_KINDS = "SUO"
# Properties that NWB holds elsewhere.
_STORED_OTHERWISE = re.compile(
    r"(gain|offset)_to_.*|physical_unit|contact_vector|location|brain_area|group|channel_name|tdmfe_slot"
)
# Names that mean something else to the table or to its readers, and the empty name.
_RESERVED_NAMES = re.compile(
    r"id|name|description|colnames|columns|namespace|neurodata_type|object_id|group_name|label|offset|imp"
    r"|(rel_)?[xyz]|filtering|reference|.*_index|_.*|"
)
# A property may fill one of these columns of NWB's own, if its dtype is of the right kind.
_KINDS_OF_STANDARD_COLUMNS = {"x": "f", "y": "f", "z": "f", "imp": "f", "filtering": "UO", "reference": "UO"}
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


def _safe_name(text: str) -> str:
    """Replace the characters that might not be allowed in the name of an NWB object."""
    return re.sub(r"[^\w -]", "_", text)


def _label_text(text: str) -> str:
    """A label ends at its NUL. What follows is left of an older one."""
    return storable(text.partition("\0")[0])


def _describe_recorder(recording: BaseRecording) -> str:
    """Name the front-end and its settings, as far as the recording knows them."""
    noted = coding(recording)
    description = "The recording system."
    if noted.get("front_end"):
        description = f"The {noted['front_end']} front-end."
    if noted.get("chip"):
        settings = ", ".join(f"{key}={value}" for key, value in noted["chip"].items())
        description += f" Settings: {settings}."
    return description


def _add_device(nwb: pynwb.NWBFile, recording: BaseRecording, metadata: Metadata) -> Device:
    """Add the recorder. NWB keeps a manufacturer in the device's model."""
    given = metadata.one("Device")
    given_text, description = given.get("description", ""), _describe_recorder(recording)
    if given_text and not coding(recording).get("front_end"):
        description = given_text
    name = given.get("name", _safe_name(coding(recording).get("front_end") or "recorder"))
    model = None
    if "manufacturer" in given:
        model = nwb.create_device_model(name=name, manufacturer=given["manufacturer"], description=description)
    if name == "models":
        # NWB keeps the devices' models under this name, beside the devices.
        name += "_"
    return nwb.create_device(
        name=name,
        description=given_text if description in given_text else f"{given_text} {description}".strip(),
        serial_number=given.get("serial_number"),
        model=model,
    )


def _group_labels(recording: BaseRecording) -> list[str]:
    """Return each channel's group in SpikeInterface. Without groups, all channels share one."""
    labels = recording.get_channel_groups()
    if labels is None:
        return ["0"] * recording.get_num_channels()
    return [str(label) for label in labels]


def _group_tables(distinct_labels: list[str], metadata: Metadata) -> dict[str, dict[str, str]]:
    """Find each group's metadata. One table serves all groups, unless it names one; several go by name."""
    tables = metadata.tables("ElectrodeGroup")
    if len(tables) == 1 and tables[0].get("name") not in distinct_labels:
        return dict.fromkeys(distinct_labels, tables[0])
    by_label = {choose("channel group", table.get("name"), distinct_labels): table for table in tables}
    if len(by_label) < len(distinct_labels):
        raise InputError(f"Ecephys.ElectrodeGroup must describe each of the groups {distinct_labels}, or all in one.")
    return by_label


def _unused_group_name(nwb: pynwb.NWBFile, label: str) -> str:
    """Name a group after its label. The groups lie beside the table of electrodes, whose name is taken too."""
    name = _safe_name(label) or "_"
    while name in nwb.electrode_groups or name == "electrodes":
        name += "_"
    return name


def _add_groups(nwb: pynwb.NWBFile, recording: BaseRecording, metadata: Metadata) -> list[ElectrodeGroup]:
    """Add the device and its electrode groups, and return each channel's group."""
    labels = _group_labels(recording)
    distinct_labels = list(dict.fromkeys(labels))
    tables = _group_tables(distinct_labels, metadata)
    device = _add_device(nwb, recording, metadata)
    groups = {}
    for label in distinct_labels:
        table = tables[label]
        name = _unused_group_name(nwb, label)
        if len(distinct_labels) == 1:
            name = table.get("name", name)
        groups[label] = nwb.create_electrode_group(
            name=name,
            description=table.get("description", "The electrodes of one array."),
            location=table.get("location", _UNKNOWN_LOCATION),
            device=device,
        )
    return [groups[label] for label in labels]


def _locations(recording: BaseRecording, groups: list[ElectrodeGroup]) -> list[str]:
    """Return each channel's brain area, or its group's where the recording does not tell."""
    areas = recording.get_property("brain_area")
    # In SpikeInterface, `location` usually holds coordinates. Only as text does it name an area.
    places = recording.get_property("location")
    if areas is None and places is not None and places.dtype.kind in "UO":
        areas = places
    if areas is None:
        return [group.location for group in groups]
    locations = []
    for group, area in zip(groups, areas, strict=True):
        if str(area) in ("", _UNKNOWN_LOCATION):
            locations.append(group.location)
        else:
            locations.append(str(area))
    return locations


def _column_name(key: str, dtype: np.dtype) -> str:
    """Turn a property's key into a name that the table will not mistake for something else."""
    name = re.sub(r"\W+", "_", key).strip("_")
    is_reserved = _RESERVED_NAMES.fullmatch(name) or hasattr(ElectrodesTable, name)
    fits_standard_column = dtype.kind in _KINDS_OF_STANDARD_COLUMNS.get(name, "")
    if is_reserved and not fits_standard_column:
        return f"{name}_property"
    return name


def _property_columns(recording: BaseRecording) -> dict[str, _Column]:
    """Make a column of each channel property that holds numbers or text and has no other place in NWB."""
    columns: dict[str, _Column] = {}
    for key in recording.get_property_keys():
        values = np.asarray(recording.get_property(key))
        if _STORED_OTHERWISE.fullmatch(key) or values.dtype.kind not in _NUMBER_KINDS + _TEXT_KINDS:
            continue
        name = _column_name(key, values.dtype)
        while name in columns:
            name += "_"
        if values.dtype.kind in _TEXT_KINDS:
            columns[name] = [str(value) for value in values]
        else:
            columns[name] = values
    return columns


def _optional_columns(recording: BaseRecording) -> dict[str, _Column]:
    """Collect the channels' properties, contacts, names, positions and reference, as far as they are known."""
    columns = _property_columns(recording)
    if recording.has_probe():
        contacts = recording.get_probegroup().to_numpy(complete=True)
        channel_order = np.argsort(contacts["device_channel_indices"])
        columns.setdefault("contact_id", [str(contact_id) for contact_id in contacts["contact_ids"][channel_order]])
    if recording.get_property("channel_name") is not None:
        columns["label"] = [str(name) for name in recording.get_property("channel_name")]
    positions = positions_um(recording)
    if positions is not None:
        # A flat probe has no z.
        for axis, values in zip("xyz", positions.T, strict=False):
            columns[f"rel_{axis}"] = values
    noted = coding(recording)
    if noted.get("stage") == "voltage":
        reference = "the common reference"
        if noted["bipolar"]:
            reference += ", as the sum of differences between neighbours"
        columns.setdefault("reference", [reference] * recording.get_num_channels())
    return columns


def add_electrodes(nwb: pynwb.NWBFile, recording: BaseRecording, metadata: Metadata) -> None:
    """Add the device, the electrode groups, and the table of electrodes with a row for each channel."""
    groups = _add_groups(nwb, recording, metadata)
    columns: dict[str, _Column] = {
        "location": _locations(recording, groups),
        "group": groups,
        "group_name": [group.name for group in groups],
        "channel_name": [str(channel_id) for channel_id in recording.channel_ids],
        **_optional_columns(recording),
    }
    given_descriptions = {table.get("name"): table.get("description") for table in metadata.tables("Electrodes")}
    described_columns = []
    for name, values in columns.items():
        if isinstance(values[0], str):
            columns[name] = [_label_text(str(value)) for value in values]
        description = given_descriptions.get(name) or _DESCRIPTIONS.get(name, f"The channel's {name}.")
        described_columns.append(VectorData(name=name, description=description, data=columns[name]))
    nwb.set_electrode_table(ElectrodesTable(id=list(range(len(groups))), columns=described_columns))


def all_electrodes(nwb: pynwb.NWBFile) -> DynamicTableRegion:
    """Refer to every row of the table of electrodes."""
    return nwb.create_electrode_table_region(list(range(len(nwb.electrodes))), "The recording's channels.")
