"""One stimulator's artifact on each channel, as a cubic spline of the time since the pulse."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

from tdmfe_neo.support.kernels import kernel, vector_kernel

# Away from the pulse's edges, knots lie this share of their distance apart.
_KNOT_GROWTH = 0.3
_DECAYS_KEPT = 9.0


def place_knots(sharp_lags: np.ndarray, spacing: float, start: float, end: float, max_fine: int) -> np.ndarray:
    spacing = max(spacing, len(np.unique(np.floor(sharp_lags))) / max_fine)
    knots = [start]
    while knots[-1] < end - spacing / 2:
        knots.append(knots[-1] + max(spacing, _KNOT_GROWTH * np.abs(sharp_lags - knots[-1]).min()))
    return np.array([*knots[:-1], end] if len(knots) > 1 else [start, end])


@dataclass(frozen=True, eq=False)
class Basis:
    """Splines over `knots` (lags in frames) that end at zero, tabulated at `phases` lags a frame.

    The first `num_splines` are free. With `decay_frames`, one more function carries on from them as an
    exponential, which describes most tails with far less freedom to fit the background.
    """

    knots: np.ndarray
    phases: int
    num_splines: int
    decay_frames: float = 0.0

    @classmethod
    def over(cls, knots: np.ndarray, phases: int) -> "Basis":
        return cls(knots, phases, len(knots))

    @property
    def size(self) -> int:
        return self.num_splines + bool(self.decay_frames)

    @property
    def first_lag(self) -> int:
        return math.floor(self.knots[0])

    @functools.cached_property
    def end_lag(self) -> int:
        last = np.flatnonzero(self.expansion.any(axis=1))[-1]
        return math.ceil(self.knots[min(last + 2, len(self.knots) - 1)]) + 1

    @property
    def _sites(self) -> np.ndarray:
        """Where each spline, and one more at each end, matters most."""
        padded = np.pad(self.knots, 3, "edge")
        return np.clip((padded[1:-3] + padded[2:-2] + padded[3:-1]) / 3, *self.knots[[0, -1]])

    def _through(self, values: np.ndarray) -> np.ndarray:
        return make_interp_spline(self._sites, values, t=np.pad(self.knots, 3, "edge")).c[1:-1]

    @functools.cached_property
    def expansion(self) -> np.ndarray:
        """From this basis's coefficients to those of all the splines."""
        expansion = np.eye(len(self.knots), self.size)
        if self.decay_frames:
            decays = (self._sites - self.knots[self.num_splines]) / self.decay_frames
            exact = self._through(np.exp(-np.clip(decays, -5, 50)))
            expansion[:, -1] = exact * (np.arange(len(exact)) >= self.num_splines) * (decays[1:-1] < _DECAYS_KEPT)
        return expansion

    @functools.cached_property
    def matrix(self) -> sparse.csr_array:
        """From the splines' coefficients to a flattened (phases + 1, lags) table."""
        lags = np.add.outer(np.arange(self.phases + 1) / self.phases, np.arange(self.first_lag, self.end_lag))
        design = BSpline.design_matrix(np.clip(lags.ravel(), *self.knots[[0, -1]]), np.pad(self.knots, 3, "edge"), 3)
        return sparse.csr_array(design[:, 1:-1])

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray((self.matrix @ (self.expansion @ coefficients.T)).astype(np.float32).T)
        return values.reshape(len(coefficients), self.phases + 1, -1)

    def resampled(self, other: "Basis", coefficients: np.ndarray) -> np.ndarray:
        """The coefficients that come nearest to those of another basis. This one has no exponential."""
        curves = BSpline(np.pad(other.knots, 3, "edge"), np.pad(other.expansion @ coefficients.T, ((1, 1), (0, 0))), 3)
        return self._through(curves(np.clip(self._sites, *other.knots[[0, -1]]))).T

    def empty_table(self, num_channels: int) -> np.ndarray:
        return np.zeros((num_channels, self.phases + 1, self.end_lag - self.first_lag), np.float32)

    def project(self, table: np.ndarray) -> np.ndarray:
        """The adjoint of `table`."""
        return (self.matrix.T @ table.reshape(len(table), -1).T).T @ self.expansion


@dataclass
class Template:
    basis: Basis
    # (channels, splines)
    coefficients: np.ndarray
    # Rows of (from, to) lags at which samples are discarded, because no spline predicts them well enough.
    masked: np.ndarray
    # One such row for the whole pulse, without its tail.
    body: np.ndarray
    # How much single pulses vary in relative amplitude, and in frames of delay.
    variation: np.ndarray = field(default_factory=lambda: np.array([0.02, 0.02]))
    # (phases, 3): what one pulse tells of its amplitude, of both, and of its slope's weight.
    information: np.ndarray = field(default_factory=lambda: np.zeros((1, 3)))
    # By how much neighbouring channels' shared background inflates the scatter of those estimates.
    inflation: float = 1.0

    def __post_init__(self) -> None:
        self.table = self.basis.table(self.coefficients)

    @property
    def needs_exact_times(self) -> bool:
        """Whether whole pulses are subtracted, which a slope corrects for jitter to first order only."""
        return not len(self.masked) and self.variation[1] >= 0.003

    def values(self, channels: np.ndarray, lags: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What `render` adds for single samples."""
        phases = self.basis.phases
        position = np.clip(lags - self.basis.first_lag, 0, self.table.shape[2] - 1) * phases
        whole, phase = np.divmod(position.astype(int), phases)
        early, late = self.table[channels, phase, whole], self.table[channels, phase + 1, whole]
        return weights[:, 0] * early + (weights[:, 0] * (position % 1) + weights[:, 1] * phases) * (late - early)


@kernel
def _locate(frame: float, shift: float, first_lag: int, phases: int) -> tuple[int, int, float]:
    """The first sample within a pulse's table, the table's row for it, and the share of the next row."""
    origin = frame - shift + first_lag
    first = math.ceil(origin)
    position = (first - origin) * phases
    phase = min(int(position), phases - 1)
    return first, phase, position - phase


@vector_kernel
def render(
    table: np.ndarray, first_lag: int, shifts: np.ndarray, frames: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each pulse: weights[pulse, 0] times the template, plus weights[pulse, 1] times its slope."""
    phases, length = table.shape[1] - 1, table.shape[2]
    for channel in range(len(out)):
        rows, trace = table[channel], out[channel]
        for pulse in range(len(frames)):
            first, phase, blend = _locate(frames[pulse], shifts[channel], first_lag, phases)
            late = np.float32(weights[pulse, 0] * blend + weights[pulse, 1] * phases)
            whole, row = np.float32(weights[pulse, 0]), np.uint64(phase)
            for lag in range(max(-first, 0), min(length, len(trace) - first)):
                early, at = rows[row, np.uint64(lag)], np.uint64(first + lag)
                trace[at] += whole * early + late * (rows[row + np.uint64(1), np.uint64(lag)] - early)


@vector_kernel
def correlate(
    table: np.ndarray, first_lag: int, shifts: np.ndarray, frames: np.ndarray, traces: np.ndarray
) -> np.ndarray:
    """The adjoint of `render` in its weights."""
    phases, length = table.shape[1] - 1, table.shape[2]
    products = np.zeros((len(frames), 2))
    for channel in range(len(traces)):
        rows, trace = table[channel], traces[channel]
        for pulse in range(len(frames)):
            first, phase, blend = _locate(frames[pulse], shifts[channel], first_lag, phases)
            level, rise, row = np.float32(0), np.float32(0), np.uint64(phase)
            for lag in range(max(-first, 0), min(length, len(trace) - first)):
                early, value = rows[row, np.uint64(lag)], trace[np.uint64(first + lag)]
                level += early * value
                rise += (rows[row + np.uint64(1), np.uint64(lag)] - early) * value
            products[pulse, 0] += level + blend * rise
            products[pulse, 1] += rise * phases
    return products


@vector_kernel
def gather(
    table: np.ndarray, first_lag: int, shifts: np.ndarray, frames: np.ndarray, weights: np.ndarray, traces: np.ndarray
) -> None:
    """The adjoint of `render` in its table, added to `table`."""
    phases, length = table.shape[1] - 1, table.shape[2]
    for channel in range(len(traces)):
        rows, trace = table[channel], traces[channel]
        for pulse in range(len(frames)):
            first, phase, blend = _locate(frames[pulse], shifts[channel], first_lag, phases)
            late = weights[pulse, 0] * blend + weights[pulse, 1] * phases
            for step, weight in enumerate((np.float32(weights[pulse, 0] - late), np.float32(late))):
                row = np.uint64(phase + step)
                for lag in range(max(-first, 0), min(length, len(trace) - first)):
                    rows[row, np.uint64(lag)] += weight * trace[np.uint64(first + lag)]


@kernel
def mark(spans: np.ndarray, shifts: np.ndarray, frames: np.ndarray, out: np.ndarray) -> None:
    """Set the samples whose lag from any pulse lies in one of the (from, to) spans."""
    for channel in range(len(out)):
        for frame in frames:
            origin = frame - shifts[channel]
            for span in range(len(spans)):
                first, end = math.ceil(origin + spans[span, 0]), math.ceil(origin + spans[span, 1])
                for at in range(max(first, 0), min(end, out.shape[1])):
                    out[channel, at] = True
