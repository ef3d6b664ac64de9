"""The command `tdmfe clean`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def clean(
    source: Annotated[Path, Argument(help="A recording: .tdmfe, NWB, .npy or any format that neo reads.")],
    output: Annotated[Path | None, Argument(help="The NWB file. By default, SOURCE's name with _clean.nwb.")] = None,
    rate_hz: Annotated[list[float] | None, Option(help="The nominal stimulation rate. Repeatable.")] = None,
    stim_times: options.StimTimes = None,
    trial_type: options.TrialTypes = None,
    max_artifact_ms: Annotated[
        float | None, Option(help="The artifact's length. Set it to keep a stimulus-locked response.")
    ] = None,
    motion: Annotated[bool, Option("--motion", help="Remove motion artifacts too.")] = False,
    picture: Annotated[Path | None, Option(help="Before and after. By default, OUTPUT's name with .png.")] = None,
    metadata: options.MetadataFile = None,
    raw_codes: options.RawCodes = True,
    stream: options.Stream = None,
    sampling_rate_hz: options.SamplingRate = None,
    gain_to_uv: options.Gain = None,
    gap_tolerance_ms: options.GapTolerance = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Remove stimulation artifacts, and write NWB and a picture."""
    from tdmfe_neo.capture.sidecars import read_stim_times
    from tdmfe_neo.support.output import check_outputs

    from .. import (
        get_stim_times,
        open_recording,
        plot_cleaning,
        remove_motion_artifacts,
        remove_stim_artifacts,
        write_nwb,
    )
    from ..nwb.metadata import read_metadata
    from ..views import drawing

    output = output or source.parent / f"{source.stem}_clean.nwb"
    picture = picture or output.parent / f"{output.stem}.png"
    check_outputs([output, picture], overwrite, [source, stim_times, metadata])
    # A wrong suffix and faulty metadata are refused before the long work.
    drawing.picture_format(picture)
    read_metadata(metadata)
    times_s = None
    if stim_times is not None:
        times_s = read_stim_times(stim_times, trial_type or ())
    recording = open_recording(
        source,
        stream_name=stream,
        gap_tolerance_ms=gap_tolerance_ms,
        sampling_rate_hz=sampling_rate_hz,
        gain_to_uv=gain_to_uv,
    )
    cleaned = remove_stim_artifacts(
        recording, times_s, rate_hz or None, max_artifact_ms=max_artifact_ms, progress_bar=True
    )
    num_pulses = 0
    if cleaned.has_artifacts:
        segments = range(cleaned.get_num_segments())
        num_pulses = sum(len(get_stim_times(cleaned, segment_index=index)) for index in segments)
    if num_pulses:
        print(f"Removing the artifacts of {num_pulses} pulses")
    else:
        print("No stimulation artifact was found")
    if motion:
        cleaned = remove_motion_artifacts(cleaned)
    write_nwb(cleaned, output, metadata, raw_codes=raw_codes, overwrite=overwrite, progress_bar=True)
    plot_cleaning(recording, cleaned, file_path=picture, overwrite=overwrite)
    print(f"Wrote {picture}")
    options.report_nwb(output)
