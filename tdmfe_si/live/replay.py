"""Finished recordings, given out at the pace at which they were made."""

import functools
import math
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError, reading
from tdmfe_neo.format.header import read_header
from tdmfe_neo.format.packets import PacketLayout
from tdmfe_neo.support.progress import chunks

from ..core import lineage
from ..core.recordings import channel_names, read_uv, sample_shifts
from .blocks import Arrival
from .packet_finder import PacketFinder
from .packet_stream import PacketStream
from .packing import VoltageRecorder, voltage_header
from .record import Record

# About the span of one of the chip's packets.
_BLOCK_S = 0.01


def paced(arrivals: Iterable[Arrival], speed: float, stop: threading.Event) -> Iterator[Arrival]:
    """Hold each arrival back until its last frame is due."""
    started_at_s = None
    for arrival in arrivals:
        end_s = arrival.end_frame / arrival.header.device.frame_rate_hz / speed
        if started_at_s is None:
            started_at_s = time.perf_counter() - end_s
        if stop.wait(max(started_at_s + end_s - time.perf_counter(), 0)):
            return
        yield arrival._replace(seen_at_s=time.perf_counter())


def file_arrivals(path: Path, record: Record) -> Iterator[Arrival]:
    """A .tdmfe file's own packets, with whatever damage they have."""
    with reading(path), path.open("rb") as file:
        header = read_header(file)
        finder, stream = PacketFinder(header), PacketStream(header, record)
        num_packets = math.ceil(_BLOCK_S * header.device.frame_rate_hz / header.frames_per_packet)
        for data in iter(functools.partial(file.read, num_packets * PacketLayout(header).packet_bytes), b""):
            yield from stream.feed(finder.find(data), seen_at_s=0.0)
            finder.check()
        finder.check(has_ended=True)


def recording_arrivals(recording: BaseRecording, record: Record) -> Iterator[Arrival]:
    """Any recording's voltages, flags and marked pulses."""
    if recording.get_num_segments() != 1:
        raise InputError(
            f"the recording has {recording.get_num_segments()} segments, and a stream has one clock. "
            "Pass one of them to run_live, as recording.select_segments([0])."
        )
    rate_hz = recording.sampling_frequency
    header = voltage_header("replay", rate_hz, channel_names(recording).tolist(), sample_shifts(recording).tolist())
    recorder = VoltageRecorder(header, record)
    read_flags = lineage.side_reader(recording, "flags", 0)
    pulse_frames = np.sort(lineage.markers(recording, 0).frames)
    num_given = 0
    for start, stop in chunks(recording.get_num_samples(0), math.ceil(_BLOCK_S * rate_hz)):
        traces_uv = read_uv(recording, 0, start, stop)
        flags = np.zeros(traces_uv.shape, np.uint8) if read_flags is None else read_flags(start, stop)
        num_due = int(np.searchsorted(pulse_frames, stop))
        arrival = Arrival(header, start, traces_uv, flags, pulse_frames[num_given:num_due] / rate_hz, 0.0)
        num_given = num_due
        recorder.write(arrival)
        yield arrival
