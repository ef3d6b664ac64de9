"""Write any recording to NWB."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path

import h5py
import pynwb
from spikeinterface.core import BaseRecording, aggregate_channels

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.decoder import Decoder
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike, atomic_output, check_suffix

from ..core import lineage
from ..core.coding import coding
from ..core.plausibility import warn_of_doubtful_gain
from ..core.recordings import check_recording, scaling_uv
from ..opening import open_recording
from ..opening.nwb import nwb_sources
from ..simulation.simulate import Simulation
from .contents import Contents
from .datasets import ChunkWriter
from .full_disk import UnfailingFile
from .inherited import parse_time_zone, with_inherited
from .metadata import Metadata, read_metadata
from .provenance import before_cleaning

# A change of rate rounds each segment's length, so a whole recording may be this much shorter than its file.
_RESAMPLING_SLACK_FRAMES = 2
# Durations that differ by less than this differ only by floating-point rounding.
_ROUNDING_SLACK_S = 1e-7
# A source may hold any number of series and tables, and the warning about them must stay readable.
_MAX_PATHS_SHOWN = 8
# Warnings point past the function that warns and `write_nwb`, at the user's line.
_USER_STACK_LEVEL = 3


def _open_source(source: PathLike | Simulation | BaseRecording, gap_tolerance_ms: float | None) -> BaseRecording:
    """Return the recording that a source stands for."""
    if isinstance(source, str | Path):
        return open_recording(source, gap_tolerance_ms=gap_tolerance_ms)
    if gap_tolerance_ms is not None:
        raise InputError("gap_tolerance_ms applies to a file, and this recording is open. Pass it to read_tdmfe.")
    if isinstance(source, Simulation):
        return source.recording
    if isinstance(source, dict) and source and all(isinstance(group, BaseRecording) for group in source.values()):
        return aggregate_channels(source)
    return source


def _check_holds_voltage(recording: BaseRecording) -> None:
    """Refuse anything but a recording with at least one sample of a voltage."""
    check_recording("source", recording)
    stage = coding(recording).get("stage", "voltage")
    if stage != "voltage":
        raise InputError(f"write_nwb needs a voltage, but got the {stage!r} stream. Pass the 'voltage' stream.")
    if not recording.get_total_samples() or not recording.get_num_channels():
        raise InputError("the recording has no samples. Check how it was sliced.")


def _warn_of_what_stays_behind(recording: BaseRecording) -> None:
    """Warn of data that the recording's origin has, and that the new file will lack."""
    if coding(recording).get("front_end") and lineage.side_reader(recording, "flags", 0) is None:
        message = "This is a saved copy, so its saturation flags and pulses cannot reach NWB. Convert the original."
        warnings.warn(message, TdmfeWarning, stacklevel=_USER_STACK_LEVEL)
    left_out = [path for source in nwb_sources(recording) for path in source.other_content]
    if left_out:
        shown = ", ".join(left_out[:_MAX_PATHS_SHOWN])
        if len(left_out) > _MAX_PATHS_SHOWN:
            shown += ", ..."
        message = f"The new file lacks {shown} of the source. Keep that too."
        warnings.warn(message, TdmfeWarning, stacklevel=_USER_STACK_LEVEL)


def _whole_file(recording: BaseRecording) -> Decoder | None:
    """Return the one .tdmfe file behind a recording, unless channels or stretches of it were left out."""
    decoders = lineage.decoders(recording)
    paths = {decoder.path for decoder in decoders}
    if len(paths) != 1 or not coding(recording).get("front_end"):
        return None
    decoder = decoders[0]
    rate_hz = recording.sampling_frequency
    duration_s = recording.get_total_samples() / rate_hz
    file_duration_s = sum(segment.num_frames for segment in decoder.segments) / decoder.device.frame_rate_hz
    slack_s = 0.0
    if not math.isclose(rate_hz, decoder.device.frame_rate_hz):
        slack_s = _RESAMPLING_SLACK_FRAMES * len(decoder.segments) / rate_hz
    has_all_frames = duration_s >= file_duration_s - slack_s - _ROUNDING_SLACK_S
    has_all_channels = recording.get_num_channels() == decoder.device.num_channels
    if has_all_frames and has_all_channels:
        return decoder
    return None


def _write_file(contents: Contents, path: Path, progress_bar: bool) -> None:
    """Let pynwb write the structure, and then stream the data into it."""
    with UnfailingFile(path) as disk:
        with h5py.File(disk, "w") as file, pynwb.NWBHDF5IO(file=file, mode="w") as io:
            io.write(contents.nwb)
            with ChunkWriter(disk) as writer:
                contents.fill(file, writer, progress_bar)
        # HDF5 still writes while it closes the file.
        disk.check()


def write_nwb(
    source: PathLike | Simulation | BaseRecording,
    nwb_path: PathLike,
    metadata: Mapping[str, object] | PathLike | Metadata | None = None,
    *,
    gap_tolerance_ms: float | None = None,
    raw_codes: bool = True,
    overwrite: bool = False,
    progress_bar: bool = False,
    time_zone: str | None = None,
    with_raw: bool = False,
) -> Path:
    """Write a recording to a Neurodata Without Borders (NWB) file.

    The samples are written in chunks, so the recording need not fit in memory. The voltage is stored as
    `acquisition/ElectricalSeries`.

    Parameters
    ----------
    source : path, Simulation or BaseRecording
        A file that `open_recording` opens, any recording, or a simulation, whose truth and artifact are then stored
        too.
    nwb_path : path
        The .nwb file to write.
    metadata : mapping or path, optional
        The sections `NWBFile`, `Subject` and `Ecephys` in neuroconv's layout, or a YAML, TOML or JSON file of them. By
        default, the file says only what the source knows, which is rarely enough for an archive.
    gap_tolerance_ms : float, optional
        The longest gap of lost data to fill, in ms. Filled samples are flagged, and a longer gap starts a new segment,
        so every sample keeps its true time. By default, a damaged file is refused.
    raw_codes : bool, default True
        Whether to store the recorder's raw codes too, so that `restore_tdmfe` can rebuild the file. This applies when
        the recording covers a whole .tdmfe file.
    overwrite : bool, default False
        Whether to replace the output if it exists. Otherwise an existing file is an error.
    progress_bar : bool, default False
        Whether to show the progress on a terminal.
    time_zone : str, optional
        Where the recording was made, such as "Europe/Berlin" or "+02:00". Give it if the recorder notes its date
        without a zone.
    with_raw : bool, default False
        For a cleaned recording, whether to store the signal before cleaning in `acquisition`, and the cleaned one in
        `processing/ecephys`.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> metadata = {"Subject": {"subject_id": "rat1", "species": "Rattus norvegicus", "sex": "F", "age": "P90D"}}
    >>> ts.write_nwb("rat.tdmfe", "rat.nwb", metadata).name
    'rat.nwb'
    """
    zone = parse_time_zone(time_zone)
    checked_metadata = read_metadata(metadata)
    recording = _open_source(source, gap_tolerance_ms)
    _check_holds_voltage(recording)
    raw = before_cleaning(recording) if with_raw else None
    _warn_of_what_stays_behind(recording)
    if not isinstance(source, str | Path):
        scaling_uv(recording)
        warn_of_doubtful_gain(recording, stacklevel=2)
    input_paths = lineage.source_paths(recording)
    if isinstance(source, Simulation):
        input_paths += lineage.source_paths(source.truth)
    if isinstance(metadata, str | Path):
        input_paths.append(str(metadata))
    with atomic_output(nwb_path, overwrite, input_paths) as scratch:
        check_suffix(nwb_path, ".nwb")
        contents = Contents(recording, with_inherited(recording, checked_metadata, zone), raw)
        decoder = _whole_file(recording)
        if raw_codes and decoder is not None:
            contents.add_raw_codes(decoder)
        if isinstance(source, Simulation):
            contents.add_simulated("ground_truth", "The neural signal at each sample's instant.", source.truth)
            contents.add_simulated("injected_artifact", "The artifacts at each sample's instant.", source.artifact)
        _write_file(contents, scratch, progress_bar)
    return Path(nwb_path)
