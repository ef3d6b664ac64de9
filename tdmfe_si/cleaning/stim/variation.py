"""How each pulse departs from the template: a slow trend, plus as much of its own as the data support.

A pulse has two weights, on the template and on its slope. What the data say of them comes as an
information matrix H, stored as (H00, H01, H11), and a vector h = H x (their unconstrained estimate).
"""

import itertools
import math

import numpy as np

from tdmfe_neo.support.kernels import kernel

_TREND_PULSES = 24
_TREND_AMPLITUDE = 0.5
# A pulse whose chi-square exceeds this is a step or a miss, and is left to its own data.
_SURPRISE = 14.0
_AMPLITUDE_GRID = (1e-4, 3e-4, 1e-3, 2e-3, 4e-3, 8e-3, 0.016, 0.04, 0.1, 0.3)
_DELAY_GRID = (3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.08, 0.16, 0.3)


@kernel
def _solve(information: np.ndarray, h0: float, h1: float, amplitude: float, delay: float) -> tuple[float, float, float]:
    """The posterior mean under zero-mean priors with these deviations, and log det(I + SH)."""
    a, b, c = information[0] + amplitude**-2, information[1], information[2] + delay**-2
    determinant = max(a * c - b * b, (amplitude * delay) ** -2)
    return (
        (c * h0 - b * h1) / determinant,
        (a * h1 - b * h0) / determinant,
        math.log(determinant * (amplitude * delay) ** 2),
    )


@kernel
def _less_trend(
    information: np.ndarray, vectors: np.ndarray, amplitude: float, delay: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pulse's local trend, and its vector with that trend taken out."""
    count = len(vectors)
    # What each pulse says of the trend once its own variation is allowed for: H(I + SH)^-1 and (I + HS)^-1 h.
    evidence = np.empty((count, 5))
    for pulse in range(count):
        row = information[pulse]
        x0, x1, _ = _solve(row, row[0], row[1], amplitude, delay)
        _, y1, _ = _solve(row, row[1], row[2], amplitude, delay)
        m0, m1, _ = _solve(row, vectors[pulse, 0], vectors[pulse, 1], amplitude, delay)
        evidence[pulse] = x0 / amplitude**2, x1 / delay**2, y1 / delay**2, m0 / amplitude**2, m1 / delay**2
    trends, rest, total = np.empty((count, 2)), np.empty((count, 2)), np.empty(5)
    for pulse in range(count):
        total[:] = 0
        for other in range(max(pulse - _TREND_PULSES, 0), min(pulse + _TREND_PULSES + 1, count)):
            for term in range(5):
                total[term] += evidence[other, term] * (1 - abs(other - pulse) / (_TREND_PULSES + 1))
        t0, t1, _ = _solve(total, total[3], total[4], _TREND_AMPLITUDE, 0.1 * delay + 0.003)
        row = information[pulse]
        trends[pulse] = t0, t1
        rest[pulse] = vectors[pulse, 0] - row[0] * t0 - row[1] * t1, vectors[pulse, 1] - row[1] * t0 - row[2] * t1
    return trends, rest


@kernel
def posterior(information: np.ndarray, vectors: np.ndarray, amplitude: float, delay: float) -> np.ndarray:
    """The likeliest departure of each pulse's two weights."""
    trends, rest = _less_trend(information, vectors, amplitude, delay)
    for pulse in range(len(rest)):
        row, h0, h1 = information[pulse], rest[pulse, 0], rest[pulse, 1]
        x0, x1, _ = _solve(row, h0, h1, amplitude, delay)
        free0, free1, _ = _solve(row, h0, h1, 1.0, max(delay, 0.1))
        if (free0 - x0) * h0 + (free1 - x1) * h1 > _SURPRISE:
            x0, x1 = free0, free1
        trends[pulse, 0] += x0
        trends[pulse, 1] += x1
    return trends


@kernel
def _misfit(information: np.ndarray, rest: np.ndarray, amplitude: float, delay: float) -> float:
    """Minus twice the mean log likelihood, up to a constant, with surprises capped."""
    total = 0.0
    for pulse in range(len(rest)):
        row, h0, h1 = information[pulse], rest[pulse, 0], rest[pulse, 1]
        x0, x1, log_determinant = _solve(row, h0, h1, amplitude, delay)
        free0, free1, free_log_determinant = _solve(row, h0, h1, 1.0, 1.0)
        total += min((free0 - x0) * h0 + (free1 - x1) * h1 + log_determinant, _SURPRISE + free_log_determinant)
    return total / max(len(rest), 1)


def learn_variation(information: np.ndarray, vectors: np.ndarray, current: np.ndarray) -> np.ndarray:
    """The deviations of amplitude and delay that explain the pulses best.

    On a plain exponential tail the two look alike. Then the amplitude gets the blame.
    """
    rest = _less_trend(information, vectors, *current)[1]
    picked = slice(None, None, -(-len(rest) // 1000) or 1)
    information, rest = np.ascontiguousarray(information[picked]), np.ascontiguousarray(rest[picked])

    def cost(pair: tuple[float, float]) -> float:
        return _misfit(information, rest, *pair) + 0.002 * math.log(pair[0]) + 0.01 * math.log(pair[1])

    return np.array(min(itertools.product(_AMPLITUDE_GRID, _DELAY_GRID), key=cost))
