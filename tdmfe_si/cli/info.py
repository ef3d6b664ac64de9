"""The command `tdmfe info`."""

import json
import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from . import options

# Apart from 1 for an error and 2 for wrong usage, so that a script can tell damage from both.
_DAMAGED_EXIT_STATUS = 3


def info(
    file: Annotated[Path, Argument(help="A recorder's file or folder, NWB, or bare samples.")],
    verify: Annotated[
        bool,
        Option("--verify", help="Check every packet of a .tdmfe file, and report gaps, saturation and dead channels."),
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    stream: options.Stream = None,
    sampling_rate_hz: options.SamplingRate = None,
    gain_to_uv: options.Gain = None,
    gap_tolerance_ms: options.GapTolerance = None,
    num_channels: options.NumChannels = None,
    dtype: options.Dtype = None,
    experiment: options.Experiment = None,
) -> None:
    """Describe a recording, with its streams and events. The exit status is 3 if a .tdmfe file is damaged."""
    if _is_tdmfe(file):
        _describe_tdmfe(file, verify, as_json)
        return
    from tdmfe_neo.errors import InputError

    from ..opening.source import OpenOptions
    from ..opening.summary import format_recording_summary, summarize_recording

    if verify:
        raise InputError(f"--verify checks the packets of a .tdmfe file, and {file} is none. Leave it out.")
    given = OpenOptions(stream, gap_tolerance_ms, sampling_rate_hz, gain_to_uv, num_channels, dtype, experiment)
    summary = summarize_recording(file, given)
    print(json.dumps(summary, indent=2) if as_json else format_recording_summary(summary))


def _is_tdmfe(path: Path) -> bool:
    """By its name or by its first bytes, since a file that was renamed or is unfinished has another suffix."""
    from tdmfe_neo.errors import reading
    from tdmfe_neo.format.header import MAGIC

    if path.suffix.lower() == ".tdmfe" or path.is_dir():
        return path.suffix.lower() == ".tdmfe"
    with reading(path), path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _describe_tdmfe(path: Path, verify: bool, as_json: bool) -> None:
    from tdmfe_neo import TdmfeWarning
    from tdmfe_neo.summary import format_summary, summarize

    summary = summarize(path, verify, progress_bar=True)
    if verify and summary["servo_steps_in_voltage"] and "servo" not in summary["streams"]:
        from ..extractor import read_tdmfe
        from ..preprocessing.undo_servo_steps import count_servo_steps

        with warnings.catch_warnings():
            # The summary tells of any damage already.
            warnings.simplefilter("ignore", TdmfeWarning)
            summary["num_servo_steps"] = count_servo_steps(read_tdmfe(path, gap_tolerance_ms=0))
    print(json.dumps(summary, indent=2) if as_json else format_summary(summary))
    if summary["damage"]:
        raise Exit(_DAMAGED_EXIT_STATUS)
