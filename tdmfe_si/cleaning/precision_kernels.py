"""Compiled loops over Q, the banded inverse covariance of an autoregressive process.

Q is held as the few distinct rows that `band_rows` gives. The rows near a trace's end mirror those near its start.
"""

import numpy as np

from tdmfe_neo.support.kernels import kernel, lean_kernel, vector_kernel

# `apply_precision` is written out for this many lags a pass, since storing the sums takes as long as making them.
# A model's order must be a multiple of it.
LAGS_PER_PASS = 4
# The passes run over this many frames at a time, which stay in the processor's cache.
_TILE_FRAMES = 1024
# This share of Q's diagonal is added to it, which holds a gap of any length to the straight line.
_RIDGE_SHARE = 1e-10
# Rounding must not make a pivot zero or negative, so it is at least this share of Q's diagonal.
_MIN_PIVOT_SHARE = 1e-12
# The factor's buffer grows by one part in this many more than is needed, so that it seldom has to grow again.
_SPARE_ROWS_DIVISOR = 4


@kernel
def band_rows(whiteners: np.ndarray) -> np.ndarray:
    """Row i of Q from column i - order to i + order, for i up to `order`; later rows repeat the last.

    Forward and backward prediction errors count half each, so both ends of a block are as well known.
    """
    order = whiteners.shape[1] - 1
    rows = np.zeros((len(whiteners), order + 1, 2 * order + 1))
    for channel, taps in enumerate(whiteners):
        for row in range(order + 1):
            if row:
                for column in range(2 * order + 1):
                    rows[channel, row, column] = rows[channel, row - 1, column]
            for tap in range(order + 1):
                products = taps[row] * taps[tap] + taps[order - row] * taps[order - tap]
                rows[channel, row, order + tap - row] += products / 2
    return rows


@lean_kernel
def _row_product(trace: np.ndarray, rows: np.ndarray, at: int) -> np.float32:
    """One element of Qx, anywhere in the trace."""
    order = len(rows) - 1
    last = len(trace) - 1
    # Rows sum to zero; taking off the level spares float32 the cancellation.
    level = trace[at]
    total = np.float32(0)
    if last - at < order:
        for tap in range(order - (last - at), 2 * order + 1):
            total += rows[last - at, tap] * (trace[at + order - tap] - level)
    else:
        skipped = max(order - at, 0)
        row = rows[min(at, order), skipped:]
        window = trace[at - order + skipped :]
        for tap in range(len(row)):
            total += row[tap] * (window[tap] - level)
    return total


@lean_kernel
def row_products(trace: np.ndarray, rows: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Write the elements of Qx at `places` to the start of `out`."""
    order = len(rows) - 1
    taps = rows[order]
    for index, at in enumerate(places):
        if order <= at < len(trace) - order:
            total = np.float32(0)
            level = trace[at]
            first = np.uint64(at - order)
            # An even count of taps vectorises without a remainder.
            for tap in range(np.uint64(2 * order)):
                total += taps[tap] * (trace[first + np.uint64(tap)] - level)
            out[index] = total + taps[-1] * (trace[at + order] - level)
        else:
            out[index] = _row_product(trace, rows, at)


@vector_kernel
def apply_precision(traces: np.ndarray, all_rows: np.ndarray) -> np.ndarray:
    """Qx for each row of `traces`. If there is only one model, it serves every row."""
    out = np.empty_like(traces)
    order = all_rows.shape[1] - 1
    length = traces.shape[1]
    for channel in range(len(traces)):
        trace = traces[channel]
        rows = all_rows[min(channel, len(all_rows) - 1)]
        for start in range(order, length - order, _TILE_FRAMES):
            count = min(_TILE_FRAMES, length - order - start)
            target = out[channel, start : start + count]
            centre = trace[start:]
            target[:] = 0
            # Away from the ends a row is symmetric and sums to zero, so each lag weighs a second difference.
            for lag in range(1, order + 1, LAGS_PER_PASS):
                w0, w1, w2, w3 = rows[order, order + lag : order + lag + LAGS_PER_PASS]
                before, after = trace[start - lag - 3 :], trace[start + lag :]
                for at in range(count):
                    twice = np.float32(2) * centre[at]
                    near = w0 * (before[at + 3] + after[at] - twice) + w1 * (before[at + 2] + after[at + 1] - twice)
                    far = w2 * (before[at + 1] + after[at + 2] - twice) + w3 * (before[at] + after[at + 3] - twice)
                    target[at] += near + far
        for at in range(order):
            out[channel, at] = _row_product(trace, rows, at)
            out[channel, length - 1 - at] = _row_product(trace, rows, length - 1 - at)
    return out


@kernel
def _bridge(trace: np.ndarray, unknown: np.ndarray) -> None:
    """Draw a straight line across each gap."""
    first = 0
    while first < len(unknown):
        last = first
        while last + 1 < len(unknown) and unknown[last + 1] == unknown[last] + 1:
            last += 1
        before, after = unknown[first] - 1, unknown[last] + 1
        # At an end of the trace, the line is level.
        if before >= 0 and after < len(trace):
            left, right = trace[before], trace[after]
        elif before >= 0:
            left = right = trace[before]
        elif after < len(trace):
            left = right = trace[after]
        else:
            left = right = np.float32(0)
        slope = (right - left) / (after - before)
        for at in range(before + 1, after):
            trace[at] = left + slope * (at - before)
        first = last + 1


@vector_kernel
def _factor(unknown: np.ndarray, rows: np.ndarray, length: int, lower: np.ndarray, reach: np.ndarray) -> None:
    """Banded LDL of Q among the unknown samples. lower[i, k] is column i - k; column 0 holds 1 / D.

    reach[i] is how many earlier unknown samples lie within the model's order of sample i.
    """
    order = len(rows) - 1
    scaled = np.empty(order + 1)
    earliest = 0
    for i in range(len(unknown)):
        at = unknown[i]
        while at - unknown[earliest] > order:
            earliest += 1
        width = reach[i] = i - earliest
        is_mirrored = length - 1 - at < order
        row = rows[length - 1 - at] if is_mirrored else rows[min(at, order)]
        pivot = row[order] * (1 + _RIDGE_SHARE)
        for k in range(width, 0, -1):
            lag = at - unknown[i - k]
            value = row[order + lag] if is_mirrored else row[order - lag]
            for m in range(k + 1, width + 1):
                value -= scaled[m] * lower[i - k, m - k]
            scaled[k] = value
            lower[i, k] = value * lower[i - k, 0]
            pivot -= value * lower[i, k]
        lower[i, 0] = 1 / max(pivot, _MIN_PIVOT_SHARE * row[order])


@vector_kernel
def fill_missing(traces: np.ndarray, missing: np.ndarray, all_rows: np.ndarray, all_rows32: np.ndarray) -> None:
    """Bridge each gap with a line, then solve for the change to the line that makes x·Qx least.

    If `missing` or the models have only one row, it serves every channel, and its work is done once.
    """
    length = traces.shape[1]
    order = all_rows.shape[1] - 1
    found = np.empty(length + 1, np.int64)
    count = 0
    lower = np.empty((0, order + 1))
    reach = np.empty(length, np.int64)
    pulls = np.empty(length, np.float32)
    change = np.empty(length)
    for channel in range(len(traces)):
        trace = traces[channel]
        model = min(channel, len(all_rows) - 1)
        if channel < len(missing):
            count = 0
            # Each place is written, and only a missing one is kept, which spares the loop a branch.
            for at, is_missing in enumerate(missing[channel]):
                found[count] = at
                count += is_missing
        unknown = found[:count]
        if count > len(lower):
            lower = np.empty((count + count // _SPARE_ROWS_DIVISOR, order + 1))
        if channel < max(len(missing), len(all_rows)):
            _factor(unknown, all_rows[model], length, lower, reach)
        _bridge(trace, unknown)
        row_products(trace, all_rows32[model], unknown, pulls)
        # Solve L·D·Lᵀ·change = -pulls: forwards through L, then D, then backwards through Lᵀ.
        for i in range(count):
            value = -np.float64(pulls[i])
            for k in range(1, reach[i] + 1):
                value -= lower[i, k] * change[i - k]
            change[i] = value
        for i in range(count):
            change[i] *= lower[i, 0]
        for i in range(count - 1, -1, -1):
            for k in range(1, reach[i] + 1):
                change[i - k] -= lower[i, k] * change[i]
            trace[unknown[i]] += change[i]
