"""What the benchmark scripts need: the real recordings, and a table of targets."""

import argparse
from pathlib import Path

import numpy as np
from spikeinterface.core import NumpyRecording

from tdmfe_si.views.tables import Table, format_number


def parser(description, names):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("names", nargs="*", help=f"What to measure, of: {', '.join(names)}. By default, all.")
    arguments.add_argument("--data", type=Path, default=Path("../shared/data"), help="The folder of real recordings.")
    return arguments


def rat_lfp(data, duration_s, num_channels, first_s=0.0):
    """Stretches of one hippocampal trace as channels, at 150 µV rms. It is mirrored where it runs out."""
    trace = np.load(data / "rat_lfp" / "hippocampus.npy").astype(np.float32).ravel()
    trace = np.concatenate([trace, trace[::-1]]) - trace.mean()
    starts = first_s * 1000 + np.arange(num_channels) * min(30_000, 300_000 // num_channels)
    frames = np.add.outer(np.arange(round(duration_s * 1000)), starts.astype(int)) % len(trace)
    return NumpyRecording(trace[frames] * np.float32(150 / trace.std()), 1000.0)


def real_dbs(data):
    return NumpyRecording(1e3 * np.load(data / "dbs" / "ecog_lfp_data.npy").T, 1000.0)


class Targets:
    def __init__(self, *columns):
        self.table = Table(["Work", *columns, "Figure", "Target", "Met"], [])

    def add(self, name, *values, at_most=None, at_least=None):
        """The last of `values` is the figure that the target is for."""
        if at_least is None:
            is_met = values[-1] <= at_most
            target = f"≤ {at_most:g}"
        else:
            is_met = values[-1] >= at_least
            target = f"≥ {at_least:g}"
        cells = [value if isinstance(value, str) else format_number(value) for value in values]
        self.table.rows.append([name, *cells, target, "yes" if is_met else "NO"])
        print("  ".join(self.table.rows[-1]), flush=True)

    def finish(self):
        print(f"\n{self.table}")
        raise SystemExit(any(row[-1] == "NO" for row in self.table.rows))
