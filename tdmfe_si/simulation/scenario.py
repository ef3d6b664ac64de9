"""A whole simulation as one TOML file."""

import dataclasses
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from probeinterface import read_probeinterface
from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig, TdmfeWarning
from tdmfe_neo.errors import InputError, located, reading
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import Settings, choose, from_mapping, match_keys, ranged
from tdmfe_neo.support.text import read_document

from ..opening import open_recording
from .front_ends.base import FrontEnd
from .front_ends.profiles import get_front_end
from .simulate import Simulation, simulate
from .sources.lfp import LfpSettings, generate_lfp
from .world import SOURCE_KINDS, AnySource

BUILT_IN = {path.stem: path for path in sorted((Path(__file__).parent / "scenarios").glob("*.toml"))}
_NEURAL_KINDS = ("evoked", "spikes")


@dataclass(frozen=True, kw_only=True)
class StoredRecording(Settings):
    """The arguments of `open_recording`, and the part to use."""

    file: str
    stream_name: str | None = None
    gap_tolerance_ms: float | None = None
    sampling_rate_hz: float | None = None
    gain_to_uv: float | None = None
    channels: tuple[int, ...] | None = ranged(None, 0, 1 << 16)

    def open(self, folder: Path) -> BaseRecording:
        options = {key: value for key, value in dataclasses.asdict(self).items() if key not in ("file", "channels")}
        recording = open_recording(folder / self.file, **options)
        if self.channels is None:
            return recording
        count = recording.get_num_channels()
        if not self.channels or max(self.channels) >= count or len(set(self.channels)) < len(self.channels):
            raise InputError(f"channels must list distinct indices from 0 to {count - 1}, found {self.channels}.")
        return recording.select_channels(recording.channel_ids[list(self.channels)])


@dataclass(frozen=True, kw_only=True)
class _Outline(Settings):
    description: str = ""
    seed: int = ranged(0, 0, 2**63)
    duration_s: float | None = ranged(None, 0.01, 1e7)
    # What a benchmark tells the methods.
    max_artifact_ms: float | None = ranged(None, 0.05, 5000)


@dataclass(frozen=True)
class Scenario:
    name: str
    outline: _Outline
    front_end: FrontEnd
    # A recording, or the arguments of `generate_lfp`.
    truth: BaseRecording | dict[str, Any]
    artifacts: list[AnySource] = field(default_factory=list)
    neural: list[AnySource] = field(default_factory=list)

    def ground_truth(self, num_inputs: int, seed: int) -> BaseRecording:
        """The truth, cut to the scenario's duration and to the front-end's inputs."""
        duration_s, truth = self.outline.duration_s, self.truth
        if isinstance(truth, dict):
            defaults = {"seed": seed} if "probe" in truth else {"seed": seed, "num_channels": num_inputs}
            truth = generate_lfp(duration_s or 10.0, **defaults | truth)
        elif duration_s and truth.get_num_segments() == 1 and duration_s < truth.get_total_duration():
            truth = truth.frame_slice(0, round(duration_s * truth.sampling_frequency))
        return truth.select_channels(truth.channel_ids[:num_inputs]) if truth.get_num_channels() > num_inputs else truth

    def run(self, file_path: PathLike, seed: int, **options: Any) -> Simulation:
        truth = self.ground_truth(self.front_end.num_channels, seed)
        return simulate(truth, file_path, self.front_end, self.artifacts, seed, neural=self.neural, **options)


def _front_end(entry: Any) -> FrontEnd:
    if not isinstance(entry, dict):
        return get_front_end(entry)
    profiles = [key for key in entry if key.casefold() == "profile"]
    settings = {key: value for key, value in entry.items() if key not in profiles[:1]}
    return get_front_end(entry[profiles[0]] if profiles else "tdm32", **settings)


def _truth(entry: Any, folder: Path) -> BaseRecording | dict[str, Any]:
    stored = [each.name for each in dataclasses.fields(StoredRecording)]
    synthetic = [each.name for each in dataclasses.fields(LfpSettings) if each.name != "duration_s"]
    settings = match_keys(entry, [*stored, *synthetic, "probe"])
    if settings.keys() & set(stored):
        return from_mapping(StoredRecording, settings).open(folder)
    checked = LfpSettings(**{key: value for key, value in settings.items() if key != "probe"})
    arguments = {key: getattr(checked, key) for key in settings if key != "probe"}
    if "probe" in settings:
        path = folder / str(settings["probe"])
        try:
            with reading(path):
                arguments["probe"] = read_probeinterface(path).probes[0]
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path} is no probeinterface file. Write one with write_probeinterface().") from error
    return arguments


def read_scenario(scenario: PathLike) -> Scenario:
    path = Path(scenario)
    if not path.is_file() and not path.suffix:
        path = BUILT_IN[choose("scenario", scenario, BUILT_IN)]
    document, outline_keys = read_document(path, "TOML"), [each.name for each in dataclasses.fields(_Outline)]
    with located(path):
        tables = match_keys(document, [*outline_keys, "front_end", "truth", *SOURCE_KINDS, "replay"])
        outline = _Outline(**{key: tables.pop(key) for key in outline_keys if key in tables})
        with located("[front_end]"):
            front_end = _front_end(tables.pop("front_end", "tdm32"))
        with located("[truth]"):
            result = Scenario(path.stem, outline, front_end, _truth(tables.pop("truth", {}), path.parent))
        for kind, entries in tables.items():
            for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
                with located(f"[[{kind}]] number {index + 1}"):
                    if kind == "replay":
                        source = from_mapping(StoredRecording, entry).open(path.parent)
                    else:
                        source = from_mapping(SOURCE_KINDS[kind], entry)
                (result.neural if kind in _NEURAL_KINDS else result.artifacts).append(source)
    return result


def override(
    scenario: Scenario,
    front_end: ChipConfig | FrontEnd | str | None,
    ground_truth: BaseRecording | None,
    duration_s: float | None,
) -> Scenario:
    changes: dict[str, Any] = {}
    if front_end is not None:
        changes["front_end"] = get_front_end(front_end)
    if ground_truth is not None:
        changes["truth"] = ground_truth
    if duration_s is not None:
        changes["outline"] = dataclasses.replace(scenario.outline, duration_s=duration_s)
    return dataclasses.replace(scenario, **changes)


def simulate_scenario(
    scenario: PathLike,
    file_path: PathLike,
    *,
    front_end: ChipConfig | FrontEnd | str | None = None,
    ground_truth: BaseRecording | None = None,
    duration_s: float | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> Simulation:
    """Run a TOML scenario, or a built-in one by name. The options that are given replace the file's.

    A `ground_truth` is used whole unless `duration_s` is given too.
    """
    plan = read_scenario(scenario)
    if ground_truth is not None:
        plan = dataclasses.replace(plan, outline=dataclasses.replace(plan.outline, duration_s=None))
    plan = override(plan, front_end, ground_truth, duration_s)
    num_inputs = plan.front_end.num_channels
    if isinstance(plan.truth, BaseRecording) and plan.truth.get_num_channels() > num_inputs:
        message = f"The ground truth has {plan.truth.get_num_channels()} channels; the first {num_inputs} are recorded."
        warnings.warn(message, TdmfeWarning, stacklevel=2)
    seed = plan.outline.seed if seed is None else seed
    return plan.run(file_path, seed, overwrite=overwrite, progress_bar=progress_bar)
