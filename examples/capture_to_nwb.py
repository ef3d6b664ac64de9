"""
Go from a capture to an archive-ready file
==========================================

A *capture* is the stream of bytes that your hardware saved from the chip. In this tutorial you decode one, clean it,
and write it as Neurodata Without Borders (NWB), the format that the DANDI archive takes. You then check the file with
the archive's own checker, which ``pip install nwbinspector`` installs.

If you have another recorder, open its file with ``ts.open_recording`` and start at "Clean the recording".
"""

# %%
# Make a capture to practise on
# -----------------------------
# The chip sends integer codes, not voltages. In its *Mode-2*, each sample has two: the code of the analogue-to-digital
# converter (``adc``), and the correction that the chip subtracted to keep that converter in range (``arl``). We
# simulate a session, and save those pairs as 16-bit integers, as a microcontroller might.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from nwbinspector import Importance, inspect_nwbfile, load_config

import tdmfe_si as ts
from tdmfe_neo import import_capture

folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
capture_path, tdmfe_path, nwb_path = (Path(folder.name) / f"session.{suffix}" for suffix in ("bin", "tdmfe", "nwb"))

stimulator = ts.Stimulator(rate_hz=20, amplitude_mv=10)
source = ts.simulate(ts.generate_lfp(duration_s=2), Path(folder.name) / "source.tdmfe", artifacts=[stimulator])
codes = [ts.read_tdmfe(source.file_path, stream_name).get_traces() for stream_name in ("adc", "arl")]
np.stack(codes, axis=2).astype("<i2").tofile(capture_path)

# %%
# Import the capture
# ------------------
# A *layout* says how the codes are arranged in the bytes. Ours is the preset ``"mode2"``, and :doc:`/importing` shows
# how to describe others. A capture does not know when it was made, so we give its start, with the time zone.

import_capture(capture_path, tdmfe_path, "mode2", start_time="2024-05-17T09:30:00+02:00")
recording = ts.read_tdmfe(tdmfe_path)
print(f"The capture holds {recording.get_num_channels()} channels and lasts {recording.get_duration():.1f} s.")

# %%
# Clean the recording
# -------------------
# This step is optional. The pulses that it finds, and its verdict on the result, go into the NWB file.

cleaned = ts.remove_stim_artifacts(recording, rate_hz=20)

# %%
# Describe the session and write the file
# ---------------------------------------
# DANDI wants to know who was recorded, and where in the brain. The age is an ISO 8601 duration, so ``P90D`` is 90 days.
# With ``with_raw=True``, the file keeps the signal before cleaning as well.

metadata = {
    "NWBFile": {"session_description": "A simulated session with made-up metadata."},
    "Subject": {"subject_id": "rat7", "species": "Rattus norvegicus", "sex": "F", "age": "P90D"},
    "Ecephys": {"ElectrodeGroup": [{"location": "CA1"}]},
}
ts.write_nwb(cleaned, nwb_path, metadata, with_raw=True)
print(f"{nwb_path.name} takes {nwb_path.stat().st_size / 1e6:.1f} MB.")

# %%
# Check the file
# --------------
# nwbinspector grades what it finds. Mend anything that is worse than a suggestion before you upload. The suggestions
# mostly ask for more metadata, which :doc:`/converting` shows how to add.

messages = list(inspect_nwbfile(nwb_path, config=load_config("dandi")))
problems = [message for message in messages if message.importance != Importance.BEST_PRACTICE_SUGGESTION]
print(f"nwbinspector found {len(problems)} problems and made {len(messages) - len(problems)} suggestions.")
for message in messages:
    print(f"- {message.check_function_name}: {message.message}")

# %%
# Read it back
# ------------
# ``open_recording`` opens the cleaned signal, or the raw one if you ask for it by name.

stored_uv = ts.open_recording(nwb_path).get_traces(return_in_uV=True)
raw_uv = ts.open_recording(nwb_path, stream_name="ElectricalSeries").get_traces(return_in_uV=True)
difference_uv = np.abs(stored_uv - cleaned.get_traces(return_in_uV=True)).max()
print(f"The stored signal differs from the cleaned one by {difference_uv:.3f} µV at most.")

channel, shown = raw_uv.std(axis=0).argmax(), slice(round(0.5 * recording.sampling_frequency))
figure, axes = plt.subplots(2, figsize=(9, 4.5), sharex=True, layout="constrained")
for panel, name, traces_uv, color in zip(axes, ("raw", "cleaned"), (raw_uv, stored_uv), ("C3", "C0"), strict=True):
    panel.plot(recording.get_times()[shown], traces_uv[shown, channel], color=color, linewidth=0.8)
    panel.set(title=f"The {name} signal in the NWB file", ylabel="Voltage (µV)")
axes[-1].set_xlabel("Time (s)")
plt.show()

# %%
# The commands ``tdmfe import``, ``tdmfe clean`` and ``tdmfe convert`` do these jobs without Python code. Last, we
# delete the files.

folder.cleanup()
