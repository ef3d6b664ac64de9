"""Synthetic local field potentials."""

import dataclasses
from dataclasses import dataclass
from typing import TypedDict, Unpack

import numpy as np
from probeinterface import Probe
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import Settings, ranged

from ...core.recordings import ComputedSegment
from ...core.spikeinterface_private import store_arguments
from .base import MAX_SEED, default_positions_um
from .noise import ShapedNoise, spatial_mixing

_RATE_HZ = 2000.0
# The power is flat below the knee, and falls as 1/f² above it.
_KNEE_HZ = 2.0
# A steep Butterworth response ends the spectrum well below the Nyquist frequency, so that it can be interpolated.
_TOP_HZ = 600.0
_TOP_FILTER_ORDER = 8
# Assumed: an oscillation adds this many times the background's power, in a bell whose deviation is this share
# of its frequency.
_PEAK_HEIGHT = 6
_PEAK_RELATIVE_WIDTH = 0.08
# Blocks of twice this length resolve the spectrum to 0.12 Hz, which is well below the knee.
_HOP_SAMPLES = 1 << 13


@dataclass(frozen=True, kw_only=True)
class LfpSettings(Settings):
    """The checked arguments of `generate_lfp`."""

    duration_s: float = ranged(10.0, 0.01, 1e7)
    num_channels: int = ranged(32, 1, 1024)
    rms_uv: float = ranged(150.0, 0, 1e5)
    correlation: float = ranged(0.9, 0, 1)
    oscillations_hz: tuple[float, ...] = ranged((8.0, 20.0, 60.0), 1, 500)
    seed: int = ranged(0, 0, MAX_SEED)

    def density(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """The shape of the amplitude spectrum, at no particular scale."""
        background = 1 / (frequencies_hz**2 + _KNEE_HZ**2)
        peaks = np.zeros(len(frequencies_hz))
        for oscillation_hz in self.oscillations_hz:
            deviations = (frequencies_hz / oscillation_hz - 1) / _PEAK_RELATIVE_WIDTH
            peaks += _PEAK_HEIGHT * np.exp(-0.5 * deviations**2)
        roll_off = 1 + (frequencies_hz / _TOP_HZ) ** (2 * _TOP_FILTER_ORDER)
        return np.sqrt(background * (1 + peaks) / roll_off)


class _LfpKeywords(TypedDict, total=False):
    """The fields of `LfpSettings`, as a saved recording stores them."""

    duration_s: float
    num_channels: int
    rms_uv: float
    correlation: float
    oscillations_hz: tuple[float, ...]
    seed: int


class LfpRecording(BaseRecording):
    """Synthetic LFP in µV on electrodes at `positions_um`, computed as it is read."""

    def __init__(self, positions_um: list[list[float]], **settings: Unpack[_LfpKeywords]) -> None:
        lfp = LfpSettings(**settings)
        BaseRecording.__init__(self, _RATE_HZ, [str(index) for index in range(lfp.num_channels)], np.float32)
        mixing = spatial_mixing(np.array(positions_um), lfp.correlation)
        noise = ShapedNoise(lfp.density, _RATE_HZ, _HOP_SAMPLES, mixing, np.random.default_rng(lfp.seed))
        scale = np.float32(lfp.rms_uv / noise.rms)

        def read_uv(start: int, stop: int) -> np.ndarray:
            return noise.read(start, stop) * scale

        num_frames = round(lfp.duration_s * _RATE_HZ)
        self.add_recording_segment(ComputedSegment(read_uv, num_frames, _RATE_HZ, 0.0))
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
    """Make a synthetic local field potential (LFP) to use as the truth of a simulation.

    Its power falls as 1/f² from 2 to 600 Hz, with a peak at each oscillation.

    Parameters
    ----------
    duration_s : float, default 10.0
        The length in seconds.
    num_channels : int, optional
        The number of channels. By default, there are as many as the probe has contacts, or 32 without a probe.
    rms_uv : float, default 150.0
        The signal's root mean square in µV.
    correlation : float, default 0.9
        The correlation between nearest neighbours. It falls exponentially with distance.
    oscillations_hz : tuple of float, default (8.0, 20.0, 60.0)
        The frequencies in Hz of the peaks in the spectrum.
    probe : probeinterface.Probe, optional
        The electrodes' positions. By default, they lie in rows of four, 300 µm apart.
    seed : int, default 0
        The same seed gives the same signal.

    Returns
    -------
    BaseRecording
        A recording in µV at 2000 Hz, whose samples are computed when you read them.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> ts.generate_lfp(duration_s=1, num_channels=4).get_traces().shape
    (2000, 4)
    """
    if probe is not None and num_channels not in (None, probe.get_contact_count()):
        raise InputError(f"the probe has {probe.get_contact_count()} contacts. Leave num_channels out.")
    if probe is not None:
        num_channels = probe.get_contact_count()
    elif num_channels is None:
        num_channels = LfpSettings.num_channels
    lfp = LfpSettings(
        duration_s=duration_s,
        num_channels=num_channels,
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
