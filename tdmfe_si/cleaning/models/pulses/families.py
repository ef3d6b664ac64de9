"""Rows whose templates are one shape at different gains. Fitted together, they carry away less background.

A row joins a family only if its own data do not object, so sharing cannot hurt a row that differs.
"""

from typing import NamedTuple

import numpy as np

from .basis import Basis
from .curvature import Curvature, inverse

# A row objects once its chi-square from the family's shape passes this many times its freedom, plus this.
_CHI_SQUARE_PER_FREEDOM = 1.5
_CHI_SQUARE_MARGIN = 10.0
# A family's shape and gains are fitted in turn this often, and its objectors are dropped this often.
_ALTERNATIONS = 2
_PURGES = 3
# A row has no artifact unless it gains this much chi-square from its family's shape,
_MIN_MEMBER_CHI_SQUARE = 9.0
# and no family has one unless its shape gains this many standard deviations more than noise would.
_SIGNIFICANT_DEVIATIONS = 6.0
_TINY = np.finfo(float).tiny


class Family(NamedTuple):
    kinds: np.ndarray
    channels: np.ndarray
    gains: np.ndarray
    shape: np.ndarray
    # The covariance of the shape's coefficients.
    covariance: np.ndarray
    # How many of the members show the shape clearly on their own.
    num_clear: int


class Rows:
    """Every row's own fit, with what is needed to pool and to test it. Rows are numbered kind by kind."""

    def __init__(self, basis: Basis, curvatures: list[Curvature], fitted: np.ndarray, inflations: np.ndarray) -> None:
        """`inflations` tell how much more slow activity each channel has than its background's model expects."""
        self._curvatures, self._tail = curvatures, slice(basis.num_body, None)
        self.kinds, self.channels = np.indices(fitted.shape[:2]).reshape(2, -1)
        self._fitted, self._inflations = fitted.reshape(len(self.kinds), -1), inflations[self.channels]
        self._groups, self._scales = np.zeros(len(self.kinds), int), np.zeros(len(self.kinds))
        # Half the gradient of chi-square at a template of zero.
        self._pulls = np.zeros(self._fitted.shape)
        for index, each in enumerate(curvatures):
            rows = each.kind * fitted.shape[1] + each.channels
            self._groups[rows], self._scales[rows] = index, each.scales
            self._pulls[rows] = self._fitted[rows] @ (each.gram + each.prior) * each.scales[:, None]
        self._freedoms = np.array([np.sum(each.gram * each.covariance) for each in curvatures])[self._groups]
        self._tail_precisions = [inverse(each.covariance[self._tail, self._tail]) for each in curvatures]
        self.strengths = np.sum(self._pulls * self._fitted, axis=1)

    def _precisions_of(self, shape: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each row, the precision of its gain on this shape."""
        by_group = np.zeros(len(self._curvatures))
        for group in np.unique(self._groups[rows]):
            by_group[group] = shape @ self._curvatures[group].gram @ shape
        return by_group[self._groups[rows]] * self._scales[rows] + _TINY

    def _pooled(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gains and the shape that fit these rows best, and the shape's precision."""
        strongest = rows[self.strengths[rows].argmax()]
        shape = self._fitted[strongest]
        prior = self._curvatures[self._groups[strongest]].prior * self._scales[strongest]
        for _ in range(_ALTERNATIONS):
            gains = self._pulls[rows] @ shape / self._precisions_of(shape, rows)
            gains[rows == strongest] = 1
            weights = np.bincount(self._groups[rows], gains**2 * self._scales[rows])
            precision = prior + sum(weights[group] * self._curvatures[group].gram for group in np.flatnonzero(weights))
            shape = np.linalg.solve(precision, gains @ self._pulls[rows])
        return self._pulls[rows] @ shape / self._precisions_of(shape, rows), shape, precision

    def _objects(self, rows: np.ndarray, gains: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """An error in a tail costs far more than its chi-square suggests, so tails are tested on their own too."""
        objects = np.zeros(len(rows), bool)
        for group in np.unique(self._groups[rows]):
            within = self._groups[rows] == group
            own = rows[within]
            errors = (self._fitted[own] - gains[within, None] * shape) * np.sqrt(self._scales[own, None])
            tail_errors = errors[:, self._tail] / np.sqrt(self._inflations[own, None])
            tail_pulls, tail = tail_errors @ self._tail_precisions[group], shape[self._tail]
            tests = (
                (np.sum(errors @ self._curvatures[group].gram * errors, axis=1), self._freedoms[own]),
                (np.sum(tail_pulls * tail_errors, axis=1), len(tail)),
                ((tail_pulls @ tail) ** 2 / (tail @ self._tail_precisions[group] @ tail + _TINY), 0),
            )
            for chi_squares, freedom in tests:
                objects[within] |= chi_squares > _CHI_SQUARE_PER_FREEDOM * freedom + _CHI_SQUARE_MARGIN
        return objects

    def agreeing(self, rows: np.ndarray) -> np.ndarray:
        """Those of the rows that share one shape. There are none unless the strongest is among them."""
        for _ in range(_PURGES):
            if len(rows) <= 1:
                break
            gains, shape, _ = self._pooled(rows)
            objects = self._objects(rows, gains, shape)
            if not objects.any():
                return rows
            if objects[self.strengths[rows].argmax()]:
                break
            rows = rows[~objects]
        return rows[:0]

    def family(self, rows: np.ndarray) -> tuple[Family, float] | None:
        """The rows as a family, with their inflation. None if they show no artifact."""
        if len(rows) == 1:
            gains, shape = np.ones(1), self._fitted[rows[0]]
            covariance = self._curvatures[self._groups[rows[0]]].covariance / self._scales[rows[0]]
        else:
            gains, shape, precision = self._pooled(rows)
            covariance = inverse(precision)
        chi_squares = gains**2 * self._precisions_of(shape, rows)
        freedom = self._freedoms[rows].max() + len(rows)
        needed = freedom + _SIGNIFICANT_DEVIATIONS * np.sqrt(2 * freedom)
        if chi_squares.sum() < needed:
            return None
        is_member = chi_squares > _MIN_MEMBER_CHI_SQUARE
        members, num_clear = rows[is_member], int(np.count_nonzero(chi_squares > needed))
        family = Family(self.kinds[members], self.channels[members], gains[is_member], shape, covariance, num_clear)
        # Channels share much of their slow activity, so pooling them averages less of it away than it seems to.
        shares = np.bincount(self.channels[rows], chi_squares) / chi_squares.sum()
        return family, float(np.average(self._inflations[rows], weights=chi_squares) / np.sqrt(shares @ shares))


def find_families(rows: Rows) -> list[tuple[Family, float]]:
    """Try all rows together, then each kind across channels, then each channel across kinds. The rest stand alone."""
    pools = [np.ones(len(rows.kinds), bool)]
    if rows.kinds.max() and rows.channels.max():
        pools += [rows.channels == channel for channel in range(rows.channels.max() + 1)]
        pools += [rows.kinds == kind for kind in range(rows.kinds.max() + 1)]
    is_free, groups = np.ones(len(rows.kinds), bool), []
    for pool in pools:
        members = rows.agreeing(np.flatnonzero(pool & is_free))
        if len(members):
            groups.append(members)
            is_free[members] = False
    groups += list(np.flatnonzero(is_free)[:, None])
    return [found for found in map(rows.family, groups) if found is not None]
