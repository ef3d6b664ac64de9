"""A steady train behind an anti-alias filter is a few harmonics. Follow each, and touch nothing else."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate, ndimage, signal

from ...core.timeline import Timeline
from .lines import Spectrum, folded
from .train import Train

_HOP_S = 0.125
_HOPS_PER_WINDOW = 4
# A harmonic's change over _SLOW_REACH hops each way is taken whole. Quicker change, in bands that end at
# these offsets, is taken only as far as it stands above the neighbouring spectrum, so that no notch is left.
_SLOW_REACH = 96
_BAND_EDGES_HZ = (0.2, 0.6, 1.5)
_BAND_REACH = 32
# With their margins, blocks are nearly a minute long, which only slow recordings can afford.
_MAX_VALUES_PER_S = 400_000
_MAX_HARMONICS = 16
_SAMPLE_S = 64.0
_SEPARATION_HZ = 8.0


def _local_parabola(values: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """Each row's weighted parabola through the neighbourhood of each point, read at that point."""
    offsets = np.arange(-reach, reach + 1) / (reach + 1)
    window = (1 - offsets**2) ** 2

    def moment(series: np.ndarray, power: int) -> np.ndarray:
        return ndimage.correlate1d(series, window * offsets**power, mode="constant")

    normal = np.stack([moment(weights, power) for power in range(5)], axis=-1)[..., np.add.outer(range(3), range(3))]
    sums = np.stack([moment(weights * values, power) for power in range(3)], axis=-1)
    return np.sum(np.linalg.inv(normal + 1e-12 * np.eye(3))[..., 0, :] * sums, axis=-1)


def _bands(rest: np.ndarray) -> np.ndarray:
    """(bands, channels, hops): the parts of a phasor's change between the band edges."""
    reaches = [min(round(1.5 / hz / _HOP_S), _BAND_REACH) for hz in _BAND_EDGES_HZ]
    lowpasses = [
        signal.firwin(2 * reach + 1, hz, fs=1 / _HOP_S) for reach, hz in zip(reaches, _BAND_EDGES_HZ, strict=True)
    ]
    return np.diff([ndimage.correlate1d(rest, taps, mode="constant") for taps in lowpasses], axis=0, prepend=0)


@dataclass
class HarmonicModel:
    trains: list[Train]
    # The fundamental in cycles a frame, and the orders of the harmonics that are there.
    cycles: float
    orders: np.ndarray
    # (harmonics, bands, channels): how much of each band to take, or NaN where the channel lacks the harmonic.
    shares: np.ndarray
    hop: int

    @property
    def margin_frames(self) -> int:
        return (_SLOW_REACH + _BAND_REACH + 4 * _HOPS_PER_WINDOW) * self.hop

    def block_frames(self, timeline: Timeline) -> int:
        return self.margin_frames

    def _carrier(self, order: float, start: int, count: int, step: int = 1) -> np.ndarray:
        return np.exp(2j * np.pi * (self.cycles * order * (start + step * np.arange(count)) % 1))

    def phasors(self, traces: np.ndarray, start: int, order: float) -> np.ndarray:
        """(channels, hops): the harmonic's complex amplitude in the window that starts at each hop."""
        window = signal.get_window("blackmanharris", _HOPS_PER_WINDOW * self.hop).reshape(_HOPS_PER_WINDOW, -1)
        # Differences keep the large, slow background from leaking in.
        steps = np.diff(traces[:, : (traces.shape[1] - 1) // self.hop * self.hop + 1].astype(np.float64))
        steps = steps.reshape(len(steps), -1, self.hop)
        probe = window * self._carrier(-order, 0, self.hop)
        shares = steps @ probe.real.T + 1j * (steps @ probe.imag.T)
        shares *= self._carrier(-order, start, steps.shape[1], self.hop)[:, None]
        count = shares.shape[1] - _HOPS_PER_WINDOW + 1
        total = sum(shares[:, part : part + count, part] for part in range(_HOPS_PER_WINDOW))
        return 2 * total / window.sum() / np.expm1(2j * np.pi * self.cycles * order)

    def clean(self, timeline: Timeline, segment: int, start: int, stop: int) -> tuple[np.ndarray, ...]:
        """(channels, frames) of the traces, the cleaned traces, and which of those are estimates."""
        first = max(start - self.margin_frames, 0)
        traces = timeline.traces(segment, first, min(stop + self.margin_frames, timeline.lengths[segment]))
        unusable, own = timeline.unusable(segment, first, traces), slice(start - first, stop - first)
        cleaned, finite = traces[:, own].astype(np.float64), np.nan_to_num(traces, posinf=0, neginf=0)
        spoilt = np.logical_or.reduceat(unusable, np.arange(0, traces.shape[1], self.hop), axis=1)
        spoilt = ndimage.maximum_filter1d(spoilt, _HOPS_PER_WINDOW + 1, origin=-(_HOPS_PER_WINDOW // 2))
        # Three more hops at each end let the parabola carry on to the recording's edges.
        extra = ((0, 0), (3, 3))
        for order, shares in zip(self.orders, self.shares, strict=True):
            has = np.isfinite(shares[0])
            phasors = self.phasors(finite[has], first, order)
            weights, phasors = np.pad(~spoilt[has, : phasors.shape[1]], extra).astype(float), np.pad(phasors, extra)
            slow = _local_parabola(phasors, weights, _SLOW_REACH)
            followed = slow + np.sum(shares[:, has, None] * _bands((phasors - slow) * weights), axis=0)
            centres = first + (np.arange(phasors.shape[1]) - 3 + _HOPS_PER_WINDOW / 2) * self.hop
            carrier = self._carrier(order, start, stop - start)
            for channel, series in zip(np.flatnonzero(has), followed, strict=True):
                amplitudes = interpolate.CubicSpline(centres, series)(np.arange(start, stop))
                cleaned[channel] -= (amplitudes * carrier).real * ~unusable[channel, own]
        return traces[:, own], cleaned.astype(np.float32), np.zeros(cleaned.shape, np.bool_)

    def to_arrays(self) -> dict[str, np.ndarray]:
        numbers = np.array([self.cycles, self.hop])
        return {"frames": self.trains[0].frames, "orders": self.orders, "shares": self.shares, "numbers": numbers}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> Self:
        cycles, hop = arrays["numbers"]
        return cls([Train(arrays["frames"], True)], float(cycles), arrays["orders"], arrays["shares"], int(hop))


def _steady_cycles(timeline: Timeline, train: Train) -> float | None:
    """The rate of a train that runs through every segment from end to end."""
    interval, beats, span = train.interval, 0, 0.0
    for start, length in zip(timeline.starts, timeline.lengths, strict=True):
        frames = train.frames[(train.frames > start - 3 * interval) & (train.frames < start + length + 3 * interval)]
        gaps = np.diff(np.concatenate([[start], frames, [start + length]]))
        if length < 4 * timeline.rate_hz or gaps.max() > 1.5 * interval:
            return None
        beats, span = beats + len(frames) - 1, span + frames[-1] - frames[0]
    return beats / span


def _band_shares(model: HarmonicModel, traces: np.ndarray, order: int) -> np.ndarray | None:
    """The shares that bring a line down to the spectrum beside it. None if its amplitude jumps."""

    def rest(carrier: float) -> tuple[np.ndarray, np.ndarray]:
        phasors = model.phasors(traces, 0, carrier)
        return phasors, phasors - _local_parabola(phasors, np.ones(phasors.shape[1]), _SLOW_REACH)

    def band_power(change: np.ndarray) -> np.ndarray:
        return np.mean(np.abs(_bands(change)) ** 2, axis=2)

    phasors, change = rest(order)
    # These carriers are beyond the analysis window's main lobe; their median passes over a mains notch.
    offsets = np.array([-12, -9, 9, 12]) * _HOP_S / model.hop / model.cycles
    floor = np.median([band_power(rest(order + offset)[1]) for offset in offsets], axis=0) + 1e-30
    is_there, sizes = band_power(phasors)[0] > 4 * floor[0], np.abs(change)
    jumps = sizes.max(axis=1) > 6 * np.median(sizes, axis=1) + 0.005 * np.abs(phasors).mean(axis=1)
    if jumps[is_there].sum() > 0.5 * is_there.sum():
        return None
    return np.where(is_there, 1 - np.sqrt(floor / np.maximum(band_power(change), floor)), np.nan)


def fit_harmonics(timeline: Timeline, trains: list[Train]) -> HarmonicModel | None:
    """None unless there is one steady train whose lines are few and stand apart."""
    cycles = _steady_cycles(timeline, trains[0]) if len(trains) == 1 and trains[0].is_comb else None
    if cycles is None or timeline.rate_hz * timeline.num_channels > _MAX_VALUES_PER_S:
        return None
    spectrum = Spectrum(timeline)
    candidates = np.arange(1, _MAX_HARMONICS + 4)
    orders = candidates[spectrum.contrast[:, spectrum.bins(cycles * candidates)].max(axis=0) > 12]
    # Past three absent harmonics in a row, a line is something else.
    orders = orders[np.cumsum(np.diff(orders, prepend=0) > 3) == 0]
    images = np.sort(np.concatenate([folded(cycles * orders), -folded(cycles * orders), 1 - folded(cycles * orders)]))
    if not len(orders) or orders.max() > _MAX_HARMONICS or np.diff(images).min() * timeline.rate_hz < _SEPARATION_HZ:
        return None
    segment = int(np.argmax(timeline.lengths))
    length = min(timeline.lengths[segment], round(_SAMPLE_S * timeline.rate_hz))
    traces = timeline.traces(segment, 0, length)
    if length < 4 * timeline.rate_hz or timeline.unusable(segment, 0, traces).mean() > 0.01:
        return None
    model = HarmonicModel(trains, cycles, orders, np.empty(0), round(_HOP_S * timeline.rate_hz))
    shares = [_band_shares(model, np.nan_to_num(traces, posinf=0, neginf=0), order) for order in orders]
    if any(own is None for own in shares):
        return None
    has_line = np.isfinite(np.array(shares)).any(axis=(1, 2))
    model.orders, model.shares = orders[has_line], np.array(shares)[has_line]
    return model if has_line.any() else None
