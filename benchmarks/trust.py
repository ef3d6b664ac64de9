"""Measure artifact removal on protocols made outside the simulator, and count its silent failures."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from bridge_and_mean import peer_error_uv
from common import Targets
from protocols import run
from random_protocols import random_protocol
from typical_protocols import typical_protocols

import tdmfe_si as ts
from tdmfe_neo import TdmfeWarning

# A result is bad beyond this many times the peer's error, and good within the peer's own.
BAD_RATIO = 1.5
GOOD_RATIO = 1.0
# The random protocols take turns in what the cleaner is told. The peer is always told exact times and kinds.
TOLD = ("nothing", "rounded times", "times", "kinds")


class Outcome(NamedTuple):
    error_uv: float
    has_warned: bool


def clean(experiment, told):
    protocol = experiment.protocol
    arguments = {
        "nothing": {},
        "rate": {"rate_hz": 1 / np.median(np.diff(protocol.times_s))},
        "rounded times": {"pulse_times_s": np.round(protocol.times_s * protocol.rate_hz) / protocol.rate_hz},
        "times": {"pulse_times_s": protocol.times_s},
        "kinds": {"pulse_times_s": protocol.times_s, "pulse_labels": protocol.labels},
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        cleaned = ts.remove_stim_artifacts(experiment.recording, **arguments[told])
    has_warned = any(issubclass(warning.category, TdmfeWarning) for warning in caught)
    return Outcome(experiment.error_uv(cleaned.get_traces()), has_warned)


def random_trial(seed):
    """The error over the peer's, and whether there was a warning."""
    experiment = run(random_protocol(seed))
    outcome = clean(experiment, TOLD[seed % len(TOLD)])
    return outcome.error_uv / peer_error_uv(experiment), outcome.has_warned


def typical_trial(protocol):
    """The peer's error, and ours when told more and more."""
    experiment, intervals_s = run(protocol), np.diff(protocol.times_s)
    is_steady = np.allclose(intervals_s, intervals_s[0])
    levels = ["nothing", *["rate"] * is_steady, "times", *["kinds"] * (protocol.labels is not None)]
    return peer_error_uv(experiment), [clean(experiment, told).error_uv for told in levels]


def typical(targets, pool, arguments):
    protocols, ratios, rises = typical_protocols(arguments.seed), [], []
    for name, (peer_uv, errors_uv) in zip(protocols, pool.map(typical_trial, protocols.values()), strict=True):
        ratios.append(errors_uv[-1] / peer_uv)
        rises.append(np.max(errors_uv / np.minimum.accumulate(errors_uv)))
        targets.add(name, " ".join(f"{each:.2g}" for each in errors_uv), peer_uv, ratios[-1], at_most=0.8)
    targets.add("The median protocol", "", "", np.median(ratios), at_most=0.25)
    targets.add("The largest rise from telling more", list(protocols)[np.argmax(rises)], "", max(rises), at_most=1.3)


def sweep(targets, pool, arguments):
    seeds = arguments.seed + np.arange(arguments.count)
    ratios, has_warned = map(np.array, zip(*pool.map(random_trial, seeds.tolist()), strict=True))
    is_bad, is_good = ratios > BAD_RATIO, ratios <= GOOD_RATIO
    for name, is_listed in (("Silent", is_bad & ~has_warned), ("Bad", is_bad), ("Alarm", is_good & has_warned)):
        print(f"{name}:", *(f"{seeds[at]} ({ratios[at]:.2g})" for at in np.flatnonzero(is_listed)))
    targets.add("The median random protocol", "", "", np.median(ratios), at_most=GOOD_RATIO)
    targets.add("Bad results with no warning", f"of {is_bad.sum()}", "", np.sum(is_bad & ~has_warned), at_most=0)
    targets.add(
        "Good results with a warning, %", f"of {is_good.sum()}", "", 100 * has_warned[is_good].mean(), at_most=5
    )


if __name__ == "__main__":
    measurements = {each.__name__: each for each in (typical, sweep)}
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("names", nargs="*", help=f"What to measure, of: {', '.join(measurements)}. By default, all.")
    command.add_argument("--seed", type=int, default=0, help="The typical protocols' seed, and the sweep's first.")
    command.add_argument("--count", type=int, default=300, help="The number of random protocols.")
    command.add_argument("--jobs", type=int, help="The number of processes. By default, one for each core.")
    options = command.parse_args()
    results = Targets("Ours", "Peer")
    with ProcessPoolExecutor(options.jobs) as processes:
        for chosen in options.names or measurements:
            measurements[chosen](results, processes, options)
    results.finish()
