"""Run a simulation into a file."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from tdmfe_neo import ChipConfig, TdmfeWriter, __version__
from tdmfe_neo.config import FRAMES_PER_PACKET
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike, check_output
from tdmfe_neo.support.progress import chunks
from tdmfe_neo.support.settings import check_number

from ..core.lineage import source_paths
from ..core.recordings import positions_um
from ..extractor import read_tdmfe
from .front_ends.base import FrontEnd
from .front_ends.profiles import get_front_end
from .sources.spikes import SpikeField
from .wiring import Wiring, resting_inputs_uv
from .world import AnySource, World, WorldRecording, as_sources, to_plain

# Small enough that a chunk's arrays stay in the processor's cache.
_CHUNK_SAMPLES = 1 << 17


@dataclass(frozen=True)
class Simulation:
    """A simulated file, and what went into it.

    `recording` is the file's voltage. `truth` and `artifact` are lazy recordings in µV of the same channels
    at the same instants. `pulse_times_s` merges all stimulators, and `sorting` is the first `Spikes` source's.
    """

    file_path: Path
    recording: BaseRecording
    truth: BaseRecording
    artifact: BaseRecording
    pulse_times_s: np.ndarray
    sorting: BaseSorting | None


def pulse_trains_s(simulation: Simulation) -> list[np.ndarray]:
    """The pulse times of each stimulator apart."""
    return simulation.truth.world.scene.pulse_times_s


def simulate(
    ground_truth: BaseRecording,
    file_path: PathLike,
    front_end: ChipConfig | FrontEnd | str = ChipConfig(),  # noqa: B008 (it is frozen)
    artifacts: AnySource | Iterable[AnySource] = (),
    seed: int = 0,
    *,
    neural: AnySource | Iterable[AnySource] = (),
    chunk_duration_s: float | None = None,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> Simulation:
    """Record `ground_truth` with a model of a front-end, into a .tdmfe file.

    Parameters
    ----------
    ground_truth
        Any recording in µV at any rate, such as `generate_lfp()`. Its first sample is time 0. Each channel
        is interpolated to its own instant with no anti-alias filter. Spare inputs are grounded.
    front_end
        The chip's settings, a profile's name, or a `FrontEnd`, such as `get_front_end` returns.
    artifacts
        Source models, or recordings to replay.
    seed
        The same seed gives the same bytes, at any `chunk_duration_s`.
    neural
        Sources that belong to the truth: `Evoked`, `Spikes`, or any other.
    """
    model = get_front_end(front_end)
    if not check_number("seed", seed, 0, 2**63).is_integer():
        raise InputError(f"seed must be a whole number, found {seed}.")
    neural, artifacts, seed = as_sources("neural", neural), as_sources("artifacts", artifacts), int(seed)
    world = World(ground_truth, neural, artifacts, seed)
    if world.scene.num_electrodes > model.num_channels:
        raise InputError(
            f"ground_truth has {world.scene.num_electrodes} channels and {model.name} has {model.num_channels} "
            f"inputs. Choose some, as in select_channels(recording.channel_ids[:{model.num_channels}])."
        )
    replayed = [source for source in (ground_truth, *neural, *artifacts) if isinstance(source, BaseRecording)]
    check_output(Path(file_path), overwrite, [path for source in replayed for path in source_paths(source)])
    _record(world, model, ground_truth, file_path, seed, chunk_duration_s, overwrite, progress_bar)

    recording = read_tdmfe(file_path)
    plain = [[to_plain(source) for source in sources] for sources in (neural, artifacts)]
    truth, artifact = (
        WorldRecording(part, recording, ground_truth, plain[0], plain[1], seed) for part in ("truth", "artifact")
    )
    truth.world = artifact.world = world
    pulse_times_s = np.sort(np.concatenate([np.empty(0), *world.scene.pulse_times_s]))
    sorting = next((field.sorting for field in world.truth_fields if isinstance(field, SpikeField)), None)
    return Simulation(Path(file_path).absolute(), recording, truth, artifact, pulse_times_s, sorting)


def _record(
    world: World,
    model: FrontEnd,
    ground_truth: BaseRecording,
    file_path: PathLike,
    seed: int,
    chunk_duration_s: float | None,
    overwrite: bool,
    progress_bar: bool,
) -> None:
    circuit = model.power_up(np.random.default_rng([seed, 0]), resting_inputs_uv(world, model))
    wiring = Wiring(world, model, circuit)
    per_frame = circuit.inputs_per_frame
    num_inputs = math.floor(world.scene.duration_s * wiring.rate_hz / per_frame + 1e-6) * per_frame
    if num_inputs < 2 * per_frame:
        raise InputError(f"ground_truth lasts {world.scene.duration_s:g} s, under two frames. Give a longer one.")
    if chunk_duration_s is None:
        # Whole packets pass through the writer without a copy.
        frames = max(_CHUNK_SAMPLES // (model.num_channels * per_frame * FRAMES_PER_PACKET), 1) * FRAMES_PER_PACKET
    else:
        frames = math.ceil(check_number("chunk_duration_s", chunk_duration_s, 1e-6) * wiring.rate_hz / per_frame)
    has_all_inputs = world.scene.num_electrodes == model.num_channels
    with TdmfeWriter(
        file_path,
        circuit.config,
        calibration=circuit.calibration,
        channel_names=_channel_names(ground_truth, model.num_channels),
        positions_um=positions_um(ground_truth) if has_all_inputs else None,
        simulated=True,
        notes=f"Simulated by tdmfe {__version__} with seed {seed}.",
        overwrite=overwrite,
    ) as writer:
        for code, times_s in enumerate(world.scene.pulse_times_s):
            writer.add_markers(times_s[times_s < num_inputs / wiring.rate_hz], code)
        for start, stop in chunks(num_inputs, frames * per_frame, "Simulating", progress_bar):
            writer.write(**circuit.convert(wiring.read(start, stop)))


def _channel_names(ground_truth: BaseRecording, num_channels: int) -> list[str]:
    names = ground_truth.get_property("channel_name")
    live = [f"ch{index + 1}" for index in range(ground_truth.get_num_channels())] if names is None else names
    return [*map(str, live), *(f"grounded{index + 1}" for index in range(len(live), num_channels))]
