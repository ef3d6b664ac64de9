"""Measure artifact removal against its targets, on real LFP with pulse shapes drawn from a seed.

Here, unlike in `tdmfe benchmark`, each peer is tuned against the very truth that it is scored on.
"""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
from common import Targets, parser, rat_lfp, real_dbs
from scipy import signal
from spikeinterface.core import NumpyRecording

import tdmfe_si as ts
from tdmfe_si.benchmark import jobs, methods, scores
from tdmfe_si.benchmark.trial import Trial, whole_uv
from tdmfe_si.simulation.scenario import read_scenario

PEERS = (
    "spikeinterface-linear",
    "spikeinterface-cubic",
    "spikeinterface-average",
    "mne-linear",
    "mne+spikeinterface",
    "pyparrm",
)
# A harmonic is measured this near to its frequency, against the spectrum a little further off on both sides.
LINE_HALF_WIDTH_HZ = 0.3
BESIDE_FROM_HZ = 2
BESIDE_TO_HZ = 6


def drawn_stimulator(rng, **settings):
    drawn = {
        "rate_hz": rng.uniform(90, 160),
        "phase_us": rng.uniform(60, 250),
        "gap_us": rng.choice([0, 30, 100]),
        "recharge_ratio": rng.choice([1, 1, 2]),
        "double_layer_nf": rng.uniform(50, 150),
        "polarisation": rng.uniform(0.3, 0.8),
        "jitter_us": 2,
        "amplitude_drift": 0.02,
        "amplitude_noise": 0.005,
        "amplitude_mv": 20,
    }
    return ts.Stimulator(**drawn | settings)


def trial_of(data, seed, front_end, artifacts, neural=(), duration_s=30.0):
    scenario = read_scenario("no-artifact")
    scenario = dataclasses.replace(
        scenario,
        outline=dataclasses.replace(scenario.outline, duration_s=None),
        front_end=front_end,
        truth=rat_lfp(data, duration_s, 4, first_s=7.0 * seed),
        artifacts=list(artifacts),
        neural=list(neural),
    )
    return Trial(scenario, seed, 4)


def with_noise(trial, seed):
    """3 µV of white noise that belongs to the truth, so that an ideal recorder is not unreal."""
    noise_uv = np.random.default_rng(seed).normal(0, 3, trial.raw_uv.shape).astype(np.float32)
    trial.truth_uv += noise_uv
    trial.recording = NumpyRecording(trial.raw_uv + noise_uv, trial.rate_hz)
    return trial


def error_uv(trial, output):
    return scores.band_error_uv(trial.on_grid(output), trial.truth_uv, trial.rate_hz)


def best_peer(trial):
    errors_uv = {}
    for name in PEERS if trial.clues.rates_hz else PEERS[:-1]:
        method = methods.BUILT_IN[name]
        errors_uv[name] = error_uv(trial, method(trial.recording, trial.clues, jobs.tune(method, trial)))
    return min(errors_uv.items(), key=lambda item: item[1])


def peers(targets, data, seed):
    for rate_hz, duration_s in ((6009.615, 30.0), (24_414.0625, 15.0), (30_000.0, 15.0)):
        for irregular in (False, True):
            rng = np.random.default_rng([seed, round(rate_hz), irregular])
            settings = {"irregular": True, "rate_hz": 70, "jitter_us": 0} if irregular else {}
            stimulator = drawn_stimulator(rng, **settings)
            ideal = ts.get_front_end("ideal", rate_hz=rate_hz)
            trial = with_noise(trial_of(data, seed, ideal, [stimulator], duration_s=duration_s), seed)
            peer, theirs_uv = best_peer(trial)
            for told, times_s in (("times", trial.pulse_times_s), ("nothing", None)):
                ours_uv = error_uv(trial, ts.remove_stim_artifacts(trial.recording, times_s))
                name = f"{'Irregular' if irregular else 'Regular'}, {rate_hz / 1e3:.0f} kHz, told {told}"
                targets.add(name, ours_uv, theirs_uv, peer, ours_uv / theirs_uv, at_most=0.5)


def chip(targets, data, seed):
    for amplitude_mv, limit in ((20, 1.5), (100, 2)):
        stimulator = drawn_stimulator(np.random.default_rng([seed, amplitude_mv]), amplitude_mv=amplitude_mv)
        trial = trial_of(data, seed, ts.get_front_end("tdm32"), [stimulator])
        ours_uv = error_uv(trial, ts.remove_stim_artifacts(trial.recording))
        floor_uv = error_uv(trial, trial.artifact_free_uv)
        targets.add(f"Mode-2, {amplitude_mv} mV", ours_uv, floor_uv, "no artifact", ours_uv / floor_uv, at_most=limit)


def evoked(targets, data, seed):
    for rate_hz in (4, 25):
        stimulator = drawn_stimulator(np.random.default_rng([seed, rate_hz]), rate_hz=rate_hz, double_layer_nf=25)
        trial = trial_of(data, seed, ts.get_front_end("tdm32"), [stimulator], [ts.Evoked(latency_ms=3)])
        cleaned_uv = whole_uv(ts.remove_stim_artifacts(trial.recording, max_artifact_ms=3))
        pulses = (trial.pulse_times_s[1:-1] * trial.rate_hz).astype(int)[:, None]
        ours, true = (
            np.ptp(each[pulses + np.arange(18, 138), 0].mean(axis=0)) for each in (cleaned_uv, trial.truth_uv)
        )
        targets.add(
            f"Evoked amplitude at {rate_hz} Hz, % off", ours, true, "the truth", 100 * abs(ours / true - 1), at_most=5
        )


def dbs(targets, data, seed):
    recording = real_dbs(data)
    cleaned = ts.remove_stim_artifacts(recording, rate_hz=130)
    found_hz = 1 / np.mean(np.diff(ts.get_stim_times(cleaned)))
    # The raw lines stand 140 dB over the mains notches, so any leakier window would show them far away.
    (frequencies_hz, before), (_, after) = (
        signal.welch(each.get_traces(), 1000, ("kaiser", 18), 4000, axis=0) for each in (recording, cleaned)
    )
    distances_hz = np.abs(frequencies_hz[:, None] - found_hz * np.arange(1, 4))
    for order, distance_hz in enumerate(distances_hz.T, 1):
        beside = np.median(after[(distance_hz > BESIDE_FROM_HZ) & (distance_hz < BESIDE_TO_HZ)], axis=0)
        on_line = distance_hz < LINE_HALF_WIDTH_HZ
        left_db, was_db = (10 * np.log10(each[on_line].mean(axis=0) / beside) for each in (after, before))
        worst = np.abs(left_db).argmax()
        targets.add(
            f"Real DBS, harmonic {order}, dB",
            left_db[worst],
            was_db[worst],
            "untreated",
            abs(left_db[worst]),
            at_most=3,
        )
    change_db = np.abs(10 * np.log10(after / before)[distances_hz.min(axis=1) > BESIDE_FROM_HZ]).max()
    targets.add("Real DBS, largest change elsewhere, dB", change_db, "", "", change_db, at_most=1)


def calibration(targets, data, seed):
    truth, model = rat_lfp(data, 30, 32), ts.get_front_end("tdm32", dac_gain_error=0.01, calibrated=False)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "motion.tdmfe")
        simulation = ts.simulate(truth, path, model, [ts.Motion(amplitude_mvpp=200)], seed)
        adc, arl = (ts.read_tdmfe(path, name) for name in ("adc", "arl"))
        estimated = ts.reconstruct_arl(adc, arl, calibration=ts.estimate_calibration(adc, arl))
        inputs_uv = whole_uv(simulation.truth) + whole_uv(simulation.artifact)
        after_uv, before_uv = (
            np.sqrt(np.mean((whole_uv(each) - inputs_uv) ** 2)) for each in (estimated, simulation.recording)
        )
    targets.add("Estimated DAC table, broadband", after_uv, before_uv, "ideal table", after_uv / before_uv, at_most=0.1)


if __name__ == "__main__":
    measurements = {each.__name__: each for each in (peers, chip, evoked, dbs, calibration)}
    command = parser(__doc__, measurements)
    command.add_argument("--seed", type=int, default=0, help="Draws the pulse shapes, the LFP and the noise.")
    arguments = command.parse_args()
    results = Targets("Ours", "Baseline", "Which")
    for chosen in arguments.names or measurements:
        measurements[chosen](results, arguments.data, arguments.seed)
    results.finish()
