"""Stimulation markers on their way into packets."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, located
from ..support.settings import brief
from .header import MAX_MARKERS_PER_PACKET, Header
from .packets import (
    COUNTER_PERIOD,
    MARKER_DTYPE,
    MARKER_TICKS_PER_FRAME,
    MAX_COUNTER_STEP,
    MAX_MARKER_CODE,
    PacketLayout,
)

# This is over three years, so a larger number is no time in seconds from the first frame.
_MAX_TIME_S = 1e8
# Packets have room for markers at this rate, as far as the slots take at most this share of their bytes.
_EXPECTED_RATE_HZ = 1000
_MAX_SHARE_OF_PACKET = 1 / 16


def _as_floats(values: ArrayLike) -> np.ndarray:
    """The values as an array, or NaN, which lies in no range, if they are not real numbers."""
    try:
        array = np.asarray(values)
        # numpy would drop the imaginary part of a complex number, and the unit of a date or a duration.
        if array.dtype.kind not in "cmM":
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    return np.array(np.nan)


def _checked_times_s(times_s: ArrayLike) -> np.ndarray:
    numbers = np.atleast_1d(_as_floats(times_s))
    if numbers.ndim != 1 or not ((numbers >= 0) & (numbers <= _MAX_TIME_S)).all():
        raise InputError(
            f"marker times must be seconds from 0 on, found {brief(times_s)}. "
            f"Give a list of numbers up to {_MAX_TIME_S:g}."
        )
    return numbers


def _checked_codes(codes: ArrayLike, num_markers: int) -> np.ndarray:
    """A code for each marker."""
    numbers = _as_floats(codes)
    are_valid = (numbers >= 0) & (numbers <= MAX_MARKER_CODE) & (numbers == np.floor(numbers))
    if numbers.shape not in ((), (num_markers,)) or not are_valid.all():
        raise InputError(
            f"give one marker code from 0 to {MAX_MARKER_CODE}, or one for each time; found {brief(codes)}."
        )
    return np.broadcast_to(numbers, num_markers).astype(np.uint16)


class MarkerQueue:
    """The markers that a writer has yet to send, in order of time."""

    def __init__(self, path: Path, frame_rate_hz: float) -> None:
        self._path = path
        self._frame_rate_hz = frame_rate_hz
        self._ticks = np.empty(0, np.int64)
        self._codes = np.empty(0, np.uint16)

    def __len__(self) -> int:
        return len(self._ticks)

    def add(self, times_s: ArrayLike, codes: ArrayLike) -> None:
        """Check a user's times and codes, and merge them into the queue."""
        with located(self._path):
            new_times_s = _checked_times_s(times_s)
            new_codes = _checked_codes(codes, len(new_times_s))
        new_ticks = np.rint(new_times_s * self._frame_rate_hz * MARKER_TICKS_PER_FRAME).astype(np.int64)
        all_ticks = np.concatenate([self._ticks, new_ticks])
        all_codes = np.concatenate([self._codes, new_codes])
        order = np.argsort(all_ticks, kind="stable")
        self._ticks, self._codes = all_ticks[order], all_codes[order]

    def slots_needed(self, header: Header) -> int:
        """The marker slots that each packet should have: the usual number, or more if the queue is denser."""
        packet_s = header.frames_per_packet / self._frame_rate_hz
        expected = math.ceil(packet_s * _EXPECTED_RATE_HZ)
        affordable = int(PacketLayout(header).packet_bytes * _MAX_SHARE_OF_PACKET) // MARKER_DTYPE.itemsize
        usual = min(expected, affordable)
        packet_of_marker = self._ticks // (MARKER_TICKS_PER_FRAME * header.frames_per_packet)
        _, queued_per_packet = np.unique(packet_of_marker, return_counts=True)
        densest = queued_per_packet.max(initial=1)
        return min(max(usual, densest), MAX_MARKERS_PER_PACKET)

    def count_before(self, frames: np.ndarray) -> np.ndarray:
        """How many of the queued markers lie before each of these frames."""
        return np.searchsorted(self._ticks, frames * MARKER_TICKS_PER_FRAME)

    def move_into(
        self, records: np.ndarray, first_frames: np.ndarray, total_due: np.ndarray, counter_offset: int
    ) -> None:
        """Fill the marker slots of consecutive packets. What does not fit into one waits for the next.

        For each packet, `total_due` counts the markers that should have been sent once it has.
        """
        slots = records["markers"]
        num_packets, slots_per_packet = slots.shape
        # This solves total_sent[k] = min(total_due[k], total_sent[k - 1] + slots_per_packet) without a loop.
        total_slots = slots_per_packet * np.arange(1, num_packets + 1)
        total_unused = np.maximum(np.maximum.accumulate(total_slots - total_due), 0)
        total_sent = total_slots - total_unused
        num_sent = total_sent[-1]

        markers_in_packet = np.diff(total_sent, prepend=0)
        sent_before_packet = total_sent - markers_in_packet
        packet = np.repeat(np.arange(num_packets), markers_in_packet)
        slot = np.arange(num_sent) - sent_before_packet[packet]
        frames, fractions = np.divmod(self._ticks[:num_sent], MARKER_TICKS_PER_FRAME)
        if (np.abs(frames - first_frames[packet]) > MAX_COUNTER_STEP).any():
            raise InputError(f"{self._path}: a marker lies far outside the recording. Give times in seconds.")

        records["num_markers"] = markers_in_packet
        slots["counter"][packet, slot] = (frames + counter_offset) % COUNTER_PERIOD
        slots["fraction"][packet, slot] = fractions
        slots["code"][packet, slot] = self._codes[:num_sent]
        self._ticks, self._codes = self._ticks[num_sent:], self._codes[num_sent:]
