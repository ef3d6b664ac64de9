"""Another recorder's Lab Streaming Layer stream as a source."""

import itertools
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tdmfe_neo.errors import FileAccessError, InputError
from tdmfe_neo.format.header import Header

from .blocks import POLL_S, Arrival
from .lsl import load_pylsl, lsl_clock_offset_s
from .packing import VoltageRecorder, voltage_header
from .record import Record

if TYPE_CHECKING:
    from pylsl import StreamInfo, StreamInlet

# A stream that is there answers within a second or two.
_ANSWER_S = 10.0
# mne-lsl states a unit as its power of ten.
_UNITS_UV = {
    **dict.fromkeys(("microvolts", "microvolt", "uv", "µv", "\N{GREEK SMALL LETTER MU}v", "-6"), 1.0),
    **dict.fromkeys(("millivolts", "millivolt", "mv", "-3"), 1e3),
    **dict.fromkeys(("volts", "volt", "v", "0"), 1e6),
}
# Stamps that a sender takes from its computer's clock jitter by less than this, so a longer jump is a loss.
_MAX_JITTER_S = 0.25
# Stamps that have kept within half a frame for this long are counted, not measured. Any jump in them is a loss.
_PROOF_OF_REGULARITY_S = 1.0
_HALF_FRAME = 0.5
# Our own publisher sends these beside its pulses.
_OTHER_MARKERS = ("lost", "restart")


class StampedFrames:
    """Numbers frames by their time stamps, since LSL has no counter."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._last_stamp_s: float | None = None
        self._is_regular = True
        self.end_frame = 0

    def runs(self, stamps_s: np.ndarray) -> Iterator[tuple[int, slice, bool]]:
        """The first frame and the rows of each unbroken run, and whether the sender's clock restarted before it."""
        before_s = stamps_s[0] - 1 / self._rate_hz if self._last_stamp_s is None else self._last_stamp_s
        excess_frames = np.diff(stamps_s, prepend=before_s) * self._rate_hz - 1
        is_uneven = np.abs(excess_frames) > _HALF_FRAME
        is_break = is_uneven & (np.abs(excess_frames) > _MAX_JITTER_S * self._rate_hz)
        if self._is_regular and self.end_frame >= _PROOF_OF_REGULARITY_S * self._rate_hz:
            is_break |= excess_frames > _HALF_FRAME
        self._is_regular &= not (is_uneven & ~is_break).any()
        for start, stop in itertools.pairwise(sorted({0, *np.flatnonzero(is_break).tolist(), len(stamps_s)})):
            jump_frames = round(excess_frames[start]) if is_break[start] else 0
            first_frame = self.end_frame + max(jump_frames, 0)
            self.end_frame = first_frame + stop - start
            self._last_stamp_s = stamps_s[stop - 1]
            yield first_frame, slice(start, stop), jump_frames < 0

    def times_s(self, stamps_s: np.ndarray) -> np.ndarray:
        """Stamps near the latest frame's, as seconds from the first frame."""
        return (self.end_frame - 1) / self._rate_hz + (stamps_s - self._last_stamp_s)


def _open_inlet(name: str) -> "StreamInlet":
    pylsl = load_pylsl()
    found = pylsl.resolve_byprop("name", name, timeout=_ANSWER_S)
    if not found:
        raise FileAccessError(f"no LSL stream named {name!r} answered in {_ANSWER_S:g} s. Check its name and sender.")
    if len(found) > 1:
        raise InputError(f"{len(found)} LSL streams are named {name!r}. Give each sender a name of its own.")
    inlet = pylsl.StreamInlet(found[0])
    inlet.time_correction(_ANSWER_S)
    inlet.open_stream(_ANSWER_S)
    return inlet


def _described(info: "StreamInfo", gain_to_uv: float | None) -> tuple[Header, np.ndarray]:
    """The stream's header, and the µV of one unit on each channel."""
    if not info.nominal_srate() or info.channel_format() == load_pylsl().cf_string:
        raise InputError(f"the LSL stream {info.name()!r} is no regularly sampled signal. Name the signal's stream.")
    num_channels = info.channel_count()
    labels = info.get_channel_labels() or []
    if len(labels) != num_channels or not all(labels):
        labels = [f"ch{index + 1}" for index in range(num_channels)]
    header = voltage_header(info.name(), info.nominal_srate(), [str(label) for label in labels])
    if gain_to_uv is not None:
        return header, np.full(num_channels, gain_to_uv)
    units = [str(unit).strip().lower() for unit in info.get_channel_units() or ()]
    if len(units) != num_channels or not set(units) <= set(_UNITS_UV):
        raise InputError(
            f"the LSL stream {info.name()!r} does not state a voltage for every channel (its units: "
            f"{sorted(set(units))}). Give the µV of one unit as gain_to_uv (--gain-to-uv)."
        )
    return header, np.array([_UNITS_UV[unit] for unit in units])


def _pulse_stamps_s(markers: "StreamInlet | None") -> np.ndarray:
    """The pulses that have come, on this computer's LSL clock."""
    if markers is None:
        return np.empty(0)
    samples, stamps_s = markers.pull_chunk()
    pairs = zip(samples, stamps_s, strict=True)
    pulses_s = [stamp_s for sample, stamp_s in pairs if sample[0] not in _OTHER_MARKERS]
    return np.array(pulses_s) + markers.time_correction(_ANSWER_S)


def lsl_arrivals(
    name: str,
    marker_name: str | None,
    gain_to_uv: float | None,
    record: Record,
    stop: threading.Event,
    timeout_s: float,
) -> Iterator[Arrival]:
    """liblsl reconnects by itself to a sender that has a source id."""
    try:
        markers = None if marker_name is None else _open_inlet(marker_name)
        inlet = _open_inlet(name)
        header, gains_uv = _described(inlet.info(_ANSWER_S), gain_to_uv)
        recorder, frames = VoltageRecorder(header, record), StampedFrames(header.device.frame_rate_hz)
        for samples, stamps_s in _chunks(inlet, stop, timeout_s):
            correction_s = inlet.time_correction(_ANSWER_S)
            for first_frame, rows, after_restart in frames.runs(stamps_s):
                traces_uv = (samples[rows] * gains_uv).astype(np.float32)
                flags = np.zeros(traces_uv.shape, np.uint8)
                pulse_times_s = np.sort(frames.times_s(_pulse_stamps_s(markers) - correction_s))
                seen_at_s = stamps_s[rows][-1] + correction_s - lsl_clock_offset_s()
                arrival = Arrival(header, first_frame, traces_uv, flags, pulse_times_s, seen_at_s, after_restart)
                recorder.write(arrival)
                yield arrival
    except (load_pylsl().util.LostError, load_pylsl().util.TimeoutError) as error:
        raise FileAccessError(
            f"the LSL stream {name!r} was lost ({error}). Check the network, and give the sender a source id."
        ) from error


def _chunks(inlet: "StreamInlet", stop: threading.Event, timeout_s: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    heard_at_s = time.perf_counter()
    while not stop.is_set():
        samples, stamps_s = inlet.pull_chunk(POLL_S, min_samples=1, as_numpy=True)
        if len(stamps_s):
            yield samples, stamps_s
            heard_at_s = time.perf_counter()
        elif time.perf_counter() - heard_at_s > timeout_s:
            return
