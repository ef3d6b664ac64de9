"""A metadata file for users to fill in."""

import json
from pathlib import Path

from tdmfe_neo.support.output import PathLike, write_text
from tdmfe_neo.support.settings import choose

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
    return [] if key in ("experimenter", "keywords") else ""


def _as_json() -> str:
    document: dict[str, dict] = {}
    for section, hints in _HINTS.items():
        outer, _, inner = section.partition(".")
        table = {key: _blank(key) for key in hints}
        document.setdefault(outer, {}).update({inner: [table]} if inner else table)
    return json.dumps(document, indent=2)


def _with_comments(is_toml: bool) -> str:
    lines = ["# Metadata for `tdmfe convert --metadata`. Entries left empty are left out."]
    for section, hints in _HINTS.items():
        outer, _, inner = section.partition(".")
        if is_toml:
            lines += ["", f"[{section}]"]
        else:
            lines += ["", f"{outer}:"] * (f"{outer}:" not in lines) + [f"  {inner}:"] * bool(inner)
        start = "{} =" if is_toml else "  " * (1 + bool(inner)) + "{}:"
        lines += [
            f"{start.format(key)} {json.dumps(_blank(key))}" + f"  # {hint}" * bool(hint) for key, hint in hints.items()
        ]
    return "\n".join(lines)


def write_template(file_path: PathLike, overwrite: bool) -> None:
    suffix = choose("kind of file", Path(file_path).suffix, (".yaml", ".yml", ".toml", ".json"))
    write_text(file_path, (_as_json() if suffix == ".json" else _with_comments(suffix == ".toml")) + "\n", overwrite)
