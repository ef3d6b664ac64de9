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
from ..simulation.front_ends.hermese96 import Hermese96
from ..simulation.front_ends.ideal import Ideal
from ..simulation.front_ends.reconfigurable import Reconfigurable
from ..simulation.scenario import Scenario
from ..simulation.simulate import pulse_trains_s, simulate
from ..simulation.sources.base import Grid, replay
from ..simulation.sources.electrodes import Electrodes
from ..simulation.sources.interference import Tone
from ..simulation.sources.stimulator import Stimulator
from ..simulation.world import AnySource, sample
from .methods import Clues


def _silenced(source: AnySource) -> AnySource:
    """Each source keeps its place, and so its random numbers; responses keep their pulses."""
    if isinstance(source, Stimulator):
        return dataclasses.replace(source, amplitude_mv=0, common_mode_mv=0)
    return source if isinstance(source, Electrodes) else Tone(amplitude_mvpp=0)


def _trimmed(model: FrontEnd, num_channels: int) -> FrontEnd:
    """Where channels do not share an amplifier, the unused ones need not be simulated."""
    is_parallel = isinstance(model, Hermese96 | Ideal | Reconfigurable)
    return dataclasses.replace(model, num_channels=num_channels) if is_parallel else model


def whole_uv(recording: BaseRecording) -> np.ndarray:
    return read_uv(recording, 0, 0, recording.get_num_samples(0))


class Trial:
    """A method gets `recording` and `clues`, and nothing else of this."""

    def __init__(self, scenario: Scenario, seed: int, num_channels: int) -> None:
        folder = tempfile.mkdtemp(prefix="tdmfe-")
        # Unlike TemporaryDirectory, this also runs when a worker process ends.
        Finalize(self, shutil.rmtree, (folder, True), exitpriority=0)
        self.scenario = scenario
        truth = scenario.ground_truth(min(num_channels, scenario.front_end.num_channels), seed)
        self.num_channels = count = truth.get_num_channels()
        model, quiet = _trimmed(scenario.front_end, count), [_silenced(source) for source in scenario.artifacts]
        simulation, artifact_free = (
            simulate(truth, Path(folder, f"{name}.tdmfe"), model, artifacts, seed, neural=scenario.neural)
            for name, artifacts in (("recording", scenario.artifacts), ("artifact-free", quiet))
        )
        self.recording = simulation.recording.select_channels(simulation.recording.channel_ids[:count])
        self.rate_hz, self.start_s = self.recording.sampling_frequency, self.recording.get_start_time(0)
        self.raw_uv, self.truth_uv, self.artifact_free_uv = (
            whole_uv(each)[:, :count].copy()
            for each in (simulation.recording, simulation.truth, artifact_free.recording)
        )
        self.sorting, self.pulse_times_s = simulation.sorting, simulation.pulse_times_s
        device = simulation.recording.decoder.device
        self.bits_per_s_per_channel = sent_bits_per_s(device) / device.num_channels
        stimulators = [source for source in scenario.artifacts if isinstance(source, Stimulator)]
        is_regular = all(not each.irregular and each.times_s is None for each in stimulators)
        self.clues = Clues(
            self.pulse_times_s,
            pulse_trains_s(simulation),
            [each.rate_hz for each in stimulators] if is_regular else None,
            scenario.outline.max_artifact_ms,
        )

    def on_grid(self, output: object) -> np.ndarray:
        """A method's output in µV at the recording's own instants."""
        if isinstance(output, BaseRecording) and output.sampling_frequency != self.rate_hz:
            shifts = sample_shifts(self.recording) + (self.start_s - output.get_start_time(0)) * self.rate_hz
            # Interpolation takes no instant before its signal's start, so the first few are held.
            early = max(int(np.ceil(-shifts.min() + self.rate_hz / output.sampling_frequency)), 0)
            grid = Grid(self.rate_hz, early, len(self.raw_uv), np.arange(self.num_channels), shifts)
            output = np.pad(
                sample([replay("the output", output, self.num_channels)], grid), ((early, 0), (0, 0)), "edge"
            )
        traces = whole_uv(output) if isinstance(output, BaseRecording) else output
        if not isinstance(traces, np.ndarray) or traces.shape != self.raw_uv.shape:
            found = getattr(traces, "shape", type(traces).__name__)
            raise InputError(f"the method returned {found}. Return a recording, or µV with shape {self.raw_uv.shape}.")
        if not np.isfinite(traces).all():
            raise InputError("the method returned NaN or infinity. Return a number for every sample.")
        return traces


def flagged_share(recording: object, flag: Flag) -> float | None:
    if not isinstance(recording, BaseRecording) or (reader := side_reader(recording, "flags", 0)) is None:
        return None
    return float(np.mean(reader(0, recording.get_num_samples(0)) & int(flag) != 0))
