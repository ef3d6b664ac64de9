"""The steps that made a recording, as a line of text for an NWB file."""

from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo import __version__

from ..core.lineage import ancestry
from ..core.spikeinterface_private import stored_arguments
from ..opening.nwb import nwb_sources

# A short list is a setting, such as a few rates. A long one is data, such as the pulses' times.
_MAX_LIST_ITEMS = 4
# A recording may be joined from any number of parts, so only its last steps are named.
_MAX_STEPS = 50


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


def describe_steps(recording: BaseRecording) -> str:
    """Name the steps that made a recording, first to last, after those that its NWB sources name."""
    last_to_first = [_describe_step(step) for step in ancestry(recording)]
    steps = " > ".join(reversed(last_to_first[:_MAX_STEPS]))
    earlier = [source.filtering for source in nwb_sources(recording) if source.filtering]
    return "; ".join([*earlier, f"tdmfe {__version__}: {steps}"])
