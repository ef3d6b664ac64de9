"""A steady train behind an anti-alias filter is a few harmonics. Follow each, and touch nothing else.

A phasor is a harmonic's complex amplitude. It is measured in overlapping windows, of which one starts at each hop.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate, ndimage, signal

from ....core.repair_step import Repair
from ....core.timeline import Timeline

# The fit stores the hop rounded to whole frames.
_HOP_S = 0.125
_HOPS_PER_WINDOW = 4
# A phasor's change over this many hops each way is taken whole.
_SLOW_REACH_HOPS = 96
# Quicker change, in bands that end at these offsets, is taken only as far as it stood above the neighbouring
# spectrum, so that no notch is left.
_BAND_EDGES_HZ = (0.2, 0.6, 1.5)
# A band's low-pass filter reaches this many periods of its edge each way,
_BAND_REACH_PERIODS = 1.5
# but no further than this, which the margin allows for.
_MAX_BAND_REACH_HOPS = 32
# A block's margin holds both reaches, and this many windows for the phasors and the spline through them.
_MARGIN_WINDOWS = 4
# This many more hops at each end let the parabola carry on to the recording's edges.
_EXTRA_HOPS = 3

_PARABOLA_TERMS = 3
# This keeps a parabola's equations solvable where hardly any window is usable.
_PARABOLA_RIDGE = 1e-12


@dataclass
class HarmonicModel:
    """Subtracts each harmonic of one train, at the amplitude and phase that it has at the time."""

    # The one stimulator's pulses, in frames of the timeline.
    pulse_trains: list[np.ndarray]
    # The fundamental, and the orders of the harmonics that are there.
    cycles_per_frame: float
    orders: np.ndarray
    # (harmonics, bands, channels): how much of each band to take, or NaN where the channel lacks the harmonic.
    band_shares: np.ndarray
    hop_frames: int

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        cycles_per_frame, hop_frames = arrays["numbers"]
        return cls([arrays["frames"]], float(cycles_per_frame), arrays["orders"], arrays["shares"], int(hop_frames))

    @property
    def _margin_frames(self) -> int:
        return (_SLOW_REACH_HOPS + _MAX_BAND_REACH_HOPS + _MARGIN_WINDOWS * _HOPS_PER_WINDOW) * self.hop_frames

    def block_frames(self, timeline: Timeline) -> int:
        """The length of the blocks to clean. The values depend on it."""
        return self._margin_frames

    def clean(self, timeline: Timeline, segment: int, start: int, stop: int) -> Repair:
        """Clean one block of a segment. Unusable samples stay as they are, and none is estimated."""
        read_start = max(start - self._margin_frames, 0)
        read_stop = min(stop + self._margin_frames, timeline.lengths[segment])
        traces = timeline.traces(segment, read_start, read_stop)
        unusable = timeline.unusable(segment, read_start, traces)
        finite_traces = np.nan_to_num(traces, posinf=0, neginf=0)
        is_usable_window = self._usable_windows(unusable)
        own = slice(start - read_start, stop - read_start)
        cleaned = traces[:, own].astype(np.float64)
        for order, shares in zip(self.orders, self.band_shares, strict=True):
            has_harmonic = np.isfinite(shares[0])
            phasors = self._phasors(finite_traces[has_harmonic], read_start, order)
            is_usable = is_usable_window[has_harmonic, : phasors.shape[1]]
            followed = _follow(phasors, is_usable, shares[:, has_harmonic])
            centre_hops = np.arange(followed.shape[1]) - _EXTRA_HOPS + _HOPS_PER_WINDOW / 2
            centre_frames = read_start + centre_hops * self.hop_frames
            carrier = self._carrier(order, start, stop - start)
            for channel, series in zip(np.flatnonzero(has_harmonic), followed, strict=True):
                amplitudes = interpolate.CubicSpline(centre_frames, series)(np.arange(start, stop))
                cleaned[channel] -= (amplitudes * carrier).real * ~unusable[channel, own]
        return Repair(traces[:, own], cleaned.astype(np.float32), np.zeros(cleaned.shape, np.bool_))

    def _usable_windows(self, unusable: np.ndarray) -> np.ndarray:
        """(channels, hops): whether the window that starts at each hop is free of unusable samples."""
        hop_starts = np.arange(0, unusable.shape[1], self.hop_frames)
        is_spoilt_hop = np.logical_or.reduceat(unusable, hop_starts, axis=1)
        # A window's last difference reaches into one more hop.
        return ~ndimage.maximum_filter1d(is_spoilt_hop, _HOPS_PER_WINDOW + 1, origin=-(_HOPS_PER_WINDOW // 2))

    def _carrier(self, order: float, start: int, count: int, step_frames: int = 1) -> np.ndarray:
        """A harmonic of unit size at `count` frames from `start` on."""
        frames = start + step_frames * np.arange(count)
        cycles = self.cycles_per_frame * order * frames
        return np.exp(2j * np.pi * (cycles % 1))

    def _phasors(self, traces: np.ndarray, start: int, order: float) -> np.ndarray:
        """(channels, hops): the harmonic's complex amplitude in the window that starts at each hop."""
        window = signal.get_window("blackmanharris", _HOPS_PER_WINDOW * self.hop_frames)
        window = window.reshape(_HOPS_PER_WINDOW, -1)
        num_hops = (traces.shape[1] - 1) // self.hop_frames
        # Differences keep the large, slow background from leaking in.
        differences = np.diff(traces[:, : num_hops * self.hop_frames + 1].astype(np.float64))
        differences = differences.reshape(len(differences), -1, self.hop_frames)
        probe = window * self._carrier(-order, 0, self.hop_frames)
        # (channels, hops, parts): what each hop adds to a window, as each of that window's parts.
        hop_sums = differences @ probe.real.T + 1j * (differences @ probe.imag.T)
        hop_sums *= self._carrier(-order, start, num_hops, self.hop_frames)[:, None]
        num_windows = num_hops - _HOPS_PER_WINDOW + 1
        window_sums = sum(hop_sums[:, part : part + num_windows, part] for part in range(_HOPS_PER_WINDOW))
        difference_gain = np.expm1(2j * np.pi * self.cycles_per_frame * order)
        return 2 * window_sums / window.sum() / difference_gain


def _follow(phasors: np.ndarray, is_usable: np.ndarray, band_shares: np.ndarray) -> np.ndarray:
    """The part of the phasors that is artifact, with the extra hops at each end."""
    padding = ((0, 0), (_EXTRA_HOPS, _EXTRA_HOPS))
    weights = np.pad(is_usable, padding).astype(float)
    phasors = np.pad(phasors, padding)
    slow = _local_parabola(phasors, weights)
    bands = _bands((phasors - slow) * weights)
    return slow + np.sum(band_shares[:, :, None] * bands, axis=0)


def _local_parabola(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's weighted parabola through the neighbourhood of each point, read at that point."""
    offsets = np.arange(-_SLOW_REACH_HOPS, _SLOW_REACH_HOPS + 1) / (_SLOW_REACH_HOPS + 1)
    window = (1 - offsets**2) ** 2

    def moments(series: np.ndarray, count: int) -> np.ndarray:
        sums = [ndimage.correlate1d(series, window * offsets**power, mode="constant") for power in range(count)]
        return np.stack(sums, axis=-1)

    powers = np.add.outer(range(_PARABOLA_TERMS), range(_PARABOLA_TERMS))
    normal_matrices = moments(weights, powers.max() + 1)[..., powers]
    inverses = np.linalg.inv(normal_matrices + _PARABOLA_RIDGE * np.eye(_PARABOLA_TERMS))
    # At its own point, a parabola is its constant term.
    return np.sum(inverses[..., 0, :] * moments(weights * values, _PARABOLA_TERMS), axis=-1)


def _bands(change: np.ndarray) -> np.ndarray:
    """(bands, channels, hops): the parts of the phasors' change between the band edges."""
    lowpassed = []
    for edge_hz in _BAND_EDGES_HZ:
        reach_hops = min(round(_BAND_REACH_PERIODS / edge_hz / _HOP_S), _MAX_BAND_REACH_HOPS)
        taps = signal.firwin(2 * reach_hops + 1, edge_hz, fs=1 / _HOP_S)
        lowpassed.append(ndimage.correlate1d(change, taps, mode="constant"))
    return np.diff(lowpassed, axis=0, prepend=0)
