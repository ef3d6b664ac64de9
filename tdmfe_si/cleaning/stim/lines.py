"""Periodic stimulation whose pulses run into each other: found as a comb of lines in the spectrum."""

import numpy as np
from scipy import fft, ndimage

from tdmfe_neo.support.progress import chunks

from ...core.timeline import Timeline

RATE_TOLERANCE = 0.03
_HARMONICS = np.arange(1, 6)
_LOWEST_UNTOLD_HZ = 65.0
_PIECE_S, _MAX_PIECES, _MAX_CHANNELS = 8.0, 8, 16


def is_mains(rate_hz: float, highest_harmonic: int = 2) -> bool:
    multiples = np.outer([50, 60], np.arange(1, highest_harmonic + 1))
    return bool(np.any(np.abs(rate_hz / multiples - 1) < 0.004))


def folded(cycles: np.ndarray) -> np.ndarray:
    """Where a frequency in cycles a frame lands after sampling."""
    return np.abs(cycles - np.rint(cycles))


class Spectrum:
    """The power of a sample of the recording, and how far it stands above its neighbourhood."""

    def __init__(self, timeline: Timeline) -> None:
        size = min(round(_PIECE_S * timeline.rate_hz), max(timeline.lengths))
        pieces = [(segment, start) for segment, start, stop in timeline.blocks(size) if stop - start == size]
        self.channels = np.unique(np.linspace(0, timeline.num_channels - 1, _MAX_CHANNELS).astype(int))
        self.duration_frames, self._bins = size, fft.next_fast_len(2 * size, real=True)
        window = np.blackman(size).astype(np.float32)
        self.power = np.zeros((len(self.channels), self._bins // 2 + 1), np.float32)
        for segment, start in pieces[:: -(-len(pieces) // _MAX_PIECES)]:
            traces = np.nan_to_num(timeline.traces(segment, start, start + size)[self.channels], posinf=0, neginf=0)
            self.power += np.abs(fft.rfft((traces - traces.mean(axis=1, keepdims=True)) * window, self._bins)) ** 2
        width = 64
        groups = np.pad(self.power, ((0, 0), (0, -self.power.shape[1] % width)), mode="symmetric")
        floor = np.median(groups.reshape(len(groups), -1, width), axis=2)
        floor = np.repeat(ndimage.median_filter(floor, (1, 3), mode="nearest"), width, axis=1)
        floor = floor[:, : self.power.shape[1]] + 1e-12 * self.power.max(axis=1, keepdims=True) + 1e-30
        self.contrast = self.power / floor
        # The lowest bins hold drift.
        self.contrast[:, :16] = 1
        self._unclaimed = self.contrast.copy()

    def bins(self, cycles: np.ndarray) -> np.ndarray:
        return np.minimum(np.rint(folded(cycles) * self._bins).astype(int), self.power.shape[1] - 1)

    def best_comb(self, low_cycles: float, high_cycles: float) -> tuple[float, np.ndarray]:
        """The fundamental whose harmonics stand out most, and their (channels, harmonics) contrast."""
        candidates = np.arange(low_cycles, high_cycles, 0.25 / self._bins)
        salience = np.log(np.maximum(self._unclaimed.max(axis=0), 10) / 10)
        # Falling weights prefer a fundamental to its half.
        scores = sum(salience[self.bins(candidates * order)] / order**0.5 for order in _HARMONICS)
        best = float(candidates[np.argmax(scores)])
        return best, self.comb(best)

    def comb(self, cycles: float) -> np.ndarray:
        return self._unclaimed[:, self.bins(cycles * _HARMONICS)]

    def forget(self, cycles: float) -> None:
        for centre in self.bins(cycles * np.arange(1, 13)):
            self._unclaimed[:, max(centre - 12, 0) : centre + 13] = 1


def find_comb(timeline: Timeline, spectrum: Spectrum, rate_hz: float | None) -> np.ndarray:
    """The pulses of a comb near `rate_hz`. Untold, it must be strong, rich in harmonics, and not mains."""
    sampling_hz = timeline.rate_hz
    if rate_hz is not None:
        cycles, contrast = spectrum.best_comb(*(rate_hz / sampling_hz * (1 + np.array([-1, 1]) * RATE_TOLERANCE)))
        channel = contrast.max(axis=1).argmax()
        is_told_mains = is_mains(rate_hz, 6)
        if contrast.max() < 50 or (is_mains(cycles * sampling_hz, 6) and not is_told_mains):
            return np.empty(0)
    else:
        for mains_hz in (50, 60):
            cycles, contrast = spectrum.best_comb(0.99 * mains_hz / sampling_hz, 1.01 * mains_hz / sampling_hz)
            if contrast[:, 0].max() > 50:
                spectrum.forget(cycles)
        if sampling_hz < 2.5 * _LOWEST_UNTOLD_HZ:
            return np.empty(0)
        cycles, contrast = spectrum.best_comb(_LOWEST_UNTOLD_HZ / sampling_hz, min(0.45, 2000 / sampling_hz))
        # A biphasic pulse's harmonics grow with their order, so the best comb may be every second or third.
        for lower in cycles / np.arange(6, 1, -1):
            if lower * sampling_hz > _LOWEST_UNTOLD_HZ and spectrum.comb(lower)[:, :3].min(axis=1).max() > 100:
                cycles, contrast = float(lower), spectrum.comb(lower)
                break
        channel = contrast[:, :3].min(axis=1).argmax()
        power = spectrum.power[channel, spectrum.bins(cycles * _HARMONICS[:3])]
        # A rhythm has lines at fractions of this rate too, and a distorted tone has only faint harmonics.
        fractions = spectrum.contrast[channel, spectrum.bins(cycles / np.arange(2, 13))]
        is_rich = (
            contrast[channel, :3].min() > 100
            and contrast[channel, :3].max() > 1000
            and np.sort(power)[-2] > 0.01 * power.max()
        )
        # Equipment leaves faint combs too. A line's power lies in about four of these bins.
        is_large = (
            4 * spectrum.power[channel, spectrum.bins(cycles * _HARMONICS)].sum() > 0.3 * spectrum.power[channel].sum()
        )
        if not is_rich or not is_large or fractions.max() > 1000 or is_mains(cycles * sampling_hz, 12):
            return np.empty(0)
    orders = np.union1d([1], _HARMONICS[contrast[channel] > min(50, 0.5 * contrast[channel].max())])
    # Long enough to tell each line from the other harmonics' aliases.
    closest = folded(np.arange(1, 2 * orders.max() + 1) * cycles).min()
    window_frames = max(3 / max(closest, 1 / sampling_hz), 6 / cycles)
    spectrum.forget(cycles)
    hop = max(round(min(window_frames, spectrum.duration_frames / 2) / 4), 2)
    return _follow(timeline, int(spectrum.channels[channel]), cycles, orders, hop)


def _on_level(tracks: list[np.ndarray]) -> tuple[float, float]:
    """The line's size while it is on, and the scatter between windows relative to that."""
    phasors = np.concatenate(tracks)
    is_on = np.abs(phasors) > 0.3 * np.percentile(np.abs(phasors), 99)
    level = float(np.median(np.abs(phasors[is_on])))
    return level, float(np.median(np.abs(phasors - np.roll(phasors, 4))[is_on])) / level


def _phasors(timeline: Timeline, channel: int, segment: int, cycles: np.ndarray, hop: int) -> np.ndarray:
    """(frequencies, hops): a channel's complex amplitudes in windows of four hops."""
    window = np.hanning(4 * hop + 2)[1:-1]
    probes = (window * np.exp(-2j * np.pi * np.outer(cycles, np.arange(4 * hop)))).reshape(-1, hop)
    # Each hop's share of the four windows that cover it.
    parts = [np.empty((0, len(probes)), complex)]
    usable = (timeline.lengths[segment] - 1) // hop * hop
    for start, stop in chunks(usable, hop * max((1 << 16) // hop, 1)):
        steps = np.diff(timeline.traces(segment, start, stop + 1)[channel])
        parts.append(np.nan_to_num(steps, posinf=0, neginf=0).reshape(-1, hop) @ probes.T)
    shares = np.concatenate(parts).reshape(-1, len(cycles), 4)
    count = max(len(shares) - 3, 0)
    phasors = np.sum([shares[part : part + count, :, part] for part in range(4)], axis=0).T
    return phasors * np.exp(-2j * np.pi * (np.outer(cycles, hop * np.arange(count)) % 1))


def _follow(timeline: Timeline, channel: int, cycles: float, orders: np.ndarray, hop: int) -> np.ndarray:
    """A pulse for each turn of the fundamental, timed by its clearest harmonic, wherever that is present."""
    segments = range(len(timeline.lengths))
    harmonics = [_phasors(timeline, channel, segment, cycles * orders, hop) for segment in segments]
    if not np.hstack(harmonics).any():
        return np.empty(0)
    clearest = int(np.argmin([_on_level([phasors])[1] for phasors in np.hstack(harmonics)]))
    order, tracks = orders[clearest], [phasors[clearest] for phasors in harmonics]
    # A weak line needs longer averages; a strong one keeps its sharp starts and stops.
    on_level, scatter = _on_level(tracks)
    spread_hops = 1.0
    while scatter > 0.04 and spread_hops * hop < timeline.rate_hz:
        tracks = [ndimage.gaussian_filter1d(phasors, spread_hops, mode="nearest") for phasors in tracks]
        on_level, scatter = _on_level([phasors[:: round(spread_hops)] for phasors in tracks])
        spread_hops *= 2
    pulses, reference = [np.empty(0)], None
    for start, length, phasors, own in zip(timeline.starts, timeline.lengths, tracks, harmonics, strict=True):
        edges = np.flatnonzero(np.diff(np.abs(phasors) > 0.25 * on_level, prepend=False, append=False))
        for first, end in edges.reshape(-1, 2):
            lead = np.unwrap(np.angle(phasors[first:end])) / (2 * np.pi * order)
            # A harmonic leaves open which of its turns starts the cycle; the fundamental settles it.
            fundamental = np.angle(np.sum(own[0, first:end] * np.exp(-2j * np.pi * lead))) / (2 * np.pi)
            reference = fundamental if reference is None else reference
            lead += round((fundamental - reference) * order) / order
            ends = (
                -2 / cycles if first == 0 else (first + 1.5) * hop,
                length + 2 / cycles if end == len(phasors) else (end + 1.5) * hop,
            )
            centres = np.concatenate([ends[:1], (np.arange(first, end) + 2.0) * hop, ends[1:]])
            turns = np.maximum.accumulate(cycles * centres + np.pad(lead, 1, mode="edge"))
            pulses.append(start + np.interp(np.arange(np.ceil(turns[0]), turns[-1]), turns, centres))
    return np.concatenate(pulses)
