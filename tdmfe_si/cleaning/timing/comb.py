"""Periodic stimulation whose cycles run into each other, found as a comb of lines in the spectrum."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from tdmfe_neo.support.progress import chunks

from ...core.timeline import Stretch
from ..signals import Signals, spread

# A nominal rate is good to this share.
RATE_TOLERANCE = 0.03
MAINS_HZ = (50.0, 60.0)
# Grids keep their frequency to within this share.
_MAINS_TOLERANCE = 0.004
_MAINS_HARMONICS = 12

# The spectrum is a mean over at most this many pieces and channels. A piece has this length, or this many periods.
_MAX_PIECES = 8
_MAX_CHANNELS = 16
_PIECE_S = 8.0
_PIECE_PERIODS = 32
_READ_VALUES = 1 << 21
# A line covers this many bins on each side, with the window and the padding used here.
_LINE_BINS = 8
# The floor is the lower quartile of groups of this many bins, since lines may take half of them. For noise, the
# mean is this many times that at most.
_FLOOR_BINS = 96
_MEAN_PER_QUARTILE = 2.0
# Noiseless data have no floor, so it is at least this share of the strongest line.
_MIN_FLOOR_SHARE = 1e-9

_ORDERS = np.arange(1, 6)
# A line stands this many times above the floor. Noise, and the brain's own rhythms, stay below.
_LINE_CONTRAST = 50.0
# Untold, a comb's first three lines must all stand this high, and the second largest have this share of the largest.
_CERTAIN_CONTRAST = 100.0
_RICH_SHARE = 0.01
# Equipment leaves faint combs too. An untold one must hold this share of the channel's power.
_LARGE_SHARE = 0.3
# Heartbeats and seizures make combs too. An untold one is taken for stimulation only from this rate on.
_LOWEST_CERTAIN_HZ = 30.0
# So does a cell that fires regularly. Its spikes stand apart, as pulses would with a period of more frames than this.
_LONGEST_DENSE_FRAMES = 60
# No rhythm of the body has this rms with this share of its power in a few sharp lines. Alternating current does.
_HUGE_UV = 2000.0
_HUGE_SHARE = 0.75
# One that is only suspected must stand this high.
_SUSPECT_CONTRAST = 1000.0
# A fainter one is suspected too if it has this many lines, with this share of the channel's power: 3% of its rms.
_MIN_FAINT_LINES = 3
_NOTABLE_SHARE = 0.001
# Few stimulators run faster than this, and much other equipment does.
_FASTEST_FAINT_HZ = 200.0
# The strongest line may be any harmonic up to this one.
_MAX_ORDER = 12
# A comb needs this many cycles in a piece.
_MIN_CYCLES = 6


class Comb(NamedTuple):
    cycles_per_frame: float
    # The channel that shows it best, and its harmonics that stand out there.
    channel: int
    orders: np.ndarray
    # Whether nothing but a stimulator makes such a comb.
    is_certain: bool


def is_mains(rate_hz: float, highest_harmonic: int = _MAINS_HARMONICS) -> bool:
    multiples_hz = np.outer(MAINS_HZ, np.arange(1, highest_harmonic + 1))
    return bool(np.any(np.abs(rate_hz / multiples_hz - 1) < _MAINS_TOLERANCE))


def folded(cycles_per_frame: np.ndarray) -> np.ndarray:
    """Where a frequency lands after sampling."""
    return np.abs(cycles_per_frame - np.rint(cycles_per_frame))


def read_long(signals: Signals, stretch: Stretch) -> np.ndarray:
    """A few channels of a long stretch, without ever holding it for all channels."""
    parts = chunks(stretch.stop - stretch.start, max(_READ_VALUES // signals.timeline.num_channels, 1))
    return np.hstack([signals.read(Stretch(stretch.segment, *np.add(part, stretch.start))).traces for part in parts])


class Spectrum:
    """The power of a sample of the signals, and how far it stands above its floor."""

    def __init__(self, signals: Signals, slowest_hz: float = math.inf) -> None:
        self._rate_hz = signals.rate_hz
        wanted_frames = max(_PIECE_S, _PIECE_PERIODS / slowest_hz) * signals.rate_hz
        size = min(round(wanted_frames), max(signals.timeline.lengths))
        pieces = [block for block in signals.timeline.blocks(size) if block.stop - block.start == size]
        self._channels = np.unique(np.linspace(0, signals.num_channels - 1, _MAX_CHANNELS).astype(int))
        self._length = fft.next_fast_len(2 * size, real=True)
        self._lowest_cycles = _MIN_CYCLES / size
        window = signal.get_window("blackmanharris", size)
        self._power = np.zeros((len(self._channels), self._length // 2 + 1))
        for piece in spread(pieces, _MAX_PIECES):
            traces = read_long(signals.select(self._channels), piece)
            self._power += np.abs(fft.rfft((traces - traces.mean(axis=1, keepdims=True)) * window, self._length)) ** 2
        num_pieces = min(len(pieces), _MAX_PIECES)
        self._uv2_per_power = 2 * signals.gains_uv[self._channels] ** 2 / (self._length * window @ window * num_pieces)

        groups = np.pad(self._power, ((0, 0), (0, -self._power.shape[1] % _FLOOR_BINS)), mode="symmetric")
        quartiles = np.quantile(groups.reshape(len(groups), -1, _FLOOR_BINS), 0.25, axis=2)
        # A sliding quartile follows the steep start of the spectrum, where the groups are too coarse.
        floor = np.repeat(quartiles, _FLOOR_BINS, axis=1)[:, : self._power.shape[1]]
        start = self._power[:, : 4 * _FLOOR_BINS]
        floor[:, : start.shape[1]] = ndimage.percentile_filter(start, 25, (1, _FLOOR_BINS // 2), mode="reflect")
        floor = _MEAN_PER_QUARTILE * floor + _MIN_FLOOR_SHARE * self._power.max(axis=1, keepdims=True)
        # Only the top of a line counts, so that a rate beside it does not find it by its skirt.
        is_top = ndimage.maximum_filter1d(self._power, 3) == ndimage.maximum_filter1d(self._power, 2 * _LINE_BINS + 1)
        self._contrast = np.where(is_top, self._power / (floor + np.finfo(float).tiny), 0)
        self._contrast[:, : self._bins(np.array(self._lowest_cycles))] = 0

    def _bins(self, cycles: np.ndarray) -> np.ndarray:
        return np.minimum(np.rint(folded(cycles) * self._length).astype(int), self._power.shape[1] - 1)

    def _lines(self, cycles: float) -> np.ndarray:
        """(channels, orders) of contrast."""
        return self._contrast[:, self._bins(cycles * _ORDERS)]

    def _is_fundamental(self, cycles: np.ndarray) -> np.ndarray:
        """A brief biphasic pulse has next to no fundamental. Its second and third harmonics then vouch for it."""
        is_line = self._contrast.max(axis=0) > _LINE_CONTRAST
        first, second, third = (is_line[self._bins(cycles * order)] for order in _ORDERS[:3])
        return (cycles > self._lowest_cycles) & (first | (second & third & (3 * cycles < 1 / 2)))

    def _best_near(self, cycles: float, tolerance: float) -> float | None:
        """The fundamental within this share of `cycles` whose harmonics stand out most."""
        candidates = np.arange(cycles * (1 - tolerance), cycles * (1 + tolerance), 1 / (self._length * _ORDERS[-1]))
        candidates = candidates[self._is_fundamental(candidates)]
        salience = np.log1p(self._contrast.max(axis=0) / _LINE_CONTRAST)
        scores = salience[self._bins(np.outer(candidates, _ORDERS))] @ _ORDERS**-0.5
        return float(candidates[scores == scores.max()].mean()) if len(candidates) else None

    def _lowest_fundamental(self, cycles: float) -> float:
        """A line may be a harmonic of a slower comb, which then has lines on both sides of it too."""
        strongest = self._power[:, self._bins(np.array(cycles))].argmax()
        least_power = _RICH_SHARE**2 * self._power[strongest, self._bins(np.array(cycles))]
        for order in range(_MAX_ORDER, 1, -1):
            lower = cycles / order
            bins = self._bins(lower * np.array([order - 1, order + 1]))
            stand_out = (self._contrast[strongest, bins] > _LINE_CONTRAST) & (
                self._power[strongest, bins] > least_power
            )
            if stand_out.all() and self._is_fundamental(np.array(lower)):
                return lower
        return cycles

    def _comb(self, cycles: float) -> tuple[Comb, bool]:
        """The comb of this fundamental, and whether it is large."""
        lines = self._lines(cycles)
        channel = int(np.log1p(lines).sum(axis=1).argmax())
        powers = self._power[channel, self._bins(cycles * _ORDERS)] * (lines[channel] > _LINE_CONTRAST)
        # The power of a line is about that of half of `_LINE_BINS` bins as high as its top.
        is_large = _LINE_BINS / 2 * powers.sum() > _LARGE_SHARE * self._power[channel].sum()
        is_rich = lines[channel, :3].min() > _CERTAIN_CONTRAST and np.sort(powers)[-2] > _RICH_SHARE * powers.max()
        orders = np.union1d([1], _ORDERS[lines[channel] > _LINE_CONTRAST])
        is_dense = cycles * self._rate_hz >= _LOWEST_CERTAIN_HZ and 1 / cycles < _LONGEST_DENSE_FRAMES
        total = self._power[channel].sum()
        is_huge = (
            _LINE_BINS / 2 * powers.sum() > _HUGE_SHARE * total and total * self._uv2_per_power[channel] > _HUGE_UV**2
        )
        is_certain = bool(is_huge or (is_large and is_rich and is_dense))
        return Comb(cycles, int(self._channels[channel]), orders, is_certain), bool(is_large)

    def forget(self, cycles: float) -> None:
        for centre in self._bins(cycles * np.arange(1, _MAX_ORDER + 1)):
            self._contrast[:, max(centre - _LINE_BINS, 0) : centre + _LINE_BINS + 1] = 0

    def comb_near(self, rate_hz: float) -> Comb | None:
        """The comb that a user has told of. At a mains frequency it must look like pulses, and not like mains."""
        cycles = self._best_near(rate_hz / self._rate_hz, RATE_TOLERANCE)
        if cycles is None or self._lowest_fundamental(cycles) != cycles:
            return None
        comb, _ = self._comb(cycles)
        # Mains has odd harmonics mostly.
        powers = self._power[:, self._bins(cycles * _ORDERS[:2])].max(axis=0)
        is_like_pulses = comb.is_certain and powers[1] > _RICH_SHARE * powers[0]
        return None if is_mains(cycles * self._rate_hz) and not is_like_pulses else comb

    def faint_comb(self) -> Comb | None:
        """The comb of the most prominent line that is left, if it has harmonics as pulses do and is not negligible."""
        top = self._best_near((at := self._contrast.max(axis=0).argmax()) / self._length, 1 / max(at, 1))
        if top is None:
            return None
        comb, _ = self._comb(self._lowest_fundamental(top))
        row = np.searchsorted(self._channels, comb.channel)
        powers = self._power[row, self._bins(comb.cycles_per_frame * comb.orders)]
        is_notable = _LINE_BINS / 2 * powers.sum() > _NOTABLE_SHARE * self._power[row].sum()
        rate_hz = comb.cycles_per_frame * self._rate_hz
        has_their_rate = _LOWEST_CERTAIN_HZ <= rate_hz < _FASTEST_FAINT_HZ and not is_mains(rate_hz)
        return comb if is_notable and has_their_rate and len(comb.orders) >= _MIN_FAINT_LINES else None

    def strongest_comb(self) -> Comb | None:
        """The comb of the strongest line that is not mains, if that is large."""
        for mains_hz in MAINS_HZ:
            cycles = self._best_near(mains_hz / self._rate_hz, 2 * _MAINS_TOLERANCE)
            if cycles is not None and self._lowest_fundamental(cycles) == cycles:
                self.forget(cycles)
        shares = self._power / (self._power.sum(axis=1, keepdims=True) + np.finfo(float).tiny)
        shares = (shares * (self._contrast > _SUSPECT_CONTRAST)).max(axis=0)
        top = self._best_near(shares.argmax() / self._length, 1 / shares.argmax()) if shares.any() else None
        if top is None:
            return None
        comb, is_large = self._comb(self._lowest_fundamental(top))
        rate_hz = comb.cycles_per_frame * self._rate_hz
        return comb if is_large and not is_mains(rate_hz) else None
