"""What the chip does to a large artifact, in one picture."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig
from tdmfe_neo.support.output import check_outputs

from ..extractor import read_tdmfe
from ..nwb.export import write_nwb
from ..simulation.simulate import Simulation, simulate
from ..simulation.sources.interference import Motion
from ..simulation.sources.lfp import generate_lfp
from ..views import drawing


def _record(path: Path, chip: ChipConfig, overwrite: bool = False) -> Simulation:
    truth = generate_lfp(3.0, rms_uv=300)
    return simulate(truth, path, chip, [Motion(amplitude_mvpp=60, bandwidth_hz=1.5)], seed=1, overwrite=overwrite)


def _millivolts(recording: BaseRecording) -> tuple[np.ndarray, np.ndarray]:
    return recording.get_times(), recording.get_traces(return_in_uV=True)[:, 0] / 1e3


def run_demo(folder: Path, overwrite: bool) -> tuple[list[Path], float]:
    """Returns the files, and Mode-2's rms error in µV."""
    tdmfe_path, nwb_path, picture_path = paths = [folder / f"demo.{suffix}" for suffix in ("tdmfe", "nwb", "png")]
    check_outputs(paths, overwrite)
    simulation = _record(tdmfe_path, ChipConfig(), overwrite)
    write_nwb(simulation, nwb_path, overwrite=overwrite)
    inputs_uv = simulation.truth.get_traces() + simulation.artifact.get_traces()
    error_uv = float(np.sqrt(np.mean((simulation.recording.get_traces(return_in_uV=True) - inputs_uv) ** 2)))
    with tempfile.TemporaryDirectory() as scratch:
        unranged = _millivolts(_record(Path(scratch, "unranged.tdmfe"), ChipConfig(auto_ranging=False)).recording)
        mode1 = _millivolts(_record(Path(scratch, "mode1.tdmfe"), ChipConfig(mode=1)).recording)
    times_s = simulation.recording.get_times()
    curves = (
        ("Input on channel 1: LFP under a motion artifact", (times_s, inputs_uv[:, 0] / 1e3), "mV"),
        ("Without auto-ranging, the ADC saturates at ±6.75 mV", unranged, "mV"),
        (
            "The correction code follows the artifact",
            (times_s, read_tdmfe(tdmfe_path, "arl").get_traces()[:, 0]),
            "DAC steps",
        ),
        ("Mode-1 sends what the loop leaves: the artifact is attenuated", mode1, "mV"),
        (
            f"Mode-2 adds the correction back: the input again, to {error_uv:.1f} µV rms",
            _millivolts(simulation.recording),
            "mV",
        ),
    )
    figure = Figure(figsize=(8, 7))
    panels = drawing.add_panels(figure, len(curves), sharex=True)
    colours = (drawing.GREY, drawing.RED, drawing.ORANGE, drawing.GREEN, drawing.BLUE)
    for panel, (title, curve, unit), colour in zip(panels, curves, colours, strict=True):
        panel.plot(*curve, color=colour, linewidth=0.9)
        drawing.describe(panel, title, "Time (s)" * (panel is panels[-1]), unit)
    drawing.save(figure, picture_path, overwrite)
    return paths, error_uv
