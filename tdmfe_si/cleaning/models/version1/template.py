"""One stimulator's artifact on each channel, as a cubic spline of the lag: the frames since the pulse."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

_DEGREE = 3
# The exponential tail ends after this many time constants, at about a ten-thousandth of its size.
_TAIL_TIME_CONSTANTS = 9.0
# The exponential is interpolated over all the knots. Holding its argument to this range keeps it from overflowing
# before the tail, and from underflowing after it.
_EXPONENT_RANGE_TIME_CONSTANTS = (-5, 50)
# With less jitter than this, the template's slope corrects a pulse's time well enough.
_NOTABLE_JITTER_FRAMES = 0.003


@dataclass(frozen=True, eq=False)
class Basis:
    """Splines over `knots` (lags in frames) that end at zero, tabulated at `num_phases` lags a frame.

    The first `num_splines` are free. With `decay_frames`, one more function carries on from them as an exponential.
    """

    knots: np.ndarray
    num_phases: int
    num_splines: int
    decay_frames: float

    @property
    def size(self) -> int:
        """How many coefficients a channel has."""
        if self.decay_frames:
            return self.num_splines + 1
        return self.num_splines

    @property
    def first_lag(self) -> int:
        return math.floor(self.knots[0])

    @functools.cached_property
    def end_lag(self) -> int:
        """A lag from which every function of the basis is zero."""
        last_spline = np.flatnonzero(self._expansion.any(axis=1))[-1]
        # A cubic spline reaches two knots to either side of its own.
        last_knot = min(last_spline + 2, len(self.knots) - 1)
        return math.ceil(self.knots[last_knot]) + 1

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """(rows, phases + 1, lags): the curve of each row of coefficients, at each phase between whole lags."""
        values = self._design @ (self._expansion @ coefficients.T)
        values = np.ascontiguousarray(values.astype(np.float32).T)
        return values.reshape(len(coefficients), self.num_phases + 1, -1)

    def empty_table(self, num_channels: int) -> np.ndarray:
        return np.zeros((num_channels, self.num_phases + 1, self.end_lag - self.first_lag), np.float32)

    @property
    def _padded_knots(self) -> np.ndarray:
        """The knots as scipy takes them. They give one more spline at each end, which is not zero there."""
        return np.pad(self.knots, _DEGREE, "edge")

    @functools.cached_property
    def _expansion(self) -> np.ndarray:
        """The matrix from this basis's coefficients to those of all the splines."""
        expansion = np.eye(len(self.knots), self.size)
        if self.decay_frames:
            expansion[:, -1] = self._exponential_tail()
        return expansion

    def _exponential_tail(self) -> np.ndarray:
        """The coefficients with which the splines after the free ones follow the exponential."""
        padded = self._padded_knots
        # Each spline matters most at the mean of its inner knots.
        centres = (padded[1:-3] + padded[2:-2] + padded[3:-1]) / _DEGREE
        centres = np.clip(centres, self.knots[0], self.knots[-1])
        time_constants = (centres - self.knots[self.num_splines]) / self.decay_frames
        exponential = np.exp(-np.clip(time_constants, *_EXPONENT_RANGE_TIME_CONSTANTS))
        coefficients = make_interp_spline(centres, exponential, t=padded).c[1:-1]
        is_in_tail = np.arange(len(coefficients)) >= self.num_splines
        is_kept = time_constants[1:-1] < _TAIL_TIME_CONSTANTS
        return coefficients * is_in_tail * is_kept

    @functools.cached_property
    def _design(self) -> sparse.csr_array:
        """The matrix from the splines' coefficients to a flattened (phases + 1, lags) table."""
        phases = np.arange(self.num_phases + 1) / self.num_phases
        lags = np.add.outer(phases, np.arange(self.first_lag, self.end_lag)).ravel()
        design = BSpline.design_matrix(np.clip(lags, self.knots[0], self.knots[-1]), self._padded_knots, _DEGREE)
        return sparse.csr_array(design[:, 1:-1])


@dataclass(frozen=True, eq=False)
class Template:
    """The shape of a stimulator's artifact, and how single pulses depart from it."""

    basis: Basis
    # (channels, phases + 1, lags)
    table: np.ndarray
    # Rows of (from, to) lags at which samples are discarded, because no spline predicts them well enough.
    masked_lags: np.ndarray
    # One such row for the whole pulse, without its tail.
    body_lags: np.ndarray
    # The standard deviations of single pulses' relative amplitude, and of their delay.
    amplitude_deviation: float
    jitter_frames: float
    # (phases, 3): what one pulse tells of its amplitude, of both, and of its slope's weight.
    information: np.ndarray
    # By how much neighbouring channels' shared background inflates the scatter of those estimates.
    inflation: float

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], stimulator: int) -> Self:
        """Read one stimulator's template, whose arrays have names that end in its index."""
        num_phases, num_splines, decay_frames, inflation = arrays[f"numbers{stimulator}"]
        amplitude_deviation, jitter_frames = arrays[f"variation{stimulator}"]
        basis = Basis(arrays[f"knots{stimulator}"], int(num_phases), int(num_splines), float(decay_frames))
        return cls(
            basis=basis,
            table=basis.table(arrays[f"coefficients{stimulator}"]),
            masked_lags=arrays[f"masked{stimulator}"],
            body_lags=arrays[f"body{stimulator}"],
            amplitude_deviation=float(amplitude_deviation),
            jitter_frames=float(jitter_frames),
            information=arrays[f"information{stimulator}"],
            inflation=float(inflation),
        )

    @property
    def needs_exact_times(self) -> bool:
        """Whether whole pulses are subtracted, which a slope corrects for jitter to first order only."""
        return not len(self.masked_lags) and self.jitter_frames >= _NOTABLE_JITTER_FRAMES
