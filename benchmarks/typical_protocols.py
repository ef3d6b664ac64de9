"""Fourteen protocols that laboratories run."""

from dataclasses import replace

import numpy as np
from protocols import Protocol, bursts, irregular, steady


def typical_protocols(seed=0):
    rng = np.random.default_rng([seed, 1])
    fast, medium, slow = steady(130), steady(50), steady(20)
    polarity = np.arange(len(medium)) % 2
    current = rng.integers(8, size=len(slow))
    mapping = steady(4.3)[:72]
    site, random_site = np.arange(72) // 12, rng.integers(8, size=len(slow))
    width = (3 * np.arange(len(fast))) // len(fast)
    rates_hz = (10, 55, 90, 130, 160, 185)
    in_turn = np.concatenate([steady(hz, 0.5 + 2.85 * at, 3.3 + 2.85 * at) for at, hz in enumerate(rates_hz)])
    protocols = {
        "Steady 130 Hz": Protocol(fast),
        "Alternating polarity": Protocol(medium, currents=1 - 2 * polarity, labels=polarity),
        "Eight currents over a 30-fold range": Protocol(slow, currents=2 * 30 ** (-current / 7), labels=current),
        "One channel": Protocol(fast, num_channels=1),
        "Six sites, twelve pulses each": Protocol(mapping, sites=site, labels=site, peak_uv=6000),
        "Eight sites in random order, 24 kHz": Protocol(slow, sites=random_site, labels=random_site, rate_hz=24e3),
        "Current ramping to zero and back": Protocol(fast, currents=np.clip(np.abs(fast - 9) / 7 - 0.1, 0, 1)),
        "Three pulse widths in turn": Protocol(fast, widths_us=np.array([60, 120, 240])[width], labels=width),
        "Six rates in turn": Protocol(in_turn),
        "333 Hz bursts that clip": Protocol(bursts(333, 30, 2), peak_uv=15_000, rail_uv=4000),
        "A time constant for each electrode": Protocol(steady(10), tail_ms=(2, 40), tail_share=0.15),
        "The recorder writes zeros for 1 ms": Protocol(medium, zeros_ms=1),
        "Through a 1 Hz high-pass and a notch": Protocol(
            irregular(rng, 12, 0.02), tail_share=0.3, tail_ms=(2, 3), highpass_hz=1, notch_hz=50
        ),
        "Irregular, 1 kHz, steep filter": Protocol(
            irregular(rng, 25, 0.012), rate_hz=1000, anti_alias="steep", peak_uv=20_000, widths_us=200
        ),
    }
    return {name: replace(protocol, seed=seed) for name, protocol in protocols.items()}
