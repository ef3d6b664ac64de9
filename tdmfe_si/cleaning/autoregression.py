"""The background signal as an autoregressive process: its precision, and its best guess of missing samples.

Arrays here are (channels, frames) float32.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg, ndimage

from .precision_kernels import LAGS_PER_PASS, apply_precision, band_rows, fill_missing

# The model looks back this far, within the limits below. The cost of cleaning grows with its order.
_MEMORY_S = 0.004
_MIN_ORDER = 16
_MAX_ORDER = 64

# The spectrum is a mean over windows of about this length, rounded down to a power of two.
_WINDOW_S = 0.25
_MIN_WINDOW_FRAMES = 256
# This bounds the fit's time on a long recording.
_MAX_WINDOWS = 64
# A window with more than this times the median power holds something that is not background.
_MAX_QUIET_POWER_RATIO = 4

# Lines above this are left out of the model, which would otherwise be blind to an artifact's harmonics.
_LINES_FROM_HZ = 40.0
# A line is whatever stands over this times the median of the bins around it.
_MAX_LINE_POWER_RATIO = 3
_LINE_NEIGHBOURHOOD_BINS = 21

# Noiseless data would make the filter amplify every rounding error. So the model has white noise of this share
# of the rms step between samples,
_NOISE_FLOOR_SHARE = 0.02
# whose power grows with the sampling rate above this one, as the steps shrink.
_NOISE_FLOOR_RATE_HZ = 6000
# A constant channel has no steps, and still needs some noise.
_MIN_NOISE_POWER = 1e-20
# The steps of white noise have no power at 0 Hz. This much keeps the covariance invertible.
_MIN_STEP_POWER_GAIN = 1e-4
# Rounding must not make the prediction error's variance zero or negative.
_MIN_INNOVATION_SHARE = 1e-12


def order_for(rate_hz: float, max_order: int = _MAX_ORDER) -> int:
    """How many frames the model looks back, in a multiple that the kernels can take."""
    order = int(np.clip(rate_hz * _MEMORY_S, _MIN_ORDER, max_order))
    return order - order % LAGS_PER_PASS


def random_walk(steps_rms: np.ndarray, order: int) -> np.ndarray:
    """Whitening filters that assume nothing but continuity."""
    return np.outer(1 / steps_rms, np.pad([1.0, -1.0], (0, order - 1)))


def fit_whiteners(pieces: Sequence[np.ndarray], rate_hz: float, max_order: int = _MAX_ORDER) -> np.ndarray:
    """For each channel, the filter that turns it into unit white noise.

    The model is fitted to the steps between samples, so it ignores any offset.
    """
    most_steps = max(piece.shape[1] for piece in pieces) - 1
    wanted_frames = max(rate_hz * _WINDOW_S, _MIN_WINDOW_FRAMES)
    window_frames = min(1 << int(np.log2(wanted_frames)), most_steps)
    cycles_per_frame = fft.rfftfreq(2 * window_frames)
    spectrum = _quiet_step_spectrum(pieces, window_frames)
    spectrum = _without_lines(spectrum, cycles_per_frame * rate_hz)
    spectrum = spectrum + _noise_floor(spectrum, cycles_per_frame, rate_hz)
    covariances = fft.irfft(spectrum)[:, : order_for(rate_hz, max_order)]
    return np.array([_whitener(covariance) for covariance in covariances])


def _quiet_step_spectrum(pieces: Sequence[np.ndarray], window_frames: int) -> np.ndarray:
    """(channels, bins): the power of the steps between samples, averaged over each channel's quiet windows."""
    taper = np.hanning(window_frames + 2)[1:-1].astype(np.float32)
    starts = [(piece, at) for piece in pieces for at in range(0, piece.shape[1] - window_frames, window_frames)]
    starts = starts[:: math.ceil(len(starts) / _MAX_WINDOWS)]
    steps = np.array([np.diff(piece[:, at : at + window_frames + 1]) for piece, at in starts])
    # Padding to twice the length keeps the covariance from wrapping round.
    spectra = np.abs(fft.rfft(steps * taper, 2 * window_frames)) ** 2 / np.sum(taper**2)
    power = spectra.sum(axis=2)
    is_quiet = power <= _MAX_QUIET_POWER_RATIO * np.median(power, axis=0)
    return np.einsum("pcf,pc->cf", spectra, is_quiet / is_quiet.sum(axis=0))


def _without_lines(spectrum: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
    smooth = np.array([ndimage.median_filter(row, _LINE_NEIGHBOURHOOD_BINS, mode="mirror") for row in spectrum])
    capped = np.minimum(spectrum, _MAX_LINE_POWER_RATIO * smooth)
    return np.where(frequencies_hz > _LINES_FROM_HZ, capped, spectrum)


def _noise_floor(spectrum: np.ndarray, cycles_per_frame: np.ndarray, rate_hz: float) -> np.ndarray:
    """The spectrum of the steps of a little white noise."""
    step_power = spectrum.mean(axis=1, keepdims=True) * max(rate_hz / _NOISE_FLOOR_RATE_HZ, 1)
    noise_power = _NOISE_FLOOR_SHARE**2 * step_power + _MIN_NOISE_POWER
    step_power_gain = 4 * np.sin(np.pi * cycles_per_frame) ** 2
    return noise_power * (step_power_gain + _MIN_STEP_POWER_GAIN)


def _whitener(step_covariance: np.ndarray) -> np.ndarray:
    """The filter that takes the steps, and then their scaled prediction errors (Yule-Walker)."""
    variance, lagged = step_covariance[0], step_covariance[1:]
    predictor = linalg.solve_toeplitz(step_covariance[:-1], lagged)
    innovation_variance = max(variance - predictor @ lagged, _MIN_INNOVATION_SHARE * variance)
    return np.convolve(np.append(1, -predictor), [1, -1]) / np.sqrt(innovation_variance)


class Background:
    """The inverse covariance Q of each channel, so that x·Qx counts unit-variance innovations."""

    def __init__(self, whiteners: np.ndarray) -> None:
        self.whiteners = whiteners
        self.order = whiteners.shape[1] - 1
        # In a shorter trace, the rows of Q for its two ends would meet.
        self.min_frames = 2 * self.order + 2
        self.rows = band_rows(np.ascontiguousarray(whiteners))
        self._rows32 = self.rows.astype(np.float32)
        self.diagonal = self.rows[:, -1, self.order]

    def precision(self, traces: np.ndarray) -> np.ndarray:
        """Qx. One channel's model serves every row if there is only one."""
        return apply_precision(traces, self._rows32)

    def fill(self, traces: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Replace missing samples, in place, by those that make x·Qx least. One row of `missing` may serve all."""
        fill_missing(traces, missing, self.rows, self._rows32)
        return traces
