"""What the chip does to a large artifact, in one picture."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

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

# The artifact is several times the ADC's range, and well within the auto-ranging loop's.
_MOTION = Motion(amplitude_mvpp=60, bandwidth_hz=1.5)
_PICTURE_INCHES = (8, 7)


class _Curve(NamedTuple):
    """One panel of the picture."""

    title: str
    times_s: np.ndarray
    values: np.ndarray
    unit: str
    colour: str


def _record(path: Path, chip: ChipConfig, overwrite: bool = False) -> Simulation:
    """Record the same input, whatever the chip's settings."""
    truth = generate_lfp(duration_s=3.0, rms_uv=300)
    return simulate(truth, path, chip, [_MOTION], seed=1, overwrite=overwrite)


def _first_channel(title: str, recording: BaseRecording, colour: str) -> _Curve:
    trace_mv = recording.get_traces(return_in_uV=True)[:, 0] / 1e3
    return _Curve(title, recording.get_times(), trace_mv, "mV", colour)


def _scratch_curve(title: str, chip: ChipConfig, colour: str) -> _Curve:
    """Record with other settings into a file that is not kept."""
    with tempfile.TemporaryDirectory() as scratch:
        return _first_channel(title, _record(Path(scratch, "demo.tdmfe"), chip).recording, colour)


def _picture(curves: Sequence[_Curve]) -> Figure:
    figure = Figure(figsize=_PICTURE_INCHES)
    panels = drawing.add_panels(figure, len(curves), sharex=True)
    for panel, curve in zip(panels, curves, strict=True):
        panel.plot(curve.times_s, curve.values, color=curve.colour, linewidth=0.9)
        drawing.label_panel(panel, curve.title, "", curve.unit)
    panels[-1].set_xlabel("Time (s)")
    return figure


def run_demo(folder: Path, overwrite: bool) -> tuple[list[Path], float]:
    """Write the demo's files. Return their paths, and Mode-2's rms error in µV."""
    paths = [folder / f"demo.{suffix}" for suffix in ("tdmfe", "nwb", "png")]
    tdmfe_path, nwb_path, picture_path = paths
    check_outputs(paths, overwrite)
    simulation = _record(tdmfe_path, ChipConfig(), overwrite)
    write_nwb(simulation, nwb_path, overwrite=overwrite)

    mode2 = simulation.recording
    times_s = mode2.get_times()
    inputs_uv = simulation.truth.get_traces() + simulation.artifact.get_traces()
    errors_uv = mode2.get_traces(return_in_uV=True) - inputs_uv
    error_uv = float(np.sqrt(np.mean(errors_uv**2)))
    corrections = read_tdmfe(tdmfe_path, "arl").get_traces()[:, 0]
    unranged = ChipConfig(auto_ranging=False)
    mode1 = ChipConfig(mode=1)
    curves = [
        _Curve("Input on channel 1: LFP under a motion artifact", times_s, inputs_uv[:, 0] / 1e3, "mV", drawing.GREY),
        _scratch_curve("Without auto-ranging, the ADC saturates at ±6.75 mV", unranged, drawing.RED),
        _Curve("The correction code follows the artifact", times_s, corrections, "DAC steps", drawing.ORANGE),
        _scratch_curve("Mode-1 sends what the loop leaves: the artifact is attenuated", mode1, drawing.GREEN),
        _first_channel(
            f"Mode-2 adds the correction back: the input again, to {error_uv:.1f} µV rms", mode2, drawing.BLUE
        ),
    ]
    drawing.save(_picture(curves), picture_path, overwrite)
    return paths, error_uv
