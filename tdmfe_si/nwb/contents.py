"""What an NWB file holds: its structure for pynwb to write, and the data to stream into that structure."""

import functools
import itertools
from typing import NamedTuple

import h5py
import numpy as np
import pynwb
from pynwb.ecephys import ElectricalSeries, FilteredEphys
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.decoder import Decoder
from tdmfe_neo.support.progress import chunks
from tdmfe_neo.support.text import storable

from ..core import lineage
from ..core.coding import CLEANING_VERDICT
from ..core.recordings import frames_to_times
from ..opening import nwb_layout as layout
from . import spans
from .datasets import ChunkWriter
from .electrodes import add_electrodes, all_electrodes
from .events import add_pulses, add_source_events, add_table
from .metadata import Metadata
from .provenance import describe_cleaning, describe_steps
from .raw_codes import MARKER_TABLE, add_raw_codes
from .series import Series, Timing, segment_timing, voltage_series
from .session import create_file

_FLAG_LEGEND = ", ".join(f"{flag.value} = {str(flag.name).lower()}" for flag in Flag)


class _Segment(NamedTuple):
    """One segment's datasets. Its two indices differ after an empty segment, which the file leaves out."""

    recording_index: int
    file_index: int
    voltage: Series
    flags: Series | None


class Contents:
    """Builds `nwb` with empty datasets. Once pynwb has written that, `fill` streams the data into them."""

    def __init__(self, recording: BaseRecording, metadata: Metadata, raw: BaseRecording | None = None) -> None:
        """With `raw`, that goes into `acquisition`, and the recording into the processing module."""
        self._recording = recording
        self._has_raw = raw is not None
        self._metadata = metadata
        # Timestamps, raw codes and simulated signals, each of which is filled in a pass of its own.
        self._other_series: list[Series] = []
        self.nwb = create_file(recording, metadata)
        add_electrodes(self.nwb, recording, metadata)
        with_samples = [index for index in range(recording.get_num_segments()) if recording.get_num_samples(index)]
        self._segments = [self._add_segment(index, file_index) for file_index, index in enumerate(with_samples)]
        self._clocks_overlap = any(
            recording.get_start_time(later) < recording.get_end_time(earlier)
            for earlier, later in itertools.pairwise(with_samples)
        )
        if raw is not None:
            self._add_raw(raw)
        self._add_span_tables()
        add_pulses(self.nwb, recording, with_samples)
        add_source_events(self.nwb, recording, with_samples)

    @functools.cached_property
    def _module(self) -> pynwb.ProcessingModule:
        """The processing module, which is created only when something goes into it."""
        return self.nwb.create_processing_module(
            layout.PROCESSING_MODULE, "What is known about the samples and their origin."
        )

    @functools.cached_property
    def _cleaned_series(self) -> FilteredEphys:
        container = FilteredEphys(name=layout.CLEANED_CONTAINER)
        self._module.add(container)
        return container

    def _electrical_series(
        self, path: str, recording: BaseRecording, segment_index: int
    ) -> tuple[ElectricalSeries, Series, Timing]:
        voltage, scaling = voltage_series(path, recording, segment_index)
        timing = segment_timing(path, recording, segment_index)
        if timing.timestamps is not None:
            self._other_series.append(timing.timestamps)
        description = self._metadata.one("ElectricalSeries").get("description", "Each electrode's voltage.")
        series = ElectricalSeries(
            name=path.rpartition("/")[-1],
            data=voltage.empty(),
            electrodes=all_electrodes(self.nwb),
            description=f"{description} {describe_cleaning(recording)}".strip(),
            comments=self._comments(recording),
            filtering=describe_steps(recording),
            **scaling,
            **timing.arguments,
        )
        return series, voltage, timing

    def _add_raw(self, raw: BaseRecording) -> None:
        with_samples = filter(raw.get_num_samples, range(raw.get_num_segments()))
        for file_index, index in enumerate(with_samples):
            series, voltage, _ = self._electrical_series(
                layout.segment_name(layout.VOLTAGE_PATH, file_index), raw, index
            )
            self.nwb.add_acquisition(series)
            self._other_series.append(voltage)

    def _add_segment(self, recording_index: int, file_index: int) -> _Segment:
        """Add a segment's voltage, and its flags if the recording knows them."""
        path = layout.segment_name(layout.CLEANED_PATH if self._has_raw else layout.VOLTAGE_PATH, file_index)
        series, voltage, timing = self._electrical_series(path, self._recording, recording_index)
        if self._has_raw:
            self._cleaned_series.add_electrical_series(series)
        else:
            self.nwb.add_acquisition(series)
        flag_timing = timing.arguments
        if timing.timestamps is not None:
            # Given a series, pynwb links to its timestamps instead of storing them again.
            flag_timing = {"timestamps": series}

        read_flags = lineage.side_reader(self._recording, "flags", recording_index)
        if read_flags is None:
            return _Segment(recording_index, file_index, voltage, flags=None)
        name = layout.segment_name(layout.FLAG_SERIES, file_index)
        flags_path = f"{layout.MODULE_PATH}/{name}"
        flags = Series(flags_path, "data", read_flags, voltage.num_frames, np.uint8, voltage.row_shape)
        description = f"For each sample of {series.name}, 0 for a plain measurement, or the sum of: {_FLAG_LEGEND}."
        self._module.add(
            pynwb.TimeSeries(name=name, data=flags.empty(), unit="flags", description=description, **flag_timing)
        )
        return _Segment(recording_index, file_index, voltage, flags)

    def _comments(self, recording: BaseRecording) -> str:
        """The user's comments on the voltage, and the verdict of its cleaning."""
        comments = self._metadata.one("ElectricalSeries").get(
            "comments", "`filtering` lists the steps that were applied."
        )
        verdict = recording.get_annotation(CLEANING_VERDICT)
        return f"{comments} {storable(verdict)}" if verdict else str(comments)

    def _span_tables(self, segment: _Segment) -> list[spans.SpanTable]:
        """Return the tables that take a segment's flagged spans.

        A table's rows must rise in time, so segments whose clocks overlap get tables of their own.
        """
        if not self._clocks_overlap:
            return list(spans.TABLES)
        return [table._replace(name=layout.segment_name(table.name, segment.file_index)) for table in spans.TABLES]

    def _add_span_tables(self) -> None:
        """Add each table of spans once, however many segments share it."""
        tables = {}
        for segment in self._segments:
            if segment.flags is not None:
                tables.update({table.name: table for table in self._span_tables(segment)})
        for name, table in tables.items():
            if name == layout.INVALID_TIMES_TABLE:
                self.nwb.invalid_times = table.create()
            else:
                self.nwb.add_time_intervals(table.create())

    def add_raw_codes(self, decoder: Decoder) -> None:
        """Add all that `restore_tdmfe` needs of a .tdmfe file."""
        self._other_series += add_raw_codes(self.nwb, self._module, decoder)
        times_s, codes = decoder.all_markers
        add_table(self.nwb, MARKER_TABLE, "The stimulation markers of the .tdmfe file.", times_s, {"stimulator": codes})

    def add_simulated(self, name: str, description: str, recording: BaseRecording) -> None:
        """Add a signal that went into a simulation, which has one segment."""
        path = f"{layout.MODULE_PATH}/{name}"
        voltage, scaling = voltage_series(path, recording, segment_index=0)
        timing = segment_timing(path, recording, segment_index=0)
        series = pynwb.TimeSeries(
            name=name, data=voltage.empty(), unit="volts", description=description, **scaling, **timing.arguments
        )
        self._module.add(series)
        self._other_series += filter(None, (voltage, timing.timestamps))

    def fill(self, file: h5py.File, writer: ChunkWriter, progress_bar: bool) -> None:
        """Stream the data into the file that pynwb wrote."""
        for segment in self._segments:
            if segment.flags is None:
                segment.voltage.fill(file, writer, progress_bar)
                continue
            to_times = functools.partial(frames_to_times, self._recording, segment.recording_index)
            span_writers = [spans.SpanWriter(table, file, to_times) for table in self._span_tables(segment)]
            _fill_flagged(file, writer, segment.voltage, segment.flags, span_writers, progress_bar)
        for series in self._other_series:
            series.fill(file, writer, progress_bar)
        if "intervals" in file:
            spans.drop_empty_tables(file)


def _fill_flagged(
    file: h5py.File,
    writer: ChunkWriter,
    voltage: Series,
    flags: Series,
    span_writers: list[spans.SpanWriter],
    progress_bar: bool,
) -> None:
    """Write the voltage, flags and spans in one pass, since a cleaning step computes them from the same block."""
    voltage_dataset = voltage.allocate(file)
    flag_dataset = flags.allocate(file)
    for start, stop in chunks(voltage.num_frames, voltage.rows_per_chunk, "Writing voltage", progress_bar):
        writer.write(voltage_dataset, start, voltage.read(start, stop))
        flag_rows = flags.read(start, stop)
        # A chunk that is never written reads as zeros.
        if flag_rows.any():
            writer.write(flag_dataset, start, flag_rows)
        for span_writer in span_writers:
            span_writer.add(start, flag_rows, is_last=stop == voltage.num_frames)
