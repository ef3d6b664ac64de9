"""Probes from bare positions."""

import numpy as np
from probeinterface import Probe

# Files give only the contacts' positions, but probeinterface needs a size too.
_NOMINAL_CONTACT_RADIUS_UM = 5


def probe_at(positions_um: np.ndarray, channels: np.ndarray | None = None) -> Probe:
    """Build a probe with a contact at each position, wired to these channels, or else to all in order."""
    num_contacts, num_axes = positions_um.shape
    probe = Probe(ndim=num_axes)
    # Each contact lies in the plane of the x and y axes.
    planes = np.tile(np.eye(2, num_axes), (num_contacts, 1, 1))
    probe.set_contacts(positions_um, shape_params={"radius": _NOMINAL_CONTACT_RADIUS_UM}, plane_axes=planes)
    probe.set_device_channel_indices(np.arange(num_contacts) if channels is None else channels)
    return probe


def are_distinct_places(positions: np.ndarray) -> bool:
    """Files fill unknown positions with NaN, or with one value for all."""
    return bool(np.isfinite(positions).all() and len(np.unique(positions, axis=0)) == len(positions))
