"""Codes and markers into a .tdmfe file."""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..codec import check_calibration
from ..config import DAC_MAX, ChipConfig, DeviceConfig, Stream, describe_chip
from ..errors import InputError, located
from ..support.output import PathLike, atomic_output
from ..support.settings import brief, check_number, from_mapping
from .header import Header, parse_start_time
from .packets import COUNTER_PERIOD, MARKER_TICKS_PER_FRAME, PacketLayout, code_dtype


class TdmfeWriter:
    """Write a recorder's codes to a .tdmfe file, which appears under its name once closed.

    Parameters
    ----------
    file_path
        The file to write.
    config
        The chip's settings, or the description of another recorder.
    start_time
        The wall-clock time of the first frame, with its zone.
    calibration
        The ADC codes that DAC codes -255 to 255 subtract. Without it, readers assume an ideal DAC.
    channel_names, positions_um
        A name, and x, y or x, y, z, for each channel.
    first_counter
        The device's frame counter at the first frame.
    simulated, notes
        Whether a model made the data, and free text. Both reach NWB.
    """

    def __init__(
        self,
        file_path: PathLike,
        config: ChipConfig | DeviceConfig,
        *,
        start_time: datetime | str | None = None,
        calibration: ArrayLike | None = None,
        channel_names: Sequence[str] | None = None,
        positions_um: ArrayLike | None = None,
        first_counter: int = 0,
        simulated: bool = False,
        notes: str = "",
        overwrite: bool = False,
    ) -> None:
        self._path = Path(file_path)
        if not isinstance(config, ChipConfig | DeviceConfig):
            raise InputError(f"config must be a ChipConfig or a DeviceConfig, found {brief(config)}.")
        chip = config if isinstance(config, ChipConfig) else None
        if chip and calibration is not None:
            calibration = check_calibration(calibration, chip).round(4)
        self._header = from_mapping(
            Header,
            {
                "device": describe_chip(chip) if chip else config,
                "chip": chip,
                "first_counter": first_counter,
                "calibration": calibration,
                "start_time": None if start_time is None else parse_start_time(start_time).isoformat(),
                "simulated": simulated,
                "channel_names": channel_names,
                "positions_um": positions_um,
                "notes": notes,
            },
        )
        self._layout: PacketLayout | None = None
        self._pending: dict[str, np.ndarray] = {}
        # `_frame` is the first frame not yet in a packet; the counter reads `_frame + _counter_offset`.
        self._frame, self._counter_offset, self._boot = 0, self._header.first_counter, 0
        self._marker_ticks, self._marker_codes = np.empty(0, np.int64), np.empty(0, np.uint16)
        self._resources = ExitStack()
        with ExitStack() as resources:
            scratch = resources.enter_context(atomic_output(self._path, overwrite))
            self._file = resources.enter_context(scratch.open("wb"))
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is None:
            self.close()
        else:
            self._resources.__exit__(kind, error, traceback)

    def write(self, **streams: ArrayLike) -> None:
        """Append (frames, channels) codes: `adc=` and `arl=` in Mode-2, `words=` in Mode-1.

        `arl` is the correction in force during the same frame's conversion. `servo=` may be added if the
        DC servo's code is known, in every call or in none. A DeviceConfig's streams go by their names.
        """
        with located(self._path):
            self._check_open()
            device = self._header.device
            if self._layout is None and self._header.chip and "servo" in streams:
                device = dataclasses.replace(device, streams=describe_chip(self._header.chip, True).streams)
            codes = self._as_frames(streams, device)
            if self._layout is None:
                self._start(device)
        # A packet stores one value of a held stream, so a change has to start a new packet.
        changes = [np.flatnonzero(_changes(codes[s.name])) + 1 for s in device.streams if s.held]
        for part in zip(*(np.split(c, np.unique(_joined(changes))) for c in codes.values()), strict=True):
            self._append(dict(zip(codes, part, strict=True)))

    def add_markers(self, times_s: ArrayLike, codes: ArrayLike = 0) -> None:
        """Mark stimulation pulses, in seconds from the first frame. `codes` tells stimulators apart.

        Markers added before the first `write` size the packets' marker slots.
        """
        self._check_open()
        times = np.atleast_1d(np.asarray(times_s, dtype=np.float64))
        labels = np.asarray(codes)
        if times.ndim != 1 or not np.isfinite(times).all() or (times < 0).any() or (times > 1e8).any():
            raise InputError(f"{self._path}: marker times must be seconds from 0 on, found {brief(times_s)}.")
        if labels.shape not in ((), times.shape) or not np.isin(labels, np.arange(1 << 16)).all():
            raise InputError(f"{self._path}: give one marker code from 0 to 65535, or one for each time.")
        ticks = np.rint(times * self._header.device.frame_rate_hz * MARKER_TICKS_PER_FRAME).astype(np.int64)
        ticks = np.concatenate([self._marker_ticks, ticks])
        labels = np.concatenate([self._marker_codes, np.broadcast_to(labels, times.shape).astype(np.uint16)])
        order = np.argsort(ticks, kind="stable")
        self._marker_ticks, self._marker_codes = ticks[order], labels[order]

    def skip(self, num_frames: int) -> None:
        """Record that this many frames were lost, so that later frames keep their times."""
        self._check_open()
        if not check_number("num_frames", num_frames, 0, COUNTER_PERIOD // 2 - 1).is_integer():
            raise InputError(f"num_frames must be a whole number, found {num_frames}.")
        if num_frames:
            self._flush()
            self._frame += int(num_frames)

    def restart(self) -> None:
        """Record that the device restarted, after a pause of unknown length."""
        self._check_open()
        self._flush()
        self._counter_offset, self._boot = -self._frame, (self._boot + 1) % 256

    def close(self) -> None:
        """Finish the file and give it its name."""
        if self._file.closed:
            return
        with self._resources:
            self._flush()
            if self._layout is None or not self._frame:
                raise InputError(f"{self._path}: no frames were written. Call write() before closing.")
            while len(self._marker_ticks):
                self._emit({}, 1, 0)

    def _check_open(self) -> None:
        if self._file.closed:
            raise InputError("the writer is closed. Write everything inside its `with` block.")

    def _start(self, device: DeviceConfig) -> None:
        header = dataclasses.replace(self._header, device=device)
        packet_s = header.frames_per_packet / device.frame_rate_hz
        # Room for 1 kHz of markers as far as 6% of the payload allows, or for the known ones if denser.
        slots = min(math.ceil(packet_s * 1000), PacketLayout(header).size // 128)
        _, known = np.unique(
            self._marker_ticks // (MARKER_TICKS_PER_FRAME * header.frames_per_packet), return_counts=True
        )
        slots = min(max(slots, known.max(initial=1)), 255)
        self._header = dataclasses.replace(header, markers_per_packet=slots)
        self._layout = PacketLayout(self._header)
        self._file.write(self._header.to_bytes())

    def _as_frames(self, streams: dict[str, ArrayLike], device: DeviceConfig) -> dict[str, np.ndarray]:
        """The checked codes of every stream, a row a frame."""
        names = [stream.name for stream in device.streams]
        if set(streams) != set(names):
            raise InputError(f"write() got the streams {sorted(streams)}. This file needs {names}.")
        codes = {stream.name: self._checked(stream, streams[stream.name]) for stream in device.streams}
        steps = {stream.name: 1 if stream.held else stream.frames_per_sample for stream in device.streams}
        frames = min(len(codes[name]) * steps[name] for name in names)
        waiting = len(next(iter(self._pending.values()), ()))
        for name, step in steps.items():
            if len(codes[name]) != -(-frames // step) or waiting % step:
                raise InputError(
                    f"{name!r} has {len(codes[name])} rows for {frames} frames. Give it one row every "
                    f"{step} frame(s), and end only the last write() between two of its samples."
                )
            codes[name] = codes[name] if step == 1 else np.repeat(codes[name], step, axis=0)[:frames]
        return codes

    def _checked(self, stream: Stream, values: ArrayLike) -> np.ndarray:
        codes = np.asarray(values)
        if codes.ndim != 2 or codes.shape[1] != stream.num_channels or codes.dtype.kind not in "iu":
            raise InputError(
                f"{stream.name!r} is {codes.dtype} with shape {codes.shape}. "
                f"Give integers with shape (frames, {stream.num_channels})."
            )
        high = (1 << (stream.bits - 1)) - 1
        low = -DAC_MAX if self._header.chip and stream.name in ("arl", "servo") else -high - 1
        if codes.size and (codes.min() < low or codes.max() > high):
            row, channel = np.argwhere((codes < low) | (codes > high))[0]
            raise InputError(
                f"{stream.name!r} has the code {codes[row, channel]} in row {row}, channel {channel}, outside "
                f"{low} to {high}. Codes are signed: convert offset binary first."
            )
        return codes.astype(code_dtype(stream), copy=False)

    def _append(self, codes: dict[str, np.ndarray]) -> None:
        held = [stream.name for stream in self._header.device.streams if stream.held]
        if self._pending and any((codes[name][:1] != self._pending[name][-1]).any() for name in held):
            self._flush()
        if self._pending:
            codes = {name: np.concatenate([self._pending[name], part]) for name, part in codes.items()}
        per_packet = self._header.frames_per_packet
        num_packets, rest = divmod(len(next(iter(codes.values()))), per_packet)
        whole = num_packets * per_packet
        if num_packets:
            self._emit({name: part[:whole] for name, part in codes.items()}, num_packets, per_packet)
        self._pending = {name: part[whole:].copy() for name, part in codes.items()} if rest else {}

    def _flush(self) -> None:
        if self._pending:
            frames = len(next(iter(self._pending.values())))
            padding = ((0, self._header.frames_per_packet - frames), (0, 0))
            self._emit({name: np.pad(part, padding) for name, part in self._pending.items()}, 1, frames)
            self._pending = {}

    def _emit(self, codes: dict[str, np.ndarray], num_packets: int, frames_each: int) -> None:
        assert self._layout is not None
        records = np.zeros(num_packets, self._layout.dtype)
        starts = self._frame + np.arange(num_packets, dtype=np.int64) * frames_each
        records["counter"] = (starts + self._counter_offset) % COUNTER_PERIOD
        records["frames"], records["boot"] = frames_each, self._boot
        self._place_markers(records, starts, frames_each)
        self._layout.pack(records, codes)
        self._file.write(records.view(np.uint8).data)
        self._frame += num_packets * frames_each

    def _place_markers(self, records: np.ndarray, starts: np.ndarray, frames_each: int) -> None:
        """Give each packet the markers that are due by its end; what does not fit waits for the next."""
        # A packet cut short takes those of its whole length, so that a file's last markers need no other.
        ends = (starts + self._header.frames_per_packet) * MARKER_TICKS_PER_FRAME
        due = np.searchsorted(self._marker_ticks, ends) if frames_each else np.array([len(self._marker_ticks)])
        slots, packets = self._header.markers_per_packet, np.arange(1, len(records) + 1)
        sent = np.minimum(np.minimum.accumulate(due - slots * packets), 0) + slots * packets
        counts = np.diff(sent, prepend=0)
        packet = np.repeat(packets - 1, counts)
        slot = np.arange(sent[-1]) - (sent - counts)[packet]
        frames, fractions = np.divmod(self._marker_ticks[: sent[-1]], MARKER_TICKS_PER_FRAME)
        if (np.abs(frames - starts[packet]) >= COUNTER_PERIOD // 2).any():
            raise InputError(f"{self._path}: a marker lies far outside the recording. Give times in seconds.")
        records["num_markers"] = counts
        markers = records["markers"]
        markers["counter"][packet, slot] = (frames + self._counter_offset) % COUNTER_PERIOD
        markers["fraction"][packet, slot] = fractions
        markers["code"][packet, slot] = self._marker_codes[: sent[-1]]
        self._marker_ticks, self._marker_codes = self._marker_ticks[sent[-1] :], self._marker_codes[sent[-1] :]


def _changes(codes: np.ndarray) -> np.ndarray:
    """For each row but the first, whether it differs from the one before."""
    differs = codes[1:] != codes[:-1]
    return differs.any(axis=1) if differs.any() else np.zeros(len(differs), bool)


def _joined(indices: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *indices])
