"""The command `tdmfe info`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

# Apart from 1 for an error and 2 for wrong usage, so that a script can tell damage from both.
_DAMAGED_EXIT_STATUS = 3


def info(
    file: Annotated[Path, Argument(help="A .tdmfe file.")],
    verify: Annotated[
        bool, Option("--verify", help="Check every packet, and report gaps, saturation and dead channels.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Describe a .tdmfe file. The exit status is 3 if it is damaged."""
    from tdmfe_neo.summary import format_summary, summarize

    summary = summarize(file, verify, progress_bar=True)
    if as_json:
        print(json.dumps(summary, indent=2))
    else:
        print(format_summary(summary))
    if summary["damage"]:
        raise Exit(_DAMAGED_EXIT_STATUS)
