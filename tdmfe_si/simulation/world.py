"""Everything at the electrodes of one simulation, and lazy recordings of it."""

from collections.abc import Iterable, Sequence

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError, located

from ..core.coding import coding
from ..core.recordings import ComputedSegment, check_recording, positions_um, read_uv
from ..core.spikeinterface_private import store_arguments, stored_arguments
from .sources.base import Field, Grid, Scene, default_positions_um, replay
from .sources.electrodes import ElectrodeField
from .sources.evoked import Evoked
from .sources.kinds import AnySource, PlainSource, from_plain
from .sources.spikes import Spikes

# A seed is split into random streams, so that changing one part of a simulation leaves the others' draws alone.
FRONT_END_STREAM = 0
_ARTIFACT_STREAM = 1
_NEURAL_STREAM = 2


class World:
    """The fields of the truth and of the artifacts. Each source has a random stream of its own."""

    def __init__(
        self, ground_truth: BaseRecording, neural: Sequence[AnySource], artifacts: Sequence[AnySource], seed: int
    ) -> None:
        check_recording("ground_truth", ground_truth)
        num_electrodes = ground_truth.get_num_channels()
        num_samples = ground_truth.get_num_samples(0)
        if not num_samples:
            raise InputError("ground_truth has no samples. Give a recording with some.")
        electrodes_um = positions_um(ground_truth)
        if electrodes_um is None:
            electrodes_um = default_positions_um(num_electrodes)
        self.scene = Scene(num_samples / ground_truth.sampling_frequency, electrodes_um)
        self._ground_truth = ground_truth
        replayed_truth = replay("ground_truth", ground_truth, num_electrodes)
        # Artifacts come first, because responses follow the stimulators' pulses.
        self.artifact_fields = self._bind_all("artifacts", artifacts, [seed, _ARTIFACT_STREAM])
        self.truth_fields = [replayed_truth, *self._bind_all("neural", neural, [seed, _NEURAL_STREAM])]
        electrodes = [field for field in self.artifact_fields if isinstance(field, ElectrodeField)]
        if len(electrodes) > 1:
            raise InputError("artifacts holds two Electrodes models, but a channel has one electrode. Keep one.")
        self.electrodes = next(iter(electrodes), None)

    def _bind_all(self, name: str, sources: Sequence[AnySource], stream: list[int]) -> list[Field]:
        """A field for each source of the argument `name`."""
        fields = []
        for index, source in enumerate(sources):
            with located(f"{name}[{index}]"):
                if isinstance(source, BaseRecording):
                    fields.append(replay("the recording", source, self.scene.num_electrodes))
                elif name == "artifacts" and isinstance(source, Evoked | Spikes):
                    raise InputError(f"{type(source).__name__} is part of the truth. Pass it as neural=.")
                else:
                    rng = np.random.default_rng([*stream, index])
                    # The method is private only to keep it out of the public interface.
                    fields.append(source._bind(self.scene, rng))  # noqa: SLF001
        return fields

    def resting_uv(self) -> np.ndarray:
        """Each electrode's level before the recording: its offset, and the truth's mean over a second."""
        samples_per_second = max(round(self._ground_truth.sampling_frequency), 1)
        first_second_uv = read_uv(self._ground_truth, 0, 0, samples_per_second)
        # A sample that is not finite is reported later, with its place, when it is replayed.
        mean_uv = np.nan_to_num(first_second_uv.mean(axis=0, dtype=np.float64))
        return mean_uv + sum(field.resting_uv for field in self.artifact_fields)


def sample(fields: Iterable[Field], grid: Grid) -> np.ndarray:
    """The sum of the fields on a grid, in µV."""
    out = grid.zeros()
    for field in fields:
        field.add(grid, out)
    return out


def with_spare_inputs(electrodes_uv: np.ndarray, num_channels: int) -> np.ndarray:
    """Fill the last axis up to `num_channels` with zeros: inputs that have no electrode are grounded."""
    num_spare = num_channels - electrodes_uv.shape[-1]
    if not num_spare:
        return electrodes_uv
    other_axes = [(0, 0)] * (electrodes_uv.ndim - 1)
    return np.pad(electrodes_uv, [*other_axes, (0, num_spare)])


class WorldRecording(BaseRecording):
    """The truth or the artifacts of a simulation, at the instants at which its file was sampled."""

    def __init__(
        self,
        part: str,
        like: BaseRecording,
        ground_truth: BaseRecording,
        neural: list[PlainSource],
        artifacts: list[PlainSource],
        seed: int,
    ) -> None:
        BaseRecording.__init__(self, like.sampling_frequency, like.channel_ids, np.float32)
        like.copy_metadata(self, skip_properties=["gain_to_physical_unit", "offset_to_physical_unit", "physical_unit"])
        self.set_channel_gains(1.0)
        self.annotate(tdmfe={"simulated": True, "start_time": coding(like).get("start_time")})
        # `simulate` hands over its own world. A recording that was loaded builds one when it is first read.
        self.world: World | None = None
        store_arguments(
            self,
            part=part,
            like=like,
            ground_truth=ground_truth,
            neural=neural,
            artifacts=artifacts,
            seed=seed,
        )
        self._start_s = like.get_start_time(0)
        length = like.get_num_samples(0)
        self.add_recording_segment(ComputedSegment(self._compute, length, like.sampling_frequency, self._start_s))

    def _compute(self, start: int, stop: int) -> np.ndarray:
        arguments = stored_arguments(self)
        if self.world is None:
            neural = [from_plain(plain) for plain in arguments["neural"]]
            artifacts = [from_plain(plain) for plain in arguments["artifacts"]]
            self.world = World(arguments["ground_truth"], neural, artifacts, arguments["seed"])
        num_electrodes = self.world.scene.num_electrodes
        rate_hz = self.sampling_frequency
        shifts = arguments["like"].get_property("inter_sample_shift")[:num_electrodes] + self._start_s * rate_hz
        fields = self.world.truth_fields if arguments["part"] == "truth" else self.world.artifact_fields
        traces = sample(fields, Grid(rate_hz, start, stop, np.arange(num_electrodes), shifts))
        return with_spare_inputs(traces, self.get_num_channels())
