"""
Benchmark your own method
=========================

Suppose that you have your own way to remove stimulation artifacts, and want to know how good it is. The benchmark
simulates a recording, runs each method on it, and compares the output with the *truth*, which is the simulated neural
signal. In this tutorial you score a simple method beside tdmfe's and one of SpikeInterface's.
"""

# %%
# Write the method
# ----------------
# A method is a function that takes a SpikeInterface recording, and returns a recording or an array in µV. If it has a
# parameter called ``pulse_times_s``, the benchmark passes the true times of the pulses. Our method holds the last value
# before each pulse until the pulse is over.

import tempfile

import matplotlib.pyplot as plt
import pandas as pd

import tdmfe_si as ts


def hold_last_value(recording, pulse_times_s, hold_ms):
    """Replace each pulse with the last value before it."""
    traces_uv = recording.get_traces(return_in_uV=True).copy()
    num_frames = round(hold_ms / 1000 * recording.sampling_frequency)
    for frame in recording.time_to_sample_index(pulse_times_s):
        traces_uv[frame - 1 : frame + num_frames] = traces_uv[frame - 2]
    return traces_uv


# %%
# We do not know the best value of ``hold_ms``, so we list some to try. The benchmark chooses among them on a separate
# simulation, just as it tunes the methods of other packages.

hold_last_value.settings_to_try = {"hold_ms": [2, 4, 6]}

# %%
# Run the benchmark
# -----------------
# A *scenario* is a simulated experiment, and ``"dbs"`` is deep brain stimulation at 130 Hz. The method ``"none"``
# leaves the recording as it is. The benchmark also writes ``results.csv`` and ``report.html`` into the folder that you
# name, which here is a temporary one.

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    results = ts.run_benchmark(
        folder,
        scenarios=["dbs"],
        methods=["none", "spikeinterface-linear", hold_last_value, "tdmfe"],
        seeds=[0],
        duration_s=3,
        num_channels=4,
        n_jobs=1,
    )

# %%
# Read the scores
# ---------------
# ``results.rows`` has a row for each run of a method. ``error_uv`` is the root mean square (rms) of the difference from
# the truth between 1 and 200 Hz. ``signal_kept`` is the share of the true signal that is still in the output, and
# should be near 1. It exposes a method that lowers its error by erasing everything.

scores = pd.DataFrame(results.rows).set_index("method").sort_values("error_uv")
print(scores[["error_uv", "signal_kept", "settings"]].round(2).to_string())

figure, panel = plt.subplots(figsize=(8, 3), layout="constrained")
bars = panel.barh(scores.index, scores["error_uv"], color=["C1" if "hold" in name else "C0" for name in scores.index])
panel.bar_label(bars, fmt="%.1f", padding=3)
panel.set(xlabel="Error against the truth in 1–200 Hz (µV rms)", ylabel="Method")
panel.margins(x=0.1)
panel.invert_yaxis()
plt.show()

# %%
# One short simulation is enough to try a method, but not to rank it. Before you draw a conclusion, use several seeds,
# longer recordings and more scenarios. :doc:`/benchmarking` explains every score, and shows how to compare methods on a
# real recording of your own.
