"""Everything at the electrodes of one simulation, and lazy recordings of it."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError, located
from tdmfe_neo.support.settings import brief

from ..core.coding import coding
from ..core.recordings import ComputedSegment, check_recording, positions_um, read_uv
from ..core.spikeinterface_private import store_arguments, stored_arguments
from .sources.base import Field, Grid, Scene, Source, default_positions_um, replay
from .sources.electrodes import ElectrodeField, Electrodes
from .sources.evoked import Evoked
from .sources.interference import Mains, Motion, Tone
from .sources.spikes import Spikes
from .sources.stimulator import Stimulator

SOURCE_KINDS: dict[str, type[Source]] = {
    "stimulator": Stimulator,
    "motion": Motion,
    "mains": Mains,
    "tone": Tone,
    "electrodes": Electrodes,
    "evoked": Evoked,
    "spikes": Spikes,
}
AnySource: TypeAlias = Source | BaseRecording


def as_sources(name: str, sources: AnySource | Iterable[AnySource]) -> list[AnySource]:
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    for source in listed:
        if type(source) not in SOURCE_KINDS.values() and not isinstance(source, BaseRecording):
            raise InputError(f"{name} takes source models, such as Stimulator(), or recordings; found {brief(source)}.")
    return listed


def to_plain(source: AnySource) -> Any:
    """A source as SpikeInterface can store it among a recording's arguments."""
    if isinstance(source, BaseRecording):
        return source
    kind = next(name for name, cls in SOURCE_KINDS.items() if type(source) is cls)
    return {"kind": kind, **dataclasses.asdict(source)}


def from_plain(plain: Any) -> AnySource:
    if isinstance(plain, BaseRecording):
        return plain
    return SOURCE_KINDS[plain["kind"]](**{key: value for key, value in plain.items() if key != "kind"})


class World:
    """The fields of the truth and of the artifacts. Each source has a random stream of its own."""

    def __init__(
        self, ground_truth: BaseRecording, neural: Sequence[AnySource], artifacts: Sequence[AnySource], seed: int
    ) -> None:
        check_recording("ground_truth", ground_truth)
        count, length = ground_truth.get_num_channels(), ground_truth.get_num_samples(0)
        if not length:
            raise InputError("ground_truth has no samples. Give a recording with some.")
        positions = positions_um(ground_truth)
        self.scene = Scene(
            length / ground_truth.sampling_frequency,
            default_positions_um(count) if positions is None else positions,
        )
        self._ground_truth = ground_truth
        base = replay("ground_truth", ground_truth, count)
        # Artifacts come first, because responses follow the stimulators' pulses.
        self.artifact_fields = self._bind("artifacts", artifacts, [seed, 1])
        self.truth_fields = [base, *self._bind("neural", neural, [seed, 2])]
        electrodes = [field for field in self.artifact_fields if isinstance(field, ElectrodeField)]
        if len(electrodes) > 1:
            raise InputError("artifacts holds two Electrodes models, but a channel has one electrode. Keep one.")
        self.electrodes = electrodes[0] if electrodes else None

    def _bind(self, name: str, sources: Sequence[AnySource], seed: list[int]) -> list[Field]:
        fields = []
        for index, source in enumerate(sources):
            with located(f"{name}[{index}]"):
                if isinstance(source, BaseRecording):
                    fields.append(replay("the recording", source, self.scene.num_electrodes))
                elif name == "artifacts" and isinstance(source, Evoked | Spikes):
                    raise InputError(f"{type(source).__name__} is part of the truth. Pass it as neural=.")
                else:
                    fields.append(source._bind(self.scene, np.random.default_rng([*seed, index])))  # noqa: SLF001
        return fields

    def resting_uv(self) -> np.ndarray:
        """Each electrode's level before the recording: its offset, and the truth's mean over a second."""
        truth = self._ground_truth
        first_second = read_uv(truth, 0, 0, max(round(truth.sampling_frequency), 1))
        return np.nan_to_num(first_second.mean(axis=0, dtype=np.float64)) + sum(
            field.resting_uv for field in self.artifact_fields
        )


def sample(fields: Iterable[Field], grid: Grid) -> np.ndarray:
    out = grid.zeros()
    for field in fields:
        field.add(grid, out)
    return out


def with_spare_inputs(live: np.ndarray, num_channels: int) -> np.ndarray:
    """Spare inputs are grounded."""
    spare = num_channels - live.shape[-1]
    return np.pad(live, [(0, 0)] * (live.ndim - 1) + [(0, spare)]) if spare else live


class WorldRecording(BaseRecording):
    """The truth or the artifacts of a simulation, at the instants at which its file was sampled."""

    def __init__(
        self, part: str, like: BaseRecording, ground_truth: BaseRecording, neural: list, artifacts: list, seed: int
    ) -> None:
        BaseRecording.__init__(self, like.sampling_frequency, like.channel_ids, np.float32)
        like.copy_metadata(self, skip_properties=["gain_to_physical_unit", "offset_to_physical_unit", "physical_unit"])
        self.set_channel_gains(1.0)
        self.annotate(tdmfe={"simulated": True, "start_time": coding(like).get("start_time")})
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
            neural, artifacts = ([from_plain(plain) for plain in arguments[key]] for key in ("neural", "artifacts"))
            self.world = World(arguments["ground_truth"], neural, artifacts, arguments["seed"])
        live, rate_hz = self.world.scene.num_electrodes, self.sampling_frequency
        shifts = arguments["like"].get_property("inter_sample_shift")[:live] + self._start_s * rate_hz
        fields = self.world.truth_fields if arguments["part"] == "truth" else self.world.artifact_fields
        traces = sample(fields, Grid(rate_hz, start, stop, np.arange(live), shifts))
        return with_spare_inputs(traces, self.get_num_channels())
