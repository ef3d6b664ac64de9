"""Small stimulated recordings for the tests of cleaning. `benchmarks/protocols.py` makes their pulses."""

import warnings

import numpy as np
from protocols import Protocol, background_uv, run, steady

import tdmfe_si as ts
from tdmfe_si.cleaning.signals import Signals
from tdmfe_si.core.timeline import Timeline

DURATION_S = 5.0


def brief(times_s=None, **settings):
    """A protocol that is run, on few channels and for a few seconds. By default, 37 Hz."""
    times_s = steady(37, 0.3, DURATION_S - 0.2) if times_s is None else times_s
    return run(Protocol(times_s, **{"duration_s": DURATION_S, "num_channels": 2, "rate_hz": 4000.0} | settings))


def quiet_uv(rate_hz, duration_s=DURATION_S, num_channels=2, **settings):
    return background_uv(np.random.default_rng(0), rate_hz, duration_s, num_channels, **settings)


def waves(rate_hz, duration_s, times_s, shape):
    """(frames, 1): the sum over the pulses of `shape`, a function of the time since one, which is 0 before it."""
    lags_s = np.arange(round(rate_hz * duration_s))[:, None] / rate_hz - times_s
    return np.sum(shape(np.maximum(lags_s, 0)) * (lags_s > 0), axis=1, keepdims=True)


def decay(lags_s, time_constant_s, rise_s=1e-4):
    lags_s = np.maximum(lags_s, 0)
    return -np.expm1(-lags_s / rise_s) * np.exp(-lags_s / time_constant_s)


def signals_of(recording):
    return Signals(Timeline(recording), np.arange(recording.get_num_channels()))


def clean_quietly(recording, *arguments, **options):
    """The cleaned recording, and the text of any warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        cleaned = ts.remove_stim_artifacts(recording, *arguments, **options)
    return cleaned, " ".join(str(warning.message) for warning in caught)
