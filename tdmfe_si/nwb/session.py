"""An NWB file's session and subject, from the user's metadata and from what the recording knows."""

import uuid
from datetime import UTC, datetime

import pynwb
import spikeinterface
from pynwb.file import Subject
from spikeinterface.core import BaseRecording

from tdmfe_neo import __version__
from tdmfe_neo.support.text import storable

from ..core.coding import coding
from ..core.lineage import ancestry, decoders
from ..opening.nwb_layout import SIMULATED_KEYWORD
from .metadata import UNKNOWN_START, Metadata

_UNKNOWN_START_NOTE = "The session's start time is unknown; 1970-01-01 is a placeholder."
_SIMULATED_NOTE = "SIMULATED DATA: a model made these signals. They are not a recording of a subject."


def _notes(recording: BaseRecording, known: Metadata, is_simulated: bool) -> str | None:
    """Join the known notes, our warnings to the reader, and the notes in the headers of .tdmfe files."""
    notes = []
    if is_simulated:
        notes.append(_SIMULATED_NOTE)
    # Inherited notes may hold our warnings already, and those may no longer apply.
    known_notes = known.session.get("notes", "")
    notes.append(known_notes.replace(_UNKNOWN_START_NOTE, "").replace(_SIMULATED_NOTE, "").strip())
    if "session_start_time" not in known.session:
        notes.append(_UNKNOWN_START_NOTE)
    notes += sorted({decoder.header.notes for decoder in decoders(recording)})
    return storable("\n".join(note for note in notes if note)) or None


def create_file(recording: BaseRecording, known: Metadata) -> pynwb.NWBFile:
    """Start an NWB file with its session and subject."""
    is_simulated = any(coding(step).get("simulated") for step in ancestry(recording))

    session = dict(known.session)
    session["notes"] = _notes(recording, known, is_simulated)
    session.setdefault("identifier", str(uuid.uuid4()))
    session.setdefault("session_start_time", UNKNOWN_START)
    if is_simulated:
        session.setdefault("session_description", "A simulated extracellular recording.")
        keywords = [*session.get("keywords", ()), SIMULATED_KEYWORD]
        session["keywords"] = list(dict.fromkeys(keywords))
    else:
        session.setdefault("session_description", "An extracellular recording.")

    return pynwb.NWBFile(
        **session,
        subject=Subject(**known.subject) if known.subject else None,
        file_create_date=datetime.now(UTC),
        was_generated_by=[
            ["tdmfe", __version__],
            ["spikeinterface", spikeinterface.__version__],
            ["pynwb", pynwb.__version__],
        ],
    )
