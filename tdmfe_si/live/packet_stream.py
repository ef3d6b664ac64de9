"""Sound packets recorded, placed in time and decoded as they come (docs/format.md, clause 6)."""

import dataclasses
from collections import deque
from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from tdmfe_neo.format import bits
from tdmfe_neo.format.header import CRC, Header
from tdmfe_neo.format.packets import MARKER_TICKS_PER_FRAME, PacketLayout, Prefix, signed_step
from tdmfe_neo.format.timeline import REORDER_PACKETS
from tdmfe_neo.voltage import Voltage

from .blocks import Arrival
from .record import Record


class _Run(NamedTuple):
    """Packets whose frames follow each other, and the fractional frames of the markers that came with them."""

    first_frame: int
    after_restart: bool
    packets: list[bytes]
    marker_frames: list[float]


def _starting_at(header: Header, counter: int) -> Header:
    """The header of a record whose time 0 is the frame with this counter."""
    num_missed = signed_step(counter - header.first_counter)
    if not num_missed:
        return header
    start_time = None
    if header.started_at is not None and num_missed > 0:
        start_time = (header.started_at + timedelta(seconds=num_missed / header.device.frame_rate_hz)).isoformat()
    return dataclasses.replace(header, first_counter=counter, start_time=start_time)


class PacketStream:
    """Frame 0 is the first frame that comes."""

    def __init__(self, header: Header, record: Record) -> None:
        self._header = header
        self._record = record
        self._layout = PacketLayout(header)
        self._voltage = Voltage(header)
        self._gains_uv = np.array(header.device.gains_uv, np.float32)
        self._boot: int | None = None
        self._end_frame = 0
        self._end_counter = 0
        self._recent_checksums: deque[tuple[int, bytes]] = deque(maxlen=REORDER_PACKETS)
        self._holes: deque[range] = deque(maxlen=REORDER_PACKETS)
        # Packets of markers alone, whose boot has sent no frames yet.
        self._early_packets: deque[bytes] = deque(maxlen=REORDER_PACKETS)

    def feed(self, packets: list[bytes], seen_at_s: float) -> Iterator[Arrival]:
        """Record the packets, and only then decode them."""
        is_first = self._boot is None
        unrecorded = list(self._early_packets) if is_first else []
        runs: list[_Run] = []
        for packet in packets:
            self._place(packet, runs)
        if self._boot is not None:
            self._record.write(self._header, unrecorded + packets)
        for run in runs:
            yield self._decode(run, seen_at_s)

    def _place(self, packet: bytes, runs: list[_Run]) -> None:
        prefix = self._layout.parse_prefix(packet)
        assert prefix is not None
        identity = (prefix.counter, packet[-CRC.size :])
        step = signed_step(prefix.counter - self._end_counter)
        is_same_boot = prefix.boot == self._boot
        is_next = is_same_boot and step >= 0 and prefix.num_frames > 0
        if not is_next and identity in self._recent_checksums:
            return
        self._recent_checksums.append(identity)
        if is_next:
            self._append(packet, prefix, step, runs)
        elif is_same_boot and (not prefix.num_frames or self._is_late(step, prefix.num_frames)):
            # A late packet's frames have been filled already. The record has them.
            runs.append(_Run(self._end_frame, False, [], self._marker_frames(packet)))
        elif prefix.num_frames:
            self._begin_boot(packet, prefix, runs)
        else:
            self._early_packets.append(packet)

    def _is_late(self, step: int, num_frames: int) -> bool:
        frame = self._end_frame + step
        return any(frame in hole and frame + num_frames <= hole.stop for hole in self._holes)

    def _begin_boot(self, packet: bytes, prefix: Prefix, runs: list[_Run]) -> None:
        is_restart = self._boot is not None
        if not is_restart:
            self._header = _starting_at(self._header, prefix.counter)
        self._boot, self._end_counter = prefix.boot, prefix.counter
        self._holes.clear()
        runs.append(_Run(self._end_frame, is_restart, [], []))
        for early in self._early_packets:
            if np.frombuffer(early, self._layout.dtype)["boot"][0] == prefix.boot:
                runs[-1].marker_frames.extend(self._marker_frames(early))
        self._early_packets.clear()
        self._append(packet, prefix, 0, runs)

    def _append(self, packet: bytes, prefix: Prefix, num_lost: int, runs: list[_Run]) -> None:
        if num_lost:
            self._holes.append(range(self._end_frame, self._end_frame + num_lost))
        if num_lost or not runs:
            runs.append(_Run(self._end_frame + num_lost, False, [], []))
        runs[-1].packets.append(packet)
        if prefix.num_markers:
            runs[-1].marker_frames.extend(self._marker_frames(packet))
        self._end_frame += num_lost + prefix.num_frames
        self._end_counter = prefix.counter + prefix.num_frames

    def _marker_frames(self, packet: bytes) -> list[float]:
        fields = np.frombuffer(packet, self._layout.dtype)[0]
        return [
            self._end_frame + signed_step(counter - self._end_counter) + fraction / MARKER_TICKS_PER_FRAME
            for counter, fraction, _ in fields["markers"][: fields["num_markers"]].tolist()
        ]

    def _decode(self, run: _Run, seen_at_s: float) -> Arrival:
        device = self._header.device
        traces_uv = np.empty((0, device.num_channels), np.float32)
        flags = np.empty(traces_uv.shape, np.uint8)
        if run.packets:
            codes = self._codes(run.packets)

            def read(names: list[str]) -> list[np.ndarray]:
                return [codes[name] for name in names]

            traces_uv = self._voltage.counts(read).astype(np.float32) * self._gains_uv
            flags = self._voltage.flags(read, len(traces_uv))
        # A marker's time has no delay, whereas the first frame lies at `delay_s`.
        pulse_times_s = np.sort(run.marker_frames) / device.frame_rate_hz - device.delay_s
        return Arrival(self._header, run.first_frame, traces_uv, flags, pulse_times_s, seen_at_s, run.after_restart)

    def _codes(self, packets: list[bytes]) -> dict[str, np.ndarray]:
        """Each stream's valid frames."""
        layout = self._layout
        buffer = np.frombuffer(bytearray().join([*packets, bytes(bits.SLACK_BYTES)]), np.uint8)
        lengths = buffer[: -bits.SLACK_BYTES].view(layout.dtype)["frames"]
        is_valid = (np.arange(layout.frames_per_packet) < lengths[:, None]).ravel()
        return {name: layout.unpack(buffer, len(packets), name)[is_valid] for name in layout.streams}
