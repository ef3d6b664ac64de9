"""Stimulation protocols with a ground truth, made without the simulator and outside the cleaner's assumptions.

Pulses are built on a fine grid and pass through a recorder's filters. Each electrode has its own tail and its own
smoothing, single pulses vary, and the background is neither stationary nor independent between channels.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft, signal
from spikeinterface.core import NumpyRecording

FINE_RATE_HZ = 400_000.0
# A linear-phase filter rings for this many frames on each side.
FIR_REACH_FRAMES = 10
# A tail is followed until it has fallen to e^-9, a ten-thousandth.
TAIL_DECAYS = 9
# Errors are scored in the band of field potentials, and the background has nothing slower than this.
BAND_HZ = (1, 200)
SLOWEST_HZ = 0.3


@dataclass(frozen=True)
class Protocol:
    """Each array has a value for each pulse, or one for all."""

    times_s: np.ndarray
    currents: np.ndarray | float = 1.0
    sites: np.ndarray | int = 0
    widths_us: np.ndarray | float = 120.0
    labels: np.ndarray | None = None
    peak_uv: float = 3000.0
    tail_share: float = 0.05
    # The electrodes' time constants lie between these.
    tail_ms: tuple[float, float] = (0.8, 1.2)
    tail_ms_scatter: float = 0.0
    amplitude_scatter: float = 0.005
    response_uv: float = 0.0
    rate_hz: float = 8000.0
    num_channels: int = 9
    duration_s: float = 18.0
    # "butterworth", "steep" (linear phase) or "none".
    anti_alias: str = "butterworth"
    highpass_hz: float | None = None
    notch_hz: float | None = None
    rail_uv: float = np.inf
    zeros_ms: float = 0.0
    noise_uv: float = 2.0
    seed: int = 0


@dataclass
class Experiment:
    protocol: Protocol
    raw_uv: np.ndarray
    truth_uv: np.ndarray
    recording: NumpyRecording = field(init=False)

    def __post_init__(self):
        self.recording = as_recording(self.raw_uv, self.protocol.rate_hz)

    def error_uv(self, traces_uv):
        """The rms error in 1-200 Hz, over all channels."""
        rate_hz = self.protocol.rate_hz
        errors_uv = np.asarray(traces_uv - self.truth_uv, np.float32)
        # Mirrored, so that an error at one end does not wrap round to the other.
        spectrum = fft.dct(errors_uv, axis=0, norm="ortho")
        frequencies_hz = np.arange(len(errors_uv)) * rate_hz / (2 * len(errors_uv))
        in_band = (frequencies_hz >= BAND_HZ[0]) & (frequencies_hz <= BAND_HZ[1])
        return float(np.sqrt(np.sum(spectrum[in_band] ** 2, dtype=np.float64) / errors_uv.size))


def as_recording(traces_uv, rate_hz):
    segments = traces_uv if isinstance(traces_uv, list) else [traces_uv]
    recording = NumpyRecording([np.asarray(segment, np.float32) for segment in segments], float(rate_hz))
    recording.set_channel_gains(1.0)
    recording.set_channel_offsets(0.0)
    return recording


def background_uv(rng, rate_hz, duration_s, num_channels, noise_uv=2.0, rms_uv=80.0):
    """Like ECoG: a spectrum that steepens above 75 Hz, beta in bursts, and neighbours that share much of it."""
    num_frames = round(rate_hz * duration_s)
    size = fft.next_fast_len(num_frames, real=True)
    frequencies_hz = fft.rfftfreq(size, 1 / rate_hz)[:, None]

    def noise(amplitudes):
        spectrum = rng.normal(size=(len(frequencies_hz), num_channels, 2)) @ [1, 1j]
        traces = fft.irfft(spectrum * amplitudes, size, axis=0)[:num_frames]
        return traces / traces.std()

    broad = noise((frequencies_hz > SLOWEST_HZ) / np.hypot(frequencies_hz, 4) / np.hypot(frequencies_hz, 75) ** 0.7)
    beta = noise(np.exp(-0.5 * ((frequencies_hz - 19) / 3) ** 2)) * np.abs(noise(np.exp(-frequencies_hz)))
    distances = np.abs(np.subtract.outer(np.arange(num_channels), np.arange(num_channels)))
    traces = (broad + 0.4 * beta) @ np.linalg.cholesky(0.6**distances).T
    return traces * rms_uv / traces.std() + rng.normal(0, noise_uv, traces.shape)


def _smoothed(wave, time_constant_s):
    pole = np.exp(-1 / (time_constant_s * FINE_RATE_HZ))
    return signal.lfilter([1 - pole], [1, -pole], wave)


def _through_anti_alias(wave, protocol):
    if protocol.anti_alias == "butterworth":
        return signal.sosfilt(signal.butter(4, 0.3 * protocol.rate_hz, fs=FINE_RATE_HZ, output="sos"), wave)
    if protocol.anti_alias == "steep":
        num_taps = 2 * round(FIR_REACH_FRAMES * FINE_RATE_HZ / protocol.rate_hz) + 1
        taps = signal.firwin(num_taps, 0.42 * protocol.rate_hz, window=("kaiser", 6), fs=FINE_RATE_HZ)
        return signal.oaconvolve(wave, taps, "same")
    return wave


def _pulse_wave(protocol, width_s, rise_s, tail_s):
    """The lags of a biphasic pulse, and what the recorder makes of it and of its tail."""
    ringing_s = 2 * FIR_REACH_FRAMES / protocol.rate_hz
    lags_s = np.arange(-ringing_s, 2 * width_s + 2 * ringing_s + TAIL_DECAYS * tail_s, 1 / FINE_RATE_HZ)
    after_s = lags_s - 2 * width_s
    pulse = np.select([lags_s < 0, lags_s < width_s, after_s < 0], [0.0, -1.0, 1.0], 0.0)
    # A wider pulse leaves more charge behind.
    tail = protocol.tail_share * np.sqrt(width_s / 120e-6) * (after_s >= 0) * np.exp(-np.abs(after_s) / tail_s)
    return lags_s, _through_anti_alias(_smoothed(_smoothed(pulse + tail, rise_s), 10e-6), protocol)


def _add_waves(trace, rate_hz, times_s, sizes, lags_s, wave):
    offsets = np.arange(int(np.ptp(lags_s) * rate_hz))
    frames = np.ceil((times_s[:, None] + lags_s[0]) * rate_hz).astype(int) + offsets
    values = sizes[:, None] * np.interp(frames / rate_hz - times_s[:, None], lags_s, wave)
    inside = (frames >= 0) & (frames < len(trace))
    trace += np.bincount(frames[inside], values[inside], len(trace))


def _artifact_uv(protocol, rng, shape):
    times_s, count = protocol.times_s, len(protocol.times_s)
    sites, widths_us = (np.broadcast_to(values, count) for values in (protocol.sites, protocol.widths_us))
    drift = 1 + 0.02 * np.sin(2 * np.pi * times_s / 11 + rng.uniform(0, 6))
    sizes_uv = protocol.peak_uv * protocol.currents * drift * (1 + protocol.amplitude_scatter * rng.normal(size=count))
    stretches = 1 + protocol.tail_ms_scatter * np.round(2 * rng.normal(size=count)).clip(-4, 4) / 2
    # Each site is a dipole beside the row of electrodes.
    places = np.arange(shape[1]) - rng.uniform(0, shape[1], (sites.max() + 1, 1))
    gains = 1 / np.hypot(places, 1.5) - 0.8 / np.hypot(places - rng.uniform(1, 3, (len(places), 1)), 1.5)
    gains = gains * rng.uniform(0.8, 1.2, gains.shape)
    gains /= np.abs(gains).max(axis=1, keepdims=True)
    tails_s = rng.permutation(np.geomspace(*protocol.tail_ms, shape[1])) / 1e3
    artifact_uv = np.zeros(shape[::-1])
    for channel, trace in enumerate(artifact_uv):
        rise_s = rng.uniform(12e-6, 16e-6)
        for width_us, stretch in sorted(set(zip(widths_us, stretches, strict=True))):
            own = (widths_us == width_us) & (stretches == stretch)
            wave = _pulse_wave(protocol, width_us / 1e6, rise_s, tails_s[channel] * stretch)
            _add_waves(trace, protocol.rate_hz, times_s[own], sizes_uv[own] * gains[sites[own], channel], *wave)
    return artifact_uv.T


def _response_uv(protocol, rng, shape):
    """Two waves, whose latency and size differ between channels and from pulse to pulse."""
    response_uv, lags_s = np.zeros(shape[::-1]), np.arange(0, 0.25, 1e-4)
    for trace in response_uv:
        since_s = np.maximum(lags_s - rng.uniform(0.004, 0.009), 0)
        early, late = ((since_s / peak_s) ** 2 * np.exp(2 - 2 * since_s / peak_s) for peak_s in (0.006, 0.03))
        sizes_uv = protocol.response_uv * rng.uniform(0.4, 1) * rng.normal(1, 0.15, len(protocol.times_s))
        _add_waves(trace, protocol.rate_hz, protocol.times_s, sizes_uv, lags_s, rng.uniform(0.2, 0.6) * late - early)
    return response_uv.T


def _through_acquisition(traces_uv, protocol):
    if protocol.highpass_hz:
        highpass = signal.butter(1 + protocol.seed % 2, protocol.highpass_hz, "highpass", fs=protocol.rate_hz)
        traces_uv = signal.lfilter(*highpass, traces_uv, axis=0)
    if protocol.notch_hz:
        traces_uv = signal.lfilter(*signal.iirnotch(protocol.notch_hz, 25, protocol.rate_hz), traces_uv, axis=0)
    return traces_uv


def run(protocol):
    rng, rate_hz = np.random.default_rng(protocol.seed), protocol.rate_hz
    truth_uv = background_uv(rng, rate_hz, protocol.duration_s, protocol.num_channels, protocol.noise_uv)
    artifact_uv = _artifact_uv(protocol, rng, truth_uv.shape)
    if protocol.response_uv:
        truth_uv += _response_uv(protocol, rng, truth_uv.shape)
    raw_uv = np.clip(_through_acquisition(truth_uv + artifact_uv, protocol), -protocol.rail_uv, protocol.rail_uv)
    zeroed = np.ceil(protocol.times_s * rate_hz).astype(int)[:, None] + np.arange(protocol.zeros_ms * rate_hz / 1e3)
    raw_uv[zeroed[zeroed < len(raw_uv)].astype(int)] = 0
    return Experiment(protocol, raw_uv, _through_acquisition(truth_uv, protocol))


def steady(rate_hz, start_s=0.5, stop_s=17.5):
    """A stimulator's clock is never quite the recorder's."""
    return np.arange(start_s + 0.00123, stop_s, 1 / (rate_hz * 1.000137))


def bursts(rate_hz, num_pulses, bursts_hz, start_s=0.5, stop_s=17.0):
    return (steady(bursts_hz, start_s, stop_s)[:, None] + np.arange(num_pulses) / rate_hz).ravel()


def irregular(rng, mean_hz, shortest_s, start_s=0.5, stop_s=17.5):
    intervals_s = shortest_s + rng.exponential(1 / mean_hz - shortest_s, round(2 * mean_hz * stop_s))
    times_s = start_s + np.cumsum(intervals_s)
    return times_s[times_s < stop_s]
