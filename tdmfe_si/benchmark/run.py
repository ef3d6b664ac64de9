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
    """Score methods of artifact removal on simulations or on a real recording.

    If a benchmark was interrupted or is extended, calling this again with the same folder reuses the runs that were
    finished.

    Parameters
    ----------
    folder : path
        The folder into which results.csv, report.html and the finished runs are written.
    scenarios : sequence of path, optional
        The simulations to run, as built-in names such as "dbs" or as TOML files. By default, all built-in ones are run.
    front_ends : sequence, optional
        The recorders to simulate. Each is anything that `get_front_end` takes, or "all". By default, each scenario uses
        its own.
    methods : sequence of str or callable, optional
        The methods to score, as built-in names, "module:function" or functions. By default, all built-in ones are
        scored. A function takes the recording, and any of `pulse_times_s`, `pulse_trains_s`, `pulse_labels`, `rates_hz`
        and `max_artifact_ms` by name. It returns a recording, or an array in µV. If it has an attribute
        `settings_to_try`, such as `{"width_ms": [1, 2, 4]}`, those keywords are tuned before it is scored.
    seeds : iterable of int, default (0, 1, 2)
        Each method is scored once for each of these random seeds.
    ground_truth : BaseRecording, optional
        A neural signal to use in place of each scenario's own.
    duration_s : float, optional
        The length of each run in seconds. By default, a scenario has its own length, and up to 30 s of a real recording
        are used.
    num_channels : int, default 8
        The largest number of channels that carry signal and are scored.
    n_jobs : int, optional
        The number of processes to use. By default, there is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler to run on. By default, the work is done on this computer.
    overwrite : bool, default False
        Whether to run everything afresh, and to replace the results of another benchmark in the folder.
    progress_bar : bool, default False
        Whether to show the progress on a terminal.
    recording : BaseRecording, optional
        A real recording with stimulation, to score instead of scenarios. Methods are then ranked by `assess_cleaning`,
        and by how well they return a known signal that is added to it.
    pulse_times_s : array_like or mapping, optional
        The onsets of that recording's pulses in seconds, if you know them, as in `remove_stim_artifacts`.
    pulse_labels : sequence or mapping, optional
        A label for each of those pulses, such as its site, if they are of several kinds.
    rate_hz : float or list of float, optional
        That recording's nominal stimulation rate in Hz, if you know it.
    max_artifact_ms : float, optional
        How long that recording's artifacts last after each onset, in ms, if you know it.

    Returns
    -------
    BenchmarkResults
        The scores as `rows`, with `csv_path` and `html_path`. Print it to see the ranking.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> def subtract_mean(recording):
    ...     traces_uv = recording.get_traces(return_in_uV=True)
    ...     return traces_uv - traces_uv.mean(axis=1, keepdims=True)
    >>> print(ts.run_benchmark("scores", scenarios=["dbs"], methods=["none", subtract_mean]))  # doctest: +SKIP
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
