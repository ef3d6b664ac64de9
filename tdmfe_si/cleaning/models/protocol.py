"""What every model of an artifact can do."""

from typing import NamedTuple, Protocol, Self

import numpy as np

from ...core.timeline import Stretch
from ..signals import Signals


class Cleaned(NamedTuple):
    """A stretch after cleaning. Each part is (channels, frames)."""

    traces: np.ndarray
    # These samples come from their neighbours more than from their own measurement.
    is_estimated: np.ndarray
    # These are unusable for reasons that have nothing to do with stimulation, and must stay as they were.
    is_left: np.ndarray


class ArtifactModel(Protocol):
    """A fitted model, for the channels of the signals that it was fitted to."""

    # Names the model to users, and in a stored fit.
    kind: str

    def clean(self, signals: Signals, stretch: Stretch) -> Cleaned: ...

    def block_frames(self, signals: Signals) -> int:
        """The length of stretch that it cleans best at a time."""

    def select(self, channels: np.ndarray) -> Self:
        """The model for some of its channels."""

    def to_arrays(self) -> dict[str, np.ndarray]: ...
