"""Run a sweep: plan its jobs, tune the peers, score every method and write the results."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig
from tdmfe_neo.config import MAX_CHANNELS
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike, check_outputs
from tdmfe_neo.support.parallel import run_jobs
from tdmfe_neo.support.progress import track
from tdmfe_neo.support.settings import check_number

from ..cleaning.timing.told import PulseLabels, PulseTimes
from ..core.recordings import check_recording
from ..simulation.front_ends.base import FrontEnd
from .experiment import read_experiment
from .jobs import Job, Outcome, run_job
from .methods import MethodFunction
from .plan import plan_jobs, plan_real_jobs
from .results import BenchmarkResults, write_results
from .store import Store


def _tunings(jobs: Sequence[Job], store: Store) -> list[Outcome]:
    """Rehearse the methods that have settings to choose, and return the outcome for each job."""
    rehearsals = {job.key: job.rehearsal() for job in jobs if job.method.choices}
    outcomes = store.outcomes(rehearsals.values(), "Tuning")
    tunings = []
    for job in jobs:
        if job.key in rehearsals:
            tunings.append(outcomes[rehearsals[job.key].key])
        else:
            tunings.append(Outcome(status="ok", settings={}))
    return tunings


def _tune_and_score(jobs: Sequence[Job], store: Store) -> tuple[list[Job], list[Outcome]]:
    """Return the jobs with their tuned settings, and their outcomes."""
    tuned = [
        (dataclasses.replace(job, settings=tuning.get("settings", {})), tuning)
        for job, tuning in zip(jobs, _tunings(jobs, store), strict=True)
    ]
    scored = store.outcomes((job for job, tuning in tuned if tuning["status"] == "ok"), "Scoring")
    # A job whose tuning went wrong is not scored, and has that failure as its outcome.
    outcomes = [scored.get(job.key, tuning) for job, tuning in tuned]
    return [job for job, _ in tuned], outcomes


def _refuse(reason: str, **arguments: object) -> None:
    """Refuse the first of these arguments that is given."""
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{name} {reason}")


def run_benchmark(
    folder: PathLike,
    *,
    scenarios: Sequence[PathLike] | None = None,
    front_ends: Sequence[ChipConfig | FrontEnd | str] | None = None,
    methods: Sequence[str | MethodFunction] | None = None,
    seeds: Iterable[int] = (0, 1, 2),
    ground_truth: BaseRecording | None = None,
    duration_s: float | None = None,
    num_channels: int = 8,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress_bar: bool = False,
    recording: BaseRecording | None = None,
    pulse_times_s: PulseTimes | None = None,
    pulse_labels: PulseLabels | None = None,
    rate_hz: float | list[float] | None = None,
    max_artifact_ms: float | None = None,
) -> BenchmarkResults:
    """Score artifact removal on simulations or a real recording. Write results.csv and report.html into `folder`.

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
        recording, and any of `pulse_times_s`, `pulse_trains_s`, `pulse_labels`, `rates_hz` and `max_artifact_ms`
        by name. It returns a recording, or an array in µV. If it has an attribute `settings_to_try`, such as
        `{"width_ms": [1, 2, 4]}`, those keywords are tuned as the peers' are.
    ground_truth, duration_s
        These replace each scenario's own.
    num_channels
        How many channels carry signal and are scored, at most.
    n_jobs, scheduler
        Local processes, by default one a core; or the address of a Dask scheduler to use instead.
    overwrite
        Run everything afresh, and replace the results of another sweep.
    recording
        A real recording with stimulation, to score instead of scenarios. Methods are ranked by `assess_cleaning`,
        and by how well they return a known signal that is added. `duration_s` of it are used, by default 30.
    pulse_times_s, pulse_labels, rate_hz, max_artifact_ms
        What is known of that recording's stimulation, as in `remove_stim_artifacts`.
    """
    num_channels = int(check_number("num_channels", num_channels, 1, MAX_CHANNELS))
    if recording is None:
        _refuse(
            "describes a real recording. Give that as recording (--recording), or leave it out.",
            pulse_times_s=pulse_times_s,
            pulse_labels=pulse_labels,
            rate_hz=rate_hz,
            max_artifact_ms=max_artifact_ms,
        )
        if ground_truth is not None:
            check_recording("ground_truth", ground_truth)
        jobs = plan_jobs(
            scenarios=scenarios,
            front_ends=front_ends,
            methods=methods,
            seeds=seeds,
            ground_truth=ground_truth,
            duration_s=duration_s,
            num_channels=num_channels,
        )
    else:
        _refuse(
            "describes a simulation, but a real recording is given too. Run them into two folders.",
            scenarios=scenarios,
            front_ends=front_ends,
            ground_truth=ground_truth,
        )
        experiment = read_experiment(
            recording,
            pulse_times_s=pulse_times_s,
            pulse_labels=pulse_labels,
            rate_hz=rate_hz,
            max_artifact_ms=max_artifact_ms,
            duration_s=duration_s,
            num_channels=num_channels,
        )
        jobs = plan_real_jobs(experiment, methods, seeds)

    def run(pending: list[Job], label: str) -> Iterable[tuple[Job, Outcome | Exception]]:
        return track(run_jobs(run_job, pending, n_jobs, scheduler), label, progress_bar, len(pending))

    store = Store(Path(folder, "runs"), run, ignore_stored=overwrite)
    csv_path = Path(folder, "results.csv")
    html_path = Path(folder, "report.html")
    # The tables may be replaced by ones that have all of their rows.
    may_replace = overwrite or store.extends_last_sweep(jobs)
    check_outputs([csv_path, html_path], may_replace)
    jobs, outcomes = _tune_and_score(jobs, store)
    store.save_sweep(jobs)
    return write_results(jobs, outcomes, csv_path, html_path, may_replace)
