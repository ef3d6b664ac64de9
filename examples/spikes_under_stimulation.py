"""Record spikes under stimulation with hermese96, clean them, detect them, and score against the truth."""

import numpy as np
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

import tdmfe_si as ts

simulation = ts.simulate(
    ts.generate_lfp(3, num_channels=8),
    "spikes.tdmfe",
    ts.get_front_end("hermese96", num_channels=8),
    artifacts=[ts.Stimulator(rate_hz=50, irregular=True, amplitude_mv=2, amplitude_noise=0.005)],
    neural=[ts.Spikes(num_units=8, firing_rate_hz=20)],
    overwrite=True,
)
rate_hz, sorting = simulation.recording.sampling_frequency, simulation.sorting
spikes = sorting.to_spike_vector()
true_times_s = spikes["sample_index"] / sorting.sampling_frequency
true_channels = sorting.get_property("channel_index")[spikes["unit_index"]]

for name, recording in (("raw", simulation.recording), ("cleaned", ts.remove_stim_artifacts(simulation.recording))):
    settings = {"peak_sign": "neg", "detect_threshold": 6, "exclude_sweep_ms": 1.0}
    peaks = detect_peaks(recording, "by_channel", method_kwargs=settings, job_kwargs={"progress_bar": False})
    tolerance_s = 0.0005
    is_close = np.abs(true_times_s[:, None] - peaks["sample_index"] / rate_hz) < tolerance_s
    matches = is_close & (true_channels[:, None] == peaks["channel_index"])
    print(f"{name}: recall {matches.any(axis=1).mean():.2f}, precision {matches.any(axis=0).mean():.2f}")
