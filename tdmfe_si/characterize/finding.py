"""A figure from a paper, beside the same figure measured on our model."""

import math
from dataclasses import dataclass
from typing import Literal

from .levels import decibels


@dataclass(frozen=True)
class Finding:
    """`basis` is "fitted" if a setting of the model was chosen from this figure, else "predicted"."""

    name: str
    unit: str
    # This is text where the paper gives no number.
    paper: float | str
    ours: float
    basis: Literal["fitted", "predicted"]

    @property
    def difference_db(self) -> float | None:
        """How far ours lies above the paper's, or None if the two cannot be compared in dB."""
        if isinstance(self.paper, str) or math.isnan(self.ours) or not self.unit:
            return None
        if self.unit.startswith("dB"):
            return self.ours - self.paper
        if self.paper and self.ours / self.paper > 0:
            return decibels(self.ours / self.paper)
        return None
