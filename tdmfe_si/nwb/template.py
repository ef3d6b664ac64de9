"""A metadata file for users to fill in."""

import json
from pathlib import Path

from tdmfe_neo.support.output import PathLike, write_text
from tdmfe_neo.support.settings import choose

from .metadata import LIST_KEYS, METADATA_SUFFIXES

_OPENING_COMMENT = "# Metadata for `tdmfe convert --metadata`. Entries left empty are left out."
_YAML_INDENT = "  "
# Each table's keys, with a hint for the user. A dot puts a table inside a section.
_HINTS = {
    "NWBFile": {
        "session_description": "What was recorded, and why",
        "session_start_time": "Needed unless the recording has it; with its zone: 2024-05-17T09:30:00+02:00",
        "session_id": "No slashes",
        "experiment_description": "The study that the session belongs to",
        "experimenter": 'As ["Last, First"]',
        "institution": "",
        "lab": "",
        "keywords": "",
    },
    "Subject": {
        "subject_id": "Needed; no slashes",
        "species": "Needed; in Latin: Rattus norvegicus, Homo sapiens",
        "sex": "Needed; M, F, O (other) or U (unknown)",
        "age": "Needed; in ISO 8601: P90D is 90 days",
        "description": "",
    },
    "Ecephys.Device": {"description": "", "manufacturer": "Who made the recorder"},
    "Ecephys.ElectrodeGroup": {"description": "", "location": "The brain area; for a mouse, an Allen CCF term"},
}


def _blank(key: str) -> list[str] | str:
    """Return the empty value of a key's type."""
    if key in LIST_KEYS:
        return []
    return ""


def _entry_line(key: str, separator: str, hint: str) -> str:
    """Write an empty entry with its hint. TOML and YAML spell values and comments alike."""
    line = f"{key}{separator}{json.dumps(_blank(key))}"
    if hint:
        line += f"  # {hint}"
    return line


def _as_json() -> str:
    """Write the template as JSON, which has no comments to hold the hints."""
    document: dict[str, dict[str, object]] = {}
    for table_path, hints in _HINTS.items():
        section, _, table_name = table_path.partition(".")
        table: dict[str, object] = {key: _blank(key) for key in hints}
        if table_name:
            document.setdefault(section, {})[table_name] = [table]
        else:
            document[section] = table
    return json.dumps(document, indent=2)


def _as_toml() -> str:
    """Write the template as TOML, with the hints as comments."""
    lines = [_OPENING_COMMENT]
    for table_path, hints in _HINTS.items():
        lines += ["", f"[{table_path}]"]
        lines += [_entry_line(key, " = ", hint) for key, hint in hints.items()]
    return "\n".join(lines)


def _as_yaml() -> str:
    """Write the template as YAML, with the hints as comments."""
    lines = [_OPENING_COMMENT]
    for table_path, hints in _HINTS.items():
        section, _, table_name = table_path.partition(".")
        if f"{section}:" not in lines:
            lines += ["", f"{section}:"]
        indent = _YAML_INDENT
        if table_name:
            lines.append(f"{indent}{table_name}:")
            indent += _YAML_INDENT
        lines += [indent + _entry_line(key, ": ", hint) for key, hint in hints.items()]
    return "\n".join(lines)


def write_template(file_path: PathLike, overwrite: bool) -> None:
    """Write the template in the language that the file's name asks for."""
    suffix = choose("kind of file", Path(file_path).suffix, METADATA_SUFFIXES)
    if suffix == ".json":
        text = _as_json()
    elif suffix == ".toml":
        text = _as_toml()
    else:
        text = _as_yaml()
    write_text(file_path, text + "\n", overwrite)
