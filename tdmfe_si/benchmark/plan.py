"""Turn the arguments of a sweep into a list of jobs."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import check_number

from ..simulation.front_ends.base import FrontEnd
from ..simulation.front_ends.profiles import PROFILES, get_front_end
from ..simulation.scenario import BUILT_IN as BUILT_IN_SCENARIOS
from ..simulation.scenario import Scenario, override, read_scenario
from .experiment import Experiment
from .jobs import REHEARSAL_SEED, Job
from .methods import BUILT_IN as BUILT_IN_METHODS
from .methods import Method, MethodFunction, get_method

# This stands in the tables where a simulation has its front-end's name.
_REAL_FRONT_END = "a real recorder"


def _listed(values: object) -> list[Any]:
    """Forgive a single name, function or number where several are expected."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return list(values)


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the names that occur more than once."""
    labels = []
    for place, name in enumerate(names):
        if names.count(name) > 1:
            occurrence = names[: place + 1].count(name)
            labels.append(f"{name} ({occurrence})")
        else:
            labels.append(name)
    return labels


def _scenarios(given: Iterable[PathLike] | None) -> list[Scenario]:
    if given is None:
        given = BUILT_IN_SCENARIOS
    scenarios = [read_scenario(each) for each in _listed(given)]
    names = _distinct([scenario.name for scenario in scenarios])
    return [dataclasses.replace(scenario, name=name) for scenario, name in zip(scenarios, names, strict=True)]


def _methods(given: Iterable[str | MethodFunction] | None) -> list[Method]:
    if given is None:
        given = BUILT_IN_METHODS
    methods = [get_method(each) for each in _listed(given)]
    names = _distinct([method.name for method in methods])
    return [method._replace(name=name) for method, name in zip(methods, names, strict=True)]


def _seeds(given: Iterable[int]) -> list[int]:
    seeds = [int(check_number("a seed", seed, 0, REHEARSAL_SEED - 1)) for seed in _listed(given)]
    return list(dict.fromkeys(seeds))


def _models(given: Iterable[ChipConfig | FrontEnd | str]) -> list[FrontEnd]:
    models = []
    for front_end in _listed(given):
        if front_end == "all":
            models += [get_front_end(profile) for profile in PROFILES]
        else:
            models.append(get_front_end(front_end))
    return models


def _profile_name(model: FrontEnd) -> str:
    """Name a model by its profile or, if its settings match none, by its family."""
    return next((name for name, profile in PROFILES.items() if profile == model), model.name)


def plan_real_jobs(
    experiment: Experiment, methods: Iterable[str | MethodFunction] | None, seeds: Iterable[int]
) -> list[Job]:
    """List each method on a real recording. A seed draws the signal that is added."""
    num_channels = experiment.traces_uv.shape[1]
    pairs = itertools.product(_seeds(seeds), _methods(methods))
    jobs = [Job(experiment, _REAL_FRONT_END, method, seed, num_channels) for seed, method in pairs]
    if not jobs:
        raise InputError("there is nothing to run. Give at least one method and seed.")
    return jobs


def plan_jobs(
    *,
    scenarios: Iterable[PathLike] | None,
    front_ends: Iterable[ChipConfig | FrontEnd | str] | None,
    methods: Iterable[str | MethodFunction] | None,
    seeds: Iterable[int],
    ground_truth: BaseRecording | None,
    duration_s: float | None,
    num_channels: int,
) -> list[Job]:
    """List every combination. Methods vary fastest, so that jobs on one recording follow each other."""
    chosen_scenarios = _scenarios(scenarios)
    chosen_methods = _methods(methods)
    chosen_seeds = _seeds(seeds)
    chosen_models = None if front_ends is None else _models(front_ends)
    jobs = []
    for scenario in chosen_scenarios:
        models = chosen_models
        if models is None:
            models = [scenario.front_end]
        labels = _distinct([_profile_name(model) for model in models])
        for model, label in zip(models, labels, strict=True):
            variant = override(scenario, model, ground_truth, duration_s)
            for seed, method in itertools.product(chosen_seeds, chosen_methods):
                jobs.append(Job(variant, label, method, seed, num_channels))
    if not jobs:
        raise InputError("there is nothing to run. Give at least one scenario, front-end, method and seed.")
    return jobs
