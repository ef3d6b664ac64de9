"""The steps that made a recording, as a line of text for an NWB file."""

from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, aggregate_channels

from tdmfe_neo import __version__
from tdmfe_neo.errors import InputError

from ..core.lineage import ancestry
from ..core.spikeinterface_private import stored_arguments
from ..opening.nwb import nwb_sources

# A short list is a setting, such as a few rates. A long one is data, such as the pulses' times.
_MAX_LIST_ITEMS = 4
# A recording may be joined from any number of parts, so only its last steps are named.
_MAX_STEPS = 50
_CLEANINGS = {
    "RemoveStimArtifactsRecording": "stimulation artifacts were removed",
    "RemoveMotionArtifactsRecording": "motion artifacts were removed",
    "BlankSpansRecording": "spans were blanked",
    "FillMaskedSamplesRecording": "samples were filled",
}


def _is_short_list_of_numbers(value: object) -> bool:
    if not isinstance(value, list) or len(value) > _MAX_LIST_ITEMS:
        return False
    return all(isinstance(item, int | float) for item in value)


def _describe_step(step: BaseRecording) -> str:
    """Write a step as a call with its plain arguments."""
    arguments = []
    for key, value in stored_arguments(step).items():
        if isinstance(value, str | Path) and "path" in key:
            # The user's folders stay private.
            arguments.append(f"{key}={Path(value).name!r}")
        elif isinstance(value, str | int | float) or _is_short_list_of_numbers(value):
            arguments.append(f"{key}={value!r}")
    return f"{type(step).__name__}({', '.join(arguments)})"


def describe_cleaning(recording: BaseRecording) -> str:
    """A sentence on the cleaning steps among those that made a recording. It is empty if there are none."""
    names = [type(step).__name__ for step in ancestry(recording)] + [each.filtering for each in nwb_sources(recording)]
    done = [words for step, words in _CLEANINGS.items() if any(step in name for name in names)]
    return f"It is cleaned, and not the raw signal: {', '.join(done)}." if done else ""


def before_cleaning(recording: BaseRecording) -> BaseRecording:
    """The recording's channels as they went into its first cleaning step."""
    steps = [step for step in ancestry(recording) if type(step).__name__ in _CLEANINGS]
    firsts = [step.get_parent() for step in steps if not any(each in steps for each in ancestry(step.get_parent()))]
    if not firsts:
        raise InputError("with_raw needs a cleaned recording, but no cleaning step made this one. Leave it out.")
    raw = firsts[0] if len(firsts) == 1 else aggregate_channels(firsts)
    if not set(recording.channel_ids) <= set(raw.channel_ids):
        raise InputError("with_raw needs the channels to keep their ids after cleaning. Rename them before it.")
    return raw if np.array_equal(raw.channel_ids, recording.channel_ids) else raw.select_channels(recording.channel_ids)


def describe_steps(recording: BaseRecording) -> str:
    """Name the steps that made a recording, first to last, after those that its NWB sources name."""
    last_to_first = [_describe_step(step) for step in ancestry(recording)]
    steps = " > ".join(reversed(last_to_first[:_MAX_STEPS]))
    earlier = [source.filtering for source in nwb_sources(recording) if source.filtering]
    return "; ".join([*earlier, f"tdmfe {__version__}: {steps}"])
