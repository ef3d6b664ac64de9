"""
Load the chip's file into SpikeInterface
========================================

A ``.tdmfe`` file holds the integer codes that the chip sent. In this tutorial you open one as a SpikeInterface
recording, mix tdmfe's processing steps with SpikeInterface's own, and find out which samples were measured and which
were estimated.
"""

# %%
# Open the file
# -------------
# We simulate a file under deep brain stimulation. Yours would come from ``tdmfe import``, as :doc:`/importing`
# explains. The recording is *lazy*, which means that it reads and decodes samples only when you ask for them.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import spikeinterface.preprocessing as spre

import tdmfe_si as ts

folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
file_path = Path(folder.name) / "session.tdmfe"
ts.simulate_scenario("dbs", file_path, duration_s=3)

recording = ts.read_tdmfe(file_path)
print(f"The recording has {recording.get_num_channels()} channels at {recording.sampling_frequency:.0f} Hz.")

# %%
# Build a pipeline
# ----------------
# Remove the artifacts first, since every filter would spread them. The high-pass filter then takes off the electrodes'
# offsets. The chip samples its channels one after another, so ``phase_shift`` moves them to the same instants before
# ``common_reference`` subtracts their median. What remains is the local field potential (LFP).

cleaned = ts.remove_stim_artifacts(recording)
lfp = spre.common_reference(spre.phase_shift(ts.host_highpass(cleaned)))

start, end = recording.time_to_sample_index(1.0), recording.time_to_sample_index(1.3)
figure, axes = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
for panel, source, title in zip(axes, (recording, lfp), ("As recorded", "After the pipeline"), strict=True):
    channel_ids = source.channel_ids[::12]
    traces_uv = source.get_traces(start_frame=start, end_frame=end, channel_ids=channel_ids, return_in_uV=True)
    panel.plot(source.get_times()[start:end], traces_uv, linewidth=0.8, label=channel_ids)
    panel.set(title=title, ylabel="Voltage (µV)")
axes[-1].set_xlabel("Time (s)")
figure.legend(handles=list(axes[-1].lines), title="Channel", loc="outside right upper")
plt.show()

# %%
# Ask what happened to each sample
# --------------------------------
# tdmfe keeps *flags* for each sample, and they pass through SpikeInterface's steps. A sample is *saturated* if the
# voltage was beyond the chip's range, and *estimated* if the cleaning replaced it. A *span* is a run of such samples on
# one channel. The times of the pulses pass through as well.

print(f"The recording has {len(ts.get_stim_times(lfp))} pulses.")
for name, flag in (("saturated", ts.Flag.SATURATED), ("estimated", ts.Flag.ESTIMATED)):
    spans = ts.get_spans(lfp, flag)
    share = (spans["end_frame"] - spans["start_frame"]).sum() / (lfp.get_num_samples() * lfp.get_num_channels())
    print(f"{len(spans)} spans are {name}, and they hold {share:.1%} of the samples.")

# %%
# :doc:`/loading` describes the other flags, and how to read the raw codes. Last, we delete the file.

folder.cleanup()
