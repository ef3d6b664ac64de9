"""The events and other streams of a recording that SpikeInterface reads through neo."""

import functools
import re
from pathlib import Path

import numpy as np
from neo.rawio import BlackrockRawIO, NeuralynxRawIO, SpikeGLXRawIO, TdtRawIO
from neo.rawio.baserawio import BaseRawIO
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from tdmfe_neo.errors import InputError

from .lines import Lines, current_pulses, find_changes
from .table import EventTable, annotations

# With more labels than this, they are values, such as a counter's, and no kinds of event.
_MAX_KINDS = 64
# No recording has events this far from its start.
_FAR_S = 1e8
_UA_PER_A = 1e6
_WORD_BITS = 16
# SpikeGLX packs sixteen digital lines into each of these channels.
_WORD_CHANNEL = re.compile(r"(XD|SY)(\d+)")


def _start_s(source: NeoBaseRecordingExtractor, segment_index: int) -> float:
    """On neo's clock, which a user's `shift_times` does not move."""
    return float(source.neo_reader.get_signal_t_start(source.block_index, segment_index, source.stream_index))


def streams_of(source: NeoBaseRecordingExtractor, segment_index: int) -> dict[str, Lines]:
    reader, place, streams = source.neo_reader, (source.block_index, segment_index), {}
    for index, stream in enumerate(reader.header["signal_streams"]):
        channels = reader.header["signal_channels"][reader.header["signal_channels"]["stream_id"] == stream["id"]]
        streams[str(stream["name"])] = Lines(
            [(str(channel["name"]), str(channel["id"])) for channel in channels],
            functools.partial(reader.get_analogsignal_chunk, *place, stream_index=index),
            int(reader.get_signal_size(*place, index)),
            float(reader.get_signal_sampling_rate(index)),
            float(reader.get_signal_t_start(*place, index)) - _start_s(source, segment_index),
        )
    return streams


def events_of(source: NeoBaseRecordingExtractor, segment_index: int) -> list[EventTable]:
    tables = []
    # neo reads SpikeGLX's lines whole, and without their stream's start. They are scanned below.
    if not isinstance(source.neo_reader, SpikeGLXRawIO):
        tables += _listed_events(source, segment_index)
    for name, lines in streams_of(source, segment_index).items():
        if name == "Stim channel":
            tables += _stimulation(source, lines)
        elif "board digital" in name:
            tables += _rising_edges(lines, source.sampling_frequency, 1)
        elif isinstance(source.neo_reader, SpikeGLXRawIO):
            words = [at for at, names in enumerate(lines.names) if _WORD_CHANNEL.fullmatch(names[0])]
            # Every probe has a line for the clock's pulses. Only that of the probe that was opened is of use.
            if "SYNC" not in name or name.startswith(source.stream_name):
                for word in words:
                    tables += _rising_edges(lines.select(word), source.sampling_frequency, _WORD_BITS)
    return tables


def _event_reader(reader: BaseRawIO) -> BaseRawIO:
    """SpikeInterface opens a Blackrock file without the events beside it."""
    if not isinstance(reader, BlackrockRawIO) or not Path(f"{reader.filename}.nev").exists():
        return reader
    with_events = BlackrockRawIO(
        reader.filename, nsx_to_load=reader.nsx_to_load, gap_tolerance_ms=reader.gap_tolerance_ms
    )
    try:
        with_events.parse_header()
    except Exception as error:
        raise InputError(f"{reader.filename}.nev cannot be read ({error}). Mend it, or move it away.") from error
    return with_events


def _window_s(source: NeoBaseRecordingExtractor, segment_index: int) -> tuple[float | None, float | None]:
    """Neuralynx's reader drops the events between and around segments, unless it is asked for them."""
    if not isinstance(source.neo_reader, NeuralynxRawIO):
        return None, None
    edges_s = [-_FAR_S, *(_start_s(source, index) for index in range(1, source.get_num_segments())), _FAR_S]
    return edges_s[segment_index], edges_s[segment_index + 1]


def _listed_events(source: NeoBaseRecordingExtractor, segment_index: int) -> list[EventTable]:
    reader, tables = _event_reader(source.neo_reader), []
    for index, channel in enumerate(reader.header["event_channels"]):
        place = source.block_index, segment_index, index
        stamps, durations, labels = reader.get_event_timestamps(*place, *_window_s(source, segment_index))
        if not len(stamps):
            continue
        times_s = reader.rescale_event_timestamp(np.asarray(stamps), "float64", index)
        durations_s = np.zeros(len(stamps))
        if durations is not None and len(durations) == len(stamps):
            durations_s = np.nan_to_num(reader.rescale_epoch_duration(np.asarray(durations), "float64", index))
        names, values = _names_and_values(reader, str(channel["name"]), np.array(labels, str))
        frames = (times_s - _start_s(source, segment_index)) * source.sampling_frequency
        tables.append(annotations(frames, names, durations_s, values))
    return tables


def _names_and_values(reader: BaseRawIO, channel: str, labels: np.ndarray) -> tuple[list[str], list[str]]:
    """A label is part of an event's name where it tells a line or a code, and else it is the event's value."""
    if isinstance(reader, TdtRawIO):
        # neo prints the bits of a strobe's value as an integer.
        return [channel], [f"{value:g}" for value in labels.astype(np.int64).view(np.float64)]
    if isinstance(reader, NeuralynxRawIO) or len(set(labels)) > _MAX_KINDS:
        return [channel], labels.tolist()
    return [channel if label in ("", channel) else f"{channel}/{label}" for label in labels], [""]


def _rising_edges(lines: Lines, source_rate_hz: float, num_bits: int) -> list[EventTable]:
    tables = []
    for (name, *_), changes in zip(lines.names, find_changes(lines), strict=True):
        for bit in range(num_bits):
            is_rising = (changes.afters & ~changes.befores) >> bit & 1 == 1
            frames = lines.source_frames(changes.frames[is_rising], source_rate_hz)
            tables.append(annotations(frames, name if num_bits == 1 else f"{name}/{bit}"))
    return tables


def _stimulation(source: NeoBaseRecordingExtractor, lines: Lines) -> list[EventTable]:
    """Intan notes each electrode's current at every sample. A pulse's value is that of its first phase."""
    channels, tables = source.neo_reader.header["signal_channels"], []
    step_ua = channels["gain"][channels["units"] == "A"][0] * _UA_PER_A
    for (name, *_), changes in zip(lines.names, find_changes(lines), strict=True):
        frames, currents = current_pulses(changes, lines.rate_hz)
        values = [f"{current * step_ua:.4g} µA" for current in currents]
        tables.append(annotations(lines.source_frames(frames, source.sampling_frequency), name, values=values))
    return tables
