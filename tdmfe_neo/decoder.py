"""Voltages and flags out of a .tdmfe file."""

import functools
from typing import NamedTuple

import numpy as np

from . import codec
from .flags import Flag, rail_flags
from .format.packets import code_dtype
from .format.reader import PacketReader
from .support.output import PathLike
from .support.settings import choose


class StreamInfo(NamedTuple):
    num_channels: int
    dtype: np.dtype
    frames_per_sample: int
    # None where codes stand for no voltage.
    gains_uv: np.ndarray | None


class Decoder(PacketReader):
    """A file's raw streams, and the `voltage` and flags that follow from them."""

    def __init__(self, file_path: PathLike, gap_tolerance_ms: float | None = None) -> None:
        super().__init__(file_path, gap_tolerance_ms)
        self.device, self.chip = self.header.device, self.header.chip
        self._slots = np.arange(self.device.num_channels)
        self._signs = codec.slot_signs(self._slots) if self.chip else np.ones(len(self._slots), np.int32)
        self._table = codec.table_counts(self.chip, self.header.calibration) if self.chip else None
        gains_uv = np.array(self.device.gains_uv)
        self.streams = {"voltage": StreamInfo(len(gains_uv), np.dtype(np.int32), 1, gains_uv)}
        for stream in self.device.streams:
            # Raw gains carry the multiplexer's sign, so that µV always have the electrode's polarity.
            raw_gains_uv = gains_uv * stream.weight * self._signs if stream.weight else None
            if self.chip and stream.name in ("arl", "servo"):
                raw_gains_uv = self.chip.dac_step_uv * self._signs
            step = 1 if stream.held else stream.frames_per_sample
            self.streams[stream.name] = StreamInfo(stream.num_channels, code_dtype(stream), step, raw_gains_uv)

    def stream_named(self, name: str) -> str:
        return choose("stream", name, self.streams)

    def num_samples(self, name: str, segment_index: int) -> int:
        return -(-self.segments[segment_index].num_frames // self.streams[name].frames_per_sample)

    def start_time_s(self, segment_index: int) -> float:
        return self.segments[segment_index].frame / self.device.frame_rate_hz + self.device.delay_s

    def samples(self, name: str, segment_index: int, start: int, stop: int) -> np.ndarray:
        """Samples of any stream, at its own rate."""
        if name == "voltage":
            return self._voltage(segment_index, start, stop)
        step = self.streams[name].frames_per_sample
        start, stop = int(start) * step, max(int(stop) * step - step + 1, int(start) * step)
        return self.read(segment_index, start, stop, [name])[0][::step]

    def _voltage(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        if self.chip is None or self._table is None:
            weights = {stream.name: stream.weight for stream in self.device.streams if stream.weight}
            codes = self.read(segment_index, start, stop, list(weights))
            terms = (part * np.int32(weight) for part, weight in zip(codes, weights.values(), strict=True))
            counts = functools.reduce(np.add, terms)
        elif self.chip.mode == 2:
            adc, arl, *servo = self.read(segment_index, start, stop, list(self.layout.streams))
            counts = codec.reconstruct(adc, arl, servo[0] if servo else None, self._table, self._signs)
        else:
            counts = codec.decode_words(self.samples("words", segment_index, start, stop), self.chip, self._slots)
        return codec.sum_differences(counts) if self.device.bipolar else counts

    def flags(self, segment_index: int, start: int, stop: int, summed: bool = True) -> np.ndarray:
        """The flags of the voltage, or of each slot's own conversions if not `summed`."""
        if self.chip is not None:
            (codes,) = self.read(segment_index, start, stop, [self.device.streams[0].name])
            flags = codec.conversion_flags(codes, self.chip, self._slots)
        else:
            flags = np.zeros((int(stop) - int(start), self.device.num_channels), np.uint8)
            for stream in self.device.streams:
                if stream.rails:
                    (codes,) = self.read(segment_index, start, stop, [stream.name])
                    flags |= rail_flags(codes, *stream.rails, self._signs * (-1 if stream.weight < 0 else 1))
        if summed and self.device.bipolar:
            flags = codec.carry_flags(flags)
        for first, end in self.filled(segment_index, start, stop):
            flags[first - start : end - start] = Flag.FILLED
        return flags

    @functools.cached_property
    def all_markers(self) -> tuple[np.ndarray, np.ndarray]:
        return self.markers()

    def segment_markers(self, segment_index: int) -> tuple[np.ndarray, np.ndarray]:
        """The markers from a segment's first frame to the next segment's, so that none is left out."""
        times_s, codes = self.all_markers
        starts_s = [segment.frame / self.device.frame_rate_hz for segment in self.segments[1:]]
        first, end = np.searchsorted(times_s, [-np.inf, *starts_s, np.inf][segment_index : segment_index + 2])
        return times_s[first:end], codes[first:end]
