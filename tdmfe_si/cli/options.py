"""The options that several commands share, and their closing words on an NWB file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from ..cleaning.timing.told import PulseLabels, PulseTimes

Overwrite = Annotated[bool, Option("--overwrite", help="Replace outputs that exist.")]
GapTolerance = Annotated[
    float | None,
    Option(help="Read a damaged file: fill and flag gaps up to this long, and start a segment at longer ones."),
]
Stream = Annotated[str | None, Option(help="The stream, NWB series or .mat variable, where there are several.")]
SamplingRate = Annotated[float | None, Option(help="The rate of raw binary, or of a .npy, .npz or .mat file.")]
Gain = Annotated[
    float | None, Option(help="The µV of one stored unit: 1 for µV, 1000 for mV. It overrides the file's own gain.")
]
NumChannels = Annotated[int | None, Option(help="The number of channels of raw binary.")]
Dtype = Annotated[str | None, Option(help="The type of raw binary's samples. By default, int16.")]
Experiment = Annotated[str | None, Option(help="The Open Ephys experiment or TDT block, by name or number.")]
TimeZone = Annotated[
    str | None, Option(help="The zone of the recorder's date if it notes none, such as Europe/Berlin or +02:00.")
]
MetadataFile = Annotated[Path | None, Option(help="Session and subject, as YAML, TOML or JSON.")]
RawCodes = Annotated[bool, Option(help="Keep a .tdmfe file's raw codes in the NWB file too.")]
UndoServoSteps = Annotated[
    bool, Option("--undo-servo-steps", help="Take the steps of the tdm32 chip's DC servo out of the voltage.")
]
StimTimes = Annotated[Path | None, Option(help="Pulse onsets in seconds, as CSV or BIDS events.tsv.")]
TrialTypes = Annotated[
    list[str] | None, Option(help="The trial_type of the events that are pulses; repeat it for each stimulator.")
]
Jobs = Annotated[int | None, Option(help="Local processes. By default, one a core.")]
Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler to run on instead.")]


def _parse_value(text: str) -> object:
    """Read a value as TOML would, with Python's True and False too. Anything else is bare text."""
    import tomllib

    from tdmfe_neo.support.settings import check_toml_keys

    check_toml_keys(text)
    if text in ("True", "False"):
        text = text.lower()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text


def parse_settings(assignments: list[str] | None) -> dict[str, object]:
    """Read the KEY=VALUE pairs of --set. A dot in a key makes a table."""
    from tdmfe_neo.errors import InputError

    settings: dict[str, object] = {}
    for assignment in assignments or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        table_name, _, name = key.rpartition(".")
        table = settings.get(table_name, {})
        if not equals or not isinstance(table, dict):
            raise InputError(f"--set takes KEY=VALUE, found {assignment!r}.")
        value = _parse_value(text)
        if name == "sync":
            # Hex digits are a sync word's bytes, even where they look like a number.
            value = text.strip("\"'")
        if table_name:
            settings[table_name] = table | {name: value}
        else:
            settings[name] = value
    return settings


def read_pulses(
    path: Path | None, trial_types: list[str] | None, label_headings: list[str] | None
) -> "tuple[PulseTimes | None, PulseLabels | None]":
    """The times of each stimulator's pulses, and their labels if any were asked for."""
    from tdmfe_neo.capture.sidecars import read_stim_events, stimulation_columns
    from tdmfe_neo.errors import InputError

    if path is None:
        if label_headings:
            raise InputError("--label-column names a column of the table of pulses. Give that as --stim-times.")
        return None, None
    label_headings = label_headings or stimulation_columns(path)
    times_s, labels = read_stim_events(path, trial_types or [], label_headings)
    return times_s, labels if label_headings else None


def beside(source: Path, ending: str) -> Path:
    """The name of an output beside its source. A folder's name has no suffix to drop, and may be just a dot."""
    if source.is_dir() and source.suffix != ".zarr":
        return source.resolve().parent / f"{source.resolve().name}{ending}"
    return source.parent / f"{source.stem}{ending}"


def report_nwb(nwb_path: Path) -> None:
    """Say that an NWB file was written, and what it lacks for DANDI."""
    from ..nwb.metadata import dandi_wants

    print(f"Wrote {nwb_path}")
    if wants := dandi_wants(nwb_path):
        print("It is valid NWB, but DANDI will want:", *wants, sep="\n  ")
        print("Write a template with `tdmfe convert --write-template metadata.yaml`, and pass it as --metadata.")
