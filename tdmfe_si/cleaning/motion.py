"""Large, slow artifacts, told from the signal by their spatial patterns, frequencies and moments.

The traces are brought down to a slow rate and cut into overlapping windows. Spatial filters part each window's
spectrum into sources. Where a source is large, its low bins are taken for motion, brought back and subtracted.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from ..core.recordings import scaling_uv
from ..core.timeline import Stretch, Timeline

# The work is done at about this rate. The lengths below count samples at it.
_SLOW_RATE_HZ = 128.0
# Windows last four seconds and start a second apart, so a bin is a quarter of a hertz wide.
_WINDOW_SAMPLES = 512
_HOP_SAMPLES = 128
_BLOCK_SAMPLES = 8 * _HOP_SAMPLES
# The resampling filter reaches this far to either side.
_FILTER_REACH_SAMPLES = 12
# Its corner, as a share of the slow Nyquist frequency. It must lie below 1 even where the rate stays as it is.
_FILTER_CORNER_SHARE = 0.999
# Motion can be a thousand times the signal, so the taper and the filter must leak very little.
_KAISER_WINDOW = ("kaiser", 12)

# Bins from 0 to 40 Hz may be taken.
_NUM_BINS = 160
# Those from 20 Hz up are taken to show the background.
_FIRST_QUIET_BIN = 80
# The background's power is taken to fall as 1/f², and to level off below 2 Hz.
_KNEE_BIN = 8
_BACKGROUND_SHAPE = 1 / (np.arange(_NUM_BINS) ** 2 + _KNEE_BIN**2)

# The fit reads this many blocks, spread over the recording, so its time is bounded.
_FIT_BLOCKS = 8
# A channel's level is the median of this many short pieces.
_LEVEL_PIECES = 64
_LEVEL_PIECE_FRAMES = 16
# A quiet bin with more than this times the median power holds a line, and says nothing of the background.
_MAX_QUIET_POWER_RATIO = 3
# These keep the background's covariance invertible where channels are copies of each other, where one is flat,
# and where all are.
_RIDGE_SHARE_OF_CHANNEL = 1e-4
_RIDGE_SHARE_OF_TOTAL = 1e-9
_MIN_RIDGE_POWER = 1e-12

# A source that the fit saw above the threshold is known to be motion, and is taken from this share of it on.
_KNOWN_MOTION_THRESHOLD_SHARE = 0.25
# A bin is loud if it has more than this times the background's power,
_MIN_LOUD_POWER_RATIO = 8
# or if any of this many bins around it has, so that one dip does not end the motion's band.
_LOUD_NEIGHBOURHOOD_BINS = 7
# The band's edge fades over this many bins, since a sharp one would ring.
_FADE_BINS = 3

_TAPER = signal.get_window(_KAISER_WINDOW, _WINDOW_SAMPLES)
# With this second taper, overlapping windows add up to the signal.
_OVERLAP_POWER = (_TAPER**2).reshape(-1, _HOP_SAMPLES).sum(axis=0)
_SYNTHESIS_TAPER = _TAPER / np.tile(_OVERLAP_POWER, _WINDOW_SAMPLES // _HOP_SAMPLES)


class MotionModel(NamedTuple):
    """Sources that are uncorrelated both in the background and in the slow signal."""

    # (channels, sources): how each source shows on the channels.
    patterns: np.ndarray
    # (sources, channels): the inverse of `patterns`. Each source's background has unit power.
    filters: np.ndarray
    # (segments, channels, 1): each channel's median, which is no part of the motion.
    levels_uv: np.ndarray
    # (sources,): whether the fit saw the source above the threshold.
    is_motion: np.ndarray


class SlowView:
    """A timeline in µV at the slow rate, and the way back from there."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.gains_uv = scaling_uv(timeline.recording)[0][:, None]
        self.frames_per_sample = max(round(timeline.rate_hz / _SLOW_RATE_HZ), 1)
        self.block_frames = _BLOCK_SAMPLES * self.frames_per_sample
        num_taps = 2 * _FILTER_REACH_SAMPLES * self.frames_per_sample + 1
        self._taps = signal.firwin(num_taps, _FILTER_CORNER_SHARE / self.frames_per_sample, window=_KAISER_WINDOW)
        # Even a slow artifact of 100 mV moves by 100 µV within one turn of the multiplexer.
        shifts_samples = timeline.shifts / self.frames_per_sample
        cycles_per_sample = np.arange(_NUM_BINS) / _WINDOW_SAMPLES
        self._skews = np.exp(2j * np.pi * np.outer(shifts_samples, cycles_per_sample))

    def read_uv(self, segment: int, start: int) -> np.ndarray:
        """The block that begins at frame `start`, with a window's length on either side.

        Beyond its ends, a recording is mirrored in its last value.
        """
        # These samples are read for the resampling filter alone.
        spare_samples = 2 * _FILTER_REACH_SAMPLES
        margin_frames = (_WINDOW_SAMPLES + spare_samples) * self.frames_per_sample
        wanted_start = start - margin_frames
        wanted_stop = start + self.block_frames + margin_frames
        first = max(wanted_start, 0)
        end = min(wanted_stop, self.timeline.lengths[segment])
        padding = (first - wanted_start, wanted_stop - end)
        rows = []
        for trace in self.timeline.traces(segment, first, end):
            padded = np.pad(_bridged(trace).astype(np.float64), padding, "reflect", reflect_type="odd")
            rows.append(signal.resample_poly(padded, 1, self.frames_per_sample, window=self._taps))
        return np.array(rows)[:, spare_samples:-spare_samples] * self.gains_uv

    def spectra(self, slow_uv: np.ndarray) -> np.ndarray:
        """(channels, windows, bins), as if all channels were sampled at the same instants."""
        windows = np.lib.stride_tricks.sliding_window_view(slow_uv, _WINDOW_SAMPLES, axis=1)[:, ::_HOP_SAMPLES]
        return fft.rfft(windows * _TAPER)[..., :_NUM_BINS] / self._skews[:, None]

    def synthesize_uv(self, spectra: np.ndarray, num_samples: int) -> np.ndarray:
        """The inverse of `spectra`, except near the ends, where windows are lacking."""
        windows = fft.irfft(spectra * self._skews[:, None], _WINDOW_SAMPLES) * _SYNTHESIS_TAPER
        slow_uv = np.zeros((len(spectra), num_samples))
        for index in range(windows.shape[1]):
            start = index * _HOP_SAMPLES
            slow_uv[:, start : start + _WINDOW_SAMPLES] += windows[:, index]
        return slow_uv

    def subtract(self, traces: np.ndarray, slow_uv: np.ndarray) -> np.ndarray:
        """A block's traces less a slow signal, which is laid out as `read_uv` gives it."""
        first = _WINDOW_SAMPLES - _FILTER_REACH_SAMPLES
        end = _WINDOW_SAMPLES + _BLOCK_SAMPLES + _FILTER_REACH_SAMPLES
        skipped_frames = _FILTER_REACH_SAMPLES * self.frames_per_sample
        cleaned = traces.copy()
        for trace, slow in zip(cleaned, slow_uv[:, first:end] / self.gains_uv, strict=True):
            if slow.any():
                at_full_rate = signal.resample_poly(slow, self.frames_per_sample, 1, window=self._taps)
                trace -= at_full_rate[skipped_frames : skipped_frames + len(trace)]
        return cleaned


def _bridged(trace: np.ndarray) -> np.ndarray:
    """The trace with straight lines in place of the samples that are not finite."""
    known = np.flatnonzero(np.isfinite(trace))
    if len(known) == len(trace):
        return trace
    if len(known) == 0:
        return np.zeros(len(trace))
    return np.interp(np.arange(len(trace)), known, trace[known])


def fit_motion(view: SlowView, threshold_uv: float) -> MotionModel:
    """Whiten the background, then rotate to the principal axes of the slow signal."""
    timeline = view.timeline
    levels_uv = np.array([_level_uv(view, segment) for segment in range(len(timeline.lengths))])
    blocks = timeline.spread_blocks(view.block_frames, _FIT_BLOCKS)
    spectra = np.hstack([_block_spectra(view, block, levels_uv[block.segment]) for block in blocks])

    colouring = np.linalg.cholesky(_background_covariance(spectra))
    whitening = np.linalg.inv(colouring)
    slow_covariance = _covariance(spectra[..., :_FIRST_QUIET_BIN])
    rotation = np.linalg.eigh(whitening @ slow_covariance @ whitening.T).eigenvectors
    patterns = colouring @ rotation
    filters = rotation.T @ whitening

    sizes_uv = _source_sizes_uv(patterns, np.tensordot(filters, spectra, 1))
    return MotionModel(patterns, filters, levels_uv, is_motion=sizes_uv.max(axis=1) > threshold_uv)


def _level_uv(view: SlowView, segment: int) -> np.ndarray:
    """Each channel's median over the segment, from short pieces."""
    length = view.timeline.lengths[segment]
    starts = np.linspace(0, length, min(length, _LEVEL_PIECES), endpoint=False).astype(int)
    pieces = [view.timeline.traces(segment, start, min(start + _LEVEL_PIECE_FRAMES, length)) for start in starts]
    if not pieces:
        pieces = [np.zeros_like(view.gains_uv)]
    values = np.ma.masked_invalid(np.hstack(pieces))
    return np.ma.median(values, axis=1, keepdims=True).filled(0) * view.gains_uv


def _block_spectra(view: SlowView, block: Stretch, level_uv: np.ndarray) -> np.ndarray:
    """The spectra of the windows whose centres lie within the block."""
    block_samples = math.ceil((block.stop - block.start) / view.frames_per_sample)
    first = _WINDOW_SAMPLES // 2
    end = first + block_samples + _WINDOW_SAMPLES
    return view.spectra(view.read_uv(block.segment, block.start)[:, first:end] - level_uv)


def _covariance(spectra: np.ndarray) -> np.ndarray:
    """The covariance between channels, over all windows and bins."""
    rows = spectra.reshape(len(spectra), -1)
    return (rows @ rows.conj().T).real / rows.shape[1]


def _background_covariance(spectra: np.ndarray) -> np.ndarray:
    """The covariance between channels in the quiet bins, with the background's slope taken out."""
    quiet = spectra[..., _FIRST_QUIET_BIN:] / np.sqrt(_BACKGROUND_SHAPE[_FIRST_QUIET_BIN:])
    power = np.mean(np.abs(quiet) ** 2, axis=(0, 1))
    covariance = _covariance(quiet[..., power <= _MAX_QUIET_POWER_RATIO * np.median(power)])
    ridge = _RIDGE_SHARE_OF_CHANNEL * np.diag(covariance) + _RIDGE_SHARE_OF_TOTAL * np.trace(covariance)
    return covariance + np.diag(ridge + _MIN_RIDGE_POWER)


def _source_sizes_uv(patterns: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(sources, windows): each source's rms on the channel where it is largest."""
    mean_squares = 2 * np.sum(np.abs(sources) ** 2, axis=2) / (_WINDOW_SAMPLES * np.sum(_TAPER**2))
    return np.abs(patterns).max(axis=0)[:, None] * np.sqrt(mean_squares)


def estimate_motion_uv(view: SlowView, model: MotionModel, threshold_uv: float, segment: int, start: int) -> np.ndarray:
    """The motion in the block that begins at frame `start`, laid out as `SlowView.read_uv` gives it."""
    slow_uv = view.read_uv(segment, start) - model.levels_uv[segment]
    sources = np.tensordot(model.filters, view.spectra(slow_uv), 1)
    thresholds_uv = threshold_uv * np.where(model.is_motion, _KNOWN_MOTION_THRESHOLD_SHARE, 1)
    is_large = _source_sizes_uv(model.patterns, sources) > thresholds_uv[:, None]
    is_taken = _is_in_loud_band(sources) & is_large[..., None]
    shares = ndimage.uniform_filter1d(is_taken.astype(np.float64), _FADE_BINS)
    return view.synthesize_uv(np.tensordot(model.patterns, sources * shares, 1), slow_uv.shape[1])


def _is_in_loud_band(sources: np.ndarray) -> np.ndarray:
    """The bins from 0 Hz up to where a source stops standing well above its background, and always the lowest."""
    power_ratios = ndimage.maximum_filter1d(np.abs(sources) ** 2 / _BACKGROUND_SHAPE, _LOUD_NEIGHBOURHOOD_BINS)
    is_loud = (power_ratios > _MIN_LOUD_POWER_RATIO) | (np.arange(_NUM_BINS) < _KNEE_BIN)
    return np.logical_and.accumulate(is_loud, axis=2)
