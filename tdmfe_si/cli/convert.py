"""The command `tdmfe convert`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from . import options

if TYPE_CHECKING:
    from ..nwb.batch import Conversion

# As for any other error. docs/interface.md lists the statuses.
_FAILED_EXIT_STATUS = 1


def convert(
    source: Annotated[Path | None, Argument(help="A recording, or a folder of .tdmfe files.")] = None,
    output: Annotated[
        Path | None,
        Argument(
            help="The NWB file or the folder; by default beside SOURCE. A .tdmfe name restores an NWB file's codes."
        ),
    ] = None,
    metadata: options.MetadataFile = None,
    write_template: Annotated[
        Path | None, Option(help="Write a .yaml, .toml or .json file to fill in for --metadata.")
    ] = None,
    raw_codes: options.RawCodes = True,
    gap_tolerance_ms: options.GapTolerance = None,
    stream: options.Stream = None,
    sampling_rate_hz: options.SamplingRate = None,
    gain_to_uv: options.Gain = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    num_channels: options.NumChannels = None,
    dtype: options.Dtype = None,
    experiment: options.Experiment = None,
    time_zone: options.TimeZone = None,
    undo_servo_steps: options.UndoServoSteps = False,
) -> None:
    """Convert a recording, or a folder of them, to NWB."""
    import tdmfe_si as ts
    from tdmfe_neo.errors import InputError

    if write_template is not None and source is None:
        from ..nwb import template

        template.write_template(write_template, overwrite)
        print(f"Wrote {write_template}. Fill it in, and pass it as --metadata.")
        return
    if source is None or write_template is not None:
        raise InputError("give either a recording to convert, or --write-template with a file's name.")
    output_suffix = output.suffix.lower() if output else ""
    is_batch = source.is_dir() and output_suffix != ".nwb" and not _is_one_recording(source)
    if undo_servo_steps:
        _check_one_nwb_output(is_batch, output_suffix)
    if is_batch:
        results = ts.convert_folder(
            source,
            output or source,
            metadata,
            gap_tolerance_ms=gap_tolerance_ms,
            raw_codes=raw_codes,
            n_jobs=jobs,
            scheduler=scheduler,
            overwrite=overwrite,
            progress_bar=True,
        )
        _report_folder(results)
    elif output and output_suffix == ".tdmfe":
        restored_path = ts.restore_tdmfe(source, output, overwrite=overwrite, progress_bar=True)
        print(f"Wrote {restored_path}")
    else:
        recording = ts.open_recording(
            source,
            stream_name=stream,
            gap_tolerance_ms=gap_tolerance_ms,
            sampling_rate_hz=sampling_rate_hz,
            gain_to_uv=gain_to_uv,
            num_channels=num_channels,
            dtype=dtype,
            experiment=experiment,
        )
        if undo_servo_steps:
            recording = ts.undo_servo_steps(recording)
        output = output or options.beside(source, ".nwb")
        nwb_path = ts.write_nwb(
            recording,
            output,
            metadata,
            raw_codes=raw_codes,
            overwrite=overwrite,
            progress_bar=True,
            time_zone=time_zone,
        )
        options.report_nwb(nwb_path)


def _check_one_nwb_output(is_batch: bool, output_suffix: str) -> None:
    """Refuse --undo-servo-steps where it would have no effect."""
    from tdmfe_neo.errors import InputError

    if is_batch:
        raise InputError("--undo-servo-steps takes one recording, not a folder. Convert the files one at a time.")
    if output_suffix == ".tdmfe":
        raise InputError("a .tdmfe output restores the raw codes as they were. Leave --undo-servo-steps out.")


def _is_one_recording(folder: Path) -> bool:
    """Some recorders keep a recording as a folder."""
    from ..opening.formats import folder_format

    return folder_format(folder) is not None and next(folder.rglob("*.tdmfe"), None) is None


def _report_folder(results: "list[Conversion]") -> None:
    """Print each file's outcome, the totals and what DANDI will want. Exit with an error if any file failed."""
    from ..nwb.metadata import dandi_wants

    for result in results:
        print(f"{result.status:9} {result.source}  {result.message}".rstrip())
    counts = Counter(result.status for result in results)
    print(", ".join(f"{count} {status}" for status, count in counts.items()))
    written_paths = [result.nwb_path for result in results if result.status == "converted"]
    wants = Counter(want for path in written_paths for want in dandi_wants(path))
    if wants:
        print("DANDI will want:")
        for want, count in wants.items():
            print(f"  {want} (lacking in {count})")
    if counts["failed"]:
        raise Exit(_FAILED_EXIT_STATUS)
