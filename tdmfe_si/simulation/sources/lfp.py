"""Synthetic local field potentials."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from probeinterface import Probe
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import Settings, ranged

from ...core.recordings import ComputedSegment
from ...core.spikeinterface_private import store_arguments
from .base import default_positions_um
from .noise import ShapedNoise, spatial_mixing

_RATE_HZ = 2000.0
_KNEE_HZ = 2.0
_TOP_HZ = 600.0


@dataclass(frozen=True, kw_only=True)
class LfpSettings(Settings):
    duration_s: float = ranged(10.0, 0.01, 1e7)
    num_channels: int = ranged(32, 1, 1024)
    rms_uv: float = ranged(150.0, 0, 1e5)
    correlation: float = ranged(0.9, 0, 1)
    oscillations_hz: tuple[float, ...] = ranged((8.0, 20.0, 60.0), 1, 500)
    seed: int = ranged(0, 0, 2**63)

    def density(self, frequencies_hz: np.ndarray) -> np.ndarray:
        power = 1 / (frequencies_hz**2 + _KNEE_HZ**2)
        peaks = sum(6 * np.exp(-0.5 * ((frequencies_hz / hz - 1) / 0.08) ** 2) for hz in self.oscillations_hz)
        return np.sqrt(power * (1 + peaks) / (1 + (frequencies_hz / _TOP_HZ) ** 16))


class LfpRecording(BaseRecording):
    def __init__(self, positions_um: list[list[float]], **settings: Any) -> None:
        lfp = LfpSettings(**settings)
        BaseRecording.__init__(self, _RATE_HZ, [str(index) for index in range(lfp.num_channels)], np.float32)
        mixing = spatial_mixing(np.array(positions_um), lfp.correlation)
        noise = ShapedNoise(lfp.density, _RATE_HZ, 1 << 13, mixing, np.random.default_rng(lfp.seed))
        scale = np.float32(lfp.rms_uv / noise.rms)
        length = round(lfp.duration_s * _RATE_HZ)
        self.add_recording_segment(ComputedSegment(lambda a, b: noise.read(a, b) * scale, length, _RATE_HZ, 0.0))
        self.set_channel_gains(1.0)
        self.set_channel_offsets(0.0)
        self.annotate(tdmfe={"simulated": True})
        store_arguments(self, positions_um=positions_um, **dataclasses.asdict(lfp))


def generate_lfp(
    duration_s: float = 10.0,
    num_channels: int | None = None,
    *,
    rms_uv: float = 150.0,
    correlation: float = 0.9,
    oscillations_hz: tuple[float, ...] = (8.0, 20.0, 60.0),
    probe: Probe | None = None,
    seed: int = 0,
) -> BaseRecording:
    """A lazy 2 kHz recording in µV: 1/f² from 2 to 600 Hz, with a peak at each oscillation.

    `correlation` is that of nearest neighbours, and falls exponentially with distance. Without a probe
    there are `num_channels` (32) electrodes in rows of four, 300 µm apart.
    """
    if probe is not None and num_channels not in (None, probe.get_contact_count()):
        raise InputError(f"the probe has {probe.get_contact_count()} contacts. Leave num_channels out.")
    lfp = LfpSettings(
        duration_s=duration_s,
        num_channels=probe.get_contact_count() if probe else 32 if num_channels is None else num_channels,
        rms_uv=rms_uv,
        correlation=correlation,
        oscillations_hz=oscillations_hz,
        seed=seed,
    )
    if probe is None:
        positions_um = default_positions_um(lfp.num_channels)
        recording = LfpRecording(positions_um.tolist(), **dataclasses.asdict(lfp))
        recording.set_dummy_probe_from_locations(positions_um)
        return recording
    probe = probe.copy()
    if probe.device_channel_indices is None:
        probe.set_device_channel_indices(np.arange(lfp.num_channels))
    positions_um = probe.contact_positions[np.argsort(probe.device_channel_indices)]
    recording = LfpRecording(positions_um.tolist(), **dataclasses.asdict(lfp))
    recording.set_probe(probe)
    return recording
