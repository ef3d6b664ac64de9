"""A .tdmfe file's codes inside NWB, and the way back."""

import functools
import json
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pynwb
from hdmf.common import DynamicTable, VectorData

from tdmfe_neo import TdmfeWriter
from tdmfe_neo.config import FRAMES_PER_PACKET
from tdmfe_neo.decoder import Decoder
from tdmfe_neo.errors import InputError, located, reading
from tdmfe_neo.format.header import Header
from tdmfe_neo.format.packets import frames_per_row
from tdmfe_neo.format.writer import end_packet
from tdmfe_neo.support.integers import divide_up
from tdmfe_neo.support.output import PathLike, check_output
from tdmfe_neo.support.progress import chunks
from tdmfe_neo.support.text import parse_json

from ..opening.nwb_layout import MODULE_PATH, segment_name
from .series import Series

MARKER_TABLE = "recorder_markers"
_RUN_TABLE = "recorder_runs"
_RUNS_PATH = f"{MODULE_PATH}/{_RUN_TABLE}"
# Codes are restored a whole number of packets at a time, in bounded memory.
_CHUNK_FRAMES = 128 * FRAMES_PER_PACKET
# The fields of a header that TdmfeWriter takes under the same names.
_RESTORED_FIELDS = ("start_time", "calibration", "channel_names", "positions_um", "first_counter", "simulated", "notes")


class _RunRow(NamedTuple):
    """A row of the table of runs, which are the stretches of frames that arrived without a gap."""

    segment: int
    segment_frame: int
    frame: int
    num_frames: int
    after_restart: bool


_RUN_DESCRIPTIONS = {
    "segment": "The segment whose series hold the run.",
    "segment_frame": "The run's first frame within that segment.",
    "frame": "The run's first frame within the recording.",
    "num_frames": "The run's length.",
    "after_restart": "Whether the recorder restarted before the run, after a pause of unknown length.",
}


def _series_name(stream_name: str, segment_index: int) -> str:
    return segment_name(f"codes_{stream_name}", segment_index)


def _run_table(decoder: Decoder) -> DynamicTable:
    """Build the table of runs. Its description carries the file's header, from the second line on."""
    rows = [
        _RunRow(segment_index, run.frame - segment.frame, run.frame, run.num_frames, run.after_restart)
        for segment_index, segment in enumerate(decoder.segments)
        for run in segment.runs
    ]
    columns = [
        VectorData(name=name, description=_RUN_DESCRIPTIONS[name], data=np.array([getattr(row, name) for row in rows]))
        for name in _RunRow._fields
    ]
    description = f"The stretches of frames that arrived. The .tdmfe header follows.\n{decoder.header.to_json()}"
    return DynamicTable(name=_RUN_TABLE, description=description, columns=columns, id=list(range(len(rows))))


def add_raw_codes(nwb: pynwb.NWBFile, module: pynwb.ProcessingModule, decoder: Decoder) -> list[Series]:
    """Add a series for each stream and segment, and the table of runs. Return the datasets to fill.

    They are plain TimeSeries, since codes are not volts, and so that readers find one ElectricalSeries.
    """
    to_fill = []
    for segment_index in range(len(decoder.segments)):
        for stream in decoder.device.streams:
            name = _series_name(stream.name, segment_index)
            info = decoder.streams[stream.name]
            read = functools.partial(decoder.samples, stream.name, segment_index)
            num_samples = decoder.num_samples(stream.name, segment_index)
            codes = Series(f"acquisition/{name}", "data", read, num_samples, info.dtype, (info.num_channels,))
            series = pynwb.TimeSeries(
                name=name,
                description=f"The recorder's {stream.name!r} stream as it was sent: signed {stream.bits}-bit codes.",
                comments=f"{_RUNS_PATH} has the settings that decode them.",
                data=codes.empty(),
                unit="code",
                starting_time=decoder.start_time_s(segment_index),
                rate=decoder.device.frame_rate_hz / info.frames_per_sample,
            )
            nwb.add_acquisition(series)
            to_fill.append(codes)
    module.add(_run_table(decoder))
    return to_fill


def restore_tdmfe(
    nwb_path: PathLike, file_path: PathLike, *, overwrite: bool = False, progress_bar: bool = False
) -> Path:
    """Rebuild a .tdmfe file from the raw codes in an NWB file.

    The new file has the settings, gaps and markers of the one that was converted, and gives the same voltages at the
    same times.

    Parameters
    ----------
    nwb_path : path
        An NWB file that `write_nwb` made from a whole .tdmfe file, with its raw codes.
    file_path : path
        The .tdmfe file to write.
    overwrite : bool, default False
        Whether to replace the output if it exists. Otherwise an existing file is an error.
    progress_bar : bool, default False
        Whether to show the progress on a terminal.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> ts.restore_tdmfe(ts.write_nwb("rat.tdmfe", "rat.nwb"), "restored.tdmfe").name
    'restored.tdmfe'
    """
    check_output(Path(file_path), overwrite, [nwb_path])
    with reading(Path(nwb_path)):
        file = h5py.File(nwb_path)
    with file:
        with located(nwb_path):
            if _RUNS_PATH not in file:
                raise InputError("it holds no raw codes. Only a whole .tdmfe recording is converted with them.")
            _, _, header_json = file[_RUNS_PATH].attrs["description"].partition("\n")
            header = _archived_header(header_json)
        options = {name: getattr(header, name) for name in _RESTORED_FIELDS}
        with TdmfeWriter(file_path, header.chip or header.device, overwrite=overwrite, **options) as writer:
            if f"events/{MARKER_TABLE}" in file:
                markers = file[f"events/{MARKER_TABLE}"]
                writer.add_markers(markers["timestamp"][:], markers["stimulator"][:])
            _write_runs(file, header, writer, progress_bar)
    return Path(file_path)


def _archived_header(header_json: str) -> Header:
    """The header, with the chip's timing and weights derived anew.

    Where a file left those out, an archive made by tdmfe 1.0 has defaults that contradict the chip.
    """
    match document := parse_json(header_json):
        case {"chip": dict(), "device": {"streams": list(streams)} as device}:
            device.update(shifts=None, delay_s=None)
            for stream in streams:
                if isinstance(stream, dict):
                    stream.pop("weight", None)
    return Header.from_json(json.dumps(document))


def _read_runs(file: h5py.File) -> list[_RunRow]:
    columns = [file[_RUNS_PATH][name][:].tolist() for name in _RunRow._fields]
    return [_RunRow(*values) for values in zip(*columns, strict=True)]


def _stored_step(series: h5py.Group, header: Header) -> int:
    """The frames from one row of a series to the next. A slow stream with a broken rhythm has a row a frame."""
    return round(header.device.frame_rate_hz / series["starting_time"].attrs["rate"])


def _write_runs(file: h5py.File, header: Header, writer: TdmfeWriter, progress_bar: bool) -> None:
    """Copy each run's codes to the writer, with the gap or restart that came before it."""
    steps = {stream.name: frames_per_row(stream) for stream in header.device.streams}
    next_frame = 0
    for run in _read_runs(file):
        writer.skip(run.frame - next_frame)
        if run.after_restart:
            writer.restart()
        series = {name: file[f"acquisition/{_series_name(name, run.segment)}"] for name in steps}
        stored_steps = {name: _stored_step(series[name], header) for name in steps}
        for start, stop in chunks(run.num_frames, _CHUNK_FRAMES, "Restoring", progress_bar):
            codes = {}
            for name, stored_step in stored_steps.items():
                first_row = divide_up(run.segment_frame + start, stored_step)
                end_row = first_row + divide_up(stop - start, stored_step)
                codes[name] = series[name]["data"][first_row : end_row : steps[name] // stored_step]
            writer.write(**codes)
        if any(run.num_frames % step for step in steps.values()):
            # The next run has a sample of each slow stream at its first frame.
            end_packet(writer)
        next_frame = run.frame + run.num_frames
