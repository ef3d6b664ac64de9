"""Noise, distortion and SNDR of a real capture, beside a paper's."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, signal
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import choose

from ..core.recordings import read_uv
from .capture_papers import Paper
from .levels import PEAK_UV_PER_MVPP, decibels
from .rig import Rig
from .trace import HIGHEST_HARMONIC, Analyser

# Only a capture's start is read, so that memory does not grow with its length.
_LONGEST_S = 30
_MOST_SAMPLES = 1 << 24
# A shorter capture says little about a band that starts at 1 Hz or under.
_SHORTEST_S = 1.0
# With fewer cycles than this, a tone cannot be told from drift.
_FEWEST_CYCLES = 10
# A tone's bin has this many times the median power of the bins around it. Noise reaches about 30.
_TONE_OVER_FLOOR = 100
_FLOOR_BINS = 20
# A frequency that is off by this share of a bin leaves an error 115 dB under the tone.
_FREQUENCY_TOLERANCE_BINS = 1e-6


def _read_start(rig: Rig, recording: BaseRecording, channels: Sequence[str]) -> tuple[Analyser, list[str]]:
    """Read the start of the chosen channels, and return their ids with it."""
    ids = {str(channel_id): channel_id for channel_id in recording.channel_ids}
    chosen = list(dict.fromkeys(choose("channel", name, ids) for name in channels)) or list(ids)
    rate_hz = recording.sampling_frequency
    available_frames = recording.get_num_samples(0)
    if available_frames < _SHORTEST_S * rate_hz:
        raise InputError(
            f"the capture lasts {available_frames / rate_hz:.3g} s. Give one of {_SHORTEST_S:g} s or more."
        )
    wanted_frames = max(min(_LONGEST_S * rate_hz, _MOST_SAMPLES / len(chosen)), _SHORTEST_S * rate_hz)
    num_frames = min(available_frames, round(wanted_frames))
    uv = read_uv(recording.select_channels([ids[name] for name in chosen]), 0, 0, num_frames)
    if not np.isfinite(uv).all():
        raise InputError("the capture has samples that are not finite. Choose other channels with --channel.")
    if not np.ptp(uv, axis=0).any():
        raise InputError("the capture is constant, so there is nothing to measure. Check --stream and --channel.")
    rig.remarks.append(f"The first {num_frames / rate_hz:.3g} s were read, on {len(chosen)} of {len(ids)} channels.")
    return Analyser(uv, rate_hz), chosen


def _note_noise(rig: Rig, noise: Analyser, paper: Paper) -> float:
    """Measure the noise in the paper's band, as far as the capture's rate reaches."""
    high_hz = min(paper.high_hz, noise.rate_hz / 2)
    noise_uv = noise.band_uv(low_hz=paper.low_hz, high_hz=high_hz)
    rig.note(
        "measured", f"Noise, {paper.low_hz:g}-{high_hz:.0f} Hz", paper=paper.noise_uv, ours=noise_uv, unit="µV rms"
    )
    rig.plot_noise(rig.panel("Noise"), "capture", noise)
    return noise_uv


def measure_shorted(rig: Rig, recording: BaseRecording, paper: Paper, channels: Sequence[str]) -> None:
    """Measure a capture of shorted inputs, as the rms over its channels."""
    capture, _ = _read_start(rig, recording, channels)
    _note_noise(rig, capture, paper)


def _find_tone(capture: Analyser) -> tuple[int, float]:
    """Find the channel and the frequency of the largest tone. A generator's clock is never quite the recorder's."""
    frequencies_hz, power = signal.periodogram(capture.uv, capture.rate_hz, "hann", axis=0)
    power[:_FEWEST_CYCLES] = 0
    peak, channel = (int(index) for index in np.unravel_index(power.argmax(), power.shape))
    floor = np.median(power[max(peak - _FLOOR_BINS, _FEWEST_CYCLES) : peak + _FLOOR_BINS, channel])
    if power[peak, channel] <= _TONE_OVER_FLOOR * floor:
        raise InputError(
            f"the capture has no tone of {_FEWEST_CYCLES} cycles or more that stands out of its noise. "
            "Check --channel, or pass a capture without a tone as --shorted."
        )

    def frequency_hz(offset_bins: float) -> float:
        return float(frequencies_hz[peak] + offset_bins * frequencies_hz[1])

    def left_power(offset_bins: float) -> float:
        return capture.fit_tone(channel=channel, frequency_hz=frequency_hz(offset_bins)).residual_uv.var()

    # The tone lies within half a bin of the peak, and the fit has no other minimum within a bin of the tone.
    best = optimize.minimize_scalar(left_power, bounds=(-0.6, 0.6), options={"xatol": _FREQUENCY_TOLERANCE_BINS})
    return channel, frequency_hz(best.x)


def measure_tone(rig: Rig, recording: BaseRecording, paper: Paper, channels: Sequence[str]) -> None:
    """Measure the channel with the largest tone."""
    capture, ids = _read_start(rig, recording, channels)
    channel, frequency_hz = _find_tone(capture)
    # A harmonic beyond the Nyquist frequency could fold onto another, so it counts as noise.
    num_harmonics = max(min(HIGHEST_HARMONIC, math.floor(capture.rate_hz / 2 / frequency_hz)), 1)
    fit = capture.fit_tone(channel=channel, frequency_hz=frequency_hz, num_harmonics=num_harmonics)
    tone_uv, *harmonics_uv = np.abs(fit.harmonics_uv) / math.sqrt(2)
    distortion_uv = float(np.linalg.norm(harmonics_uv))
    tone_mvpp = tone_uv * math.sqrt(2) / PEAK_UV_PER_MVPP
    rig.remarks.append(
        f"The tone is {tone_mvpp:.3g} mVpp at {frequency_hz:.5g} Hz, on channel {ids[channel]}. "
        f"The paper's tone is {paper.tone}."
    )
    noise_uv = _note_noise(rig, Analyser(fit.residual_uv[:, None], capture.rate_hz), paper)
    distortion_db = decibels(distortion_uv / tone_uv) if harmonics_uv else math.nan
    rig.note("measured", "Distortion", paper=paper.distortion_db, ours=distortion_db, unit="dB")

    paper_sndr_db = paper.sndr_db
    if (
        isinstance(paper_sndr_db, str)
        and not isinstance(paper.noise_uv, str)
        and not isinstance(paper.distortion_db, str)
    ):
        paper_sndr_db = -decibels(math.hypot(paper.noise_uv / tone_uv, 10 ** (paper.distortion_db / 20)))
        rig.remarks.append("The paper's SNDR is what its noise and distortion would give for a tone of this size.")
    sndr_db = decibels(tone_uv / math.hypot(noise_uv, distortion_uv))
    rig.note("measured", "SNDR", paper=paper_sndr_db, ours=sndr_db, unit="dB")
