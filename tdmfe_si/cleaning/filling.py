"""A wave that fills the time between two pulses never comes to rest, and has no latency to be known by."""

import numpy as np

# It is over this share of its peak for this share of the time.
_RESTING_LEVEL = 0.15
_RESTLESS_SHARE = 0.6


def fills_its_time(departures: np.ndarray, durations: np.ndarray | None = None) -> np.ndarray:
    """For waves along the last axis, counted from their resting level. By default each value lasts as long."""
    sizes = np.abs(departures)
    is_away = sizes > _RESTING_LEVEL * sizes.max(axis=-1, keepdims=True)
    return np.average(is_away, axis=-1, weights=durations) > _RESTLESS_SHARE
