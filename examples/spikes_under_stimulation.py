"""
Sort spikes under stimulation
=============================

A *spike sorter* finds the spikes in a recording, and assigns each to a *unit*, which is a presumed neuron. Stimulation
artifacts are larger than spikes and just as sharp, so they mislead it. In this tutorial you run one of SpikeInterface's
own sorters with and without cleaning, and score both results against the true spikes. The sorter needs scikit-learn.
"""

# %%
# Simulate the experiment
# -----------------------
# We simulate a few neurons under irregular pulses. The recorder is ``hermese96``, one of the :doc:`models </models>`
# that sample fast enough for spikes. As a control, we record the same neurons again with the stimulator off.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sorters import run_sorter

import tdmfe_si as ts

folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def record(name, artifacts):
    """Simulate the same neurons under the given artifacts."""
    return ts.simulate(
        ts.generate_lfp(duration_s=8, num_channels=8),
        Path(folder.name) / f"{name}.tdmfe",
        front_end=ts.get_front_end("hermese96", num_channels=8),
        artifacts=artifacts,
        neural=[ts.Spikes(num_units=6, firing_rate_hz=15)],
    )


stimulated = record("stimulated", [ts.Stimulator(rate_hz=50, irregular=True, amplitude_mv=2, amplitude_noise=0.005)])
control = record("control", [])

# %%
# Remove the artifacts
# --------------------
# Clean first, and filter afterwards. The picture shows one channel in the band that the sorter looks at.

cleaned = ts.remove_stim_artifacts(stimulated.recording, stimulated.pulse_times_s)
recordings = {"raw": stimulated.recording, "cleaned": cleaned, "control": control.recording}
colors = {"raw": "C3", "cleaned": "C0", "control": "0.5"}

channel = stimulated.sorting.get_property("channel_index")[0]
start, end = cleaned.time_to_sample_index(np.array([1.0, 1.25]))
figure, axes = plt.subplots(3, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
for panel, (name, recording) in zip(axes, recordings.items(), strict=True):
    filtered = bandpass_filter(recording, freq_min=300, freq_max=6000, dtype="float32")
    trace_uv = filtered.get_traces(start_frame=start, end_frame=end, return_in_uV=True)[:, channel]
    panel.plot(recording.get_times()[start:end], trace_uv, color=colors[name], linewidth=0.7)
    panel.set(title=name.capitalize(), ylabel="Voltage (µV)")
axes[-1].set_xlabel("Time (s)")
plt.show()

# %%
# Sort and score
# --------------
# We use the sorter called ``simple``, because it is quick on a few channels. Any other sorter takes the cleaned
# recording in the same way.
#
# SpikeInterface's comparison matches the sorted units with the true ones. A true unit's *accuracy* is the number of its
# spikes that were found, divided by the sum of the found, the missed and the false ones. An accuracy of 1 is perfect.

accuracies = {}
for name, recording in recordings.items():
    sorting = run_sorter("simple", recording, folder=Path(folder.name) / name, clusterer="isosplit", seed=0)
    truth = control.sorting if name == "control" else stimulated.sorting
    comparison = compare_sorter_to_ground_truth(truth, sorting, exhaustive_gt=True)
    accuracies[name] = comparison.get_performance()["accuracy"].to_numpy(float)
    print(
        f"{name}: mean accuracy {accuracies[name].mean():.2f}, {sorting.get_num_units()} units found, "
        f"of which {comparison.count_false_positive_units()} match no neuron"
    )

if accuracies["cleaned"].mean() <= accuracies["raw"].mean():
    raise RuntimeError("Cleaning should have improved the sorting, but it did not.")

# %%
# Compare the units
# -----------------
# The control shows how well this sorter can do on these neurons. Where it falls short too, the fault is not the
# stimulation's.

units = np.arange(stimulated.sorting.get_num_units())
figure, panel = plt.subplots(figsize=(9, 3.5), layout="constrained")
for shift, (name, accuracy) in zip((-0.27, 0, 0.27), accuracies.items(), strict=True):
    bars = panel.bar(units + shift, accuracy, width=0.27, color=colors[name], label=name)
    panel.bar_label(bars, fmt="%.2f", fontsize=8)
panel.set(xlabel="True unit", ylabel="Accuracy (1 is perfect)", xticks=units, ylim=(0, 1.1))
figure.legend(loc="outside right upper")
plt.show()

# %%
# A spike that falls on a pulse can still be lost, because tdmfe replaces the samples that it cannot recover with
# estimates. ``ts.get_spans(cleaned, ts.Flag.ESTIMATED)`` lists them, so that you can leave them out when you compute
# firing rates. Last, we delete the files.

folder.cleanup()
