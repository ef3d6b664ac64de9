"""Lines left at a train's harmonics, notches cut there, and changes between them. Traces here are in µV."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from ..timing.comb import folded, is_mains

# A window lasts this long, or this many periods so that lines stand apart, unless the stretches are shorter.
_WINDOW_S = 2.0
_WINDOW_PERIODS = 12
_MIN_WINDOW_FRAMES = 16
# With a Hann window a line covers this many bins on each side. Its neighbourhood reaches this many.
_LINE_BINS = 2
_NEIGHBOUR_BINS = 12
# Harmonics are followed up to this many times the sampling rate, and this many at most.
_HIGHEST_CYCLES_PER_FRAME = 1.0
_MAX_HARMONICS = 120
# A notch is the median over this many harmonics, since a single one may dip by chance.
_NOTCH_HARMONICS = 5
_LOWEST_OCTAVE_HZ = 1.0
_MIN_OCTAVE_BINS = 2
# Power this far below a channel's largest is rounding, and counts as none.
_FLOOR_SHARE = 1e-13


class Spectra(NamedTuple):
    # Each bin's frequency in cycles a frame, and (channels, bins) of the power in it, in µV².
    cycles: np.ndarray
    powers: np.ndarray
    num_windows: int


class Lines(NamedTuple):
    """For each channel. They are NaN, and `powers` 0, where the train has no lines that can be resolved."""

    # The strongest line over its neighbours, and the typical one among the first few.
    strongest_db: np.ndarray
    typical_db: np.ndarray
    # What stands above the neighbours in all lines together, in µV².
    powers: np.ndarray


def measure_spectra(traces: list[np.ndarray], rate_hz: float, period: float | None) -> Spectra:
    wanted = round(max(_WINDOW_S * rate_hz, _WINDOW_PERIODS * (period or 0)))
    size = max(min(wanted, max(piece.shape[1] for piece in traces)), _MIN_WINDOW_FRAMES)
    window, length = signal.get_window("hann", size).astype(np.float32), fft.next_fast_len(size, real=True)
    powers, count = np.zeros((len(traces[0]), length // 2 + 1)), 0
    for piece in traces:
        for start in range(0, piece.shape[1] - size + 1, size // 2):
            part = piece[:, start : start + size]
            powers += np.abs(fft.rfft((part - part.mean(axis=1, keepdims=True)) * window, length)) ** 2
            count += 1
    powers *= 2 / (length * np.sum(window**2) * max(count, 1))
    floor = _FLOOR_SHARE * powers.max(axis=1, keepdims=True) + np.finfo(np.float32).tiny
    return Spectra(fft.rfftfreq(length), powers + floor, count)


def _harmonic_bins(spectra: Spectra, rate_hz: float, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The bins of the harmonics that are not mains, and for every bin whether it is clear of all harmonics."""
    is_between = np.ones(len(spectra.cycles), bool)
    if period is None or 1 / period < _WINDOW_PERIODS / 2 * spectra.cycles[1]:
        return np.empty(0, int), is_between
    cycles = np.arange(1, min(_HIGHEST_CYCLES_PER_FRAME * period, _MAX_HARMONICS) + 1) / period
    bins = np.rint(folded(cycles) / spectra.cycles[1]).astype(int)
    is_between[np.clip(np.add.outer(bins, np.arange(-_LINE_BINS, _LINE_BINS + 1)), 0, len(is_between) - 1)] = False
    is_usable = (bins > 2 * _LINE_BINS) & (bins < len(is_between) - _LINE_BINS)
    return bins[is_usable & ~np.array([is_mains(hz) for hz in folded(cycles) * rate_hz])], is_between


def measure_lines(spectra: Spectra, rate_hz: float, period: float | None) -> Lines:
    bins, is_between = _harmonic_bins(spectra, rate_hz, period)
    tops, floors = [], []
    for centre in bins:
        # As many neighbours on each side, so that a sloping spectrum makes no line.
        reach = min(_NEIGHBOUR_BINS, centre - _LINE_BINS)
        near = np.arange(centre - reach, min(centre + reach + 1, len(is_between)))
        if is_between[near].any():
            tops.append(spectra.powers[:, centre - 1 : centre + 2].mean(axis=1))
            floors.append(np.median(spectra.powers[:, near[is_between[near]]], axis=1))
    if not tops:
        unknown = np.full(len(spectra.powers), np.nan)
        return Lines(unknown, unknown, np.zeros_like(unknown))
    contrasts_db = 10 * np.log10(np.divide(tops, floors))
    excesses = 3 * np.maximum(np.subtract(tops, np.multiply(floors, 3)), 0)
    return Lines(contrasts_db.max(axis=0), np.median(contrasts_db[:_NOTCH_HARMONICS], axis=0), excesses.sum(axis=0))


def octave_powers(spectra: Spectra, rate_hz: float, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """(channels, octaves): the power between the harmonics, by its median. Then each octave's number of bins."""
    is_between = _harmonic_bins(spectra, rate_hz, period)[1] & (spectra.cycles * rate_hz >= _LOWEST_OCTAVE_HZ)
    # The first bins hold what the window leaks of the mean.
    is_between[:_LINE_BINS] = False
    octaves = np.floor(np.log2(np.maximum(spectra.cycles * rate_hz / _LOWEST_OCTAVE_HZ, 1)))
    powers, counts = [], []
    for octave in np.unique(octaves[is_between]):
        own = is_between & (octaves == octave)
        if np.count_nonzero(own) >= _MIN_OCTAVE_BINS:
            counts.append(np.count_nonzero(octaves == octave))
            powers.append(np.median(spectra.powers[:, own], axis=1) * counts[-1])
    return np.reshape(powers, (len(counts), len(spectra.powers))).T, np.array(counts)
