"""Users' own objects, named as module:name."""

import importlib
import sys
from pathlib import Path
from typing import Any

from ..errors import InputError


def import_object(spec: str) -> Any:
    """Import from the installed packages or, as `python -m` would, from the current folder."""
    module_name, _, name = spec.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module_name), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot load {spec!r}: {error}. Write module:name, with the module installed or in this folder."
        ) from error
