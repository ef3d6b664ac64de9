"""A protocol for every seed: any pattern of pulses, of any kinds, through any recorder."""

import numpy as np
from protocols import Protocol, bursts, irregular, steady

# Only a recorder this fast does without an anti-alias filter, and only one this fast blanks.
FAST_RATE_HZ = 8000
BLANKING_RATE_HZ = 4000


def _random_times_s(rng, stop_s, rate_hz):
    fastest_hz = min(185, rate_hz / 12)
    pattern = rng.choice(["steady", "slow", "bursts", "theta burst", "irregular", "two rates"])
    start_s = rng.uniform(0, 0.6)
    if pattern == "steady":
        return steady(rng.uniform(20, fastest_hz), start_s, stop_s)
    if pattern == "slow":
        return steady(rng.uniform(1.5, 12), start_s, stop_s)
    if pattern == "bursts":
        return bursts(rng.uniform(50, fastest_hz), rng.integers(2, 16), rng.uniform(1, 2.5), start_s, stop_s - 0.4)
    if pattern == "theta burst":
        return bursts(50, 3, 5, start_s, stop_s - 0.1)
    if pattern == "irregular":
        return irregular(rng, rng.uniform(4, 40), 0.012, start_s, stop_s)
    first_hz, second_hz = rng.uniform(10, fastest_hz, 2)
    return np.concatenate([steady(first_hz, start_s, stop_s / 2), steady(second_hz, stop_s / 2 + 0.05, stop_s)])


def _random_kinds(rng, times_s):
    count = len(times_s)
    num_kinds = int(np.clip(count // 10, 1, rng.integers(2, 7)))
    labels = rng.integers(num_kinds, size=count) if rng.integers(2) else np.arange(count) * num_kinds // count
    choices = [
        {},
        {},
        {"currents": 1 - 2 * (np.arange(count) % 2), "labels": np.arange(count) % 2},
        {"currents": 0.6**labels, "labels": labels},
        {"currents": np.abs(np.linspace(-1, 1, count))},
        {"sites": labels, "labels": labels},
        {"widths_us": np.array([60, 120, 240])[labels % 3], "labels": labels % 3},
    ]
    return choices[rng.integers(len(choices))]


def random_protocol(seed):
    rng = np.random.default_rng([seed, 2])
    rate_hz, duration_s = rng.choice([1000, 2048, 4000, 8000, 20_000]), rng.uniform(6, 10)
    times_s, peak_uv = _random_times_s(rng, duration_s, rate_hz), 10 ** rng.uniform(3, 4.3)
    shortest_tail_ms = 10 ** rng.uniform(-0.4, 0.7)
    settings = {
        "widths_us": rng.uniform(60, 300),
        "tail_share": 10 ** rng.uniform(-2, -0.7),
        "tail_ms": (shortest_tail_ms, shortest_tail_ms * rng.choice([1.2, 2, 8])),
        "tail_ms_scatter": rng.choice([0, 0, 0, 0.05]),
        "amplitude_scatter": rng.choice([0.002, 0.01, 0.03]),
        "num_channels": rng.choice([1, 2, 4, 8]),
        "anti_alias": rng.choice(["butterworth", "steep", "none"][: 2 + (rate_hz >= FAST_RATE_HZ)]),
        "highpass_hz": rng.choice([None, None, None, 1.0]),
        "notch_hz": rng.choice([None] * 6 + [50.0, 60.0]),
        "rail_uv": rng.choice([np.inf, np.inf, np.inf, max(0.4 * peak_uv, 1000)]),
        "zeros_ms": rng.choice([0.0] * 9 + [1.0]) * (rate_hz >= BLANKING_RATE_HZ),
        "response_uv": rng.choice([0, 150]) * (len(times_s) < 12 * duration_s),
        "noise_uv": rng.uniform(1, 6),
    }
    settings |= _random_kinds(rng, times_s)
    return Protocol(times_s, peak_uv=peak_uv, rate_hz=float(rate_hz), duration_s=duration_s, seed=seed, **settings)
