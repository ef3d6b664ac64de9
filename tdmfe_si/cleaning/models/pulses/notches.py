"""A notch that took the mains out at acquisition rings after every pulse."""

import numpy as np
from scipy import signal, special

from ...body import Body
from ...signals import Signals, spread
from ...timing.comb import MAINS_HZ

# The time constants of notch filters with a quality factor from 5 to 50.
_RING_DECAYS_MS = (30.0, 70.0, 160.0, 350.0)
# The kernels need a ring to turn by less than this share of a cycle in a frame.
_MAX_RING_CYCLES_PER_FRAME = 1 / 8
# A recording has been notched if its power at the mains is under this share of that these many Hz away,
_NOTCHED_POWER_SHARE = 0.4
_BESIDE_NOTCH_HZ = (3.0, 7.0)
# and chance would make it that low no more often than this.
_CHANCE = 0.003
# The notch is looked for in windows of this length, in so many pieces of so many windows, on so many channels.
_WINDOW_S = 2.0
_PIECES = 4
_WINDOWS_PER_PIECE = 3
_CHANNELS = 8


def find_rings(signals: Signals, body: Body) -> np.ndarray:
    """The complex rates, per frame, of the damped sines that the recording's notches may add to a pulse."""
    decay_rates = -1 / np.array([signals.frames_in(ms) for ms in _RING_DECAYS_MS])
    rings = [decay_rates + 2j * np.pi * hz / signals.rate_hz for hz in _notches_hz(signals, body)]
    return np.array(rings, complex).ravel()


def _notches_hz(signals: Signals, body: Body) -> list[float]:
    window_frames = round(_WINDOW_S * signals.rate_hz)
    blocks = signals.timeline.blocks(_WINDOWS_PER_PIECE * window_frames)
    pieces = spread([block for block in blocks if block.stop - block.start >= window_frames], _PIECES)
    if not pieces:
        return []
    clearest = signals.select(np.sort(np.argsort(body.prominences.max(axis=0))[-_CHANNELS:]))
    spectra = [
        signal.spectrogram(clearest.read(piece).traces, signals.rate_hz, "hann", window_frames, window_frames // 2)
        for piece in pieces
    ]
    frequencies_hz, powers = spectra[0][0], np.concatenate([each for _, _, each in spectra], axis=2)
    # Neighbouring channels share much of their background, so they count for fewer than they are.
    num_averaged = powers.shape[2] * np.sqrt(clearest.num_channels)
    limit = min(_NOTCHED_POWER_SHARE, special.gammaincinv(num_averaged, _CHANCE) / num_averaged)
    possible_hz = [hz for hz in MAINS_HZ if hz <= _MAX_RING_CYCLES_PER_FRAME * signals.rate_hz]
    return [hz for hz in possible_hz if _depth(frequencies_hz - hz, powers.mean(axis=2)) < limit]


def _depth(offsets_hz: np.ndarray, power: np.ndarray) -> float:
    """The typical channel's power at offset 0, over that beside it."""
    is_beside = (np.abs(offsets_hz) >= _BESIDE_NOTCH_HZ[0]) & (np.abs(offsets_hz) <= _BESIDE_NOTCH_HZ[1])
    # A train's own line on one side must not make the mains look notched.
    beside = np.min([np.median(power[:, is_beside & (sign * offsets_hz > 0)], axis=1) for sign in (-1, 1)], axis=0)
    is_live = beside > 0
    return float(np.median(power[is_live, np.abs(offsets_hz).argmin()] / beside[is_live])) if is_live.any() else 1.0
