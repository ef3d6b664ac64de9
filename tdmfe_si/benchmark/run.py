"""Run a sweep, keeping each result as it arrives."""

import dataclasses
import itertools
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig
from tdmfe_neo.errors import InputError, reading
from tdmfe_neo.support.output import PathLike, check_outputs, write_text
from tdmfe_neo.support.parallel import explain, run_jobs
from tdmfe_neo.support.progress import track
from tdmfe_neo.support.settings import check_number

from ..core.recordings import check_recording
from ..simulation import scenario as scenario_files
from ..simulation.front_ends.base import FrontEnd
from ..simulation.front_ends.profiles import PROFILES, get_front_end
from . import methods as method_table
from .jobs import REHEARSAL_SEED, Job, run_job
from .results_page import BenchmarkResults, write_report


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _distinct(names: Sequence[str]) -> list[str]:
    """Numbers the names that occur twice."""
    return [
        f"{name} ({names[: at + 1].count(name)})" if names.count(name) > 1 else name for at, name in enumerate(names)
    ]


def _profile_name(model: FrontEnd) -> str:
    return next((name for name, profile in PROFILES.items() if profile == model), model.name)


def _plan(
    scenarios: Any,
    front_ends: Any,
    methods: Any,
    seeds: Any,
    ground_truth: BaseRecording | None,
    duration_s: float | None,
    num_channels: int,
) -> list[Job]:
    plans = [
        scenario_files.read_scenario(each)
        for each in _listed(scenario_files.BUILT_IN if scenarios is None else scenarios)
    ]
    chosen = [method_table.get_method(each) for each in _listed(method_table.BUILT_IN if methods is None else methods)]
    chosen = [m._replace(name=name) for m, name in zip(chosen, _distinct([m.name for m in chosen]), strict=True)]
    seeds = [int(check_number("a seed", seed, 0, REHEARSAL_SEED - 1)) for seed in _listed(seeds)]
    models = None
    if front_ends is not None:
        models = [
            get_front_end(each) for name in _listed(front_ends) for each in (PROFILES if name == "all" else [name])
        ]
    jobs = []
    for plan, name in zip(plans, _distinct([plan.name for plan in plans]), strict=True):
        own = [plan.front_end] if models is None else models
        for model, label in zip(own, _distinct([_profile_name(model) for model in own]), strict=True):
            scenario = dataclasses.replace(scenario_files.override(plan, model, ground_truth, duration_s), name=name)
            jobs += [
                Job(scenario, label, method, seed, num_channels)
                for seed, method in itertools.product(dict.fromkeys(seeds), chosen)
            ]
    if not jobs:
        raise InputError("there is nothing to run. Give at least one scenario, front-end, method and seed.")
    return jobs


class _Store:
    """A file for each finished job. Failures are not kept, so the next sweep tries them again."""

    def __init__(
        self, folder: Path, is_fresh: bool, run: Callable[[list[Job], str], Iterable[tuple[Job, Any]]]
    ) -> None:
        self._folder, self._is_fresh, self._run = folder, is_fresh, run

    def load(self, name: str) -> Any:
        path = self._folder / f"{name}.json"
        try:
            with reading(path):
                return json.loads(path.read_bytes()) if path.exists() and not self._is_fresh else None
        except ValueError:
            return None

    def save(self, name: str, value: Any) -> None:
        write_text(self._folder / f"{name}.json", json.dumps(value), overwrite=True)

    def results(self, jobs: Iterable[Job], label: str) -> dict[str, dict[str, Any]]:
        by_key = {job.key: job for job in jobs}
        results = {key: self.load(key) for key in by_key}
        for job, outcome in self._run([job for key, job in by_key.items() if results[key] is None], label):
            results[job.key] = (
                {"status": "failed", "message": explain(outcome)} if isinstance(outcome, Exception) else outcome
            )
            if results[job.key]["status"] == "ok":
                self.save(job.key, outcome)
        return results


def run_benchmark(
    folder: PathLike,
    *,
    scenarios: Sequence[PathLike] | None = None,
    front_ends: Sequence[ChipConfig | FrontEnd | str] | None = None,
    methods: Sequence[str | Callable[..., Any]] | None = None,
    seeds: Iterable[int] = (0, 1, 2),
    ground_truth: BaseRecording | None = None,
    duration_s: float | None = None,
    num_channels: int = 8,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> BenchmarkResults:
    """Score artifact removal against the truth, and write results.csv and report.html into `folder`.

    The result prints as a table; its `rows` are the CSV's. A sweep that was interrupted, or that is extended,
    reuses the folder's finished runs.

    Parameters
    ----------
    scenarios
        Built-in names or TOML files; by default all built-in ones.
    front_ends
        Anything that `get_front_end` takes, or "all"; by default each scenario's own.
    methods
        Built-in names, "module:function" or functions; by default all built-in ones. A function takes the
        recording, and any of `pulse_times_s`, `pulse_trains_s`, `rates_hz` and `max_artifact_ms` by name.
        It returns a recording, or an array in µV.
    ground_truth, duration_s
        These replace each scenario's own.
    num_channels
        How many channels carry signal and are scored, at most.
    n_jobs, scheduler
        Local processes, by default one a core; or the address of a Dask scheduler to use instead.
    overwrite
        Run everything afresh, and replace the results of another sweep.
    """
    if ground_truth is not None:
        check_recording("ground_truth", ground_truth)
    jobs = _plan(
        scenarios,
        front_ends,
        methods,
        seeds,
        ground_truth,
        duration_s,
        int(check_number("num_channels", num_channels, 1, 1024)),
    )

    def run(pending: list[Job], label: str) -> Iterable[tuple[Job, Any]]:
        return track(run_jobs(run_job, pending, n_jobs, scheduler), label, progress_bar, len(pending))

    store, paths = (
        _Store(Path(folder) / "runs", overwrite, run),
        [Path(folder) / name for name in ("results.csv", "report.html")],
    )
    labels = [[job.scenario.name, job.front_end, job.method.name, job.seed] for job in jobs]
    earlier = store.load("sweep")
    # The tables may be replaced by ones that have all of their rows.
    replaces = overwrite or (earlier is not None and all(label in labels for label in earlier))
    check_outputs(paths, replaces)
    rehearsals = {job.key: job.rehearsal() for job in jobs if job.method.choices}
    tunings = store.results(rehearsals.values(), "Tuning the peers")
    tuned: list[Any] = [
        tunings[rehearsals[job.key].key] if job.key in rehearsals else {"status": "ok", "settings": {}} for job in jobs
    ]
    jobs = [dataclasses.replace(job, settings=each.get("settings", {})) for job, each in zip(jobs, tuned, strict=True)]
    scored = store.results((job for job, each in zip(jobs, tuned, strict=True) if each["status"] == "ok"), "Scoring")
    outcomes = [scored.get(job.key, each) for job, each in zip(jobs, tuned, strict=True)]
    store.save("sweep", labels)
    return write_report(jobs, outcomes, paths[0], paths[1], replaces)
