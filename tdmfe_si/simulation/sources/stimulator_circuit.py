"""The stimulator's circuit, solved exactly: between switching instants everything is an exponential.

A piece is a row of (start_s, level, swing, rate): level + swing * exp(-rate * (t - start_s)), in amperes.
It is the current that the recording electrodes see, and it lasts until the next piece starts.
`layer_v` is the voltage across the stimulating electrode's double layer.
"""

import math
from typing import NamedTuple

import numpy as np

from tdmfe_neo.support.kernels import kernel

# The columns of a piece.
_NUM_COLUMNS = 4
_START_S, _LEVEL_A, _SWING_A, _RATE_PER_S = range(_NUM_COLUMNS)
# The rows of a pulse. Each phase has two, since it may run into the compliance limit.
_PIECES_PER_PULSE = 7
_FIRST_PHASE, _GAP, _RECHARGE_PHASE, _DISCHARGE, _REST = 0, 2, 3, 5, 6
# Longer than any recording, yet finite, so that it can be computed with.
_FOREVER_S = 1e9
# After this many time constants a tail is negligible. Going on would only lead into underflow.
_MAX_TIME_CONSTANTS = 60.0


class Load(NamedTuple):
    """A pulse's timing, the source's limit, and the electrode that it drives."""

    phase_s: float
    gap_s: float
    recharge_s: float
    # The second phase's current over the first's.
    recharge_current_ratio: float
    discharge_s: float
    compliance_v: float
    series_ohm: float
    transfer_ohm: float
    capacitance_f: float
    polarisation: float


@kernel
def _driven(piece: np.ndarray, start_s: float, span_s: float, layer_v: float, current_a: float, load: Load) -> float:
    """A set current, or none. Fills `piece`, and returns the double layer's voltage at its end."""
    rate_per_s = 1 / (load.transfer_ohm * load.capacitance_f)
    final_v = current_a * load.transfer_ohm
    seen_a_per_v = load.polarisation / load.series_ohm
    piece[_START_S] = start_s
    piece[_LEVEL_A] = current_a + seen_a_per_v * final_v
    piece[_SWING_A] = seen_a_per_v * (layer_v - final_v)
    piece[_RATE_PER_S] = rate_per_s
    return layer_v - (final_v - layer_v) * math.expm1(-rate_per_s * span_s)


@kernel
def _clamped(piece: np.ndarray, start_s: float, span_s: float, layer_v: float, terminal_v: float, load: Load) -> float:
    """As `_driven`, for a set voltage: the compliance limit, or the short of a passive discharge."""
    rate_per_s = (1 / load.transfer_ohm + 1 / load.series_ohm) / load.capacitance_f
    final_v = terminal_v * load.transfer_ohm / (load.transfer_ohm + load.series_ohm)
    # Here the layer's voltage also opposes the current through the series resistance.
    seen_a_per_v = (load.polarisation - 1) / load.series_ohm
    piece[_START_S] = start_s
    piece[_LEVEL_A] = terminal_v / load.series_ohm + seen_a_per_v * final_v
    piece[_SWING_A] = seen_a_per_v * (layer_v - final_v)
    piece[_RATE_PER_S] = rate_per_s
    return layer_v - (final_v - layer_v) * math.expm1(-rate_per_s * span_s)


@kernel
def _phase(pieces: np.ndarray, start_s: float, span_s: float, layer_v: float, current_a: float, load: Load) -> float:
    """Fill two pieces: the set current while the source has headroom, then its compliance limit."""
    sign = 1.0 if current_a >= 0 else -1.0
    # The layer's voltage at which the source runs out of headroom.
    limit_v = sign * load.compliance_v - current_a * load.series_ohm
    final_v = current_a * load.transfer_ohm
    if sign * layer_v >= sign * limit_v:
        driven_s = 0.0
    elif sign * final_v > sign * limit_v:
        time_constant_s = load.transfer_ohm * load.capacitance_f
        until_limit_s = time_constant_s * math.log1p((limit_v - layer_v) / (final_v - limit_v))
        driven_s = min(span_s, until_limit_s)
    else:
        driven_s = span_s
    layer_v = _driven(pieces[0], start_s, driven_s, layer_v, current_a, load)
    return _clamped(pieces[1], start_s + driven_s, span_s - driven_s, layer_v, sign * load.compliance_v, load)


@kernel
def _pulse(pieces: np.ndarray, start_s: float, next_s: float, layer_v: float, current_a: float, load: Load) -> float:
    """Fill one pulse's pieces, and return the double layer's voltage when the next pulse starts, at `next_s`."""
    gap_starts_s = start_s + load.phase_s
    recharge_starts_s = gap_starts_s + load.gap_s
    ends_s = recharge_starts_s + load.recharge_s
    discharge_s = max(min(load.discharge_s, next_s - ends_s), 0.0)
    rest_s = next_s - ends_s - discharge_s
    recharge_a = current_a * load.recharge_current_ratio
    layer_v = _phase(pieces[_FIRST_PHASE:_GAP], start_s, load.phase_s, layer_v, current_a, load)
    layer_v = _driven(pieces[_GAP], gap_starts_s, load.gap_s, layer_v, 0.0, load)
    layer_v = _phase(pieces[_RECHARGE_PHASE:_DISCHARGE], recharge_starts_s, load.recharge_s, layer_v, recharge_a, load)
    layer_v = _clamped(pieces[_DISCHARGE], ends_s, discharge_s, layer_v, 0.0, load)
    return _driven(pieces[_REST], ends_s + discharge_s, rest_s, layer_v, 0.0, load)


@kernel
def solve_residuals_v(times_s: np.ndarray, currents_a: np.ndarray, load: Load) -> np.ndarray:
    """The double layer's voltage as each pulse begins: charge left by one pulse ratchets up under the next."""
    residuals_v = np.zeros(len(times_s))
    unused_pieces = np.empty((_PIECES_PER_PULSE, _NUM_COLUMNS))
    for pulse in range(len(times_s) - 1):
        residuals_v[pulse + 1] = _pulse(
            unused_pieces, times_s[pulse], times_s[pulse + 1], residuals_v[pulse], currents_a[pulse], load
        )
    return residuals_v


@kernel
def solve_pieces(times_s: np.ndarray, currents_a: np.ndarray, residuals_v: np.ndarray, load: Load) -> np.ndarray:
    """Silence, the pieces of these pulses, and an end that is never reached."""
    pieces = np.zeros((1 + len(times_s) * _PIECES_PER_PULSE + 1, _NUM_COLUMNS))
    pieces[0, _START_S] = -_FOREVER_S
    # Silence has no swing, but a mean divides by its rate all the same.
    pieces[0, _RATE_PER_S] = 1.0
    pieces[-1, _START_S] = np.inf
    for pulse in range(len(times_s)):
        next_s = _FOREVER_S
        if pulse + 1 < len(times_s):
            next_s = times_s[pulse + 1]
        first_piece = 1 + pulse * _PIECES_PER_PULSE
        _pulse(pieces[first_piece:], times_s[pulse], next_s, residuals_v[pulse], currents_a[pulse], load)
    return pieces


@kernel
def _mean_a(pieces: np.ndarray, index: int, time_s: float, window_s: float) -> float:
    """The waveform at `time_s`, or its mean from there over `window_s`. Piece `index` starts no later."""
    while pieces[index + 1, _START_S] <= time_s:
        index += 1
    if window_s == 0:
        decay = math.exp(-pieces[index, _RATE_PER_S] * (time_s - pieces[index, _START_S]))
        return pieces[index, _LEVEL_A] + pieces[index, _SWING_A] * decay
    charge_c = 0.0
    end_s = time_s + window_s
    while pieces[index, _START_S] < end_s:
        rate_per_s = pieces[index, _RATE_PER_S]
        first_s = max(time_s, pieces[index, _START_S])
        last_s = min(end_s, pieces[index + 1, _START_S])
        span_s = max(last_s - first_s, 0.0)
        swing_a = pieces[index, _SWING_A] * math.exp(-rate_per_s * (first_s - pieces[index, _START_S]))
        charge_c += pieces[index, _LEVEL_A] * span_s - swing_a * math.expm1(-rate_per_s * span_s) / rate_per_s
        index += 1
    return charge_c / window_s


@kernel
def add_pieces(
    pieces: np.ndarray,
    rate_hz: float,
    first_frame: int,
    shifts: np.ndarray,
    aperture: float,
    gains: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add gains[c] times the waveform around (frame + shifts[c]) / rate_hz to out[frame, c]."""
    window_s = aperture / rate_hz
    # A frame's time is when its earliest column's window opens. The other columns lag behind that.
    lead_frames = shifts.min() - aperture / 2
    lags_s = (shifts - shifts.min()) / rate_hz
    frame_span_s = lags_s.max() + window_s
    # How much of a swing each column sees, for the rate at which this was last worked out.
    decays = np.empty(len(shifts))
    decay_rate_per_s = -1.0
    index = 0
    for frame in range(out.shape[0]):
        time_s = (first_frame + frame + lead_frames) / rate_hz
        while pieces[index + 1, _START_S] <= time_s:
            index += 1
        switches_within_frame = pieces[index + 1, _START_S] <= time_s + frame_span_s
        if switches_within_frame:
            for column in range(len(shifts)):
                out[frame, column] += gains[column] * _mean_a(pieces, index, time_s + lags_s[column], window_s)
            continue

        # A frame within one piece needs one exponential, not one a column.
        if pieces[index, _RATE_PER_S] != decay_rate_per_s:
            decay_rate_per_s = pieces[index, _RATE_PER_S]
            averaging = 1.0
            if aperture:
                averaging = -math.expm1(-decay_rate_per_s * window_s) / (decay_rate_per_s * window_s)
            for column in range(len(shifts)):
                decays[column] = math.exp(-decay_rate_per_s * lags_s[column]) * averaging
        time_constants = min(decay_rate_per_s * (time_s - pieces[index, _START_S]), _MAX_TIME_CONSTANTS)
        level_a = pieces[index, _LEVEL_A]
        swing_a = pieces[index, _SWING_A] * math.exp(-time_constants)
        for column in range(len(shifts)):
            out[frame, column] += gains[column] * (level_a + swing_a * decays[column])
