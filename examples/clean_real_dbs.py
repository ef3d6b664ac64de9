"""
Clean a real recording under deep brain stimulation
===================================================

Deep brain stimulation (DBS) sends over a hundred pulses a second into the brain. Each pulse leaves an *artifact* in the
recording, which is a voltage that comes from the stimulator and not from neurons. In this tutorial you remove those
artifacts from a real recording, and learn to judge the result.

The recording comes with Binns and Merk's `PyPARRM <https://github.com/neuromodulation/PyPARRM>`_, which
``pip install pyparrm`` installs. It has one channel from the surface of the cortex (ECoG), and one channel of local
field potential (LFP) from deep in the brain.
"""

# %%
# Load the recording
# ------------------
# tdmfe works on SpikeInterface recordings. For a recorder's own file, ``ts.open_recording(path)`` gives you one, as
# :doc:`/opening` explains. These data are a bare array, so we state their rate and their scale ourselves. The array has
# no unit, and we take its values as millivolts.

import tempfile
from importlib import resources
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from spikeinterface.core import NumpyRecording

import tdmfe_si as ts

traces = np.load(resources.files("pyparrm") / "data" / "example_data" / "ecog_lfp_data.npy").T
recording = NumpyRecording(traces, sampling_frequency=1000, channel_ids=["ECoG", "LFP"])
recording.set_channel_gains(1000)  # One unit of the array is this many µV.
recording.set_channel_offsets(0)
print(f"The recording lasts {recording.get_duration():.0f} s.")

# %%
# Remove the artifacts
# --------------------
# Clean before you filter, because a filter spreads each pulse over its neighbours. The only thing that we tell tdmfe is
# the stimulator's nominal rate. It measures the exact rate, and the time of each pulse, from the signal.

cleaned = ts.remove_stim_artifacts(recording, rate_hz=130)

pulse_times_s = ts.get_stim_times(cleaned)
print(f"tdmfe found {len(pulse_times_s)} pulses at {1 / np.diff(pulse_times_s).mean():.2f} Hz.")

# %%
# Look at the result
# ------------------
# ``plot_cleaning`` draws one channel before and after cleaning. In the spectrum, the stimulation shows as sharp lines
# at its rate and at multiples of it, which are called *harmonics*. Harmonics above half the sampling rate fold back to
# lower frequencies, and make the other lines. A good cleaning removes the lines, cuts no notches in their place, and
# leaves the spectrum between them as it was.

ts.plot_cleaning(recording, cleaned, channel_id="LFP")
plt.show()

# %%
# The artifact is so large that the cleaned signal is hard to see beside it. Here is one second of each channel, with a
# scale of its own in each panel.

frames = {"start_frame": 30_000, "end_frame": 31_000}
times_s = recording.get_times()[frames["start_frame"] : frames["end_frame"]]
figure, axes = plt.subplots(2, 2, figsize=(9, 4.5), sharex=True, layout="constrained")
for row, (name, source, color) in zip(axes, [("raw", recording, "C3"), ("cleaned", cleaned, "C0")], strict=True):
    traces_uv = source.get_traces(**frames, return_in_uV=True)
    for panel, channel_id, trace_uv in zip(row, source.channel_ids, traces_uv.T, strict=True):
        panel.plot(times_s, trace_uv, color=color, linewidth=0.7)
        panel.set(title=f"{channel_id}, {name}", xlabel="Time (s)", ylabel="Voltage (µV)")
plt.show()

# %%
# Read the report
# ---------------
# Nobody knows the true signal of a real recording. ``assess_cleaning`` therefore looks for evidence of two faults:
# artifact that was left, and signal that was harmed. Start with its *verdict*:
#
# - ``"clean"`` means that no channel shows either fault.
# - ``"partial"`` means that some channels do. The report names them, and says what it found.
# - ``"failed"`` means that on most channels half of the artifact is left, it grew, or the signal went with it.
# - ``"no stimulation"`` means that none was found, and that nothing was changed.

report = ts.assess_cleaning(recording, cleaned)
print(report)

# %%
# ``report.channels`` is a pandas table with the measures behind the verdict. We turn it on its side, so that each
# channel is a column.

print(report.channels.round(2).T.to_string())

# %%
# MEASURES
#
# The verdict is evidence, and not a bound on the error. :doc:`/cleaning-accuracy` shows what it can miss.
#
# Keep the report
# ---------------
# ``to_html`` writes a page that explains every measure and draws the worst channels first. This tutorial writes it into
# a temporary folder, but you would keep it beside your data.

with tempfile.TemporaryDirectory() as folder:
    report.to_html(Path(folder) / "report.html")

# %%
# ``cleaned`` is an ordinary SpikeInterface recording. You can filter it, hand it to MNE with ``ts.to_mne``, or save it
# with ``ts.write_nwb``. :doc:`/cleaning` describes the options of the cleaning.
