"""Write any recording to NWB."""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pynwb
from hdmf.common import ElementIdentifiers, VectorData
from pynwb.ecephys import ElectricalSeries
from pynwb.event import EventsTable, TimestampVectorData
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag, TdmfeWarning
from tdmfe_neo.decoder import Decoder
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike, atomic_output
from tdmfe_neo.support.progress import chunks

from ..core import lineage
from ..core.coding import coding
from ..core.recordings import check_recording, frames_to_times
from ..opening import open_recording
from ..opening.nwb import FLAGS, MODULE, PULSES, VOLTAGE, nwb_sources, segment_name
from ..simulation.simulate import Simulation
from . import spans
from .datasets import ChunkWriter, compressed
from .full_disk import UnfailingFile
from .metadata import Metadata, read_metadata
from .raw_codes import MARKERS, add_raw_codes
from .series import Series, timing, voltage_series
from .session import add_electrodes, all_electrodes, create_file, describe_steps

_FLAG_BITS = ", ".join(f"{flag.value} = {str(flag.name).lower()}" for flag in Flag)


def _whole_file(recording: BaseRecording) -> Decoder | None:
    """The one .tdmfe file behind a recording, unless channels or stretches of it were left out."""
    decoders = lineage.decoders(recording)
    if len({decoder.path for decoder in decoders}) != 1 or not coding(recording).get("front_end"):
        return None
    decoder, rate_hz = decoders[0], recording.sampling_frequency
    duration_s = sum(segment.num_frames for segment in decoder.segments) / decoder.device.frame_rate_hz
    slack_s = 0 if math.isclose(rate_hz, decoder.device.frame_rate_hz) else 2 * len(decoder.segments) / rate_hz
    is_whole = recording.get_total_samples() / rate_hz >= duration_s - slack_s - 1e-7
    return decoder if is_whole and recording.get_num_channels() == decoder.device.num_channels else None


class _Export:
    """The structure is built first, with a list of what to fill it with."""

    def __init__(self, recording: BaseRecording, metadata: Metadata) -> None:
        self._recording, self._metadata = recording, metadata
        self.nwb = create_file(recording, metadata)
        add_electrodes(self.nwb, recording, metadata)
        self._voltages: list[tuple[int, Series, Series | None]] = []
        self._others: list[Series] = []
        segments = [index for index in range(recording.get_num_segments()) if recording.get_num_samples(index)]
        for index in segments:
            self._add_segment(index)
        # A table's rows must rise in time, so segments whose clocks overlap get tables of their own.
        self._clocks_overlap = any(
            recording.get_start_time(later) < recording.get_end_time(earlier)
            for earlier, later in itertools.pairwise(segments)
        )
        flagged = [position for position, (_, _, flags) in enumerate(self._voltages) if flags]
        for table in {table.name: table for position in flagged for table in self._span_tables(position)}.values():
            if table.name == "invalid_times":
                self.nwb.invalid_times = table.create()
            else:
                self.nwb.add_time_intervals(table.create())
        found = [lineage.markers(recording, index) for index in segments]
        times_s = [frames_to_times(recording, index, own.frames) for index, own in zip(segments, found, strict=True)]
        self._add_events(
            PULSES,
            "Stimulation pulses, as cleaning found them, or else as the recording marks them.",
            np.concatenate(times_s),
            stimulator=np.concatenate([own.codes for own in found]),
            segment=np.repeat(np.arange(len(found), dtype=np.uint32), [len(own.codes) for own in found]),
        )

    def _span_tables(self, position: int) -> list[spans.SpanTable]:
        return [
            table._replace(name=segment_name(table.name, position * self._clocks_overlap)) for table in spans.TABLES
        ]

    @functools.cached_property
    def _module(self) -> pynwb.ProcessingModule:
        return self.nwb.create_processing_module(MODULE, "What is known about the samples and their origin.")

    def _add_segment(self, index: int) -> None:
        recording, given = self._recording, self._metadata.one("ElectricalSeries")
        name = segment_name(VOLTAGE, len(self._voltages))
        voltage, scaling = voltage_series(f"acquisition/{name}", recording, index)
        timestamps, times = timing(f"acquisition/{name}", recording, index)
        series = ElectricalSeries(
            name=name,
            data=voltage.empty(),
            electrodes=all_electrodes(self.nwb),
            description=given.get("description", "Each electrode's voltage."),
            comments=given.get("comments", "`filtering` lists the steps that were applied."),
            filtering=describe_steps(recording),
            **scaling,
            **times,
        )
        self.nwb.add_acquisition(series)
        self._others += timestamps
        read_flags, flags = lineage.side_reader(recording, "flags", index), None
        if read_flags is not None:
            name = segment_name(FLAGS, len(self._voltages))
            flags = Series(
                f"processing/{MODULE}/{name}/data", read_flags, voltage.num_frames, np.uint8, voltage.row_shape
            )
            description = f"For each sample of {series.name}, 0 for a plain measurement, or the sum of: {_FLAG_BITS}."
            clock = {"timestamps": series} if timestamps else times
            self._module.add(
                pynwb.TimeSeries(name=name, data=flags.empty(), unit="flags", description=description, **clock)
            )
        self._voltages.append((index, voltage, flags))

    def _add_events(self, name: str, description: str, times_s: np.ndarray, **numbers: np.ndarray) -> None:
        if not len(times_s):
            return
        columns = [
            TimestampVectorData(name="timestamp", description="The pulse's onset.", data=compressed(times_s)),
            *(
                VectorData(name=key, description=f"The {key}'s number.", data=compressed(v))
                for key, v in numbers.items()
            ),
        ]
        ids = ElementIdentifiers(name="id", data=compressed(np.arange(len(times_s))))
        self.nwb.add_events_table(EventsTable(name=name, description=description, columns=columns, id=ids))

    def add_raw_codes(self, decoder: Decoder) -> None:
        self._others += add_raw_codes(self.nwb, self._module, decoder)
        times_s, codes = decoder.all_markers
        self._add_events(MARKERS, "The stimulation markers of the .tdmfe file.", times_s, stimulator=codes)

    def add_simulated(self, name: str, description: str, recording: BaseRecording) -> None:
        series, scaling = voltage_series(f"processing/{MODULE}/{name}", recording, 0)
        times = timing("", recording, 0)[1]
        self._module.add(
            pynwb.TimeSeries(name=name, data=series.empty(), unit="volts", description=description, **scaling, **times)
        )
        self._others.append(series)

    def fill(self, file: h5py.File, writer: ChunkWriter, progress_bar: bool) -> None:
        for position, (index, voltage, flags) in enumerate(self._voltages):
            if flags is None:
                voltage.fill(file, writer, progress_bar)
                continue
            times_of = functools.partial(frames_to_times, self._recording, index)
            tables = [spans.SpanWriter(table, file, times_of) for table in self._span_tables(position)]
            _fill_flagged(file, writer, voltage, flags, tables, progress_bar)
        for series in self._others:
            series.fill(file, writer, progress_bar)
        if "intervals" in file:
            spans.drop_empty_tables(file)


def _fill_flagged(
    file: h5py.File,
    writer: ChunkWriter,
    voltage: Series,
    flags: Series,
    tables: list[spans.SpanWriter],
    progress_bar: bool,
) -> None:
    """In one pass, since a cleaning step computes both from the same block."""
    voltage_dataset, flag_dataset = voltage.dataset(file), flags.dataset(file)
    for start, stop in chunks(voltage.num_frames, voltage.rows_per_chunk, "Writing voltage", progress_bar):
        writer.write(voltage_dataset, start, voltage.read(start, stop))
        values = flags.read(start, stop)
        # A chunk that is never written reads as zeros.
        if values.any():
            writer.write(flag_dataset, start, values)
        for table in tables:
            table.add(start, values, stop == voltage.num_frames)


def _warn_of_what_stays_behind(recording: BaseRecording) -> None:
    if coding(recording).get("front_end") and lineage.side_reader(recording, "flags", 0) is None:
        message = "This is a saved copy, so its saturation flags and pulses cannot reach NWB. Convert the original."
        warnings.warn(message, TdmfeWarning, stacklevel=3)
    others = [path for source in nwb_sources(recording) for path in source.other_content]
    if others:
        message = (
            f"The new file lacks {', '.join(others[:8])}{', ...' * (len(others) > 8)} of the source. Keep that too."
        )
        warnings.warn(message, TdmfeWarning, stacklevel=3)


def write_nwb(
    source: PathLike | Simulation | BaseRecording,
    nwb_path: PathLike,
    metadata: Mapping[str, Any] | PathLike | None = None,
    *,
    gap_tolerance_ms: float | None = None,
    raw_codes: bool = True,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> Path:
    """Stream a recording into an NWB file, with the voltage as `acquisition/ElectricalSeries`.

    Parameters
    ----------
    source
        A file that `open_recording` opens, a simulation (which adds its truth and artifact), or any recording.
    metadata
        `NWBFile`, `Subject` and `Ecephys` in neuroconv's layout, or a YAML, TOML or JSON file of them.
    gap_tolerance_ms
        As in `read_tdmfe`, if `source` is a file.
    raw_codes
        Whether to add the codes of the .tdmfe file that the recording covers, for `restore_tdmfe`.
    """
    checked = read_metadata(metadata)
    if isinstance(source, str | Path):
        recording = open_recording(source, gap_tolerance_ms=gap_tolerance_ms)
    elif gap_tolerance_ms is not None:
        raise InputError("gap_tolerance_ms applies to a file, and this recording is open. Pass it to read_tdmfe.")
    else:
        recording = source.recording if isinstance(source, Simulation) else source
    check_recording("source", recording)
    stage = coding(recording).get("stage", "voltage")
    if stage != "voltage":
        raise InputError(f"write_nwb needs a voltage, but got the {stage!r} stream. Pass the 'voltage' stream.")
    if not recording.get_total_samples() or not recording.get_num_channels():
        raise InputError("the recording has no samples. Check how it was sliced.")
    _warn_of_what_stays_behind(recording)
    inputs = lineage.source_paths(source.truth if isinstance(source, Simulation) else recording)
    with atomic_output(
        nwb_path, overwrite, [*inputs, metadata] if isinstance(metadata, str | Path) else inputs
    ) as scratch:
        export, decoder = _Export(recording, checked), _whole_file(recording)
        if raw_codes and decoder is not None:
            export.add_raw_codes(decoder)
        if isinstance(source, Simulation):
            export.add_simulated("ground_truth", "The neural signal at each sample's instant.", source.truth)
            export.add_simulated("injected_artifact", "The artifacts at each sample's instant.", source.artifact)
        with UnfailingFile(scratch) as disk:
            with h5py.File(disk, "w") as file, pynwb.NWBHDF5IO(file=file, mode="w") as io:
                io.write(export.nwb)
                with ChunkWriter(disk) as writer:
                    export.fill(file, writer, progress_bar)
            disk.check()
    return Path(nwb_path)
