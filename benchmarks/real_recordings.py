"""Measure artifact removal on real stimulation, which has no ground truth. CONTRIBUTING.md credits each recording."""

import warnings

import numpy as np
from common import Targets, parser
from protocols import as_recording

import tdmfe_si as ts

# For each evoked recording, the span after a pulse that holds its response, in ms.
RESPONSES_MS = {
    "ccep_small": (12, 300),
    "ccep_ringing": (12, 300),
    "epsc_bursts": (4, 18),
    "fepsp_bursts": (3, 18),
    "fepsp_currents": (3, 30),
}
PULSE_MS = (-2, 2)


def read_sweeps(path):
    """A recording with a segment for each sweep, and each segment's pulse times."""
    with np.load(path) as file:
        traces_uv, rate_hz, times_s = file["traces_uv"], float(file["rate_hz"]), file.get("pulse_times_s", np.empty(0))
        size = int(file.get("sweep_frames", len(traces_uv)))
    sweeps, within_s = np.divmod(times_s, size / rate_hz)
    segments = list(traces_uv.reshape(-1, size, traces_uv.shape[1]))
    return as_recording(segments, rate_hz), {index: within_s[sweeps == index] for index in range(len(segments))}


def epochs_uv(recording, times_s, span_ms):
    """(pulses, lags) of the first channel."""
    rate_hz = recording.sampling_frequency
    lags = np.arange(*np.round(np.multiply(span_ms, rate_hz / 1e3)), dtype=int)
    frames = {sweep: np.round(own_s * rate_hz).astype(int)[:, None] + lags for sweep, own_s in times_s.items()}
    return np.vstack([recording.get_traces(sweep)[own, 0] for sweep, own in frames.items()])


def response_kept(recording, cleaned, times_s, span_ms):
    """The share of the mean response that the cleaned one holds, by projection."""
    whole_uv, kept_uv = (epochs_uv(each, times_s, span_ms).mean(axis=0) for each in (recording, cleaned))
    return np.cov(whole_uv, kept_uv)[0, 1] / np.var(whole_uv, ddof=1)


def largest_step_uv(recording, times_s):
    """From one sample to the next, at any pulse."""
    return np.abs(np.diff(epochs_uv(recording, times_s, PULSE_MS))).max()


def evoked(targets, folder):
    for name, span_ms in RESPONSES_MS.items():
        recording, times_s = read_sweeps(folder / f"{name}.npz")
        cleaned = ts.remove_stim_artifacts(recording, times_s)
        before_uv, after_uv = (largest_step_uv(each, times_s) for each in (recording, cleaned))
        verdict = ts.assess_cleaning(recording, cleaned).verdict
        kept = response_kept(recording, cleaned, times_s, span_ms)
        targets.add(f"{name}: response kept", verdict, before_uv, after_uv, kept, at_least=0.8)


def nucleus(targets, folder):
    recording, _ = read_sweeps(folder / "dbs_stn.npz")
    cleaned = ts.remove_stim_artifacts(recording, rate_hz=130)
    before_uv, after_uv = (each.get_traces()[:, 1].std() for each in (recording, cleaned))
    verdict = ts.assess_cleaning(recording, cleaned).verdict
    targets.add("dbs_stn: deviation", verdict, before_uv, after_uv, after_uv, at_most=59)


if __name__ == "__main__":
    # The table has each verdict.
    warnings.filterwarnings("ignore", "The cleaning's verdict")
    measurements = {each.__name__: each for each in (evoked, nucleus)}
    arguments = parser(__doc__, measurements).parse_args()
    results = Targets("Verdict", "Before", "After")
    for chosen in arguments.names or measurements:
        measurements[chosen](results, arguments.data / "stimulation")
    results.finish()
