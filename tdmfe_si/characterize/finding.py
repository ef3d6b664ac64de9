"""A figure from a paper beside the same figure as we measure it, and whether the two agree."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .levels import decibels

# "fitted": a setting was chosen from this figure. "derived": it follows from what the model was given or assumes.
# "predicted": it is independent of both. "measured": it comes from a capture, or from a model without a paper.
Basis = Literal["fitted", "derived", "predicted", "measured"]
Scale = Literal["level", "correlation", "saving", "exponent"]

# The papers give two or three digits, and differences between dies are of this order.
TOLERANCE_DB = 1.0
# This tells a square root from no growth, and from growth in proportion, with a wide margin.
TOLERANCE_OF_EXPONENT = 0.1


class Bound(NamedTuple):
    """A limit, where a paper says only on which side of it a figure lies."""

    side: Literal["above", "under"]
    limit: float

    def __str__(self) -> str:
        return f"{self.side} {self.limit:g}"

    def holds(self, value: float) -> bool:
        return value > self.limit if self.side == "above" else value < self.limit


@dataclass(frozen=True)
class Finding:
    """One row of the comparison. `ours` is NaN if there was nothing to measure."""

    name: str
    unit: str
    # This is text where the paper gives no number.
    paper: float | Bound | str
    ours: float
    basis: Basis
    scale: Scale = "level"

    def _amplitude(self, value: float) -> float:
        """What is compared. Percentages near 100 all lie within 1 dB, so they are compared by what they leave."""
        if self.scale == "correlation":
            return math.sqrt(max(1 - (value / 100) ** 2, 0))
        if self.scale == "saving":
            return 100 - value
        return value

    @property
    def difference_db(self) -> float | None:
        """How far ours lies above the paper's, or None if the two cannot be compared in dB."""
        if isinstance(self.paper, str | Bound) or math.isnan(self.ours) or self.scale == "exponent":
            return None
        if self.unit.startswith("dB"):
            return self.ours - self.paper
        paper, ours = self._amplitude(self.paper), self._amplitude(self.ours)
        if paper * ours > 0:
            return float(decibels(ours / paper))
        return None

    @property
    def agrees(self) -> bool | None:
        """Whether ours meets the paper's, or None if the paper has no figure. A missing value of ours is a miss."""
        if isinstance(self.paper, str):
            return None
        if isinstance(self.paper, Bound):
            return self.paper.holds(self.ours)
        if self.scale == "exponent":
            return abs(self.ours - self.paper) <= TOLERANCE_OF_EXPONENT
        return self.difference_db is not None and abs(self.difference_db) <= TOLERANCE_DB
