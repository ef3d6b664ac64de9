"""Motion, mains and test tones."""

import math
from dataclasses import dataclass

import numpy as np

from tdmfe_neo.support.settings import ranged

from .base import Field, Grid, SampledField, Scene, Source
from .noise import ShapedNoise

_PEAK_UV_PER_MVPP = 500

# Assumed: the harmonics of the mains, their sizes, and the range of the electrodes' gains for them.
_MAINS_HARMONICS = np.array([1, 3, 5])
_MAINS_RELATIVE_AMPLITUDES = np.array([1, 0.2, 0.08])
_MAINS_GAIN_RANGE = (0.7, 1.3)

# Motion is sampled this many times faster than its bandwidth, so that nothing is left of it at the Nyquist frequency.
_MOTION_OVERSAMPLING = 16
# Its spectrum falls again below this share of the bandwidth, so that it does not wander off.
_MOTION_LOW_CORNER_SHARE = 0.1
# Blocks of twice this length resolve 1/64 of the bandwidth, which is well below that corner.
_MOTION_HOP_SAMPLES = 512
# Its range is measured over at most a minute, so that a longer run only extends it, and over at least
# one period of the bandwidth, so that it has moved.
_MOTION_MAX_MEASURED_S = 60
_MOTION_MIN_MEASURED_SAMPLES = _MOTION_OVERSAMPLING


class Sinusoids(Field):
    """Sines with a complex amplitude for each frequency on each electrode, and on all in common."""

    def __init__(self, frequencies_hz: np.ndarray, amplitudes_uv: np.ndarray, common_uv: np.ndarray) -> None:
        self._frequencies_hz = frequencies_hz
        self._amplitudes_uv = amplitudes_uv
        self._common_uv = common_uv
        self.has_common_mode = bool(common_uv.any())

    def _add(self, grid: Grid, amplitudes_uv: np.ndarray, out: np.ndarray) -> None:
        """Add sines of these (frequencies, columns) amplitudes."""
        for frequency_hz, columns_uv in zip(self._frequencies_hz, amplitudes_uv, strict=True):
            cycles_per_frame = frequency_hz / grid.rate_hz
            # A column's shift turns its phase, and the aperture lowers its amplitude.
            turns = np.exp(2j * np.pi * cycles_per_frame * grid.shifts)
            seen_uv = columns_uv * turns * np.sinc(cycles_per_frame * grid.aperture)
            cycles = cycles_per_frame * np.arange(grid.start, grid.stop)
            angles = 2 * np.pi * (cycles % 1)
            out += np.outer(np.sin(angles), seen_uv.real) + np.outer(np.cos(angles), seen_uv.imag)

    def add(self, grid: Grid, out: np.ndarray) -> None:
        self._add(grid, self._amplitudes_uv[:, grid.electrodes], out)

    def add_common_mode(self, grid: Grid, out: np.ndarray) -> None:
        self._add(grid, self._common_uv[:, None], out)


@dataclass(frozen=True, kw_only=True)
class Tone(Source):
    """A simulated sine wave, such as a test signal.

    Parameters
    ----------
    frequency_hz : float, default 10.0
        The sine's frequency in Hz.
    amplitude_mvpp : float, default 1.0
        Its size on the chosen channels, in mV from peak to peak.
    common_mode_mvpp : float, default 0.0
        Its size on all electrodes and the reference alike, in mV from peak to peak.
    phase_deg : float, default 0.0
        Its phase at time 0, in degrees.
    channels : tuple of int, optional
        The indices of the channels that get the sine. By default, all do.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", artifacts=[ts.Tone(frequency_hz=40, channels=(0, 1))])
    """

    frequency_hz: float = ranged(10.0, 0, 1e6)
    amplitude_mvpp: float = ranged(1.0, 0, 1e4)
    common_mode_mvpp: float = ranged(0.0, 0, 1e4)
    phase_deg: float = ranged(0.0, -360, 360)
    channels: tuple[int, ...] | None = ranged(None, 0, 1023)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        uv_per_mvpp = _PEAK_UV_PER_MVPP * np.exp(1j * math.radians(self.phase_deg))
        amplitudes_uv = uv_per_mvpp * self.amplitude_mvpp * scene.selection(self.channels)
        common_uv = np.array([uv_per_mvpp * self.common_mode_mvpp])
        return Sinusoids(np.array([self.frequency_hz]), amplitudes_uv[None], common_uv)


@dataclass(frozen=True, kw_only=True)
class Mains(Source):
    """Simulated hum from the power line, with its third and fifth harmonics.

    Parameters
    ----------
    frequency_hz : float, default 50.0
        The power line's frequency in Hz.
    amplitude_mvpp : float, default 0.2
        The size of the fundamental in mV from peak to peak. Each electrode sees up to 30% more or less.
    common_mode_mvpp : float, default 0.0
        Its size on all electrodes and the reference alike, in mV from peak to peak.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", artifacts=[ts.Mains(frequency_hz=60)])
    """

    frequency_hz: float = ranged(50.0, 1, 1000)
    amplitude_mvpp: float = ranged(0.2, 0, 1e4)
    common_mode_mvpp: float = ranged(0.0, 0, 1e4)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        phases = np.exp(2j * np.pi * rng.random(len(_MAINS_HARMONICS)))
        uv_per_mvpp = _PEAK_UV_PER_MVPP * _MAINS_RELATIVE_AMPLITUDES * phases
        gains = rng.uniform(*_MAINS_GAIN_RANGE, scene.num_electrodes)
        amplitudes_uv = np.outer(uv_per_mvpp * self.amplitude_mvpp, gains)
        return Sinusoids(_MAINS_HARMONICS * self.frequency_hz, amplitudes_uv, uv_per_mvpp * self.common_mode_mvpp)


@dataclass(frozen=True, kw_only=True)
class Motion(Source):
    """A simulated slow, random movement that every electrode sees with its own gain.

    Parameters
    ----------
    amplitude_mvpp : float, default 100.0
        The artifact's range in mV over the first minute, on the electrode that moves most.
    bandwidth_hz : float, default 2.0
        The frequency in Hz above which the movement dies away.
    spread : float, default 0.5
        The largest share by which the other electrodes see less.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", artifacts=[ts.Motion(amplitude_mvpp=20)])
    """

    amplitude_mvpp: float = ranged(100.0, 0, 1e4)
    bandwidth_hz: float = ranged(2.0, 0.01, 100)
    spread: float = ranged(0.5, 0, 1)

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        rate_hz = _MOTION_OVERSAMPLING * self.bandwidth_hz

        def density(frequencies_hz: np.ndarray) -> np.ndarray:
            relative = frequencies_hz / self.bandwidth_hz
            return np.exp(-(relative**2)) * relative / (relative + _MOTION_LOW_CORNER_SHARE)

        noise = ShapedNoise(density, rate_hz, _MOTION_HOP_SAMPLES, mixing=np.ones((1, 1)), rng=rng)
        measured_s = min(scene.duration_s, _MOTION_MAX_MEASURED_S)
        measured = noise.read(0, max(math.ceil(measured_s * rate_hz), _MOTION_MIN_MEASURED_SAMPLES))
        centre = (measured.max() + measured.min()) / 2
        gains = 1 - self.spread * rng.random(scene.num_electrodes)
        gains_uv = gains / gains.max() * 1e3 * self.amplitude_mvpp / np.ptp(measured)
        return SampledField(lambda start, stop: (noise.read(start, stop) - centre) * gains_uv, rate_hz)
