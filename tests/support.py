"""Helpers that several test files share."""

import importlib
import pkgutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile, load_config
from scipy import signal
from spikeinterface.core import BaseRecording, NumpyRecording

import tdmfe_si
from tdmfe_neo import ChipConfig, TdmfeWriter

ROOT = Path(__file__).parents[1]
RATE_HZ = 2.5e6 / 13 / 32
ADC_STEP_UV = 2.4e6 / 1024 / 10 ** (45 / 20)
CODINGS = {
    "mode2": ChipConfig(),
    "mode2-bipolar": ChipConfig(sensing="bipolar"),
    "mode1": ChipConfig(mode=1),
    "mode1-delta": ChipConfig(mode=1, delta=True),
    "mode1-bipolar": ChipConfig(mode=1, sensing="bipolar"),
}
METADATA = {
    "NWBFile": {"session_start_time": "2024-05-17T09:30:00+02:00", "session_description": "A test."},
    "Subject": {"subject_id": "007", "species": "Rattus norvegicus", "sex": "F", "age": "P90D"},
}


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the real recording {name} is not in ../shared/data")
    return path


def fedele_path():
    return real_data("fedele_ieeg/sub-01_task-interictalsleep_run-01_ieeg.vhdr")


def uv(recording, segment_index=None):
    return recording.get_traces(segment_index, return_in_uV=True).astype(np.float64)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def band_error_uv(output_uv, truth_uv, rate_hz):
    sos = signal.butter(4, (1, min(200, 0.45 * rate_hz)), "bandpass", fs=rate_hz, output="sos")
    edge = round(rate_hz / 2)
    errors = output_uv - truth_uv
    return rms(signal.sosfiltfilt(sos, errors - errors.mean(axis=0), axis=0, padtype="even", padlen=edge)[edge:-edge])


def constant(levels_uv, duration_s):
    return NumpyRecording(np.tile(np.float32(levels_uv), (round(100 * duration_s), 1)), 100.0)


def peak_uv(recording, frequency_hz, channel=0, skip_s=0.0):
    """The complex amplitude of a sine, at each sample's true time."""
    shifts = recording.get_property("inter_sample_shift")
    times_s = recording.get_times() + (0 if shifts is None else shifts[channel] / recording.sampling_frequency)
    angles = 2 * np.pi * frequency_hz * times_s[times_s >= skip_s]
    design = np.column_stack([np.sin(angles), np.cos(angles), np.ones(len(angles))])
    return complex(*np.linalg.lstsq(design, uv(recording)[times_s >= skip_s, channel])[0][:2])


def counting_file(path, num_frames, **options):
    """A 16-channel Mode-2 file whose first two channels spell each frame's number."""
    adc = np.zeros((num_frames, 16), np.int16)
    adc[:, 0], adc[:, 1] = np.divmod(np.arange(num_frames), 256)
    with TdmfeWriter(path, ChipConfig(num_channels=16), **options) as writer:
        writer.write(adc=adc, arl=np.zeros_like(adc))
    return path


def frame_numbers(adc):
    return adc[:, 0].astype(np.int64) * 256 + adc[:, 1]


def split_file(path):
    """The header's bytes, and a list of the packets'."""
    data = Path(path).read_bytes()
    start = 20 + struct.unpack_from("<I", data, 12)[0]
    size = data.find(b"\xa5\x5a\xc3\x3c", start + 100) - start
    return data[:start], [data[at : at + size] for at in range(start, len(data), size)]


def without_packets(source, target, dropped):
    header, packets = split_file(source)
    target.write_bytes(header + b"".join(packet for index, packet in enumerate(packets) if index not in dropped))
    return target


def run_python(*arguments, cwd=None, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", timeout=280, **options)


def recording_classes():
    """Every class whose module path SpikeInterface may write into a user's saved pipeline."""
    modules = [importlib.import_module(m.name) for m in pkgutil.walk_packages(tdmfe_si.__path__, "tdmfe_si.")]
    return {
        value
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, type)
        and "Recording" in name
        and issubclass(value, BaseRecording)
        and value.__module__ == module.__name__
        # It holds an object in memory, so no file names it.
        and name != "MneRecording"
    }


BRAINVISION = """Brain Vision Data Exchange Header File Version 1.0
[Common Infos]
DataFile=a.eeg
MarkerFile=a.vmrk
DataFormat=BINARY
DataOrientation=MULTIPLEXED
NumberOfChannels=4
SamplingInterval=500
[Binary Infos]
BinaryFormat=IEEE_FLOAT_32
[Channel Infos]
Ch1=a,,0.1,µV
Ch2=b,,2,mV
Ch3=c,,,
Ch4=d,,1,µV
"""


def write_brainvision(folder, values):
    (folder / "a.vhdr").write_text(BRAINVISION, encoding="utf-8")
    (folder / "a.vmrk").write_text("Brain Vision Data Exchange Marker File\n[Marker Infos]\n")
    values.astype("<f4").tofile(folder / "a.eeg")
    return folder / "a.vhdr"


def dandi_faults(path):
    found = inspect_nwbfile(path, config=load_config("dandi"), importance_threshold=Importance.BEST_PRACTICE_VIOLATION)
    return [message.message for message in found] + pynwb.validate(path=path)
