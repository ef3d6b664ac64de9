"""Where `write_nwb` puts things in an NWB file. The writer and the reader share these names."""

import h5py
import numpy as np

VOLTAGE_SERIES = "ElectricalSeries"
FLAG_SERIES = "sample_flags"
PULSE_TABLE = "stimulation"
INVALID_TIMES_TABLE = "invalid_times"
ESTIMATED_TIMES_TABLE = "estimated_times"
SEGMENT_COLUMN = "segment"
PROCESSING_MODULE = "ecephys"
SIMULATED_KEYWORD = "simulated"

MODULE_PATH = f"processing/{PROCESSING_MODULE}"
VOLTAGE_PATH = f"acquisition/{VOLTAGE_SERIES}"
CLEANED_CONTAINER = "FilteredEphys"
CLEANED_SERIES = "CleanedElectricalSeries"
CLEANED_PATH = f"{MODULE_PATH}/{CLEANED_CONTAINER}/{CLEANED_SERIES}"
FLAGS_PATH = f"{MODULE_PATH}/{FLAG_SERIES}"
PULSES_PATH = f"events/{PULSE_TABLE}"


def segment_name(name: str, segment_index: int) -> str:
    """Name one segment's series or table. The first segment keeps the plain name."""
    if segment_index == 0:
        return name
    return f"{name}_segment{segment_index}"


def has_our_pulses(file: h5py.File) -> bool:
    """Other programs write tables of that name too."""
    return all(f"{PULSES_PATH}/{column}" in file for column in ("segment", "stimulator"))


def read_column(table: h5py.Group, name: str) -> np.ndarray | None:
    """A table's column of numbers or text. It is None if its rows are lists, records or references."""
    column = table.get(name)
    if not isinstance(column, h5py.Dataset) or f"{name}_index" in table:
        return None
    if h5py.check_string_dtype(column.dtype):
        return np.array(column.asstr("utf-8", "replace")[()], str)
    return column[()] if column.dtype.kind in "biuf" else None


def column_names(table: h5py.Group) -> list[str]:
    return [name.decode() if isinstance(name, bytes) else str(name) for name in table.attrs.get("colnames", ())]


def read_strings(dataset: h5py.Dataset) -> str | list[str]:
    """Read a scalar dataset as a string, and any other as a list of strings."""
    return np.asarray(dataset.asstr()[()]).tolist()
