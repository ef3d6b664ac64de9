"""The edges of a trigger channel, whether it is digital or an analogue copy."""

import numpy as np

from tdmfe_neo.errors import InputError

from ...core.statistics import DEVIATION_PER_MEDIAN
from .lines import Lines

# The levels are measured on about this many samples of each block.
_SAMPLES_PER_BLOCK = 4096
# A trigger swings this many times as far as its noise, which Gaussian noise itself never does.
_MIN_SWING_DEVIATIONS = 10.0
# Its height is the median over pieces of this length that have a pulse, so that one glitch does not set it.
_PIECE_S = 0.1
# The level at which the recording starts is the resting one, if the channel spends this share of its time there.
_MIN_RESTING_SHARE = 0.1
# An edge is where the swing passes the first share. The next counts once it has fallen below the second.
_EDGE_SHARE, _REST_SHARE = 0.5, 0.25
# A sample within this share of the swing from either level is on that level.
_LEVEL_SHARE = 0.1
# The second phase of a biphasic copy follows the first within this time.
_BIPHASIC_MS = 2.0
# A digital channel takes no more values than this.
_MAX_CODES = 256
# It changes no more than this often for each time that it leaves its rest, and does that on under this share of frames.
_MAX_CHANGES_PER_CODE = 2.5
_MAX_CODE_SHARE = 0.02


class _Survey:
    """One pass over a channel."""

    def __init__(self, line: Lines) -> None:
        samples, steps, lows, highs = [], [], [], []
        self.codes: set[float] = set()
        piece_frames = max(round(_PIECE_S * line.rate_hz), 1)
        for _, block in line.blocks():
            values = block[np.isfinite(block)].astype(np.float64)
            if not len(values):
                continue
            stride = max(len(values) // _SAMPLES_PER_BLOCK, 1)
            samples.append(values[::stride])
            steps.append(np.abs(np.diff(values, append=values[-1])[::stride]))
            lows.append(np.minimum.reduceat(values, np.arange(0, len(values), piece_frames)))
            highs.append(np.maximum.reduceat(values, np.arange(0, len(values), piece_frames)))
            if len(self.codes) <= _MAX_CODES:
                self.codes.update(np.unique(values)[: _MAX_CODES + 1].tolist())
        self.samples, self.lows, self.highs = (np.concatenate(each or [[0.0]]) for each in (samples, lows, highs))
        self.noise = DEVIATION_PER_MEDIAN * float(np.median(np.concatenate(steps or [[0.0]])))
        self.is_digital = len(self.codes) <= _MAX_CODES and self.noise == 0

    def resting_level(self) -> float:
        tolerance = _LEVEL_SHARE * (self.highs.max() - self.lows.min()) * (not self.is_digital)
        is_like_start = np.abs(self.samples - self.samples[0]) <= tolerance
        is_at_rest = is_like_start if is_like_start.mean() >= _MIN_RESTING_SHARE else np.ones(len(self.samples), bool)
        return float(np.quantile(self.samples[is_at_rest], 0.5, method="nearest"))

    def swings(self, rest: float) -> tuple[float, float]:
        """The usual height of a pulse above the resting level, and below it. Each is 0 if there is none."""
        heights = [self.highs - rest, rest - self.lows]
        least = max(_MIN_SWING_DEVIATIONS * self.noise, _LEVEL_SHARE * max(map(np.max, heights)))
        up, down = (float(np.median(each[each > least])) if (each > least).any() else 0.0 for each in heights)
        return up * (up > _EDGE_SHARE * down), down * (down > _EDGE_SHARE * up)


def find_edges(line: Lines) -> np.ndarray:
    """The fractional frames at which one channel leaves its resting level."""
    survey = _Survey(line)
    if len(survey.codes) <= 1:
        return np.empty(0)
    rest = survey.resting_level()
    up, down = survey.swings(rest)
    if not up and not down:
        raise InputError(
            f"channel {line.names[0][0]} has no pulses that stand out of its noise. Choose a trigger channel."
        )
    # Each code of a digital word is a trigger, however small. The flicker of a converter's last bit is none.
    departures = sorted(abs(code - rest) for code in survey.codes if code != rest)
    is_word = survey.is_digital and not (up and down) and all((code - rest) * (up - down) >= 0 for code in survey.codes)
    height = departures[0] if is_word and _holds_its_codes(line, rest) else max(up, down)
    frames = _crossings(line, rest, (1 / height * bool(up), -1 / height * bool(down)))
    if up and down:
        frames = frames[np.diff(frames, prepend=-np.inf) > _BIPHASIC_MS * line.rate_hz / 1e3]
    return frames


def _holds_its_codes(line: Lines, rest: float) -> bool:
    """Whether a channel mostly goes from rest to one value and back, and does not slide or flicker through many."""
    num_changes = num_departures = 0
    for _, block in line.blocks():
        num_changes += int(np.count_nonzero(block[1:] != block[:-1]))
        num_departures += int(np.count_nonzero((block[:-1] == rest) & (block[1:] != rest)))
    return num_changes <= _MAX_CHANGES_PER_CODE * num_departures and num_departures < _MAX_CODE_SHARE * line.num_frames


def _crossings(line: Lines, rest: float, scales: tuple[float, float]) -> np.ndarray:
    """Where the swing, as a share of a pulse's height either way, rises through the edge's level after a rest."""
    found, is_armed = [np.empty(0)], False
    for start, block in line.blocks():
        departures = np.nan_to_num(block[:, 0].astype(np.float64) - rest)
        swings = np.maximum(departures * scales[0], departures * scales[1])
        decisive = np.flatnonzero((swings >= _EDGE_SHARE) | (swings < _REST_SHARE))
        is_high = swings[decisive] >= _EDGE_SHARE
        rising = decisive[is_high & np.append(is_armed, ~is_high[:-1])[: len(is_high)]]
        is_armed = not is_high[-1] if len(decisive) else is_armed
        before, after = swings[rising - 1], swings[rising]
        # A clean step is timed by its first sample, as the recorder's own markers are.
        is_step = (before < _LEVEL_SHARE) & (after > 1 - _LEVEL_SHARE)
        found.append(start + rising - ~is_step * (after - _EDGE_SHARE) / (after - before))
    return np.concatenate(found)
