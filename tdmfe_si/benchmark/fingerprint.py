"""Short keys that tell whether a stored result is of the same scenario, method and settings."""

import dataclasses
import functools
import hashlib
import inspect
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import __version__

# A recording is told by this many frames at its start and at its middle, so that it is never read whole.
_SAMPLED_FRAMES = 1000
# These 96 bits make a short file name, and leave no real chance of a collision.
_KEY_HEX_DIGITS = 24


def _source_text(code: Callable[..., object]) -> str:
    """Read the whole file that defines a function or class, so that any edit to it counts."""
    try:
        return Path(inspect.getfile(code)).read_text(errors="replace")
    except (OSError, TypeError):
        # It was typed at a prompt, and counts as new each time.
        return repr(code)


def _recording_identity(recording: BaseRecording) -> list[object]:
    length = recording.get_num_samples(0)
    pieces = [recording.get_traces(0, start, min(start + _SAMPLED_FRAMES, length)) for start in (0, length // 2)]
    return [recording.sampling_frequency, length, *pieces, recording.get_channel_gains()]


def _code_identity(code: Callable[..., object]) -> list[object]:
    cells = getattr(code, "__closure__", None) or ()
    closure = [repr(cell.cell_contents) for cell in cells]
    return [code.__qualname__, _source_text(code), closure, getattr(code, "__defaults__", None)]


def _identity(value: object) -> object:
    """Reduce an object that JSON cannot hold to the parts that tell it from others."""
    if isinstance(value, BaseRecording):
        return _recording_identity(value)
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [type(value), {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}]
    if inspect.isfunction(value) or inspect.isclass(value):
        return _code_identity(value)
    if hasattr(value, "to_dict"):
        return value.to_dict()
    return repr(value)


def fingerprint(*parts: object) -> str:
    """Hash the parts together with the package's version."""
    text = json.dumps([__version__, *parts], default=_identity)
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_HEX_DIGITS]
