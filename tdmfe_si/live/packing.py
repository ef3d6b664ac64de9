"""Packets for the record of a source that sends none. No frame waits for a packet to fill."""

import math
from collections.abc import Sequence

import numpy as np

from tdmfe_neo import DeviceConfig, Stream
from tdmfe_neo.format.header import Header
from tdmfe_neo.format.packets import BOOT_PERIOD, COUNTER_PERIOD, MARKER_TICKS_PER_FRAME, PacketLayout
from tdmfe_neo.support.integers import divide_up

from .blocks import Arrival
from .record import Record

# Voltages are stored as 32-bit counts of a nanovolt: finer than any amplifier's noise, with a range of ±2.1 V.
_STEP_UV = 1e-3
_COUNTS = np.iinfo(np.int32)
# Every arrival ends a packet, so packets must be short or they would be mostly padding.
_PACKET_S = 1e-3


def pack_frames(layout: PacketLayout, codes: dict[str, np.ndarray], first_frame: int, boot: int) -> list[bytes]:
    """Consecutive frames as packets, of which the last may be short."""
    num_frames = len(next(iter(codes.values())))
    records = np.zeros(divide_up(num_frames, layout.frames_per_packet), layout.dtype)
    starts = np.arange(len(records), dtype=np.int64) * layout.frames_per_packet
    records["counter"] = (first_frame + starts) % COUNTER_PERIOD
    records["frames"] = np.minimum(num_frames - starts, layout.frames_per_packet)
    records["boot"] = boot % BOOT_PERIOD
    padding = ((0, -num_frames % layout.frames_per_packet), (0, 0))
    layout.pack(records, {name: np.pad(values.astype(np.int32), padding) for name, values in codes.items()})
    return [record.tobytes() for record in records]


def voltage_header(name: str, rate_hz: float, channel_names: Sequence[str], shifts: Sequence[float] = ()) -> Header:
    """The header for a source that gives voltages."""
    num_channels = len(channel_names)
    stream = Stream("samples", num_channels, _COUNTS.bits, rails=(_COUNTS.min, _COUNTS.max))
    device = DeviceConfig(name, rate_hz, (stream,), (_STEP_UV,) * num_channels, shifts=tuple(shifts) or None)
    return Header(
        device=device,
        frames_per_packet=math.ceil(rate_hz * _PACKET_S),
        markers_per_packet=1,
        channel_names=tuple(channel_names),
    )


class VoltageRecorder:
    """Records arrivals that have a `voltage_header`. What is no number is stored on the lower rail."""

    def __init__(self, header: Header, record: Record) -> None:
        self._layout = PacketLayout(header)
        self._record = record
        self._boot = 0

    def write(self, arrival: Arrival) -> None:
        if self._record.path is None:
            return
        self._boot += arrival.after_restart
        packets = []
        if len(arrival.traces_uv):
            counts = np.nan_to_num(np.rint(arrival.traces_uv.astype(np.float64) / _STEP_UV), nan=_COUNTS.min)
            codes = {"samples": counts.clip(_COUNTS.min, _COUNTS.max)}
            packets = pack_frames(self._layout, codes, arrival.first_frame, self._boot)
        self._record.write(arrival.header, packets + self._marker_packets(arrival))

    def _marker_packets(self, arrival: Arrival) -> list[bytes]:
        ticks = np.rint(arrival.pulse_times_s * arrival.header.device.frame_rate_hz * MARKER_TICKS_PER_FRAME)
        frames, fractions = np.divmod(ticks.astype(np.int64), MARKER_TICKS_PER_FRAME)
        records = np.zeros(len(ticks), self._layout.dtype)
        records["counter"] = arrival.end_frame % COUNTER_PERIOD
        records["boot"] = self._boot % BOOT_PERIOD
        records["num_markers"] = 1
        records["markers"]["counter"][:, 0] = frames % COUNTER_PERIOD
        records["markers"]["fraction"][:, 0] = fractions
        self._layout.pack(records, {})
        return [record.tobytes() for record in records]
