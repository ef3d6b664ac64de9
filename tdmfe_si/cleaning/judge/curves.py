"""What a report draws of one channel, before and after cleaning."""

from typing import NamedTuple

import numpy as np

from ...core.recordings import frames_to_times
from ...core.spectra import log_binned
from ..snippets import evenly
from .judge import Judge, Measures

# The locked mean is of at most this many pulses, at this many lags at most, with a lead of this share of its length.
_MAX_PULSES = 500
_MAX_LAGS = 1500
_LEAD_SHARE = 0.1
_SPECTRUM_POINTS = 600
# The residue over time is shown for this many pulses of each stretch at most.
_PULSES_PER_STRETCH = 150


class Curves(NamedTuple):
    """Each pair of rows is before and after."""

    lags_ms: np.ndarray
    locked_means_uv: np.ndarray
    frequencies_hz: np.ndarray
    densities_uv2_per_hz: np.ndarray
    # For single pulses: the time, and the largest departure of its body from a straight line.
    times_s: np.ndarray
    residues_uv: np.ndarray


def draw_curves(judge: Judge, measures: Measures, channel: int) -> Curves:
    rate_hz = judge.signals.rate_hz
    lags = np.arange(judge.lags.start - round(_LEAD_SHARE * len(judge.lags)), judge.lags.stop)
    # Long cycles are thinned out, except near the pulse.
    lags = lags[(np.abs(lags) < _MAX_LAGS // 4) | (lags % max(2 * len(lags) // _MAX_LAGS, 1) == 0)]
    body = np.arange(judge.lags.start, np.ceil(judge.body.end_lag) + 1).astype(int)
    sums, count, times_s, residues_uv = np.zeros((2, len(lags))), 0, [], []
    for stretch, part, raw, after in zip(judge.stretches, judge.parts, judge.raw_uv, measures.after_uv, strict=True):
        both = np.stack([raw[channel], after[channel]])
        anchors = evenly(part.anchors, _MAX_PULSES // len(judge.parts) + 1)
        epochs = np.take(both, anchors[:, None] + lags, axis=1, mode="clip")
        sums += np.sum(epochs - epochs[1, :, :1], axis=1)
        count += len(anchors)

        anchors = evenly(part.anchors, _PULSES_PER_STRETCH)
        bodies = np.take(both, anchors[:, None] + body, axis=1, mode="clip")
        lines = np.linspace(bodies[..., 0], bodies[..., -1], len(body), axis=-1)
        residues_uv.append(np.abs(bodies - lines).max(axis=2))
        times_s.append(
            frames_to_times(judge.signals.timeline.recording, stretch.segment, 1.0 * anchors + stretch.start)
        )

    frequencies_hz = measures.before.spectra.cycles * rate_hz
    binned = [
        log_binned(frequencies_hz, look.spectra.powers[channel] / frequencies_hz[1], _SPECTRUM_POINTS)
        for look in (measures.before, measures.after)
    ]
    return Curves(
        lags / rate_hz * 1e3,
        sums / max(count, 1),
        binned[0][0],
        np.array([densities for _, densities in binned]),
        np.concatenate(times_s),
        np.hstack(residues_uv),
    )
