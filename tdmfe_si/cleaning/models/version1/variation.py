"""How each pulse departs from the template: a slow trend, plus as much of its own as the data support.

A pulse has two weights, on the template and on its slope. What the data say of them comes as an information
matrix H, stored as (H00, H01, H11), and a vector h = H x (their unconstrained estimate). Their priors have zero mean,
and the deviations `amplitude` (relative) and `delay` (in frames). S is the diagonal matrix of those variances.
"""

import numpy as np

from tdmfe_neo.support.kernels import kernel

# The trend is drawn from this many pulses on either side, of which the nearer count more.
_TREND_REACH_PULSES = 24
# The trend's prior leaves the amplitude nearly free,
_TREND_AMPLITUDE_DEVIATION = 0.5
# but holds the delay to this share of the jitter, plus this much, since the train's times already follow drift.
_TREND_SHARE_OF_JITTER = 0.1
_MIN_TREND_DELAY_FRAMES = 0.003

# A pulse whose own data gain more than this is a step or a miss,
_SURPRISE_CHI_SQUARE = 14.0
# and gets priors this wide, which leave it to those data.
_FREE_AMPLITUDE_DEVIATION = 1.0
_MIN_FREE_DELAY_FRAMES = 0.1

# The three numbers of an information matrix, and then the two of a vector.
_EVIDENCE_TERMS = 5


@kernel
def _solve(information: np.ndarray, h0: float, h1: float, amplitude: float, delay: float) -> tuple[float, float]:
    """The posterior mean of the two weights: (H + S^-1)^-1 h."""
    p00 = information[0] + amplitude**-2
    p01 = information[1]
    p11 = information[2] + delay**-2
    # Rounding must not take the determinant below that of the prior alone.
    determinant = max(p00 * p11 - p01 * p01, (amplitude * delay) ** -2)
    return (p11 * h0 - p01 * h1) / determinant, (p00 * h1 - p01 * h0) / determinant


@kernel
def _trend_evidence(information: np.ndarray, vectors: np.ndarray, amplitude: float, delay: float) -> np.ndarray:
    """What each pulse says of the trend once its own variation is allowed for: H(I + SH)^-1 and (I + HS)^-1 h."""
    evidence = np.empty((len(vectors), _EVIDENCE_TERMS))
    for pulse in range(len(vectors)):
        row = information[pulse]
        m00, m01 = _solve(row, row[0], row[1], amplitude, delay)
        _, m11 = _solve(row, row[1], row[2], amplitude, delay)
        v0, v1 = _solve(row, vectors[pulse, 0], vectors[pulse, 1], amplitude, delay)
        evidence[pulse] = m00 / amplitude**2, m01 / delay**2, m11 / delay**2, v0 / amplitude**2, v1 / delay**2
    return evidence


@kernel
def _trends(information: np.ndarray, vectors: np.ndarray, amplitude: float, delay: float) -> np.ndarray:
    """(pulses, 2): the departure that each pulse shares with its neighbours."""
    num_pulses = len(vectors)
    evidence = _trend_evidence(information, vectors, amplitude, delay)
    trend_delay = _TREND_SHARE_OF_JITTER * delay + _MIN_TREND_DELAY_FRAMES
    trends = np.empty((num_pulses, 2))
    total = np.empty(_EVIDENCE_TERMS)
    for pulse in range(num_pulses):
        total[:] = 0
        for other in range(max(pulse - _TREND_REACH_PULSES, 0), min(pulse + _TREND_REACH_PULSES + 1, num_pulses)):
            nearness = 1 - abs(other - pulse) / (_TREND_REACH_PULSES + 1)
            for term in range(_EVIDENCE_TERMS):
                total[term] += evidence[other, term] * nearness
        trends[pulse] = _solve(total, total[-2], total[-1], _TREND_AMPLITUDE_DEVIATION, trend_delay)
    return trends


@kernel
def likeliest_departures(information: np.ndarray, vectors: np.ndarray, amplitude: float, delay: float) -> np.ndarray:
    """(pulses, 2): how far each pulse's two weights lie from their priors."""
    departures = _trends(information, vectors, amplitude, delay)
    for pulse in range(len(vectors)):
        row = information[pulse]
        trend = departures[pulse]
        # The pulse's own departure is fitted to what the trend leaves of its vector.
        h0 = vectors[pulse, 0] - row[0] * trend[0] - row[1] * trend[1]
        h1 = vectors[pulse, 1] - row[1] * trend[0] - row[2] * trend[1]
        own0, own1 = _solve(row, h0, h1, amplitude, delay)
        free0, free1 = _solve(row, h0, h1, _FREE_AMPLITUDE_DEVIATION, max(delay, _MIN_FREE_DELAY_FRAMES))
        if (free0 - own0) * h0 + (free1 - own1) * h1 > _SURPRISE_CHI_SQUARE:
            own0, own1 = free0, free1
        departures[pulse, 0] += own0
        departures[pulse, 1] += own1
    return departures
