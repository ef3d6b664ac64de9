"""Session metadata in neuroconv's layout: read, checked, and compared with what DANDI wants."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
from hdmf.utils import get_docval
from pynwb.file import Subject

from tdmfe_neo.errors import InputError, located
from tdmfe_neo.format.header import parse_start_time
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import brief, match_keys
from tdmfe_neo.support.text import read_document

from ..opening.nwb import texts

_LISTS = ("experimenter", "keywords", "related_publications")
_TIMES = ("session_start_time", "timestamps_reference_time", "date_of_birth")
_SESSION_KEYS = (
    *("session_description", "identifier", "session_start_time", "timestamps_reference_time", "session_id"),
    *("experiment_description", "institution", "lab", "notes", "pharmacology", "protocol", "slices", "surgery"),
    *("virus", "stimulus_notes", "data_collection", "source_script", "source_script_file_name", *_LISTS),
)
_SUBJECT_KEYS = tuple(argument["name"] for argument in get_docval(Subject.__init__))
_ECEPHYS_KEYS = {
    "Device": ("name", "description", "manufacturer", "serial_number"),
    "ElectrodeGroup": ("name", "description", "location", "device"),
    "ElectricalSeries": ("name", "description", "comments"),
    "Electrodes": ("name", "description"),
}
_DURATION = r"P(?=.)(\d+(\.\d+)?[YMWD])*(T(\d+(\.\d+)?[HMS])+)?"


@dataclass
class Metadata:
    session: dict[str, Any] = field(default_factory=dict)
    subject: dict[str, Any] = field(default_factory=dict)
    # A list of tables for each of Ecephys's keys.
    ecephys: dict[str, list[dict[str, str]]] = field(default_factory=dict)

    def __or__(self, other: "Metadata") -> "Metadata":
        """With the other's entries on top."""
        ecephys = self.ecephys | other.ecephys
        for key in self.ecephys.keys() & other.ecephys.keys():
            if len(other.ecephys[key]) <= 1:
                ecephys[key] = [table | other.one(key) for table in self.ecephys[key] or [{}]]
        return Metadata(self.session | other.session, self.subject | other.subject, ecephys)

    def one(self, key: str) -> dict[str, str]:
        return (self.ecephys.get(key) or [{}])[0]


def _is_blank(value: Any) -> bool:
    # YAML's scalars arrive as text.
    return value is None or (isinstance(value, str) and value.strip() in ("", "~", "null"))


def _text(value: Any) -> str:
    if not isinstance(value, str | int | float) or isinstance(value, bool) or "\0" in str(value):
        raise InputError(f"expected text, found {brief(value)}. Put it in quotes.")
    return str(value).strip().encode(errors="replace").decode()


def _table(entry: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    """The entries that are filled in, as the types that pynwb takes."""
    table: dict[str, Any] = {}
    for key, value in match_keys({} if _is_blank(entry) else entry, keys).items():
        with located(key):
            if key in _LISTS:
                items = value if isinstance(value, list | tuple) else [value]
                table[key] = [_text(item) for item in items if not _is_blank(item)]
            elif not _is_blank(value):
                table[key] = parse_start_time(value) if key in _TIMES else _text(value)
    return {key: value for key, value in table.items() if value}


def _ecephys(entry: Any) -> dict[str, list[dict[str, str]]]:
    tables = {}
    for key, value in match_keys({} if _is_blank(entry) else entry, _ECEPHYS_KEYS).items():
        with located(key):
            tables[key] = [_table(item, _ECEPHYS_KEYS[key]) for item in (value if isinstance(value, list) else [value])]
            if key in ("Device", "ElectricalSeries") and len(tables[key]) > 1:
                raise InputError(f"{len(tables[key])} are listed, but a file holds one. Keep one.")
            names = [table["name"] for table in tables[key] if "name" in table]
            if any(re.search(r"[/:\\]|^\.$", name) for name in names) or len(set(names)) < len(names):
                raise InputError(f"NWB needs distinct names without slashes and colons, found {brief(names)}.")
            if key == "ElectricalSeries" and names not in ([], [key]):
                raise InputError(f"the voltage is always named {key!r}. Leave its name out.")
    return tables


def read_metadata(metadata: Mapping[str, Any] | PathLike | Metadata | None) -> Metadata:
    if isinstance(metadata, Metadata):
        return metadata
    document, place = (
        (read_document(metadata), metadata) if isinstance(metadata, str | Path) else (metadata, "metadata")
    )
    with located(place):
        sections = match_keys({} if document is None else document, ("NWBFile", "Subject", "Ecephys"))
        with located("NWBFile"):
            session = _table(sections.get("NWBFile"), _SESSION_KEYS)
            if "source_script" in session and "source_script_file_name" not in session:
                raise InputError("source_script needs a source_script_file_name. Add it.")
        with located("Subject"):
            subject = _table(sections.get("Subject"), _SUBJECT_KEYS)
        with located("Ecephys"):
            ecephys = _ecephys(sections.get("Ecephys"))
    if re.fullmatch(r"\d+(\.\d+)?", subject.get("weight", "")):
        # NWB's unit for a bare number.
        subject["weight"] += " kg"
    if subject.get("age__reference", "birth") not in ("birth", "gestational"):
        raise InputError(f"{place}: Subject: age__reference must be 'birth' or 'gestational'.")
    return Metadata(session, subject, ecephys)


def stored_metadata(nwb_path: PathLike) -> Metadata:
    """The session and subject of an NWB file, as far as they apply to a file made from it."""

    def read(group: h5py.Group, keys: tuple[str, ...]) -> dict[str, Any]:
        found = {key: texts(group[key]) for key in keys if isinstance(group.get(key), h5py.Dataset)}
        return {key: datetime.fromisoformat(value) if key in _TIMES else value for key, value in found.items()}

    keys = tuple(key for key in _SESSION_KEYS if key != "identifier" and not key.startswith("source_script"))
    with h5py.File(nwb_path) as file:
        subject = read(file["general/subject"], _SUBJECT_KEYS) if "general/subject" in file else {}
        if "age" in subject:
            subject["age__reference"] = file["general/subject/age"].attrs.get("reference", "birth")
        return Metadata(read(file, keys) | read(file["general"], keys), subject)


def dandi_wants(nwb_path: PathLike) -> list[str]:
    """What the archive will ask for that a file lacks."""
    metadata = stored_metadata(nwb_path)
    session, subject = metadata.session, metadata.subject
    species = r"[A-Z][a-z]+ [a-z]+( [a-z]+)?|http://purl\.obolibrary\.org/obo/NCBITaxon_\d+"
    has_age = re.fullmatch(f"{_DURATION}(/({_DURATION})?)?|/{_DURATION}", subject.get("age", ""))
    needs = {
        "NWBFile.session_start_time, with its time zone": session["session_start_time"].timestamp() != 0,
        "NWBFile.session_id without a slash": "/" not in session.get("session_id", ""),
        "Subject.subject_id, without a slash": "/" not in subject.get("subject_id", "/"),
        "Subject.species in Latin, such as Rattus norvegicus": re.fullmatch(species, subject.get("species", "")),
        "Subject.weight as a number, a space and a unit, such as 250 g": re.fullmatch(
            r"\d+(\.\d+)? (kg|g|mg|ug|μg|ng|pg)", subject.get("weight", "0 g"), re.IGNORECASE
        ),
        "Subject.sex: M, F, O or U": subject.get("sex") in ("M", "F", "O", "U", "XO", "XX"),
        "Subject.age in ISO 8601, such as P90D, or Subject.date_of_birth": (
            has_age if "age" in subject else "date_of_birth" in subject
        ),
    }
    return [need for need, is_met in needs.items() if not is_met]
