"""Follow a recording back through its slices and steps, to what its file knows about each sample.

Flags and markers are too large for annotations, and slicing would not cut them. So they are looked up on
demand: a recording class that knows them has `own_side_reader` and `own_markers`, and any other asks its parents.
"""

import math
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from spikeinterface.core import (
    AppendSegmentRecording,
    BaseRecording,
    ChannelsAggregationRecording,
    ChannelSliceRecording,
    ConcatenateSegmentRecording,
    FrameSliceRecording,
    SelectSegmentRecording,
)

from tdmfe_neo.decoder import Decoder

from .spikeinterface_private import parent_channel_indices, stored_arguments

# (start, stop) -> (frames, channels)
SideReader = Callable[[int, int], np.ndarray]

REARRANGEMENTS = (
    AppendSegmentRecording,
    ChannelsAggregationRecording,
    ChannelSliceRecording,
    ConcatenateSegmentRecording,
    FrameSliceRecording,
    SelectSegmentRecording,
)


class Markers(NamedTuple):
    # Fractional frames of the segment.
    frames: np.ndarray
    codes: np.ndarray


class Link(NamedTuple):
    """Frames `start` to `stop` of `channels` come from a parent, where `start` is `parent_start`."""

    parent: BaseRecording
    segment_index: int
    start: int
    stop: int
    channels: np.ndarray
    parent_channels: np.ndarray
    parent_start: float = 0
    parent_frames_per_frame: float = 1


def parents(recording: BaseRecording) -> list[BaseRecording]:
    for key in ("recording_list", "recordings"):
        if isinstance(stored_arguments(recording).get(key), list):
            return list(stored_arguments(recording)[key])
    parent = recording.get_parent() or stored_arguments(recording).get("recording")
    return [parent] if isinstance(parent, BaseRecording) else []


def ancestry(recording: BaseRecording) -> Iterator[BaseRecording]:
    """The recording, then all that it was made from."""
    yield recording
    for parent in parents(recording):
        yield from ancestry(parent)


def decoders(recording: BaseRecording) -> list[Decoder]:
    """The open .tdmfe files that a recording was made from."""
    found = [getattr(ancestor, "decoder", None) for ancestor in ancestry(recording)]
    return [decoder for decoder in found if isinstance(decoder, Decoder)]


def source_paths(recording: BaseRecording) -> list[str]:
    """The files that a recording reads, as far as its arguments tell."""
    paths = []
    for ancestor in ancestry(recording):
        for key, value in stored_arguments(ancestor).items():
            values = value if isinstance(value, list) else [value]
            paths += [str(path) for path in values if "path" in key and isinstance(path, str | os.PathLike)]
    return paths


def _links(recording: BaseRecording, segment_index: int) -> list[Link]:
    sources, length = parents(recording), recording.get_num_samples(segment_index)
    everything = np.arange(recording.get_num_channels())
    if isinstance(recording, AppendSegmentRecording | ConcatenateSegmentRecording):
        parts = [(source, index) for source in sources for index in range(source.get_num_segments())]
        parts = parts if isinstance(recording, ConcatenateSegmentRecording) else [parts[segment_index]]
        edges = np.cumsum([0] + [source.get_num_samples(index) for source, index in parts]).tolist()
        return [Link(*part, edges[at], edges[at + 1], everything, everything) for at, part in enumerate(parts)]
    if isinstance(recording, ChannelsAggregationRecording):
        groups = np.split(everything, np.cumsum([source.get_num_channels() for source in sources])[:-1])
        return [
            Link(source, segment_index, 0, length, group, group - group[0])
            for source, group in zip(sources, groups, strict=True)
        ]
    if len(sources) != 1:
        return []
    parent = sources[0]
    link = Link(parent, segment_index, 0, length, everything, everything)
    if isinstance(recording, SelectSegmentRecording):
        return [link._replace(segment_index=int(stored_arguments(recording)["segment_indices"][segment_index]))]
    if isinstance(recording, FrameSliceRecording):
        return [link._replace(parent_start=stored_arguments(recording)["start_frame"])]
    if isinstance(recording, ChannelSliceRecording):
        return [link._replace(parent_channels=parent_channel_indices(recording))]
    ratio = parent.sampling_frequency / recording.sampling_frequency
    if (
        parent.get_num_segments() != recording.get_num_segments()
        or not np.isin(recording.channel_ids, parent.channel_ids).all()
        or abs(parent.get_num_samples(segment_index) / ratio - length) > (0 if ratio == 1 else 2)
    ):
        return []
    delay_s = recording.get_start_time(segment_index) - parent.get_start_time(segment_index)
    return [
        link._replace(
            parent_channels=parent.ids_to_indices(recording.channel_ids),
            parent_start=0 if ratio == 1 else round(delay_s * parent.sampling_frequency, 6),
            parent_frames_per_frame=ratio,
        )
    ]


def _read_link(link: Link, reader: SideReader, kind: str, start: int, stop: int) -> np.ndarray:
    if link.parent_frames_per_frame == 1:
        offset = int(link.parent_start) - link.start
        return reader(start + offset, stop + offset)[:, link.parent_channels]
    ratio, last = link.parent_frames_per_frame, link.parent.get_num_samples(link.segment_index) - 1
    centres = np.rint(link.parent_start + (np.arange(start, stop) - link.start) * ratio).astype(np.int64)
    # After a change of rate, a sample carries the flags of every parent sample within one period of it.
    reach = 0 if kind == "servo" else math.ceil(ratio) - 1
    first, end = np.clip([centres[0] - reach, centres[-1] + reach], 0, last).tolist()
    values = reader(first, end + 1)[:, link.parent_channels]
    result = np.zeros((stop - start, values.shape[1]), values.dtype)
    for step in range(-reach, reach + 1):
        result |= values[np.clip(centres + step, first, end) - first]
    return result


def inherited_reader(recording: BaseRecording, kind: str, segment_index: int) -> SideReader | None:
    """As `side_reader`, from the parents alone."""
    links = _links(recording, segment_index)
    readers = [(link, side_reader(link.parent, kind, link.segment_index)) for link in links]
    known = [(link, reader) for link, reader in readers if reader is not None]
    if not known:
        return None
    num_channels = recording.get_num_channels()

    def read(start: int, stop: int) -> np.ndarray:
        values = np.zeros((stop - start, num_channels), np.int16 if kind == "servo" else np.uint8)
        for link, reader in known:
            first, end = max(start, link.start), min(stop, link.stop)
            if first < end:
                values[first - start : end - start, link.channels] = _read_link(link, reader, kind, first, end)
        return values

    if len(links) == 1 and _is_identity(links[0]):
        return known[0][1]
    return read


def _is_identity(link: Link) -> bool:
    same_channels = np.array_equal(link.parent_channels, np.arange(link.parent.get_num_channels()))
    return same_channels and (link.parent_start, link.parent_frames_per_frame) == (0, 1)


def side_reader(recording: BaseRecording, kind: str, segment_index: int) -> SideReader | None:
    """A reader of values aligned with the traces, or None if nothing is known.

    `kind` is "flags", "slot_flags" (before a bipolar sum spreads them) or "servo".
    """
    if hasattr(recording, "own_side_reader"):
        return recording.own_side_reader(kind, segment_index)
    return inherited_reader(recording, kind, segment_index)


def markers(recording: BaseRecording, segment_index: int) -> Markers:
    """The stimulation pulses that the file marks, or that a step has found."""
    if hasattr(recording, "own_markers"):
        return recording.own_markers(segment_index)
    return inherited_markers(recording, segment_index)


def inherited_markers(recording: BaseRecording, segment_index: int) -> Markers:
    found = [np.empty((0, 2))]
    for link in _links(recording, segment_index):
        frames, codes = markers(link.parent, link.segment_index)
        frames = link.start + (frames - link.parent_start) / link.parent_frames_per_frame
        if isinstance(recording, FrameSliceRecording | ConcatenateSegmentRecording):
            inside = (frames >= link.start) & (frames < link.stop)
            frames, codes = frames[inside], codes[inside]
        found.append(np.column_stack([frames, codes]))
    # Aggregated channel groups of one file bring the same markers.
    rows = np.unique(np.concatenate(found), axis=0) if len(found) > 2 else found[-1]
    return Markers(rows[:, 0], rows[:, 1].astype(np.uint16))
