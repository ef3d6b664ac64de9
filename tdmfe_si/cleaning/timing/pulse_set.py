"""Pulses as the sources of timing propose them, and as the models take them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PulseSet:
    """An entry for each pulse, in the order of their times."""

    # Frames of the timeline.
    frames: np.ndarray
    # The number of the user's label or list, or else of the train that a pulse was found in.
    labels: np.ndarray
    # Pulses of one kind have the same waveform on every channel, up to their size.
    kinds: np.ndarray
    # A first guess of each pulse's size within its kind. It is negative for the other polarity.
    sizes: np.ndarray

    @classmethod
    def of_trains(cls, trains: list[np.ndarray]) -> "PulseSet":
        """Pulses that are all alike, with each train's index for a label."""
        frames = np.concatenate([np.empty(0), *trains])
        labels = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
        order = np.argsort(frames, kind="stable")
        return cls(frames[order], labels[order], np.zeros(len(frames), np.int64), np.ones(len(frames)))

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def num_kinds(self) -> int:
        return int(self.kinds.max(initial=0)) + 1
