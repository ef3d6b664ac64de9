"""What a method is told of the stimulation."""

from typing import NamedTuple

import numpy as np


class Clues(NamedTuple):
    """What an experimenter knows of the protocol. A method gets those that it names as parameters."""

    pulse_times_s: np.ndarray
    pulse_trains_s: list[np.ndarray]
    # The trains' rates, and then those of continuous waveforms. This is None if some train is irregular.
    rates_hz: list[float] | None
    max_artifact_ms: float | None
    # For each train, a text for each pulse that tells its kind. This is None if no train has several kinds.
    pulse_labels: list[np.ndarray] | None = None


def labels_of(kinds: list[np.ndarray]) -> list[np.ndarray] | None:
    """Turn each train's kinds into labels that no other train has."""
    if all(len(np.unique(own)) <= 1 for own in kinds):
        return None
    return [np.char.add(f"{train}-", own.astype(str)) for train, own in enumerate(kinds)]
