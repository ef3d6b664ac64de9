"""Where each frame and channel of a recording lies in the recordings that it was made from."""

from typing import NamedTuple, Protocol, runtime_checkable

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

from .spikeinterface_private import parent_channel_indices, parent_segment_index, stored_arguments

# SpikeInterface's classes that move samples about without changing their values.
REARRANGEMENTS = (
    AppendSegmentRecording,
    ChannelsAggregationRecording,
    ChannelSliceRecording,
    ConcatenateSegmentRecording,
    FrameSliceRecording,
    SelectSegmentRecording,
)

# A step that changes the rate may round its length, or drop a frame at either end.
_RESAMPLED_LENGTH_TOLERANCE_FRAMES = 2


class Link(NamedTuple):
    """Frames `start` to `stop` of `channels` come from a parent, where `start` is `parent_start`."""

    parent: BaseRecording
    parent_segment_index: int
    start: int
    stop: int
    channels: np.ndarray
    parent_channels: np.ndarray
    parent_start: float = 0
    parent_frames_per_frame: float = 1

    def is_identity(self) -> bool:
        """Whether every frame and channel has the same index in the parent."""
        same_channels = np.array_equal(self.parent_channels, np.arange(self.parent.get_num_channels()))
        return same_channels and self.parent_start == 0 and self.parent_frames_per_frame == 1


@runtime_checkable
class LinkSource(Protocol):
    """A recording that knows where its samples lie in its parent."""

    def own_links(self, segment_index: int) -> list[Link]: ...


def follow_link(recording: BaseRecording, link: Link, parent_frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parent's fractional frames as the recording's, and for each whether a cut has left it in."""
    frames = link.start + (parent_frames - link.parent_start) / link.parent_frames_per_frame
    if isinstance(recording, FrameSliceRecording | ConcatenateSegmentRecording):
        return frames, (frames >= link.start) & (frames < link.stop)
    return frames, np.ones(len(frames), bool)


def find_links(recording: BaseRecording, parents: list[BaseRecording], segment_index: int) -> list[Link]:
    """The links of one segment to the recording's parents. There are none if its samples cannot be traced."""
    if isinstance(recording, LinkSource):
        return recording.own_links(segment_index)
    if isinstance(recording, ConcatenateSegmentRecording):
        return _end_to_end_links(recording, _all_segments(parents))
    if isinstance(recording, AppendSegmentRecording):
        return _end_to_end_links(recording, [_all_segments(parents)[segment_index]])
    if isinstance(recording, ChannelsAggregationRecording):
        return _side_by_side_links(recording, parents, segment_index)
    if len(parents) != 1:
        return []

    channels = np.arange(recording.get_num_channels())
    link = Link(parents[0], segment_index, 0, recording.get_num_samples(segment_index), channels, channels)
    if isinstance(recording, SelectSegmentRecording):
        return [link._replace(parent_segment_index=parent_segment_index(recording, segment_index))]
    if isinstance(recording, FrameSliceRecording):
        return [link._replace(parent_start=recording.segments[segment_index].start_frame)]
    if isinstance(recording, ChannelSliceRecording):
        return [link._replace(parent_channels=parent_channel_indices(recording))]
    return _step_links(recording, link)


def _all_segments(parents: list[BaseRecording]) -> list[tuple[BaseRecording, int]]:
    return [(parent, index) for parent in parents for index in range(parent.get_num_segments())]


def _end_to_end_links(recording: BaseRecording, segments: list[tuple[BaseRecording, int]]) -> list[Link]:
    """The links of a segment in which the parents' `segments` follow one another."""
    channels = np.arange(recording.get_num_channels())
    links = []
    start = 0
    for parent, index in segments:
        stop = start + int(parent.get_num_samples(index))
        links.append(Link(parent, index, start, stop, channels, channels))
        start = stop
    return links


def _side_by_side_links(recording: BaseRecording, parents: list[BaseRecording], segment_index: int) -> list[Link]:
    """The links of a segment in which the parents' channels follow one another."""
    num_frames = recording.get_num_samples(segment_index)
    group_ends = np.cumsum([parent.get_num_channels() for parent in parents])
    groups = np.split(np.arange(recording.get_num_channels()), group_ends[:-1])
    return [
        Link(parent, segment_index, 0, num_frames, group, group - group[0])
        for parent, group in zip(parents, groups, strict=True)
    ]


def _step_links(recording: BaseRecording, link: Link) -> list[Link]:
    """Adapt a one-to-one link to any other step, provided that it keeps its parent's channel ids and duration."""
    parent, segment_index = link.parent, link.parent_segment_index
    if parent.get_num_segments() != recording.get_num_segments():
        return []
    if not np.isin(recording.channel_ids, parent.channel_ids).all():
        return []

    ratio = parent.sampling_frequency / recording.sampling_frequency
    length_error_frames = abs(parent.get_num_samples(segment_index) / ratio - link.stop)
    tolerance_frames = 0 if ratio == 1 else _RESAMPLED_LENGTH_TOLERANCE_FRAMES
    if length_error_frames > tolerance_frames:
        return []

    # Start times cannot tell where the first sample came from, since users shift and set them afterwards.
    return [
        link._replace(
            parent_channels=parent.ids_to_indices(recording.channel_ids),
            parent_start=stored_arguments(recording).get("decimation_offset") or 0,
            parent_frames_per_frame=ratio,
        )
    ]
