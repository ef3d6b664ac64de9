"""Measure the live cleaner's error beside the offline peer's, and its speed on one core beside real time."""

import time

import numpy as np
from bridge_and_mean import peer_error_uv
from common import Targets, parser
from protocols import Experiment, Protocol, run, steady
from typical_protocols import typical_protocols

import tdmfe_si as ts
from tdmfe_si.benchmark.scores import band_error_uv
from tdmfe_si.benchmark.trial import Trial
from tdmfe_si.simulation.scenario import read_scenario

# The cleaner is scored from this long after the first pulse.
LEARNING_S = 1.0
DBS_LIMIT_UV = 2.2
COMPARED = ("Steady 130 Hz", "Current ramping to zero and back", "Three pulse widths in turn")


def stream(raw_uv, rate_hz, times_s=(), chunk_frames=64):
    """Clean chunk by chunk, telling each pulse with its chunk. Returns the traces, and the seconds of each chunk."""
    cleaner, parts, chunk_times_s = ts.LiveCleaner(raw_uv.shape[1], rate_hz), [], []
    starts = np.arange(0, len(raw_uv), chunk_frames)
    told = np.split(times_s, np.searchsorted(times_s, starts[1:] / rate_hz))
    for start, own_times_s in zip(starts, told, strict=True):
        started_s = time.perf_counter()
        parts.append(cleaner.process(raw_uv[start : start + chunk_frames], own_times_s))
        chunk_times_s.append(time.perf_counter() - started_s)
    return np.concatenate([*parts, cleaner.flush()]), np.array(chunk_times_s)


def dbs_errors_uv(seed):
    """The errors with and without the pulses' times."""
    trial = Trial(read_scenario("dbs"), seed, 8)
    times_s = trial.pulse_times_s - trial.start_s
    # The score leaves out a further half second at each end.
    first = round((times_s[0] + LEARNING_S / 2) * trial.rate_hz)
    outputs = [stream(trial.raw_uv, trial.rate_hz, told)[0] for told in (times_s, ())]
    return [band_error_uv(each[first:], trial.truth_uv[first:], trial.rate_hz) for each in outputs]


def protocol_errors_uv(experiment):
    protocol = experiment.protocol
    first = round((protocol.times_s[0] + LEARNING_S) * protocol.rate_hz)
    later = Experiment(protocol, experiment.raw_uv[first:], experiment.truth_uv[first:])
    outputs = [stream(experiment.raw_uv, protocol.rate_hz, told)[0] for told in (protocol.times_s, ())]
    return [later.error_uv(each[first:]) for each in outputs]


def accuracy(targets, seed):
    told_uv, blind_uv = dbs_errors_uv(seed)
    targets.add("dbs, with times (µV)", "", "", told_uv, at_most=DBS_LIMIT_UV)
    targets.add("dbs, without (µV)", "", "", blind_uv, at_most=2 * DBS_LIMIT_UV)
    for name in COMPARED:
        experiment = run(typical_protocols(seed)[name])
        peer_uv, (told_uv, blind_uv) = peer_error_uv(experiment), protocol_errors_uv(experiment)
        targets.add(f"{name}, with times (µV)", told_uv, peer_uv, told_uv / peer_uv, at_most=1)
        targets.add(f"{name}, without (µV)", blind_uv, peer_uv, blind_uv / peer_uv, at_most=2)


def speed(targets, seed):
    for num_channels, rate_hz, duration_s, chunk_frames, least in ((32, 6e3, 10, 64, 20), (128, 30e3, 3, 30, 1)):
        times_s = steady(130, 0.1, duration_s)
        protocol = Protocol(times_s, num_channels=num_channels, rate_hz=rate_hz, duration_s=duration_s, seed=seed)
        raw_uv = run(protocol).raw_uv
        for how, told in (("with times", times_s), ("without", ())):
            chunks_s = min((stream(raw_uv, rate_hz, told, chunk_frames)[1] for _ in range(3)), key=np.sum)
            name = f"{num_channels} channels at {rate_hz:g} Hz, {how}: 99th percentile and chunk (ms)"
            slow_ms, chunk_ms = 1e3 * np.percentile(chunks_s, 99), 1e3 * chunk_frames / rate_hz
            targets.add(name, slow_ms, chunk_ms, duration_s / chunks_s.sum(), at_least=least)


if __name__ == "__main__":
    measurements = {"accuracy": accuracy, "speed": speed}
    command_line = parser(__doc__, measurements)
    command_line.add_argument("--seed", type=int, default=0)
    given, table = command_line.parse_args(), Targets("Ours", "Baseline")
    for chosen in given.names or measurements:
        measurements[chosen](table, given.seed)
    table.finish()
