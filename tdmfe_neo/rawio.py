"""The neo raw reader."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from neo.rawio.baserawio import (
    BaseRawIO,
    _event_channel_dtype,
    _signal_buffer_dtype,
    _signal_channel_dtype,
    _signal_stream_dtype,
    _spike_channel_dtype,
)
from numpy.typing import DTypeLike

from .config import DECIMATED_MODE, MAX_CHANNELS
from .decoder import Decoder
from .errors import InputError
from .flags import Flag, iter_spans
from .format.packets import MAX_MARKER_CODE
from .support.output import PathLike
from .support.progress import chunks

# Flags are searched this many frames at a time, which bounds the memory.
_SCAN_FRAMES = 1 << 14
# Labels are text, wide enough for the largest marker code and the largest channel id.
_MARKER_LABEL_DTYPE = f"U{len(str(MAX_MARKER_CODE))}"
_CHANNEL_LABEL_DTYPE = f"U{len(str(MAX_CHANNELS))}"
_FLAG_OF_EPOCH = {"saturation": Flag.SATURATED, "attenuation": Flag.ATTENUATED}


class _Events(NamedTuple):
    """One event channel in one segment. Epochs have durations, and plain events have None."""

    times_s: np.ndarray
    durations_s: np.ndarray | None
    labels: np.ndarray


class _SignalChannel(NamedTuple):
    """A row of neo's table of signal channels."""

    name: str
    id: str
    sampling_rate: float
    dtype: str
    units: str
    gain: float
    offset: float
    stream_id: str
    buffer_id: str


class TdmfeRawIO(BaseRawIO):
    """Read a .tdmfe file through neo's low-level interface.

    The first stream is "voltage", and the recorder's raw streams follow it. Stimulation markers are events. Saturated
    spans, and in Mode-1 attenuated ones, are epochs that are labelled with their channel's id. Filled gaps are epochs
    too.

    Parameters
    ----------
    filename : path
        The .tdmfe file to read.
    gap_tolerance_ms : float, optional
        The longest gap of lost data to fill, in ms. Filled samples are flagged, and a longer gap starts a new segment,
        so every sample keeps its true time. By default, a damaged file is refused.

    Examples
    --------
    >>> import numpy as np
    >>> import tdmfe_neo
    >>> with tdmfe_neo.TdmfeWriter("rat.tdmfe", tdmfe_neo.ChipConfig(mode=1)) as writer:
    ...     writer.write(words=np.zeros((100, 32), int))
    >>> reader = tdmfe_neo.TdmfeRawIO("rat.tdmfe")
    >>> reader.parse_header()
    >>> reader.get_analogsignal_chunk(i_start=0, i_stop=10, stream_index=0).shape
    (10, 32)
    """

    name = "TdmfeRawIO"
    description = "Time-multiplexed neural front-ends"
    extensions: ClassVar[list[str]] = ["tdmfe"]
    rawmode = "one-file"

    def __init__(self, filename: PathLike, gap_tolerance_ms: float | None = None) -> None:
        BaseRawIO.__init__(self)
        self.filename = str(filename)
        self.gap_tolerance_ms = gap_tolerance_ms

    def get_frame_counters(self, seg_index: int = 0, i_start: int = 0, i_stop: int | None = None) -> np.ndarray:
        """Read the device's own 32-bit frame counter.

        Parameters
        ----------
        seg_index : int, default 0
            The segment to read, counted from 0.
        i_start : int, default 0
            The first frame to read, counted from the segment's start.
        i_stop : int, optional
            The frame before which to stop. By default, reading goes on to the segment's end.

        Returns
        -------
        numpy.ndarray
            The counter's value at each frame.

        Examples
        --------
        >>> import numpy as np
        >>> import tdmfe_neo
        >>> with tdmfe_neo.TdmfeWriter("rat.tdmfe", tdmfe_neo.ChipConfig(mode=1)) as writer:
        ...     writer.write(words=np.zeros((100, 32), int))
        >>> reader = tdmfe_neo.TdmfeRawIO("rat.tdmfe")
        >>> reader.parse_header()
        >>> reader.get_frame_counters(i_stop=3).tolist()
        [0, 1, 2]
        """
        if i_stop is None:
            i_stop = self._decoder.segments[seg_index].num_frames
        return self._decoder.counters(seg_index, i_start, i_stop)

    def _source_name(self) -> str:
        return self.filename

    def _parse_header(self) -> None:
        decoder = self._decoder = Decoder(self.filename, self.gap_tolerance_ms)
        self._stream_names = list(decoder.streams)
        self._event_names = ["stimulation", "saturation", "filled"]
        if decoder.chip and decoder.chip.mode == DECIMATED_MODE and decoder.chip.auto_ranging:
            self._event_names.append("attenuation")
        self._events: dict[tuple[int, int], _Events] = {}
        channels = [channel for name in decoder.streams for channel in _signal_channels(decoder, name)]
        events = [(name, name, "event" if name == "stimulation" else "epoch") for name in self._event_names]
        self.header = {
            "nb_block": 1,
            "nb_segment": [len(decoder.segments)],
            "signal_buffers": np.array([], dtype=_signal_buffer_dtype),
            "signal_streams": np.array([(name, name, "") for name in decoder.streams], _signal_stream_dtype),
            "signal_channels": np.array(channels, dtype=_signal_channel_dtype),
            "spike_channels": np.array([], dtype=_spike_channel_dtype),
            "event_channels": np.array(events, dtype=_event_channel_dtype),
        }
        self._annotate()

    def _annotate(self) -> None:
        """Pass on what the file says of the recording, its segments and its channels' timing."""
        decoder = self._decoder
        self._generate_minimal_annotations()
        block = self.raw_annotations["blocks"][0]
        block.update(front_end=decoder.device.name, simulated=decoder.header.simulated)
        if decoder.header.start_time:
            block["rec_datetime"] = decoder.header.started_at
        for annotations, segment in zip(block["segments"], decoder.segments, strict=True):
            annotations["time_is_known"] = segment.time_is_known
        # The segments share these dictionaries.
        for annotations, name in zip(block["segments"][0]["signals"], decoder.streams, strict=True):
            stream = decoder.streams[name]
            if stream.num_channels == decoder.device.num_channels:
                shifts = np.array(decoder.device.shifts) / stream.frames_per_sample
                annotations["__array_annotations__"]["inter_sample_shift"] = shifts

    def _segment_t_start(self, block_index: int, seg_index: int) -> float:
        return self._decoder.start_time_s(seg_index)

    def _segment_t_stop(self, block_index: int, seg_index: int) -> float:
        duration_s = self._decoder.segments[seg_index].num_frames / self._decoder.device.frame_rate_hz
        return self._decoder.start_time_s(seg_index) + duration_s

    def _get_signal_size(self, block_index: int, seg_index: int, stream_index: int) -> int:
        return self._decoder.num_samples(self._stream_names[stream_index], seg_index)

    def _get_signal_t_start(self, block_index: int, seg_index: int, stream_index: int) -> float:
        return self._decoder.start_time_s(seg_index)

    def _get_analogsignal_chunk(
        self,
        block_index: int,
        seg_index: int,
        i_start: int | None,
        i_stop: int | None,
        stream_index: int,
        channel_indexes: slice | Sequence[int] | np.ndarray | None,
    ) -> np.ndarray:
        start, stop = i_start, i_stop
        if start is None:
            start = 0
        if stop is None:
            stop = self._get_signal_size(block_index, seg_index, stream_index)
        if start != int(start) or stop != int(stop):
            raise InputError(f"i_start and i_stop count samples, but are {start} and {stop}. Give integers.")
        samples = self._decoder.samples(self._stream_names[stream_index], seg_index, int(start), int(stop))
        if channel_indexes is None:
            return samples
        return samples[:, channel_indexes]

    def _event_count(self, block_index: int, seg_index: int, event_channel_index: int) -> int:
        times_s, _, _ = self._get_event_timestamps(block_index, seg_index, event_channel_index, None, None)
        return len(times_s)

    def _get_event_timestamps(
        self,
        block_index: int,
        seg_index: int,
        event_channel_index: int,
        t_start: float | None,
        t_stop: float | None,
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        key = (seg_index, event_channel_index)
        if key not in self._events:
            self._events[key] = _find_events(self._decoder, seg_index, self._event_names[event_channel_index])
        times_s, durations_s, labels = self._events[key]
        keep = np.ones(len(times_s), bool)
        if t_start is not None:
            if durations_s is None:
                keep &= times_s >= t_start
            else:
                # An epoch that began earlier counts for as long as it lasts.
                keep &= times_s + durations_s > t_start
        if t_stop is not None:
            keep &= times_s <= t_stop
        if durations_s is not None:
            durations_s = durations_s[keep]
        return times_s[keep], durations_s, labels[keep]

    def _rescale_event_timestamp(self, event_timestamps: np.ndarray, dtype: DTypeLike, _channel: int) -> np.ndarray:
        return event_timestamps.astype(dtype)

    def _rescale_epoch_duration(self, raw_duration: np.ndarray, dtype: DTypeLike, _channel: int) -> np.ndarray:
        return raw_duration.astype(dtype)


def decoder_of(reader: TdmfeRawIO) -> Decoder:
    """The decoder behind a parsed reader. It is no attribute, since that would be public for good."""
    return reader._decoder  # noqa: SLF001


def _signal_channels(decoder: Decoder, stream_name: str) -> list[_SignalChannel]:
    """The channels of a stream. They take the electrodes' names if there are as many of both."""
    stream = decoder.streams[stream_name]
    names = decoder.header.names
    if stream.num_channels != decoder.device.num_channels:
        names = tuple(f"{stream_name}{index}" for index in range(stream.num_channels))
    if stream.gains_uv is None:
        units, gains = "", np.ones(stream.num_channels)
    else:
        units, gains = "uV", stream.gains_uv
    return [
        _SignalChannel(
            name=name,
            id=str(index),
            sampling_rate=decoder.device.frame_rate_hz / stream.frames_per_sample,
            dtype=stream.dtype.name,
            units=units,
            gain=gains[index],
            offset=0.0,
            stream_id=stream_name,
            buffer_id="",
        )
        for index, name in enumerate(names)
    ]


def _find_events(decoder: Decoder, segment_index: int, name: str) -> _Events:
    """All that the named event channel holds in a segment."""
    if name == "stimulation":
        times_s, codes = decoder.segment_markers(segment_index)
        return _Events(times_s, None, codes.astype(_MARKER_LABEL_DTYPE))
    if name == "filled":
        gaps = decoder.filled(segment_index, 0, decoder.segments[segment_index].num_frames)
        starts, ends = np.array(gaps, np.int64).reshape(-1, 2).T
        labels = np.full(len(starts), "filled")
    else:
        spans = _flagged_spans(decoder, segment_index, _FLAG_OF_EPOCH[name])
        starts, ends = spans["start_frame"], spans["end_frame"]
        labels = spans["channel_index"].astype(_CHANNEL_LABEL_DTYPE)
    rate_hz = decoder.device.frame_rate_hz
    times_s = decoder.start_time_s(segment_index) + starts / rate_hz
    return _Events(times_s, (ends - starts) / rate_hz, labels)


def _flagged_spans(decoder: Decoder, segment_index: int, flag: Flag) -> np.ndarray:
    """The spans of a segment that carry `flag`, ordered by their start and then by their channel."""
    num_frames = decoder.segments[segment_index].num_frames
    flag_chunks = (decoder.flags(segment_index, start, stop) for start, stop in chunks(num_frames, _SCAN_FRAMES))
    masks = ((flags & np.uint8(flag)) != 0 for flags in flag_chunks)
    spans = np.concatenate(list(iter_spans(masks, decoder.device.num_channels)))
    return spans[np.lexsort((spans["channel_index"], spans["start_frame"]))]
