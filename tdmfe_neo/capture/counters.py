"""A capture's own packet counter: wraps, losses, repeats, late packets and restarts."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .layout import BITS_PER_BYTE, LayoutError
from .pieces import UNKNOWN_GAP_FRAMES, Losses

# A packet this far from the latest one is believed on its own. A longer jump needs the next packet to bear it out.
_MAX_REACH_PACKETS = 16
# With a short counter, the reach is at most this share of a wrap, so that ahead and behind stay apart.
_MAX_REACH_SHARE = 0.25
# So many packets are kept back after each batch, since a late one may still belong among them.
HELD_PACKETS = 2 * _MAX_REACH_PACKETS
# A one-byte counter wraps so soon that any jump may be a loss, so none is taken for a restart.
_ONE_BYTE_PERIOD = 2**BITS_PER_BYTE
# A counter that lands near zero has restarted, if it would take a longer loss than this to bring it there.
_MAX_LOSS_AT_WRAP_PACKETS = 1024
# If a batch of this many packets has a smaller share of regular steps, the field is not the layout's counter.
_MIN_JUDGED_PACKETS = 16
_MIN_REGULAR_SHARE = 0.3
_NUM_COUNTERS_SHOWN = 6
# A packet that differs from another in no more bytes or words than this is a copy of it, with bit errors at most.
_MAX_COPY_DIFFERENCES = 2
# The number of a packet that is left out. It lies far below every real one.
_DROPPED = -(1 << 62)


class Packets(NamedTuple):
    """A batch of packets: the counter or the number of each, and a row of payload for each."""

    numbers: np.ndarray
    payloads: np.ndarray

    def rows(self, selection: slice | np.ndarray) -> "Packets":
        return Packets(self.numbers[selection], self.payloads[selection])

    def followed_by(self, later: "Packets") -> "Packets":
        return Packets(np.concatenate([self.numbers, later.numbers]), np.concatenate([self.payloads, later.payloads]))


class _Numbering:
    """Turns counters, which rise by `step` a packet and wrap at `period`, into packet numbers that never wrap."""

    def __init__(self, first_counter: int, period: int, step: int, frames_per_packet: int, losses: Losses) -> None:
        self._period = period
        self._step = step
        self._losses = losses
        self._reach_packets = min(_MAX_REACH_PACKETS, int(_MAX_REACH_SHARE * (period // step)))
        self._reach_ticks = self._reach_packets * step
        # Each restart opens an epoch: a range of packet numbers of its own.
        self._epoch_packets = UNKNOWN_GAP_FRAMES // frames_per_packet
        self._latest_counter = first_counter - step
        self._latest_number = first_counter // step - 1
        # The payloads of the latest packets, by number.
        self._recent: dict[int, np.ndarray] = {}

    def _distance(self, earlier: int, later: int) -> int | None:
        """The packets from one counter to another, negative if a little behind. None if it is no whole number."""
        ticks = (later - earlier + self._reach_ticks) % self._period - self._reach_ticks
        if ticks % self._step:
            return None
        return ticks // self._step

    def _is_near(self, earlier: int, later: int) -> bool:
        distance = self._distance(earlier, later)
        return distance is not None and distance <= self._reach_packets

    def _is_restart(self, counter: int, distance: int) -> bool:
        """Whether a jump of `distance` packets to `counter` is a restart, rather than a loss."""
        if self._period <= _ONE_BYTE_PERIOD:
            return False
        goes_backwards = 2 * distance * self._step > self._period
        leaps_to_zero = counter < self._reach_ticks and distance > _MAX_LOSS_AT_WRAP_PACKETS
        return goes_backwards or leaps_to_zero

    def _runs_over_others(self, coming: Packets, distance: int) -> bool:
        """Whether packets from a little behind count on through places that other packets hold.

        Late packets fill empty places, and repeats are copies. These are new, so the counter has gone round.
        """
        run = coming.rows(slice(2 - distance))
        is_in_step = (np.diff(run.numbers) - self._step) % self._period == 0
        # Each packet counts only if the next one bears it out.
        for offset in range(int(np.cumprod(is_in_step).sum())):
            holder = self._recent.get(self._latest_number + distance + offset)
            if holder is not None and np.count_nonzero(holder != run.payloads[offset]) > _MAX_COPY_DIFFERENCES:
                return True
        return False

    def _note_long_loss(self) -> None:
        note = (
            f"The counter wraps every {self._period // self._step} packets, so a long gap may be longer by a "
            "multiple of that, or be a restart. Times after it hold only if it is neither."
        )
        if self._period <= _ONE_BYTE_PERIOD and note not in self._losses.notes:
            self._losses.notes.append(note)

    def _remember(self, numbers: list[int], payloads: np.ndarray) -> None:
        for number, payload in zip(numbers, payloads, strict=True):
            self._recent.setdefault(number, payload)
        while len(self._recent) > HELD_PACKETS:
            del self._recent[next(iter(self._recent))]

    def _number(self, coming: Packets) -> int:
        """Number the first of these packets. Those after it tell a true jump from a corrupt counter."""
        counter = int(coming.numbers[0])
        next_counter = int(coming.numbers[:2][-1])
        distance = self._distance(self._latest_counter, counter)
        if distance is not None and distance <= 0 and self._runs_over_others(coming, distance):
            distance += self._period // self._step
        if distance is not None and distance <= self._reach_packets:
            number = self._latest_number + distance
        elif not self._is_near(counter, next_counter) or counter == next_counter:
            self._losses.damage.add("corrupt counter", f"the counter {counter} follows {self._latest_counter}")
            return _DROPPED
        elif distance is None or self._is_restart(counter, distance):
            self._losses.damage.add("restart", f"the counter restarts at {counter} after {self._latest_counter}")
            # One epoch stays empty, so that the numbers jump by at least an unknown gap.
            epoch = self._latest_number // self._epoch_packets + 2
            number = epoch * self._epoch_packets + counter // self._step
        else:
            self._note_long_loss()
            number = self._latest_number + distance
        self._remember([number], coming.payloads[:1])
        if number > self._latest_number:
            self._latest_counter = counter
            self._latest_number = number
        return number

    def numbers(self, batch: Packets, following: Packets | None) -> np.ndarray:
        """Number a batch of packets. `following` is the next batch, if there is one."""
        counters = batch.numbers
        is_regular = (np.diff(counters, prepend=self._latest_counter) - self._step) % self._period == 0
        if is_regular.all():
            numbers = self._latest_number + 1 + np.arange(len(counters))
            self._latest_counter = int(counters[-1])
            self._latest_number += len(counters)
            self._remember(numbers[-HELD_PACKETS:].tolist(), batch.payloads[-HELD_PACKETS:])
            return numbers
        if len(counters) >= _MIN_JUDGED_PACKETS and is_regular.mean() < _MIN_REGULAR_SHARE:
            shown = counters[:_NUM_COUNTERS_SHOWN].tolist()
            raise LayoutError(f"the counter does not rise by {self._step} a packet: {shown}")
        if following is not None:
            batch = batch.followed_by(following.rows(slice(HELD_PACKETS)))
        return np.array([self._number(batch.rows(slice(row, None))) for row in range(len(counters))], np.int64)


def _with_following(batches: Iterable[Packets]) -> Iterator[tuple[Packets, Packets | None]]:
    """Give each batch with the next one, or with None if it is the last."""
    held = None
    for batch in batches:
        if held is not None:
            yield held, batch
        held = batch
    if held is not None:
        yield held, None


def _first_sound_counter(counters: np.ndarray, period: int, step: int) -> int:
    """The first counter that its successor bears out, or else the very first."""
    is_borne_out = (np.diff(counters, append=0) - step) % period == 0
    return int(counters[np.argmax(is_borne_out)])


def _sorted(packets: Packets, losses: Losses) -> Packets:
    """Put late packets in their places, and drop repeats."""
    is_late = np.diff(packets.numbers) < 0
    for number in packets.numbers[1:][is_late]:
        losses.damage.add("late packet", f"packet {number % UNKNOWN_GAP_FRAMES} came late")
    packets = packets.rows(np.argsort(packets.numbers, kind="stable"))
    is_kept = np.diff(packets.numbers, prepend=packets.numbers[0] - 1) > 0
    for row in np.flatnonzero(~is_kept):
        if np.array_equal(packets.payloads[row], packets.payloads[row - 1]):
            kind = "repeated packet"
        else:
            # Two packets claim one place, and nothing tells which has the corrupt counter.
            kind = "corrupt counter"
            is_kept[row - 1] = False
        losses.damage.add(kind, f"packet {packets.numbers[row] % UNKNOWN_GAP_FRAMES} comes twice")
    return packets.rows(is_kept)


def in_order(
    batches: Iterable[Packets], losses: Losses, *, period: int, step: int, frames_per_packet: int
) -> Iterator[Packets]:
    """Turn counters into rising packet numbers, with late packets in their places and repeats dropped."""
    numbering = None
    held: Packets | None = None
    for batch, following in _with_following(batches):
        if numbering is None:
            first_counter = _first_sound_counter(batch.numbers, period, step)
            numbering = _Numbering(first_counter, period, step, frames_per_packet, losses)
        # After the last batch, nothing can come late.
        num_held = 0 if following is None else HELD_PACKETS
        numbers = numbering.numbers(batch, following)
        packets = Packets(numbers, batch.payloads).rows(numbers != _DROPPED)
        if held is not None:
            packets = held.followed_by(packets)
        if (np.diff(packets.numbers) <= 0).any():
            packets = _sorted(packets, losses)
        num_ready = max(len(packets.numbers) - num_held, 0)
        held = packets.rows(slice(num_ready, None))
        if num_ready:
            yield packets.rows(slice(num_ready))
