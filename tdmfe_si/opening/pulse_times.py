"""Pulse times from where laboratories keep them: events, and trigger channels."""

import itertools
import warnings
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import choose

from ..core.lineage import ancestry, parents
from ..core.recordings import (
    channel_index,
    channel_names,
    check_recording,
    checked_segment_index,
    frames_to_times,
    trace_reader,
)
from . import open_stream, opening
from .events.edges import find_edges
from .events.lines import Lines
from .events.sources import other_lines, pulse_events, source_events
from .events.table import EventTable, annotations, carry
from .source import OpenOptions

# Lists and tables of times, which need no recording.
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def all_events(recording: BaseRecording, segment_index: int) -> list[EventTable]:
    """A source's events, and the pulses that it marks."""
    return [*source_events(recording, segment_index), *pulse_events(recording, segment_index)]


def chosen_segments(recording: BaseRecording, segment_index: int | None) -> list[int]:
    """One segment, or all of them if they lie on one clock."""
    if segment_index is not None:
        return [checked_segment_index(recording, segment_index)]
    segments = [index for index in range(recording.get_num_segments()) if recording.get_num_samples(index)]
    if any(recording.get_start_time(later) < recording.get_end_time(at) for at, later in itertools.pairwise(segments)):
        raise InputError("the segments' clocks overlap, so a time could lie in several. Pass a segment_index.")
    return segments


def events_by_name(recording: BaseRecording, segments: list[int]) -> dict[str, np.ndarray]:
    parts: dict[str, list[np.ndarray]] = {}
    for segment in segments:
        for table in all_events(recording, segment):
            names, times_s = table.names(), frames_to_times(recording, segment, table.frames)
            for name in np.unique(names).tolist():
                parts.setdefault(name, []).append(times_s[names == name])
    return {name: np.sort(np.concatenate(parts[name])) for name in sorted(parts)}


def read_events(
    file_path: PathLike | BaseRecording,
    *,
    stream_name: str | None = None,
    gap_tolerance_ms: float | None = None,
    experiment: str | int | None = None,
    segment_index: int | None = None,
) -> dict[str, np.ndarray]:
    """Read the times of the events that were stored with a recording.

    Events are markers, annotations, edges of digital lines, stimulation pulses and rows of NWB tables.

    Parameters
    ----------
    file_path : path or BaseRecording
        Anything that `open_recording` opens, a recording that was made from that, or a table of events such as a BIDS
        events.tsv file.
    stream_name : str, optional
        The stream whose clock to use. By default, it is the one with the electrodes' voltages.
    gap_tolerance_ms : float, optional
        The longest gap of lost data to fill, in ms. Filled samples are flagged, and a longer gap starts a new segment,
        so every sample keeps its true time. By default, a damaged file is refused.
    experiment : str or int, optional
        The Open Ephys experiment or TDT block, as in `open_recording`.
    segment_index : int, optional
        The segment whose events to read. By default, all are read, but you must choose one if each segment's clock
        starts anew.

    Returns
    -------
    dict of str to numpy.ndarray
        For each name of an event, its times in seconds on the clock of `open_recording(file_path)`. A digital line
        gives its rising edges, and Intan's stimulation stream gives the start of each pulse on each electrode.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> stimulator = ts.Stimulator(rate_hz=20, amplitude_mv=2)
    >>> sim = ts.simulate(ts.generate_lfp(2, num_channels=4), "dbs.tdmfe", artifacts=[stimulator])
    >>> len(ts.read_events("dbs.tdmfe")["stimulation"])
    39
    """
    if isinstance(file_path, BaseRecording):
        return events_by_name(file_path, chosen_segments(file_path, segment_index))
    path = Path(file_path)
    if path.suffix.lower() in _TABLE_SUFFIXES:
        from tdmfe_neo.capture.sidecars import read_event_kinds

        return read_event_kinds(path)
    with (
        opening(path, OpenOptions(stream_name, gap_tolerance_ms, experiment=experiment)) as source,
        warnings.catch_warnings(),
    ):
        if source.needs_rate:
            raise InputError(f"{source.format_name} has no events. Use find_triggers() on one of its channels.")
        # These concern the samples.
        warnings.filterwarnings("ignore", ".* (are not in volts|has signals at|scale of integers)", TdmfeWarning)
        any_will_do = stream_name is None and source.has_one_clock()
        recording = open_stream(source, source.main_streams()[0] if any_will_do else source.choose_stream())
        return events_by_name(recording, chosen_segments(recording, segment_index))


def _find_line(source: BaseRecording, segment_index: int, name: str) -> Lines | None:
    for lines in other_lines(source, segment_index):
        for channel, names in enumerate(lines.names):
            if name == names[0] or name == names[-1]:
                return lines.select(channel)
    return None


def trigger_frames(recording: BaseRecording, channel_id: str | int, segment_index: int) -> np.ndarray:
    """A channel that the recording lacks is looked for in the files that it was made from."""
    own_names = [*channel_names(recording).tolist(), *recording.channel_ids.astype(str).tolist()]
    sources = [each for each in ancestry(recording) if not parents(each)]
    others = [name for each in sources for lines in other_lines(each, 0) for names in lines.names for name in names]
    name = str(channel_id)
    if name not in own_names + others:
        name = choose("channel", name, dict.fromkeys([*(each for each in others if each not in own_names), *own_names]))
    if name in own_names:
        one = recording.select_channels([recording.channel_ids[channel_index(recording, name)]])
        num_frames = one.get_num_samples(segment_index)
        return find_edges(Lines([(name,)], trace_reader(one, segment_index), num_frames, one.sampling_frequency))

    def edges_in(source: BaseRecording, index: int) -> list[EventTable]:
        line = _find_line(source, index, name)
        return [annotations(line.source_frames(find_edges(line), source.sampling_frequency), name)] if line else []

    return np.concatenate([np.empty(0), *(table.frames for table in carry(recording, segment_index, edges_in))])


def find_triggers(recording: BaseRecording, channel_id: str | int, *, segment_index: int | None = None) -> np.ndarray:
    """Find the times at which a trigger channel leaves its resting level.

    The channel may be digital or analogue, and its pulses may go up, down or both ways. Its levels are found from the
    signal. An edge that takes several samples is timed where it passes half of its height.

    Parameters
    ----------
    recording : BaseRecording
        The recording that the trigger belongs to.
    channel_id : str or int
        The channel's id or name. It may be in another stream of the recording's file, as an auxiliary input is.
    segment_index : int, optional
        The segment to search. By default, all are searched, but you must choose one if each segment's clock starts
        anew.

    Returns
    -------
    numpy.ndarray
        The times in seconds on the recording's clock, as `remove_stim_artifacts` takes them.

    Examples
    --------
    >>> import numpy as np
    >>> import tdmfe_si as ts
    >>> from spikeinterface.core import NumpyRecording
    >>> trigger = np.zeros((1000, 1))
    >>> trigger[200:210] = trigger[700:710] = 5
    >>> ts.find_triggers(NumpyRecording(trigger, 1000, channel_ids=["sync"]), "sync").round(2).tolist()
    [0.2, 0.7]
    """
    check_recording("recording", recording)
    segments = chosen_segments(recording, segment_index)
    times_s = [frames_to_times(recording, index, trigger_frames(recording, channel_id, index)) for index in segments]
    return np.concatenate([np.empty(0), *times_s])
