"""One simulated recording, with all that its scores need."""

import dataclasses
import shutil
import tempfile
from multiprocessing.util import Finalize
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.config import sent_bits_per_s
from tdmfe_neo.errors import InputError

from ..core.lineage import side_reader
from ..core.recordings import read_uv, sample_shifts
from ..simulation.front_ends.base import FrontEnd
from ..simulation.front_ends.clinical import Clinical
from ..simulation.front_ends.hermese96 import Hermese96
from ..simulation.front_ends.ideal import Ideal
from ..simulation.front_ends.reconfigurable import Reconfigurable
from ..simulation.scenario import Scenario
from ..simulation.simulate import Output, Simulation, pulse_kinds, pulse_trains_s, simulate_into
from ..simulation.sources.base import Grid, replay
from ..simulation.sources.continuous import ContinuousStimulator
from ..simulation.sources.electrodes import Electrodes
from ..simulation.sources.interference import Tone
from ..simulation.sources.stimulator import Stimulator
from ..simulation.world import AnySource, sample
from .clues import Clues, labels_of


def _silenced(source: AnySource) -> AnySource:
    """Take away a source's artifact. It keeps its place, and so its random numbers; responses keep their pulses."""
    if isinstance(source, Stimulator):
        return dataclasses.replace(source, amplitude_mv=0, common_mode_mv=0)
    if isinstance(source, Electrodes):
        return source
    return Tone(amplitude_mvpp=0)


def _trimmed(model: FrontEnd, num_channels: int) -> FrontEnd:
    """Where channels do not share an amplifier, the unused ones need not be simulated."""
    if isinstance(model, Clinical | Hermese96 | Ideal | Reconfigurable):
        return dataclasses.replace(model, num_channels=num_channels)
    return model


def _clues(scenario: Scenario, simulation: Simulation) -> Clues:
    stimulators = [source for source in scenario.artifacts if isinstance(source, Stimulator)]
    rates_hz = None
    if all(not each.irregular and each.times_s is None for each in stimulators):
        rates_hz = [each.rate_hz for each in stimulators]
        rates_hz += [each.frequency_hz for each in scenario.artifacts if isinstance(each, ContinuousStimulator)]
    labels = labels_of(pulse_kinds(simulation))
    trains_s = pulse_trains_s(simulation)
    return Clues(simulation.pulse_times_s, trains_s, rates_hz, scenario.outline.max_artifact_ms, labels)


def whole_uv(recording: BaseRecording) -> np.ndarray:
    return read_uv(recording, 0, 0, recording.get_num_samples(0))


class Trial:
    """A scenario recorded twice from one seed, with and without its artifacts.

    A method gets `recording` and `clues`, and nothing else of this. Neither leads to the truth or to the seed.
    """

    def __init__(self, scenario: Scenario, seed: int, num_channels: int) -> None:
        folder = tempfile.mkdtemp(prefix="tdmfe-")
        # Unlike TemporaryDirectory, this also runs when a worker process ends.
        Finalize(self, shutil.rmtree, args=(folder,), kwargs={"ignore_errors": True}, exitpriority=0)
        truth = scenario.ground_truth(min(num_channels, scenario.front_end.num_channels), seed)
        self.scenario = scenario
        self.num_channels = truth.get_num_channels()
        model = _trimmed(scenario.front_end, self.num_channels)

        def record(into: str, artifacts: list[AnySource]) -> Simulation:
            output = Output(Path(into, "recording.tdmfe"), states_seed=False)
            return simulate_into(output, truth, model, artifacts, scenario.neural, seed)

        # This file is all but the truth, so it is gone before any method runs.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as elsewhere:
            silenced = [_silenced(source) for source in scenario.artifacts]
            self.artifact_free_uv = self._scored_channels_uv(record(elsewhere, silenced).recording)
        simulation = record(folder, scenario.artifacts)

        self.recording = simulation.recording.select_channels(simulation.recording.channel_ids[: self.num_channels])
        self.clues = _clues(scenario, simulation)
        self.rate_hz = self.recording.sampling_frequency
        self.start_s = self.recording.get_start_time(0)
        self.raw_uv = self._scored_channels_uv(simulation.recording)
        self.truth_uv = self._scored_channels_uv(simulation.truth)
        self.sorting = simulation.sorting
        self.pulse_times_s = simulation.pulse_times_s
        device = simulation.recording.decoder.device
        self.bits_per_s_per_channel = sent_bits_per_s(device) / device.num_channels

    def _scored_channels_uv(self, recording: BaseRecording) -> np.ndarray:
        # The copy lets go of the other channels.
        return whole_uv(recording)[:, : self.num_channels].copy()

    def on_grid(self, output: object) -> np.ndarray:
        """Check a method's output, and return it in µV at the recording's own instants."""
        return checked_output_uv(output, self.recording)


def _resampled_uv(output: BaseRecording, recording: BaseRecording) -> np.ndarray:
    """Interpolate an output of another rate at each channel's own sampling instants."""
    rate_hz, num_channels = recording.sampling_frequency, recording.get_num_channels()
    start_lag_frames = (recording.get_start_time(0) - output.get_start_time(0)) * rate_hz
    shifts = sample_shifts(recording) + start_lag_frames
    # Interpolation takes no instant before its signal's start, so the first few are held.
    frames_per_output_frame = rate_hz / output.sampling_frequency
    num_held = max(int(np.ceil(frames_per_output_frame - shifts.min())), 0)
    grid = Grid(rate_hz, num_held, recording.get_num_samples(0), np.arange(num_channels), shifts)
    traces_uv = sample([replay("the output", output, num_channels)], grid)
    return np.pad(traces_uv, ((num_held, 0), (0, 0)), "edge")


def checked_output_uv(output: object, recording: BaseRecording) -> np.ndarray:
    """Check what a method made of `recording`, and return it in µV at that recording's instants."""
    if not isinstance(output, BaseRecording):
        traces = output
    elif output.sampling_frequency == recording.sampling_frequency:
        traces = whole_uv(output)
    else:
        traces = _resampled_uv(output, recording)
    shape = (recording.get_num_samples(0), recording.get_num_channels())
    if not isinstance(traces, np.ndarray) or traces.shape != shape:
        found = getattr(traces, "shape", type(traces).__name__)
        raise InputError(f"the method returned {found}. Return a recording, or µV with shape {shape}.")
    if not np.isfinite(traces).all():
        raise InputError("the method returned NaN or infinity. Return a number for every sample.")
    return traces


def flagged_share(recording: object, flag: Flag) -> float | None:
    """Return the share of all samples that have a flag, or None for an output that carries no flags."""
    if not isinstance(recording, BaseRecording):
        return None
    read_flags = side_reader(recording, "flags", 0)
    if read_flags is None:
        return None
    flags = read_flags(0, recording.get_num_samples(0))
    return float(np.mean((flags & int(flag)) != 0))
