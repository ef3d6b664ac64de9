"""Codes and markers into a .tdmfe file."""

import dataclasses
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..codec import check_calibration
from ..config import ChipConfig, DeviceConfig, describe_chip
from ..errors import InputError, located
from ..support.output import PathLike, atomic_output
from ..support.settings import brief, check_number, from_mapping
from .frames import Frames, as_frames, count_frames, split_at_changes
from .header import Header, parse_start_time
from .marker_queue import MarkerQueue
from .packets import BOOT_PERIOD, COUNTER_PERIOD, MAX_COUNTER_STEP, PacketLayout, frames_per_row

# The header stores a calibration table this finely, far below the sixteenth of a code that readers round it to.
_CALIBRATION_DECIMALS = 4


class TdmfeWriter:
    """Write a recorder's codes to a .tdmfe file.

    Use it in a `with` block. The file appears under its name once the writer is closed, and not at all if the block
    ends with an error.

    Parameters
    ----------
    file_path : path
        The .tdmfe file to write.
    config : ChipConfig or DeviceConfig
        The chip's settings, or the description of another recorder.
    start_time : datetime or str, optional
        The date and time of the first frame, with its zone, such as "2024-05-17T09:30:00+02:00". By default, it is left
        unknown.
    calibration : array_like, optional
        How many codes of the chip's converter each of the correction codes -255 to 255 subtracts. By default, readers
        take the correction's steps to be ideal.
    channel_names : sequence of str, optional
        A name for each channel. By default, the channels are numbered.
    positions_um : array_like, optional
        Each channel's x, y or x, y, z in µm. By default, no positions are stored.
    first_counter : int, default 0
        The value of the device's own frame counter at the first frame.
    simulated : bool, default False
        Whether a model made the data. NWB files that are made from this file say so.
    notes : str, default ""
        Free text, which is also passed on to NWB files.
    overwrite : bool, default False
        Whether to replace the output if it exists. Otherwise an existing file is an error.

    Examples
    --------
    >>> import numpy as np
    >>> from tdmfe_neo import ChipConfig, TdmfeWriter
    >>> with TdmfeWriter("rat.tdmfe", ChipConfig(mode=1)) as writer:
    ...     writer.write(words=np.zeros((100, 32), int))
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
        if isinstance(config, ChipConfig):
            chip = config
            if calibration is not None:
                calibration = check_calibration(calibration, chip).round(_CALIBRATION_DECIMALS)
            device = describe_chip(chip)
        else:
            chip = None
            device = config
        if start_time is not None:
            start_time = parse_start_time(start_time).isoformat()
        self._header = from_mapping(
            Header,
            {
                "device": device,
                "chip": chip,
                "first_counter": first_counter,
                "calibration": calibration,
                "start_time": start_time,
                "simulated": simulated,
                "channel_names": channel_names,
                "positions_um": positions_um,
                "notes": notes,
            },
        )
        # The first write() settles the streams and the marker slots, and with them the layout.
        self._layout: PacketLayout | None = None
        # These frames do not fill a packet yet.
        self._pending: Frames = {}
        self._markers = MarkerQueue(self._path, device.frame_rate_hz)
        # This is the first frame that is in no packet yet. The counter reads a frame plus the offset.
        self._next_frame = 0
        self._counter_offset = self._header.first_counter
        self._boot = 0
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
        """Append the next frames to the file.

        Parameters
        ----------
        **streams : array_like
            Integer codes of shape (frames, channels) for each stream, by name. Mode-1 takes `words`. Mode-2 takes `adc`
            and `arl`, the correction that was in force during the same frame's conversion. If the DC servo's code is
            known, add `servo` in every call. The streams of a `DeviceConfig` go by their own names.

        Examples
        --------
        >>> import numpy as np
        >>> from tdmfe_neo import ChipConfig, TdmfeWriter
        >>> with TdmfeWriter("rat.tdmfe", ChipConfig(mode=1)) as writer:
        ...     writer.write(words=np.zeros((100, 32), int))
        """
        with located(self._path):
            self._check_open()
            device = self._header.device
            if self._layout is None and self._header.chip and "servo" in streams:
                streams_with_servo = describe_chip(self._header.chip, with_servo=True).streams
                device = dataclasses.replace(device, streams=streams_with_servo)
            is_chip = self._header.chip is not None
            frames = as_frames(streams, device, is_chip, count_frames(self._pending))
            if self._layout is None:
                self._write_header(device)
        # A packet stores one value of a held stream, so a change has to start a new packet.
        held_names = [stream.name for stream in device.streams if stream.held]
        steps = {frames_per_row(stream) for stream in device.streams}
        first_frame = 0
        for part in split_at_changes(frames, held_names, steps):
            if self._differs_from_pending(part, held_names):
                self._flush()
            self._append(part)
            if any(first_frame % step for step in steps):
                # A slow stream's samples count from a packet's start, so its next one needs a new packet.
                self._flush()
            first_frame += count_frames(part)

    def add_markers(self, times_s: ArrayLike, codes: ArrayLike = 0) -> None:
        """Mark stimulation pulses.

        Add them before the first `write` if you can, because the file then reserves the right amount of room for them.

        Parameters
        ----------
        times_s : array_like
            The pulses' onsets in seconds from the first frame.
        codes : int or array_like, default 0
            A number that tells stimulators apart, either one for all pulses or one for each.

        Examples
        --------
        >>> import numpy as np
        >>> from tdmfe_neo import ChipConfig, TdmfeWriter
        >>> with TdmfeWriter("rat.tdmfe", ChipConfig(mode=1)) as writer:
        ...     writer.add_markers([0.1, 0.2])
        ...     writer.write(words=np.zeros((100, 32), int))
        """
        self._check_open()
        self._markers.add(times_s, codes)

    def skip(self, num_frames: int) -> None:
        """Record that frames were lost, so that later frames keep their times.

        Parameters
        ----------
        num_frames : int
            How many frames were lost.

        Examples
        --------
        >>> import numpy as np
        >>> from tdmfe_neo import ChipConfig, TdmfeWriter
        >>> with TdmfeWriter("rat.tdmfe", ChipConfig(mode=1)) as writer:
        ...     writer.write(words=np.zeros((100, 32), int))
        ...     writer.skip(5)
        ...     writer.write(words=np.zeros((100, 32), int))
        """
        self._check_open()
        if not check_number("num_frames", num_frames, 0, MAX_COUNTER_STEP).is_integer():
            raise InputError(f"num_frames must be a whole number, found {num_frames}.")
        if num_frames:
            self._flush()
            self._next_frame += int(num_frames)

    def restart(self) -> None:
        """Record that the device restarted, after a pause of unknown length.

        Examples
        --------
        >>> import numpy as np
        >>> from tdmfe_neo import ChipConfig, TdmfeWriter
        >>> with TdmfeWriter("rat.tdmfe", ChipConfig(mode=1)) as writer:
        ...     writer.write(words=np.zeros((100, 32), int))
        ...     writer.restart()
        ...     writer.write(words=np.zeros((100, 32), int))
        """
        self._check_open()
        self._flush()
        self._counter_offset = -self._next_frame
        self._boot = (self._boot + 1) % BOOT_PERIOD

    def close(self) -> None:
        """Finish the file and give it its name.

        A `with` block does this for you. Closing a writer a second time does nothing.

        Examples
        --------
        >>> import numpy as np
        >>> from tdmfe_neo import ChipConfig, TdmfeWriter
        >>> writer = TdmfeWriter("rat.tdmfe", ChipConfig(mode=1))
        >>> writer.write(words=np.zeros((100, 32), int))
        >>> writer.close()
        """
        if self._file.closed:
            return
        with self._resources:
            self._flush()
            if self._layout is None or not self._next_frame:
                raise InputError(f"{self._path}: no frames were written. Call write() before closing.")
            while self._markers:
                self._write_packets({}, num_packets=1, frames_each=0)

    def _check_open(self) -> None:
        if self._file.closed:
            raise InputError("the writer is closed. Write everything inside its `with` block.")

    def _write_header(self, device: DeviceConfig) -> None:
        header = dataclasses.replace(self._header, device=device)
        self._header = dataclasses.replace(header, markers_per_packet=self._markers.slots_needed(header))
        self._layout = PacketLayout(self._header)
        self._file.write(self._header.to_bytes())

    def _differs_from_pending(self, frames: Frames, names: list[str]) -> bool:
        """Whether any named stream changes between the last pending frame and the first of `frames`."""
        if not self._pending:
            return False
        return any((frames[name][:1] != self._pending[name][-1]).any() for name in names)

    def _append(self, frames: Frames) -> None:
        """Write the packets that these frames fill, and keep the rest pending."""
        if self._pending:
            frames = {name: np.concatenate([self._pending[name], codes]) for name, codes in frames.items()}
        frames_per_packet = self._header.frames_per_packet
        num_packets, num_left = divmod(count_frames(frames), frames_per_packet)
        num_packed = num_packets * frames_per_packet
        if num_packets:
            packed = {name: codes[:num_packed] for name, codes in frames.items()}
            self._write_packets(packed, num_packets, frames_per_packet)
        self._pending = {}
        if num_left:
            # The caller is free to reuse its arrays.
            self._pending = {name: codes[num_packed:].copy() for name, codes in frames.items()}

    def _flush(self) -> None:
        """Write the pending frames as a short packet."""
        if not self._pending:
            return
        num_frames = count_frames(self._pending)
        padding = ((0, self._header.frames_per_packet - num_frames), (0, 0))
        padded = {name: np.pad(codes, padding) for name, codes in self._pending.items()}
        self._write_packets(padded, num_packets=1, frames_each=num_frames)
        self._pending = {}

    def _write_packets(self, frames: Frames, num_packets: int, frames_each: int) -> None:
        """Write packets that have `frames_each` valid frames, with the markers that are due by their ends."""
        assert self._layout is not None
        records = np.zeros(num_packets, self._layout.dtype)
        first_frames = self._next_frame + np.arange(num_packets, dtype=np.int64) * frames_each
        records["counter"] = (first_frames + self._counter_offset) % COUNTER_PERIOD
        records["frames"] = frames_each
        records["boot"] = self._boot
        if frames_each:
            # A packet cut short takes the markers of its whole length, so that a file's last ones need no other.
            markers_due = self._markers.count_before(first_frames + self._header.frames_per_packet)
        else:
            markers_due = np.array([len(self._markers)])
        self._markers.move_into(records, first_frames, markers_due, self._counter_offset)
        self._layout.pack(records, frames)
        self._file.write(records.view(np.uint8).data)
        self._next_frame += num_packets * frames_each


def end_packet(writer: TdmfeWriter) -> None:
    """Make the next frame the first of a packet. It is no method, since that would be public for good."""
    writer._flush()  # noqa: SLF001
