"""Segments that only a short gap parts, joined so that every sample keeps its true time."""

import functools

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.preprocessing.basepreprocessor import BasePreprocessor

from tdmfe_neo import Flag

from ..core.lineage import SideKind, SideReader, inherited_reader
from ..core.links import Link
from ..core.recordings import ComputedSegment
from ..core.spikeinterface_private import store_arguments


class FilledGapsRecording(BasePreprocessor):
    """A gap of up to `gap_tolerance_ms` holds the last value before it, and is flagged. A longer one stays."""

    def __init__(self, recording: BaseRecording, gap_tolerance_ms: float) -> None:
        BasePreprocessor.__init__(self, recording)
        self._links = _join(recording, gap_tolerance_ms * recording.sampling_frequency / 1e3)
        for links in self._links:
            start_s = recording.get_start_time(links[0].parent_segment_index)
            compute = functools.partial(self._compute, links)
            self.add_recording_segment(ComputedSegment(compute, links[-1].stop, self.sampling_frequency, start_s))
        store_arguments(self, recording=recording, gap_tolerance_ms=gap_tolerance_ms)

    def _compute(self, links: list[Link], start: int, stop: int) -> np.ndarray:
        traces = np.empty((stop - start, self.get_num_channels()), self.dtype)
        for link, end in zip(links, [*(link.start for link in links[1:]), links[-1].stop], strict=True):
            if link.start < stop and end > start:
                wanted = np.arange(max(start, link.start), min(stop, end))
                frames = np.minimum(wanted, link.stop - 1) - link.start
                own = link.parent.get_traces(link.parent_segment_index, frames[0], frames[-1] + 1)
                traces[wanted - start] = own[frames - frames[0]]
        return traces

    def own_links(self, segment_index: int) -> list[Link]:
        return self._links[segment_index]

    def own_side_reader(self, kind: SideKind, segment_index: int) -> SideReader | None:
        inherited, links = inherited_reader(self, kind, segment_index), self._links[segment_index]
        if kind == "servo" or (inherited is None and len(links) == 1):
            return inherited
        edges = np.ravel([(link.start, link.stop) for link in links])

        def read(start: int, stop: int) -> np.ndarray:
            is_gap = np.searchsorted(edges, np.arange(start, stop), side="right") % 2 == 0
            flags = np.repeat(is_gap[:, None] * np.uint8(Flag.FILLED), self.get_num_channels(), axis=1)
            return flags if inherited is None else flags | inherited(start, stop)

        return read


def _join(recording: BaseRecording, longest_gap_frames: float) -> list[list[Link]]:
    """For each new segment, the places of the old ones in it."""
    channels = np.arange(recording.get_num_channels())
    joined: list[list[Link]] = []
    for index in filter(recording.get_num_samples, range(recording.get_num_segments())):
        start = -1
        if joined:
            elapsed_s = recording.get_start_time(index) - recording.get_start_time(joined[-1][0].parent_segment_index)
            start = round(elapsed_s * recording.sampling_frequency)
        if not joined or not 0 <= start - joined[-1][-1].stop <= longest_gap_frames:
            joined.append([])
            start = 0
        joined[-1].append(Link(recording, index, start, start + recording.get_num_samples(index), channels, channels))
    return joined


def fill_gaps(recording: BaseRecording, gap_tolerance_ms: float) -> BaseRecording:
    """The recording itself, if it has no gap that is short enough."""
    filled = FilledGapsRecording(recording, gap_tolerance_ms)
    return filled if filled.get_num_segments() < recording.get_num_segments() else recording
