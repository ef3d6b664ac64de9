"""Voltages and flags out of a .tdmfe file."""

import functools
from typing import NamedTuple

import numpy as np

from .config import DAC_STREAMS, Stream
from .flags import Flag
from .format.packets import code_dtype, frames_per_row
from .format.reader import PacketReader
from .support.integers import divide_up
from .support.output import PathLike
from .support.settings import choose
from .voltage import Voltage


class StreamInfo(NamedTuple):
    """A stream as readers present it."""

    num_channels: int
    dtype: np.dtype
    frames_per_sample: int
    # None where codes stand for no voltage.
    gains_uv: np.ndarray | None


class Decoder(PacketReader):
    """A file's raw streams, and the `voltage` and flags that follow from them."""

    def __init__(self, file_path: PathLike, gap_tolerance_ms: float | None = None) -> None:
        super().__init__(file_path, gap_tolerance_ms)
        self.device = self.header.device
        self.chip = self.header.chip
        self._voltage = Voltage(self.header)
        gains_uv = np.array(self.device.gains_uv)
        self.streams = {"voltage": StreamInfo(len(gains_uv), np.dtype(np.int32), 1, gains_uv)}
        for stream in self.device.streams:
            self.streams[stream.name] = StreamInfo(
                stream.num_channels, code_dtype(stream), self._step_frames(stream), self._raw_gains_uv(stream, gains_uv)
            )

    def _step_frames(self, stream: Stream) -> int:
        """The frames from one presented sample of a stream to the next (docs/format.md, clause 6.1)."""
        step = frames_per_row(stream)
        # A short packet or a filled gap can break a slow stream's rhythm. Only the frame rate then has its true times.
        is_regular = all((run.frame - segment.frame) % step == 0 for segment in self.segments for run in segment.runs)
        return step if is_regular else 1

    def _raw_gains_uv(self, stream: Stream, voltage_gains_uv: np.ndarray) -> np.ndarray | None:
        """Raw gains carry the multiplexer's sign, so that µV always have the electrode's polarity."""
        if self.chip and stream.name in DAC_STREAMS:
            return self.chip.dac_step_uv * self._voltage.signs
        if stream.weight:
            return voltage_gains_uv * stream.weight * self._voltage.signs
        return None

    def stream_named(self, name: str) -> str:
        """The name of the stream that a user's `name` spells."""
        return choose("stream", name, self.streams)

    def num_samples(self, name: str, segment_index: int) -> int:
        return divide_up(self.segments[segment_index].num_frames, self.streams[name].frames_per_sample)

    def start_time_s(self, segment_index: int) -> float:
        return self.segments[segment_index].frame / self.device.frame_rate_hz + self.device.delay_s

    def samples(self, name: str, segment_index: int, start: int, stop: int) -> np.ndarray:
        """Samples of any stream, at its own rate."""
        if name == "voltage":
            return self._voltage.counts(functools.partial(self.read, segment_index, start, stop))
        step = self.streams[name].frames_per_sample
        first_frame = int(start) * step
        # The read ends with the last sample's first frame, since the segment may end before its others.
        last_frame = (int(stop) - 1) * step
        (codes,) = self.read(segment_index, first_frame, max(last_frame + 1, first_frame), [name])
        return codes[::step]

    def flags(self, segment_index: int, start: int, stop: int, summed: bool = True) -> np.ndarray:
        """The flags of the voltage, or of each slot's own conversions if not `summed`."""
        read = functools.partial(self.read, segment_index, start, stop)
        flags = self._voltage.flags(read, int(stop) - int(start), summed)
        for gap_start, gap_stop in self.filled(segment_index, start, stop):
            flags[gap_start - start : gap_stop - start] = Flag.FILLED
        return flags

    @functools.cached_property
    def all_markers(self) -> tuple[np.ndarray, np.ndarray]:
        """The result of `markers`, kept because it reads the whole file."""
        return self.markers()

    def segment_markers(self, segment_index: int) -> tuple[np.ndarray, np.ndarray]:
        """The markers from a segment's first frame to the next segment's, so that none is left out."""
        times_s, codes = self.all_markers
        later_starts_s = [segment.frame / self.device.frame_rate_hz for segment in self.segments[1:]]
        edges_s = [-np.inf, *later_starts_s, np.inf]
        first, end = np.searchsorted(times_s, edges_s[segment_index : segment_index + 2])
        return times_s[first:end], codes[first:end]
