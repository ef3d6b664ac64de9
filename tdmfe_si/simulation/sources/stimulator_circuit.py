"""The stimulator's circuit, solved exactly: between switching instants everything is an exponential.

A piece is a row of (start_s, level, swing, rate): level + swing * exp(-rate * (t - start_s)), in amperes.
"""

import math
from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.kernels import kernel

# Two phases that may each run into the compliance limit, the gap, the discharge and the rest.
_PIECES_PER_PULSE = 7
_REST_S = 1e9


class Load(NamedTuple):
    phase_s: float
    gap_s: float
    recharge_s: float
    # Of the first phase's current.
    recharge_current: float
    discharge_s: float
    compliance_v: float
    series_ohm: float
    transfer_ohm: float
    capacitance_f: float
    polarisation: float


@kernel
def _driven(piece: np.ndarray, start_s: float, span_s: float, layer_v: float, current_a: float, load: Load) -> float:
    """A set current, or none. Fills `piece`, and returns the double layer's voltage at its end."""
    rate, final_v = 1 / (load.transfer_ohm * load.capacitance_f), current_a * load.transfer_ohm
    seen = load.polarisation / load.series_ohm
    piece[0], piece[1], piece[2], piece[3] = start_s, current_a + seen * final_v, seen * (layer_v - final_v), rate
    return layer_v - (final_v - layer_v) * math.expm1(-rate * span_s)


@kernel
def _clamped(piece: np.ndarray, start_s: float, span_s: float, layer_v: float, terminal_v: float, load: Load) -> float:
    """A set voltage: the compliance limit, or the short of a passive discharge."""
    rate = (1 / load.transfer_ohm + 1 / load.series_ohm) / load.capacitance_f
    final_v = terminal_v * load.transfer_ohm / (load.transfer_ohm + load.series_ohm)
    seen = (load.polarisation - 1) / load.series_ohm
    piece[0], piece[1] = start_s, terminal_v / load.series_ohm + seen * final_v
    piece[2], piece[3] = seen * (layer_v - final_v), rate
    return layer_v - (final_v - layer_v) * math.expm1(-rate * span_s)


@kernel
def _phase(pieces: np.ndarray, start_s: float, span_s: float, layer_v: float, current_a: float, load: Load) -> float:
    sign = 1.0 if current_a >= 0 else -1.0
    # The layer's voltage at which the source runs out of headroom.
    limit_v = sign * load.compliance_v - current_a * load.series_ohm
    final_v, free_s = current_a * load.transfer_ohm, span_s
    if sign * layer_v >= sign * limit_v:
        free_s = 0.0
    elif sign * final_v > sign * limit_v:
        time_constant_s = load.transfer_ohm * load.capacitance_f
        free_s = min(span_s, time_constant_s * math.log1p((limit_v - layer_v) / (final_v - limit_v)))
    layer_v = _driven(pieces[0], start_s, free_s, layer_v, current_a, load)
    return _clamped(pieces[1], start_s + free_s, span_s - free_s, layer_v, sign * load.compliance_v, load)


@kernel
def _pulse(pieces: np.ndarray, start_s: float, next_s: float, layer_v: float, current_a: float, load: Load) -> float:
    gap_starts_s = start_s + load.phase_s
    recharge_starts_s = gap_starts_s + load.gap_s
    ends_s = recharge_starts_s + load.recharge_s
    discharge_s = max(min(load.discharge_s, next_s - ends_s), 0.0)
    layer_v = _phase(pieces[0:2], start_s, load.phase_s, layer_v, current_a, load)
    layer_v = _driven(pieces[2], gap_starts_s, load.gap_s, layer_v, 0.0, load)
    layer_v = _phase(pieces[3:5], recharge_starts_s, load.recharge_s, layer_v, current_a * load.recharge_current, load)
    layer_v = _clamped(pieces[5], ends_s, discharge_s, layer_v, 0.0, load)
    return _driven(pieces[6], ends_s + discharge_s, next_s - ends_s - discharge_s, layer_v, 0.0, load)


@kernel
def residuals_v(times_s: np.ndarray, currents_a: np.ndarray, load: Load) -> np.ndarray:
    residuals, scratch = np.zeros(len(times_s)), np.empty((_PIECES_PER_PULSE, 4))
    for at in range(len(times_s) - 1):
        residuals[at + 1] = _pulse(scratch, times_s[at], times_s[at + 1], residuals[at], currents_a[at], load)
    return residuals


@kernel
def pieces(times_s: np.ndarray, currents_a: np.ndarray, residuals: np.ndarray, load: Load) -> np.ndarray:
    """Silence, the pieces of these pulses, and an end that is never reached."""
    rows = np.zeros((len(times_s) * _PIECES_PER_PULSE + 2, 4))
    rows[0, 0], rows[0, 3], rows[-1, 0] = -_REST_S, 1.0, np.inf
    for at in range(len(times_s)):
        next_s = times_s[at + 1] if at + 1 < len(times_s) else _REST_S
        _pulse(rows[1 + at * _PIECES_PER_PULSE :], times_s[at], next_s, residuals[at], currents_a[at], load)
    return rows


@kernel
def _mean(rows: np.ndarray, at: int, time_s: float, window_s: float) -> float:
    """The waveform at `time_s`, or its mean from there over `window_s`. Piece `at` starts no later."""
    while rows[at + 1, 0] <= time_s:
        at += 1
    if window_s == 0:
        return rows[at, 1] + rows[at, 2] * math.exp(-rows[at, 3] * (time_s - rows[at, 0]))
    total, end_s = 0.0, time_s + window_s
    while rows[at, 0] < end_s:
        first_s, rate = max(time_s, rows[at, 0]), rows[at, 3]
        span_s = max(min(end_s, rows[at + 1, 0]) - first_s, 0.0)
        swing = rows[at, 2] * math.exp(-rate * (first_s - rows[at, 0]))
        total += rows[at, 1] * span_s - swing * math.expm1(-rate * span_s) / rate
        at += 1
    return total / window_s


@kernel
def add_pieces(
    rows: np.ndarray,
    rate_hz: float,
    first_frame: int,
    shifts: np.ndarray,
    aperture: float,
    gains: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add gains[c] times the waveform around (frame + shifts[c]) / rate_hz to out[frame, c]."""
    lead, window_s = shifts.min() - aperture / 2, aperture / rate_hz
    lags_s = (shifts - shifts.min()) / rate_hz
    frame_span_s = lags_s.max() + window_s
    decays, decay_rate, at = np.empty(len(shifts)), -1.0, 0
    for frame in range(out.shape[0]):
        time_s = (first_frame + frame + lead) / rate_hz
        while rows[at + 1, 0] <= time_s:
            at += 1
        if rows[at + 1, 0] <= time_s + frame_span_s:
            for column in range(len(shifts)):
                out[frame, column] += gains[column] * _mean(rows, at, time_s + lags_s[column], window_s)
            continue
        # A frame within one piece needs one exponential, not one a column.
        if rows[at, 3] != decay_rate:
            decay_rate = rows[at, 3]
            averaging = -math.expm1(-decay_rate * window_s) / (decay_rate * window_s) if aperture else 1.0
            for column in range(len(shifts)):
                decays[column] = math.exp(-decay_rate * lags_s[column]) * averaging
        level, swing = rows[at, 1], rows[at, 2] * math.exp(-min(decay_rate * (time_s - rows[at, 0]), 60.0))
        for column in range(len(shifts)):
            out[frame, column] += gains[column] * (level + swing * decays[column])
