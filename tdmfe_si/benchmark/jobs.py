"""What a worker does: tune a method on a rehearsal, or score it on one seed."""

import functools
import itertools
import threading
import time
import traceback
import warnings
from dataclasses import dataclass, field
from typing import Literal, Required

import numpy as np

from tdmfe_neo import Flag, TdmfeError
from tdmfe_neo.support.parallel import explain
from tdmfe_neo.support.threads import one_thread

from ..simulation.scenario import Scenario
from . import scores
from .experiment import Experiment
from .fingerprint import fingerprint
from .methods import Method, MethodSettings
from .peers import NotApplicableError, Setting
from .real_trial import RealScores, RealTrial, verdict_place
from .sketch import Sketch, sketch
from .trial import Trial, flagged_share

# No sweep scores on this seed, so tuning never sees a truth that counts.
REHEARSAL_SEED = 2**40
# Tuning runs a method dozens of times, so a rehearsal has few channels.
_REHEARSAL_CHANNELS = 4
# A second round lets each setting adapt to what was chosen for those after it.
_TUNING_ROUNDS = 2
_COST_OF_FAILURE = (np.inf, np.inf)
# A failure's message has to fit into a table's cell.
_LONGEST_MESSAGE_CHARACTERS = 300
# Jobs on one recording follow each other, so each thread keeps its last trial here.
_latest = threading.local()


class Outcome(RealScores, total=False):
    """What came of a job: a message if it went wrong, settings if it tuned, and otherwise scores."""

    status: Required[Literal["ok", "skipped", "failed"]]
    message: str
    location: str
    settings: MethodSettings
    time_s: float
    saturated_share: float | None
    estimated_share: float | None
    recovery_ms: float | None
    bits_per_s_per_channel: float
    sketch: Sketch


@dataclass(frozen=True)
class Job:
    """One method on one simulated or real recording."""

    scenario: Scenario | Experiment
    # This is only the label in the tables. The scenario holds the model.
    front_end: str
    method: Method
    seed: int
    num_channels: int
    settings: MethodSettings = field(default_factory=dict)

    @functools.cached_property
    def trial_key(self) -> str:
        """What jobs on the same recording have in common."""
        return fingerprint(self.scenario, self.seed, self.num_channels)

    @functools.cached_property
    def key(self) -> str:
        """The name under which the outcome is stored."""
        return fingerprint(self.trial_key, self.front_end, self.method, self.settings)

    def rehearsal(self) -> "Job":
        """Make the job that tunes this one's method. All seeds share it."""
        num_channels = min(self.num_channels, _REHEARSAL_CHANNELS)
        return Job(self.scenario, self.front_end, self.method, REHEARSAL_SEED, num_channels)


def _cost(method: Method, settings: MethodSettings, trial: Trial | RealTrial) -> tuple[float, float]:
    """The figures by which methods are ranked: the verdict's place, if there is a verdict, and then the error."""
    if isinstance(trial, RealTrial):
        scored = trial.score(*trial.run(lambda recording: method(recording, trial.clues, settings)))
        return verdict_place(scored["verdict"]), scored["error_uv"]
    output = method(trial.recording.clone(), trial.clues, settings)
    return 0, scores.band_error_uv(trial.on_grid(output), trial.truth_uv, trial.rate_hz)


def tune(method: Method, trial: Trial | RealTrial) -> MethodSettings:
    """Choose the settings that would rank best, changing one at a time."""
    choices = method.choices or {}
    failures = []

    @functools.cache
    def cost(values: tuple[Setting, ...]) -> tuple[float, float]:
        try:
            return _cost(method, dict(zip(choices, values, strict=True)), trial)
        except NotApplicableError:
            raise
        except Exception as error:
            failures.append(error)
            return _COST_OF_FAILURE

    best = tuple(values[0] for values in choices.values())
    for _ in range(_TUNING_ROUNDS):
        for place, values in enumerate(choices.values()):
            candidates = [(*best[:place], value, *best[place + 1 :]) for value in values]
            best = min(candidates, key=cost)
    if cost(best) == _COST_OF_FAILURE:
        raise failures[0]
    return dict(zip(choices, best, strict=True))


def _scored_without_truth(job: Job, trial: RealTrial) -> Outcome:
    started_s = time.perf_counter()
    cleaned_uv, returned_uv = trial.run(lambda recording: job.method(recording, trial.clues, job.settings))
    return {
        "status": "ok",
        # The method ran twice: without the added signal, and with it.
        "time_s": (time.perf_counter() - started_s) / 2,
        **trial.score(cleaned_uv, returned_uv),
        "sketch": sketch(cleaned_uv, None, trial.rate_hz, trial.clues.pulse_times_s),
    }


def _scored(job: Job, trial: Trial) -> Outcome:
    started_s = time.perf_counter()
    output = job.method(trial.recording.clone(), trial.clues, job.settings)
    # A lazy recording does its work when it is read, so reading counts towards the time.
    output_uv = trial.on_grid(output)
    return {
        "status": "ok",
        "time_s": time.perf_counter() - started_s,
        **scores.score(output_uv, trial),
        "saturated_share": flagged_share(trial.recording, Flag.SATURATED),
        "estimated_share": flagged_share(output, Flag.ESTIMATED),
        "recovery_ms": scores.recovery_ms(trial),
        "bits_per_s_per_channel": trial.bits_per_s_per_channel,
        "sketch": sketch(output_uv, trial.truth_uv, trial.rate_hz, trial.pulse_times_s - trial.start_s),
    }


def _trial(job: Job) -> Trial | RealTrial:
    """Prepare the job's recording, unless this thread's last job had the same one."""
    if getattr(_latest, "key", None) != job.trial_key:
        if isinstance(job.scenario, Experiment):
            _latest.trial = RealTrial(job.scenario, job.seed, job.num_channels)
        else:
            _latest.trial = Trial(job.scenario, job.seed, job.num_channels)
        _latest.key = job.trial_key
    return _latest.trial


def _location(error: Exception) -> str:
    """Name the innermost line of the method's own file that led to the error, or else the line that raised it."""
    frames = list(traceback.extract_tb(error.__traceback__))
    dispatcher = Method.__call__.__code__
    for caller, callee in itertools.pairwise(frames):
        if (caller.filename, caller.name) == (dispatcher.co_filename, dispatcher.co_name):
            frames = [frame for frame in frames if frame.filename == callee.filename]
            break
    else:
        # The method was not running, so one of our own errors is about its output or the scenario.
        if isinstance(error, TdmfeError):
            return ""
    return f"{frames[-1].filename}, line {frames[-1].lineno}"


def _failure(error: Exception) -> Outcome:
    message = explain(error)[:_LONGEST_MESSAGE_CHARACTERS]
    if isinstance(error, NotApplicableError):
        return {"status": "skipped", "message": message}
    return {"status": "failed", "message": message, "location": _location(error)}


def run_job(job: Job) -> Outcome:
    """Tune or score. A method's failure is an outcome too."""
    try:
        with one_thread(), warnings.catch_warnings(action="ignore"):
            trial = _trial(job)
            if job.seed == REHEARSAL_SEED:
                return {"status": "ok", "settings": tune(job.method, trial)}
            if isinstance(trial, RealTrial):
                return _scored_without_truth(job, trial)
            return _scored(job, trial)
    except Exception as error:
        return _failure(error)
