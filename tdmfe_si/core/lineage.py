"""Follow a recording back through its slices and steps, to what its file knows about each sample.

Flags and markers are too large for annotations, and slicing would not cut them. So they are looked up on
demand: a recording that knows them is a `SideValueSource` or a `MarkerSource`, and any other asks its parents.
"""

import math
import os
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
from spikeinterface.core import BaseRecording, ChannelsAggregationRecording

from tdmfe_neo.decoder import Decoder

from .links import Link, find_links, follow_link
from .spikeinterface_private import stored_arguments

# Side values lie beside the traces, one for each sample: its flags, its slot's flags before a bipolar sum
# spreads them, or the DC servo's code.
SideKind = Literal["flags", "slot_flags", "servo"]
# (start, stop) -> (frames, channels)
SideReader = Callable[[int, int], np.ndarray]

_SIDE_DTYPES = {"flags": np.uint8, "slot_flags": np.uint8, "servo": np.int16}


class Markers(NamedTuple):
    """The stimulation pulses of one segment, with a code for each that tells stimulators apart."""

    # Fractional frames of the segment.
    frames: np.ndarray
    codes: np.ndarray
    # The user's label of each, as text, if there are any.
    labels: np.ndarray | None = None


def joined_labels(parts: list[Markers]) -> np.ndarray | None:
    """The labels of several sets of markers in turn. Those that have none get empty ones."""
    if all(part.labels is None for part in parts):
        return None
    return np.concatenate([np.full(len(part.frames), "") if part.labels is None else part.labels for part in parts])


@runtime_checkable
class SideValueSource(Protocol):
    """A recording that knows its side values itself, or changes those of its parents."""

    def own_side_reader(self, kind: SideKind, segment_index: int) -> SideReader | None: ...


@runtime_checkable
class MarkerSource(Protocol):
    """A recording that knows its markers itself."""

    def own_markers(self, segment_index: int) -> Markers: ...


def parents(recording: BaseRecording) -> list[BaseRecording]:
    """The recordings that this one was made from directly."""
    if isinstance(recording, ChannelsAggregationRecording):
        return list(recording.recordings)
    for key in ("recording_list", "recordings"):
        if isinstance(stored_arguments(recording).get(key), list):
            return list(stored_arguments(recording)[key])
    parent = recording.get_parent() or stored_arguments(recording).get("recording")
    if isinstance(parent, BaseRecording):
        return [parent]
    return []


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
            if "path" not in key:
                continue
            values = value if isinstance(value, list) else [value]
            paths += [str(path) for path in values if isinstance(path, str | os.PathLike)]
    return paths


def side_reader(recording: BaseRecording, kind: SideKind, segment_index: int) -> SideReader | None:
    """A reader of values aligned with the traces, or None if nothing is known."""
    if isinstance(recording, SideValueSource):
        return recording.own_side_reader(kind, segment_index)
    return inherited_reader(recording, kind, segment_index)


def inherited_reader(recording: BaseRecording, kind: SideKind, segment_index: int) -> SideReader | None:
    """As `side_reader`, from the parents alone. Samples whose parent knows nothing read as zero."""
    links = find_links(recording, parents(recording), segment_index)
    readers = [side_reader(link.parent, kind, link.parent_segment_index) for link in links]
    known = [(link, reader) for link, reader in zip(links, readers, strict=True) if reader is not None]
    if not known:
        return None
    if len(links) == 1 and links[0].is_identity():
        return readers[0]
    num_channels = recording.get_num_channels()

    def read(start: int, stop: int) -> np.ndarray:
        values = np.zeros((stop - start, num_channels), _SIDE_DTYPES[kind])
        for link, reader in known:
            first, end = max(start, link.start), min(stop, link.stop)
            if first < end:
                values[first - start : end - start, link.channels] = _read_link(link, reader, kind, first, end)
        return values

    return read


def _read_link(link: Link, reader: SideReader, kind: SideKind, start: int, stop: int) -> np.ndarray:
    """The side values of frames `start` to `stop`, from the reader of the link's parent."""
    ratio = link.parent_frames_per_frame
    if ratio == 1:
        offset = int(link.parent_start) - link.start
        return reader(start + offset, stop + offset)[:, link.parent_channels]

    # After a change of rate, a sample carries the flags of every parent sample within one period of it.
    # Codes cannot be merged in that way, so the servo's is that of the nearest sample.
    reach = 0 if kind == "servo" else math.ceil(ratio) - 1
    centres = np.rint(link.parent_start + (np.arange(start, stop) - link.start) * ratio).astype(np.int64)
    parent_frames = link.parent.get_num_samples(link.parent_segment_index)
    first, last = np.clip([centres[0] - reach, centres[-1] + reach], 0, parent_frames - 1).tolist()
    values = reader(first, last + 1)[:, link.parent_channels]
    merged = np.zeros((stop - start, values.shape[1]), values.dtype)
    for lag in range(-reach, reach + 1):
        merged |= values[np.clip(centres + lag, first, last) - first]
    return merged


def markers(recording: BaseRecording, segment_index: int) -> Markers:
    """The stimulation pulses that the file marks, or that a step has found."""
    if isinstance(recording, MarkerSource):
        return recording.own_markers(segment_index)
    return inherited_markers(recording, segment_index)


def inherited_markers(recording: BaseRecording, segment_index: int) -> Markers:
    """As `markers`, from the parents alone."""
    parts = []
    for link in find_links(recording, parents(recording), segment_index):
        frames, codes, labels = markers(link.parent, link.parent_segment_index)
        frames, inside = follow_link(recording, link, frames)
        parts.append(Markers(frames[inside], codes[inside], None if labels is None else labels[inside]))
    if not parts:
        return Markers(np.empty(0), np.empty(0, np.uint16))
    rows = np.concatenate([np.column_stack([part.frames, part.codes]) for part in parts])
    kept = np.arange(len(rows))
    if len(parts) > 1:
        # Aggregated channel groups of one file bring the same markers.
        kept = np.unique(rows, axis=0, return_index=True)[1]
    labels = joined_labels(parts)
    return Markers(rows[kept, 0], rows[kept, 1].astype(np.uint16), None if labels is None else labels[kept])
