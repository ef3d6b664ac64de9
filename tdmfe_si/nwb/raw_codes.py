"""A .tdmfe file's codes inside NWB, and the way back."""

import functools
from pathlib import Path

import h5py
import numpy as np
import pynwb
from hdmf.common import DynamicTable, VectorData

from tdmfe_neo import TdmfeWriter
from tdmfe_neo.config import FRAMES_PER_PACKET
from tdmfe_neo.decoder import Decoder
from tdmfe_neo.errors import InputError, located, reading
from tdmfe_neo.format.header import Header
from tdmfe_neo.support.output import PathLike, check_output
from tdmfe_neo.support.progress import chunks

from ..opening.nwb import MODULE, segment_name
from .series import Series

MARKERS = "recorder_markers"
_RUNS = "recorder_runs"
_RUN_COLUMNS = {
    "segment": "The segment whose series hold the run.",
    "segment_frame": "The run's first frame within that segment.",
    "frame": "The run's first frame within the recording.",
    "num_frames": "The run's length.",
    "after_restart": "Whether the recorder restarted before the run, after a pause of unknown length.",
}
_CHUNK_FRAMES = 128 * FRAMES_PER_PACKET


def _series_name(stream_name: str, segment_index: int) -> str:
    return segment_name(f"codes_{stream_name}", segment_index)


def add_raw_codes(nwb: pynwb.NWBFile, module: pynwb.ProcessingModule, decoder: Decoder) -> list[Series]:
    """Plain TimeSeries, since codes are not volts, and so that readers find one ElectricalSeries."""
    to_fill, rows = [], []
    for index, segment in enumerate(decoder.segments):
        for stream in decoder.device.streams:
            name, info = _series_name(stream.name, index), decoder.streams[stream.name]
            read = functools.partial(decoder.samples, stream.name, index)
            length = decoder.num_samples(stream.name, index)
            to_fill.append(Series(f"acquisition/{name}/data", read, length, info.dtype, (info.num_channels,)))
            series = pynwb.TimeSeries(
                name=name,
                description=f"The recorder's {stream.name!r} stream as it was sent: signed {stream.bits}-bit codes.",
                comments=f"processing/{MODULE}/{_RUNS} has the settings that decode them.",
                data=to_fill[-1].empty(),
                unit="code",
                starting_time=decoder.start_time_s(index),
                rate=decoder.device.frame_rate_hz / info.frames_per_sample,
            )
            nwb.add_acquisition(series)
        rows += [(index, r.frame - segment.frame, r.frame, r.num_frames, r.after_restart) for r in segment.runs]
    columns = [
        VectorData(name=name, description=description, data=np.array(values))
        for (name, description), values in zip(_RUN_COLUMNS.items(), zip(*rows, strict=True), strict=True)
    ]
    description = f"The stretches of frames that arrived. The .tdmfe header follows.\n{decoder.header.to_json()}"
    module.add(DynamicTable(name=_RUNS, description=description, columns=columns, id=list(range(len(rows)))))
    return to_fill


def restore_tdmfe(
    nwb_path: PathLike, file_path: PathLike, *, overwrite: bool = False, progress_bar: bool = False
) -> Path:
    """Write the raw codes, settings, gaps and markers of an NWB file from `write_nwb` back to a .tdmfe file.

    It decodes to the same voltages at the same times as the file that was converted.
    """
    check_output(Path(file_path), overwrite, [nwb_path])
    with reading(Path(nwb_path)):
        file = h5py.File(nwb_path)
    with file:
        with located(nwb_path):
            if f"processing/{MODULE}/{_RUNS}" not in file:
                raise InputError("it holds no raw codes. Only a whole .tdmfe recording is converted with them.")
            runs = file[f"processing/{MODULE}/{_RUNS}"]
            header = Header.from_json(runs.attrs["description"].partition("\n")[2])
        kept = ("start_time", "calibration", "channel_names", "positions_um", "first_counter", "simulated", "notes")
        options = {key: getattr(header, key) for key in kept}
        with TdmfeWriter(file_path, header.chip or header.device, overwrite=overwrite, **options) as writer:
            if f"events/{MARKERS}" in file:
                writer.add_markers(*(file[f"events/{MARKERS}/{name}"][:] for name in ("timestamp", "stimulator")))
            _write_runs(
                file, zip(*(runs[name][:].tolist() for name in _RUN_COLUMNS), strict=True), header, writer, progress_bar
            )
    return Path(file_path)


def _write_runs(file: h5py.File, runs: zip, header: Header, writer: TdmfeWriter, progress_bar: bool) -> None:
    steps = {stream.name: 1 if stream.held else stream.frames_per_sample for stream in header.device.streams}
    position = 0
    for segment, first, frame, num_frames, after_restart in runs:
        writer.skip(frame - position)
        if after_restart:
            writer.restart()
        datasets = {name: file[f"acquisition/{_series_name(name, segment)}/data"] for name in steps}
        for start, stop in chunks(num_frames, _CHUNK_FRAMES, "Restoring", progress_bar):
            codes = {}
            for name, step in steps.items():
                row = -(-(first + start) // step)
                codes[name] = datasets[name][row : row - (start - stop) // step]
            writer.write(**codes)
        position = frame + num_frames
