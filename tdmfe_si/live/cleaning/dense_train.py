"""A train whose pulses run into each other has no transients. It is found as a comb, and followed by its phase."""

import math

import numpy as np
from spikeinterface.core import NumpyRecording

from ...cleaning.signals import Signals
from ...cleaning.timing.comb import Comb, Spectrum
from ...core.timeline import Timeline

# Only a recorder this slow makes a usual train dense, and a train is dense below this period.
_FASTEST_RATE_HZ = 3000.0
_DENSE_FRAMES = 20.0
# A comb is looked for in the last so many stretches of this length, and its phase is measured in each.
_STRETCH_S = 0.25
_SEARCHED_STRETCHES = 4
# The clock remembers this many stretches.
_MEMORY_STRETCHES = 12
# The train has stopped once its line is under this share of its usual size, or is off by this share of a cycle.
_STOPPED_SHARE = 0.05
_LOST_CYCLES = 0.2
_PHASE_BINS = 16


class DenseTrain:
    """Takes the stream in stretches of `stretch_frames`, and tells the pulses of the next one."""

    def __init__(self, num_channels: int, rate_hz: float, nominal_hz: float | None) -> None:
        self._rate_hz, self._nominal_hz = rate_hz, nominal_hz
        self.stretch_frames = math.ceil(_STRETCH_S * rate_hz)
        self._past = np.zeros((_SEARCHED_STRETCHES * self.stretch_frames, num_channels), np.float32)
        self._num_frames = 0
        self._comb: Comb | None = None
        # The clock's last beat and period, how often it has been set, and its line's usual amplitude and phase.
        self._beat, self._period, self._count, self._line = 0.0, 0.0, 0, 0j
        self._last_told = -math.inf

    @staticmethod
    def is_possible(rate_hz: float, nominal_hz: float | None) -> bool:
        return rate_hz / nominal_hz < _DENSE_FRAMES if nominal_hz else rate_hz <= _FASTEST_RATE_HZ

    @property
    def is_locked(self) -> bool:
        return self._comb is not None

    def take(self, traces: np.ndarray) -> np.ndarray:
        """Take frames that go no further than a stretch's end. There, return the frames of the next one's pulses."""
        first = len(self._past) - self.stretch_frames + self._num_frames % self.stretch_frames
        self._past[first : first + len(traces)] = traces
        self._num_frames += len(traces)
        if self._num_frames % self.stretch_frames:
            return np.empty(0)
        if self._comb is not None:
            self._follow(self._comb)
        elif self._num_frames >= len(self._past):
            self._search()
        self._past[: -self.stretch_frames] = self._past[self.stretch_frames :]
        if self._comb is None:
            return np.empty(0)
        first_frame = max(self._num_frames, self._last_told + self._period / 2)
        turns = (
            np.array([first_frame, self._num_frames + self.stretch_frames + self._period]) - self._beat
        ) / self._period
        frames = self._beat + self._period * np.arange(math.ceil(turns[0]), turns[1])
        self._last_told = frames[-1]
        return frames

    def _phasor(self, comb: Comb, stretch: int) -> complex:
        """The fundamental in one of the past stretches, against the clock."""
        steps = np.diff(self._past[:, comb.channel].reshape(_SEARCHED_STRETCHES, -1)[stretch])
        frames = self._num_frames - len(self._past) + stretch * self.stretch_frames + np.arange(len(steps))
        return complex((steps * np.blackman(len(steps))) @ np.exp(-2j * np.pi * (frames - self._beat) / self._period))

    def _search(self) -> None:
        recording = NumpyRecording(self._past, self._rate_hz)
        spectrum = Spectrum(Signals(Timeline(recording), np.arange(self._past.shape[1])))
        comb = spectrum.comb_near(self._nominal_hz) if self._nominal_hz else spectrum.strongest_comb()
        if comb is None or not (comb.is_certain or self._nominal_hz) or 1 / comb.cycles_per_frame > _DENSE_FRAMES:
            return
        self._beat, self._period = float(self._num_frames), 1 / comb.cycles_per_frame
        phasors = np.array([self._phasor(comb, stretch) for stretch in range(_SEARCHED_STRETCHES)])
        if np.abs(phasors[-2:]).min() < np.abs(phasors).max() / 2:
            return
        turn = np.angle(np.sum(phasors[1:] * phasors[:-1].conj())) / (2 * np.pi)
        self._period = 1 / (comb.cycles_per_frame + turn / self.stretch_frames)
        # A beat is put a frame before the cycle's sharpest point, as an onset would be.
        bends = np.diff(self._past[-2 * self.stretch_frames :, comb.channel], 2) ** 2
        bins = ((np.arange(-len(bends) - 1, -1) / self._period % 1) * _PHASE_BINS).astype(int) % _PHASE_BINS
        means = np.bincount(bins, bends, _PHASE_BINS) / np.maximum(np.bincount(bins, minlength=_PHASE_BINS), 1)
        self._beat += means.argmax() / _PHASE_BINS * self._period - 1
        self._comb, self._count, self._line = comb, _SEARCHED_STRETCHES, self._phasor(comb, _SEARCHED_STRETCHES - 1)

    def _follow(self, comb: Comb) -> None:
        ratio = self._phasor(comb, _SEARCHED_STRETCHES - 1) / self._line
        late_cycles = -np.angle(ratio) / (2 * np.pi)
        if abs(ratio) < _STOPPED_SHARE or abs(late_cycles) > _LOST_CYCLES:
            self._comb = None
            return
        self._line *= abs(ratio) ** (1 / _SEARCHED_STRETCHES)
        # These gains fit a straight line to the stretches so far, as at the middle of the last one.
        self._count = min(self._count + 1, _MEMORY_STRETCHES)
        late_frames, scale = late_cycles * self._period, self._count * (self._count + 1)
        self._beat += self._period * round((self._num_frames - self.stretch_frames / 2 - self._beat) / self._period)
        self._beat += late_frames * 2 * (2 * self._count - 1) / scale
        self._period += late_frames * 6 / scale * self._period / self.stretch_frames
