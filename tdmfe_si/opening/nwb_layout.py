"""Where `write_nwb` puts things in an NWB file. The writer and the reader share these names."""

import h5py
import numpy as np

VOLTAGE_SERIES = "ElectricalSeries"
FLAG_SERIES = "sample_flags"
PULSE_TABLE = "stimulation"
INVALID_TIMES_TABLE = "invalid_times"
ESTIMATED_TIMES_TABLE = "estimated_times"
PROCESSING_MODULE = "ecephys"
SIMULATED_KEYWORD = "simulated"

MODULE_PATH = f"processing/{PROCESSING_MODULE}"
VOLTAGE_PATH = f"acquisition/{VOLTAGE_SERIES}"
FLAGS_PATH = f"{MODULE_PATH}/{FLAG_SERIES}"
PULSES_PATH = f"events/{PULSE_TABLE}"


def segment_name(name: str, segment_index: int) -> str:
    """Name one segment's series or table. The first segment keeps the plain name."""
    if segment_index == 0:
        return name
    return f"{name}_segment{segment_index}"


def read_strings(dataset: h5py.Dataset) -> str | list[str]:
    """Read a scalar dataset as a string, and any other as a list of strings."""
    return np.asarray(dataset.asstr()[()]).tolist()
