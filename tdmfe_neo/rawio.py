"""The neo raw reader."""

from typing import Any, ClassVar

import numpy as np
from neo.rawio.baserawio import (
    BaseRawIO,
    _event_channel_dtype,
    _signal_buffer_dtype,
    _signal_channel_dtype,
    _signal_stream_dtype,
    _spike_channel_dtype,
)

from .decoder import Decoder
from .errors import InputError
from .flags import Flag, iter_spans
from .support.output import PathLike
from .support.progress import chunks

_SCAN_FRAMES = 1 << 14
_Events = tuple[np.ndarray, np.ndarray | None, np.ndarray]


class TdmfeRawIO(BaseRawIO):
    """Read a .tdmfe file: the stream `voltage`, then the raw streams.

    Stimulation markers are events. Saturated spans, and in Mode-1 attenuated ones, are epochs labelled
    with their channel's id. Filled gaps are epochs too.

    Parameters
    ----------
    filename
        The file.
    gap_tolerance_ms
        None raises on any damage. With a number, gaps up to that length are filled and flagged, and longer
        ones start a segment. Unlike other neo readers, no sample is shifted in time.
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
        """The device's own 32-bit frame counter at each frame of a segment."""
        i_stop = self._decoder.segments[seg_index].num_frames if i_stop is None else i_stop
        return self._decoder.counters(seg_index, i_start, i_stop)

    def _source_name(self) -> str:
        return self.filename

    def _parse_header(self) -> None:
        decoder = self._decoder = Decoder(self.filename, self.gap_tolerance_ms)
        self._stream_names = list(decoder.streams)
        self._event_names = ["stimulation", "saturation", "filled"]
        if decoder.chip and decoder.chip.mode == 1 and decoder.chip.auto_ranging:
            self._event_names.append("attenuation")
        self._events: dict[tuple[int, int], _Events] = {}
        channels = []
        for name, stream in decoder.streams.items():
            rate_hz = decoder.device.frame_rate_hz / stream.frames_per_sample
            on_electrodes = stream.num_channels == decoder.device.num_channels
            labels = decoder.header.names if on_electrodes else [f"{name}{i}" for i in range(stream.num_channels)]
            unit = "" if stream.gains_uv is None else "uV"
            gains = np.ones(stream.num_channels) if stream.gains_uv is None else stream.gains_uv
            channels += [
                (label, str(index), rate_hz, stream.dtype.name, unit, gains[index], 0.0, name, "")
                for index, label in enumerate(labels)
            ]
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
        channel_indexes: Any,
    ) -> np.ndarray:
        start = 0 if i_start is None else i_start
        stop = self._get_signal_size(block_index, seg_index, stream_index) if i_stop is None else i_stop
        if start != int(start) or stop != int(stop):
            raise InputError(f"i_start and i_stop count samples, but are {start} and {stop}. Give integers.")
        samples = self._decoder.samples(self._stream_names[stream_index], seg_index, int(start), int(stop))
        return samples if channel_indexes is None else samples[:, channel_indexes]

    def _find_events(self, seg_index: int, name: str) -> _Events:
        decoder = self._decoder
        if name == "stimulation":
            times_s, codes = decoder.segment_markers(seg_index)
            return times_s, None, codes.astype("U5")
        rate_hz, num_frames = decoder.device.frame_rate_hz, decoder.segments[seg_index].num_frames
        if name == "filled":
            starts, ends = np.array(decoder.filled(seg_index, 0, num_frames), np.int64).reshape(-1, 2).T
            labels = np.full(len(starts), "filled")
        else:
            flag = np.uint8(Flag.SATURATED if name == "saturation" else Flag.ATTENUATED)
            masks = (decoder.flags(seg_index, *chunk) & flag != 0 for chunk in chunks(num_frames, _SCAN_FRAMES))
            spans = np.concatenate(list(iter_spans(masks, decoder.device.num_channels)))
            spans = spans[np.lexsort((spans["channel_index"], spans["start_frame"]))]
            starts, ends, labels = spans["start_frame"], spans["end_frame"], spans["channel_index"].astype("U4")
        return decoder.start_time_s(seg_index) + starts / rate_hz, (ends - starts) / rate_hz, labels

    def _event_count(self, block_index: int, seg_index: int, event_channel_index: int) -> int:
        return len(self._get_event_timestamps(block_index, seg_index, event_channel_index, None, None)[0])

    def _get_event_timestamps(
        self,
        block_index: int,
        seg_index: int,
        event_channel_index: int,
        t_start: float | None,
        t_stop: float | None,
    ) -> _Events:
        key = (seg_index, event_channel_index)
        if key not in self._events:
            self._events[key] = self._find_events(seg_index, self._event_names[event_channel_index])
        times_s, durations_s, labels = self._events[key]
        keep = np.ones(len(times_s), bool)
        if t_start is not None:
            keep &= times_s >= t_start if durations_s is None else times_s + durations_s > t_start
        if t_stop is not None:
            keep &= times_s <= t_stop
        return times_s[keep], None if durations_s is None else durations_s[keep], labels[keep]

    def _rescale_event_timestamp(self, event_timestamps: np.ndarray, dtype: Any, _channel: int) -> np.ndarray:
        return event_timestamps.astype(dtype)

    def _rescale_epoch_duration(self, raw_duration: np.ndarray, dtype: Any, _channel: int) -> np.ndarray:
        return raw_duration.astype(dtype)


def decoder_of(reader: TdmfeRawIO) -> Decoder:
    """The decoder behind a parsed reader. It is no attribute, since that would be public for good."""
    return reader._decoder  # noqa: SLF001
