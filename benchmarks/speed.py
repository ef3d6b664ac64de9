"""Measure speed and memory each beside its baseline in the same run.

Short times are the best of three, with a warm cache and compiled kernels. Memory is a process's peak resident size.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pynwb
import spikeinterface.core as si
import spikeinterface.preprocessing as spre
from common import Targets, parser, rat_lfp, real_dbs
from hdmf.backends.hdf5 import H5DataIO
from hdmf.data_utils import GenericDataChunkIterator
from protocols import Protocol, run, steady

import tdmfe_si as ts
from tdmfe_neo import ChipConfig

RATE_HZ = ChipConfig().channel_rate_hz
# Files are copied in pieces of this length, so that an hour need not fit into memory.
COPY_FRAMES = 1 << 16
# As on a Neuropixels probe.
PROBE_RATE_HZ = 30_000.0
PROBE_STEP_UV = 0.195
TRAIN = ts.Stimulator(rate_hz=130, amplitude_mv=20, amplitude_noise=0.005, amplitude_drift=0.02, jitter_us=2)


def seconds(work, repeats=3):
    times_s = []
    for _ in range(repeats):
        started_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - started_s)
    return min(times_s)


def allocated_mb(work):
    """The peak of what the work allocates through Python and numpy."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def read_in_chunks(recording, **options):
    length, size = recording.get_num_samples(), round(recording.sampling_frequency)
    for start in range(0, length, size):
        recording.get_traces(start_frame=start, end_frame=min(start + size, length), **options)


def cleaning_s(recording, times_s, sites):
    return seconds(lambda: read_in_chunks(ts.remove_stim_artifacts(recording, times_s, pulse_labels=sites)), 1)


def linear_mode_s(recording, times_s, _):
    triggers = np.rint(times_s * recording.sampling_frequency).astype(np.int64)[:-1]
    return seconds(lambda: read_in_chunks(spre.remove_artifacts(recording, [triggers], 0.3, 2.0, "linear")), 1)


class Timings:
    """Each measurement is a method, which adds its rows to `targets`."""

    def __init__(self, folder, data, duration_s):
        self.folder, self.data, self.duration_s = folder, data, duration_s
        self.targets = Targets("Ours", "Baseline", "Peak MB")

    def simulated(self, name, duration_s, artifacts=()):
        path = self.folder / f"{name}{duration_s:g}.tdmfe"
        if not path.exists():
            ts.simulate(rat_lfp(self.data, duration_s, 32), path, artifacts=artifacts)
        return path

    def as_int16(self, path):
        """The same signal as plain int16, in ADC codes."""
        recording, binary = ts.read_tdmfe(path), path.with_suffix(".dat")
        if not binary.exists():
            with binary.open("wb") as file:
                for start in range(0, recording.get_num_samples(), COPY_FRAMES):
                    end = min(start + (COPY_FRAMES), recording.get_num_samples())
                    (recording.get_traces(start_frame=start, end_frame=end) >> 4).astype(np.int16).tofile(file)
        return si.read_binary(binary, RATE_HZ, "int16", 32, gain_to_uV=ChipConfig().adc_step_uv, offset_to_uV=0.0)

    def slower(self, name, ours, baseline, at_most):
        ours_s, baseline_s = seconds(ours), seconds(baseline)
        self.targets.add(f"{name} (s)", ours_s, baseline_s, allocated_mb(ours), ours_s / baseline_s, at_most=at_most)

    def faster(self, name, ours, baseline, at_least):
        ours_s, baseline_s = seconds(ours), seconds(baseline, 1)
        self.targets.add(f"{name} (s)", ours_s, baseline_s, allocated_mb(ours), baseline_s / ours_s, at_least=at_least)

    def read(self):
        path = self.simulated("quiet", self.duration_s)
        ours, plain = ts.read_tdmfe(path), self.as_int16(path)
        reads = [lambda each=each: read_in_chunks(each, return_in_uV=True) for each in (ours, plain)]
        self.slower("File to µV, over read_binary", *reads, 1.5)

    def open(self):
        paths = [self.simulated("quiet", duration_s) for duration_s in (3600, 60)]
        opens = [lambda path=path: [ts.read_tdmfe(path) for _ in range(20)] for path in paths]
        self.slower("Opening an hour 20 times, over a minute", *opens, 2)

    def simulate(self):
        truth, rng = rat_lfp(self.data, self.duration_s, 32), np.random.default_rng(0)

        def draw():
            for _ in range(round(self.duration_s)):
                rng.standard_normal((round(RATE_HZ), 32))

        for name, artifacts, limit in (("simulate", [], 4), ("simulate with 130 Hz", [TRAIN], 6)):

            def ours(artifacts=artifacts):
                ts.simulate(truth, self.folder / "timed.tdmfe", artifacts=artifacts, overwrite=True)

            self.slower(f"{name}, over numpy's normals", ours, draw, limit)

    def probe(self, duration_s, num_channels=384, num_sites=1):
        """int16 at 30 kHz under 130 Hz pulses, with their times and sites. It repeats ten seconds of 16 electrodes."""
        path, piece_s = self.folder / f"probe{duration_s}_{num_channels}_{num_sites}.dat", min(duration_s, 10)
        times_s = steady(130, 0.1, piece_s - 0.1)
        sites = np.arange(len(times_s)) * num_sites // len(times_s)
        if not path.exists():
            made = run(Protocol(times_s, sites=sites, num_channels=16, rate_hz=PROBE_RATE_HZ, duration_s=piece_s))
            rng, codes = np.random.default_rng(0), np.empty((len(made.raw_uv), num_channels), np.int16)
            for channel in range(num_channels):
                raw_uv, truth_uv = made.raw_uv[:, channel % 16], made.truth_uv[:, channel % 16]
                background_uv = np.roll(truth_uv, 9000 * (channel // 16)) + rng.normal(0, 5, len(truth_uv))
                codes[:, channel] = np.rint((rng.uniform(0.2, 1) * (raw_uv - truth_uv) + background_uv) / PROBE_STEP_UV)
            with path.open("wb") as file:
                for _ in range(duration_s // piece_s):
                    codes.tofile(file)
        starts_s = np.arange(0, duration_s, piece_s)
        recording = si.read_binary(
            path, PROBE_RATE_HZ, "int16", num_channels, gain_to_uV=PROBE_STEP_UV, offset_to_uV=0.0
        )
        return recording, np.add.outer(starts_s, times_s).ravel(), np.tile(sites, len(starts_s))

    def chip(self, duration_s):
        recording = ts.read_tdmfe(self.simulated("train", duration_s, [TRAIN]))
        return recording, ts.get_stim_times(recording), None

    def clean(self):
        """Fit, judge and a full read, each run once."""
        cleaning_s(*self.chip(2))
        for name, case, limit in (
            ("32 channels, 6 kHz, 10 s", self.chip(10), 3),
            ("32 channels, 6 kHz, 300 s", self.chip(300), 0.25),
            ("384 channels, 30 kHz, 10 s", self.probe(10), 3),
        ):
            ours_s, linear_s = cleaning_s(*case), linear_mode_s(*case)
            self.targets.add(f"{name}, over linear mode (s)", ours_s, linear_s, "", ours_s / linear_s, at_most=limit)

    def apply(self):
        tracemalloc.start()
        cleaned = ts.remove_stim_artifacts(*self.probe(60)[:2])
        read_in_chunks(cleaned)
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        apply_s = seconds(lambda: read_in_chunks(cleaned), 1)
        self.targets.add(
            "Applying a fit to 384 channels, against real time (s)", apply_s, 60, "", 60 / apply_s, at_least=3
        )
        self.targets.add("Fitting and applying a minute of them (MB)", "", "", "", peak_mb, at_most=1500)

    def growth(self):
        cleaning_s(*self.chip(2))
        for name, small, large in (
            ("channels", self.probe(3, 16), self.probe(3, 160)),
            ("pulses", self.chip(10), self.chip(100)),
            ("kinds", self.probe(3, 16, 2), self.probe(3, 16, 20)),
        ):
            small_s, large_s = cleaning_s(*small), cleaning_s(*large)
            self.targets.add(f"Cleaning ten times the {name} (s)", large_s, small_s, "", large_s / small_s, at_most=10)

    def period(self):
        from pyparrm import PARRM

        recording = real_dbs(self.data)
        parrm = PARRM(recording.get_traces().T / 1e3, 1000, 130, verbose=False)
        self.faster(
            "Finding the period, against PyPARRM",
            lambda: ts.find_stim_pulses(recording, rate_hz=130),
            parrm.find_period,
            50,
        )

    def nwb(self):
        recording = self.as_int16(self.simulated("quiet", self.duration_s))
        paths = [self.folder / f"{name}.nwb" for name in ("ours", "baseline")]

        class Chunks(GenericDataChunkIterator):
            def _get_data(self, selection):
                return recording.get_traces(start_frame=selection[0].start, end_frame=selection[0].stop)[
                    :, selection[1]
                ]

            def _get_maxshape(self):
                return recording.get_num_samples(), 32

            def _get_dtype(self):
                return np.dtype(np.int16)

        def with_pynwb():
            nwb = pynwb.NWBFile(session_description="baseline", identifier="1", session_start_time=datetime.now(UTC))
            data = H5DataIO(
                Chunks(chunk_shape=(1 << 14, 32), buffer_shape=(1 << 17, 32)), compression="gzip", compression_opts=4
            )
            nwb.add_acquisition(pynwb.TimeSeries(name="series", data=data, unit="volts", rate=RATE_HZ))
            with pynwb.NWBHDF5IO(paths[1], "w") as io:
                io.write(nwb)

        self.faster(
            "write_nwb, against pynwb with gzip 4",
            lambda: ts.write_nwb(recording, paths[0], overwrite=True),
            with_pynwb,
            5,
        )
        ours_mb, baseline_mb = (path.stat().st_size / 1e6 for path in paths)
        self.targets.add(
            "write_nwb's file, over pynwb's (MB)", ours_mb, baseline_mb, "", ours_mb / baseline_mb, at_most=1
        )

    def scaling(self):
        runs = []
        for duration_s in (2, 0.6 * self.duration_s, 6 * self.duration_s):
            names = {suffix: self.folder / f"scaling.{suffix}" for suffix in ("tdmfe", "nwb", "bin", "copy.tdmfe")}
            commands = {
                "simulate": [names["tdmfe"], "--scenario", "dbs", "--duration-s", duration_s, "--overwrite"],
                "info": [names["tdmfe"], "--verify"],
                "convert": [names["tdmfe"], names["nwb"], "--overwrite"],
                "clean": [names["tdmfe"], names["nwb"], "--overwrite"],
                "import": [names["bin"], "--layout", "mode2", "-o", names["copy.tdmfe"], "--overwrite"],
            }
            runs.append({})
            for command, arguments in commands.items():
                if command == "import":
                    dump_codes(names["tdmfe"], names["bin"])
                runs[-1][command] = run_command(command, *arguments)
        # The first, short run compiled the kernels.
        for command, (long_s, long_mb) in runs[2].items():
            short_s, short_mb = runs[1][command]
            self.targets.add(
                f"{command}, ten times the length (s)", long_s, short_s, long_mb, long_s / short_s, at_most=11
            )
            self.targets.add(
                f"{command}, ten times the length (MB)",
                long_mb,
                short_mb,
                long_mb,
                long_mb / short_mb,
                at_most=min(1.2, 1000 / short_mb),
            )


def dump_codes(path, binary):
    ports = [ts.read_tdmfe(path, name) for name in ("adc", "arl")]
    length = ports[0].get_num_samples()
    with binary.open("wb") as file:
        for start in range(0, length, COPY_FRAMES):
            np.stack([port.get_traces(0, start, min(start + (COPY_FRAMES), length)) for port in ports], axis=2).tofile(
                file
            )


def run_command(*arguments):
    """Seconds and peak MB. A small launcher stands between, since a child inherits its parent's peak."""
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    started_s = time.perf_counter()
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "tdmfe_si", *map(str, arguments)]
    peak = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    # macOS counts in bytes, and Linux in KiB.
    peak_bytes = peak if sys.platform == "darwin" else peak * 1024
    return time.perf_counter() - started_s, peak_bytes / 1e6


if __name__ == "__main__":
    measurements = ("read", "open", "simulate", "clean", "apply", "growth", "period", "nwb", "scaling")
    command_line = parser(__doc__, measurements)
    command_line.add_argument("--duration-s", type=float, default=600, help="Scaling compares 0.6 and 6 times this.")
    command_line.add_argument("--jobs", type=int, default=2, help="SpikeInterface's n_jobs.")
    given = command_line.parse_args()
    si.set_global_job_kwargs(n_jobs=given.jobs)
    print(f"{os.cpu_count()} cores, {given.duration_s:g} s of data")
    with tempfile.TemporaryDirectory() as scratch:
        timings = Timings(Path(scratch), given.data, given.duration_s)
        for chosen in given.names or measurements:
            getattr(timings, chosen)()
    timings.targets.finish()
