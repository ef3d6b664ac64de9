"""What `tdmfe info` tells of another recorder's file."""

import warnings
from pathlib import Path
from typing import TypedDict

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.support.text import printable

from ..core.plausibility import typical_rms_uv, warn_of_doubtful_gain
from ..core.recordings import channel_names
from ..views.tables import Table
from . import open_stream, opening
from .nwb import NwbRecording
from .origin import recorder_of, start_of
from .pulse_times import events_by_name
from .recorders import AUXILIARY_STREAM
from .source import OpenOptions

# A terminal shows this many channels' names and this many kinds of event. JSON has them all.
_NAMES_SHOWN = 8
_EVENTS_SHOWN = 40


class StreamSummary(TypedDict):
    name: str
    num_channels: int
    sampling_rate_hz: float
    num_segments: int
    duration_s: float
    dtype: str
    channel_names: list[str]
    has_probe: bool
    # None if the stream is not in volts, or does not move.
    typical_rms_uv: float | None


class EventSummary(TypedDict):
    name: str
    count: int
    first_s: float
    last_s: float


class RecordingSummary(TypedDict):
    path: str
    format: str
    recorder: str | None
    start_time: str | None
    # The stream that opens unless another is named, or None if one must be.
    default_stream: str | None
    streams: list[StreamSummary]
    events: list[EventSummary]


def _stream_summary(name: str, recording: BaseRecording) -> StreamSummary:
    gains_uv = recording.get_channel_gains()
    rms_uv = np.nan if gains_uv is None else typical_rms_uv(recording)
    return StreamSummary(
        name=name,
        num_channels=recording.get_num_channels(),
        sampling_rate_hz=float(recording.sampling_frequency),
        num_segments=recording.get_num_segments(),
        duration_s=recording.get_total_samples() / recording.sampling_frequency,
        dtype=str(recording.get_dtype()),
        channel_names=channel_names(recording).tolist(),
        has_probe=bool(recording.has_probe()),
        typical_rms_uv=rms_uv if np.isfinite(rms_uv) else None,
    )


def _start_time(recording: BaseRecording) -> str | None:
    if isinstance(recording, NwbRecording):
        return str(recording.file["session_start_time"].asstr()[()])
    start = start_of(recording)
    return start and start.moment.isoformat()


def summarize_recording(path: Path, options: OpenOptions) -> RecordingSummary:
    with opening(path, options) as source:
        names = source.streams() if options.stream_name is None else [source.choose_stream()]
        main = source.main_streams() if options.stream_name is None else names
        with warnings.catch_warnings():
            # The table of streams says as much.
            warnings.filterwarnings("ignore", ".* has signals at", TdmfeWarning)
            recordings = {name: open_stream(source, name) for name in names}
        first = recordings[main[0]]
        if not AUXILIARY_STREAM.search(main[0]):
            warn_of_doubtful_gain(first, stacklevel=2)
        events = events_by_name(first, list(range(first.get_num_segments())))
        recorder = recorder_of(first)
        return RecordingSummary(
            path=str(path),
            format=source.format_name,
            recorder=recorder and recorder.name,
            start_time=_start_time(first),
            default_stream=main[0] if len(main) == 1 else None,
            streams=[_stream_summary(name, recording) for name, recording in recordings.items()],
            events=[
                EventSummary(name=name, count=len(times_s), first_s=float(times_s[0]), last_s=float(times_s[-1]))
                for name, times_s in events.items()
            ],
        )


def _stream_row(stream: StreamSummary, is_default: bool) -> list[str]:
    names, rms_uv = stream["channel_names"], stream["typical_rms_uv"]
    return [
        f"{stream['name'] or 'signal'}{' (default)' if is_default else ''}",
        str(stream["num_channels"]),
        f"{stream['sampling_rate_hz']:.8g}",
        f"{stream['duration_s']:.6g}",
        str(stream["num_segments"]),
        "" if rms_uv is None else f"{rms_uv:.3g}",
        "yes" if stream["has_probe"] else "no",
        ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else ""),
    ]


def format_recording_summary(summary: RecordingSummary) -> str:
    facts = {"File": summary["path"], "Format": summary["format"], "Started": summary["start_time"] or "unknown"}
    parts = ["\n".join(f"{label:9}{printable(text)}" for label, text in facts.items())]
    headings = ["Stream", "Channels", "Rate (Hz)", "Length (s)", "Segments", "µV rms", "Probe", "Names"]
    rows = [_stream_row(stream, stream["name"] == summary["default_stream"]) for stream in summary["streams"]]
    parts.append(str(Table(headings, rows, text_columns=(0, 6, 7))))
    events = summary["events"]
    rows = [[each["name"], str(each["count"]), f"{each['first_s']:.6f}", f"{each['last_s']:.6f}"] for each in events]
    parts.append(
        str(Table(["Event", "Count", "First (s)", "Last (s)"], rows[:_EVENTS_SHOWN])) if rows else "No events."
    )
    if len(rows) > _EVENTS_SHOWN:
        parts.append(f"There are {len(rows) - _EVENTS_SHOWN} more kinds of event. --json lists them all.")
    return "\n\n".join(parts)
