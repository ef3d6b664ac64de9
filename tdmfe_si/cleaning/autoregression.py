"""The background signal as an autoregressive process: its precision, and its best guess of missing samples.

Arrays here are (channels, frames) float32.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg, ndimage

from tdmfe_neo.support.kernels import kernel, vector_kernel

# Lines above this are left out of the model, which would otherwise be blind to an artifact's harmonics.
_LINES_FROM_HZ = 40.0
_NOISE_FLOOR = 0.02


def order_for(rate_hz: float) -> int:
    """Four milliseconds, in a multiple of four frames."""
    return 4 * int(np.clip(rate_hz * 0.001, 4, 16))


def random_walk(steps_rms: np.ndarray, order: int) -> np.ndarray:
    """Whitening filters that assume nothing but continuity."""
    return np.outer(1 / steps_rms, np.pad([1.0, -1.0], (0, order - 1)))


def fit_whiteners(pieces: Sequence[np.ndarray], rate_hz: float) -> np.ndarray:
    """For each channel, the filter that turns it into unit white noise. It ignores any offset."""
    order = order_for(rate_hz)
    longest = max(piece.shape[1] for piece in pieces) - 1
    size = min(1 << int(np.log2(max(rate_hz / 4, 256))), longest)
    window = np.hanning(size + 2)[1:-1].astype(np.float32)
    starts = [(piece, at) for piece in pieces for at in range(0, piece.shape[1] - size, size)]
    starts = starts[:: -(-len(starts) // 64)]
    steps = np.array([np.diff(piece[:, at : at + size + 1]) for piece, at in starts])
    spectra = np.abs(fft.rfft(steps * window, 2 * size)) ** 2 / np.sum(window**2)
    # The loudest stretches hold whatever is not background.
    power = spectra.sum(axis=2)
    is_quiet = power <= 4 * np.median(power, axis=0)
    spectrum = np.einsum("pcf,pc->cf", spectra, is_quiet / is_quiet.sum(axis=0))
    cycles = fft.rfftfreq(2 * size)
    smooth = np.array([ndimage.median_filter(row, 21, mode="mirror") for row in spectrum])
    spectrum = np.where(cycles * rate_hz > _LINES_FROM_HZ, np.minimum(spectrum, 3 * smooth), spectrum)
    # Noiseless data would make the filter amplify every rounding error.
    step_power = spectrum.mean(axis=1, keepdims=True) * max(rate_hz / 6000, 1)
    spectrum = spectrum + (_NOISE_FLOOR**2 * step_power + 1e-20) * (4 * np.sin(np.pi * cycles) ** 2 + 1e-4)
    whiteners = []
    for covariance in fft.irfft(spectrum)[:, :order]:
        predictor = linalg.solve_toeplitz(covariance[:-1], covariance[1:])
        innovation = max(covariance[0] - predictor @ covariance[1:], 1e-12 * covariance[0])
        whiteners.append(np.convolve(np.append(1, -predictor), [1, -1]) / np.sqrt(innovation))
    return np.array(whiteners)


class Background:
    """The inverse covariance Q of each channel, so that x·Qx counts unit-variance innovations."""

    def __init__(self, whiteners: np.ndarray) -> None:
        self.whiteners, self.order = whiteners, whiteners.shape[1] - 1
        self.min_frames = 2 * self.order + 2
        self._rows = _band_rows(np.ascontiguousarray(whiteners))
        self._rows32 = self._rows.astype(np.float32)
        self.diagonal = self._rows[:, -1, self.order]

    def precision(self, traces: np.ndarray) -> np.ndarray:
        """Qx. One channel's model serves every row if there is only one."""
        return _apply(traces, self._rows32)

    def fill(self, traces: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Replace missing samples, in place, by those that make x·Qx least. One row of `missing` may serve all."""
        _fill(traces, missing, self._rows, self._rows32)
        return traces

    def edge_variances(self, gap_frames: int) -> np.ndarray:
        """Each channel's error variance when it fills the first sample of a gap."""
        bands = np.pad(self._rows[:, -1, self.order :], ((0, 0), (0, gap_frames)))[:, :gap_frames]
        return np.array([linalg.solve_toeplitz(band, np.eye(gap_frames)[0])[0] for band in bands])


@kernel
def _band_rows(whiteners: np.ndarray) -> np.ndarray:
    """Row i of Q from column i - order to i + order, for i up to `order`; later rows repeat the last.

    Forward and backward prediction errors count half each, so both ends of a block are as well known.
    """
    order = whiteners.shape[1] - 1
    rows = np.zeros((len(whiteners), order + 1, 2 * order + 1))
    for channel, taps in enumerate(whiteners):
        for row in range(order + 1):
            if row:
                rows[channel, row] = rows[channel, row - 1]
            for tap in range(order + 1):
                products = taps[row] * taps[tap] + taps[order - row] * taps[order - tap]
                rows[channel, row, order + tap - row] += products / 2
    return rows


@vector_kernel
def _row_product(trace: np.ndarray, rows: np.ndarray, at: int) -> np.float32:
    order, last = len(rows) - 1, len(trace) - 1
    # Rows sum to zero; taking off the level spares float32 the cancellation.
    total, level = np.float32(0), trace[at]
    if last - at < order:
        for tap in range(order - (last - at), 2 * order + 1):
            total += rows[last - at, tap] * (trace[at + order - tap] - level)
    else:
        skipped = max(order - at, 0)
        row, window = rows[min(at, order), skipped:], trace[at - order + skipped :]
        for tap in range(len(row)):
            total += row[tap] * (window[tap] - level)
    return total


@vector_kernel
def _row_products(trace: np.ndarray, rows: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    order = len(rows) - 1
    taps = rows[order]
    for index, at in enumerate(places):
        if order <= at < len(trace) - order:
            total, level, first = np.float32(0), trace[at], np.uint64(at - order)
            # An even count of taps vectorises without a remainder.
            for tap in range(np.uint64(2 * order)):
                total += taps[tap] * (trace[first + np.uint64(tap)] - level)
            out[index] = total + taps[-1] * (trace[at + order] - level)
        else:
            out[index] = _row_product(trace, rows, at)


@vector_kernel
def _apply(traces: np.ndarray, all_rows: np.ndarray) -> np.ndarray:
    out = np.empty_like(traces)
    order, length = all_rows.shape[1] - 1, traces.shape[1]
    for channel in range(len(traces)):
        trace, rows = traces[channel], all_rows[min(channel, len(all_rows) - 1)]
        for start in range(order, length - order, 1024):
            count = min(1024, length - order - start)
            target, centre = out[channel, start : start + count], trace[start:]
            target[:] = 0
            # Four lags a pass, since storing the sums takes as long as making them.
            for lag in range(1, order + 1, 4):
                w0, w1, w2, w3 = rows[order, order + lag : order + lag + 4]
                before, after = trace[start - lag - 3 :], trace[start + lag :]
                for at in range(count):
                    twice = np.float32(2) * centre[at]
                    near = w0 * (before[at + 3] + after[at] - twice) + w1 * (before[at + 2] + after[at + 1] - twice)
                    far = w2 * (before[at + 1] + after[at + 2] - twice) + w3 * (before[at] + after[at + 3] - twice)
                    target[at] += near + far
        for at in range(order):
            out[channel, at] = _row_product(trace, rows, at)
            out[channel, length - 1 - at] = _row_product(trace, rows, length - 1 - at)
    return out


@kernel
def _bridge(trace: np.ndarray, unknown: np.ndarray) -> None:
    """Draw a straight line across each gap."""
    first = 0
    while first < len(unknown):
        last = first
        while last + 1 < len(unknown) and unknown[last + 1] == unknown[last] + 1:
            last += 1
        before, after = unknown[first] - 1, unknown[last] + 1
        left = trace[before] if before >= 0 else trace[after] if after < len(trace) else np.float32(0)
        right = trace[after] if after < len(trace) else left
        slope = (right - left) / (after - before)
        for at in range(before + 1, after):
            trace[at] = left + slope * (at - before)
        first = last + 1


@vector_kernel
def _factor(unknown: np.ndarray, rows: np.ndarray, length: int, lower: np.ndarray, reach: np.ndarray) -> None:
    """Banded LDL of Q among the unknown samples. lower[i, k] is column i - k; column 0 holds 1 / D."""
    order = len(rows) - 1
    scaled, earliest = np.empty(order + 1), 0
    for i in range(len(unknown)):
        at = unknown[i]
        while at - unknown[earliest] > order:
            earliest += 1
        width = reach[i] = i - earliest
        near_end = length - 1 - at < order
        row = rows[length - 1 - at] if near_end else rows[min(at, order)]
        # The small ridge holds a gap of any length to the straight line.
        pivot = row[order] * (1 + 1e-10)
        for k in range(width, 0, -1):
            lag = at - unknown[i - k]
            value = row[order + lag] if near_end else row[order - lag]
            for m in range(k + 1, width + 1):
                value -= scaled[m] * lower[i - k, m - k]
            scaled[k] = value
            lower[i, k] = value * lower[i - k, 0]
            pivot -= value * lower[i, k]
        lower[i, 0] = 1 / max(pivot, 1e-12 * row[order])


@vector_kernel
def _fill(traces: np.ndarray, missing: np.ndarray, all_rows: np.ndarray, all_rows32: np.ndarray) -> None:
    length, order = traces.shape[1], all_rows.shape[1] - 1
    found, reach, change = np.empty(length + 1, np.int64), np.empty(length, np.int64), np.empty(length)
    lower, count, pulls = np.empty((0, order + 1)), 0, np.empty(length, np.float32)
    for channel in range(len(traces)):
        trace, model = traces[channel], min(channel, len(all_rows) - 1)
        if channel < len(missing):
            count = 0
            for at, is_missing in enumerate(missing[channel]):
                found[count] = at
                count += is_missing
        unknown, rows32 = found[:count], all_rows32[model]
        if count > len(lower):
            lower = np.empty((count + count // 4, order + 1))
        if channel < max(len(missing), len(all_rows)):
            _factor(unknown, all_rows[model], length, lower, reach)
        _bridge(trace, unknown)
        _row_products(trace, rows32, unknown, pulls)
        for i in range(count):
            value = -np.float64(pulls[i])
            for k in range(1, reach[i] + 1):
                value -= lower[i, k] * change[i - k]
            change[i] = value
        for i in range(count):
            change[i] *= lower[i, 0]
        for i in range(count - 1, -1, -1):
            for k in range(1, reach[i] + 1):
                change[i - k] -= lower[i, k] * change[i]
            trace[unknown[i]] += change[i]
