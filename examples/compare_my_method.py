"""Score a method of your own beside tdmfe's."""

import numpy as np

import tdmfe_si as ts


def hold_last_value(recording, pulse_times_s, hold_ms):
    traces = recording.get_traces(return_in_uV=True)
    rate_hz = recording.sampling_frequency
    for frame in np.floor(pulse_times_s * rate_hz).astype(int):
        traces[frame : frame + round(hold_ms / 1000 * rate_hz)] = traces[frame - 1]
    return traces


# The benchmark tries these on a separate seed, as it does for the peers.
hold_last_value.settings_to_try = {"hold_ms": [1, 2, 4]}
methods = ["none", "tdmfe", hold_last_value]
print(ts.run_benchmark("my-benchmark", scenarios=["dbs"], methods=methods, seeds=[0], duration_s=3, n_jobs=1))
