"""What a worker does: tune a method on a rehearsal, or score it on one seed."""

import functools
import threading
import time
import warnings
from dataclasses import dataclass, field
from typing import Literal, Required

import numpy as np

from tdmfe_neo import Flag
from tdmfe_neo.support.parallel import explain
from tdmfe_neo.support.threads import one_thread

from ..simulation.scenario import Scenario
from . import scores
from .fingerprint import fingerprint
from .methods import Method, MethodSettings
from .peers import NotApplicableError
from .sketch import Sketch, sketch
from .trial import Trial, flagged_share

# No sweep scores on this seed, so tuning never sees a truth that counts.
REHEARSAL_SEED = 2**40
# Tuning runs a method dozens of times, so a rehearsal has few channels.
_REHEARSAL_CHANNELS = 4
# A second round lets each setting adapt to what was chosen for those after it.
_TUNING_ROUNDS = 2
# A failure's message has to fit into a table's cell.
_LONGEST_MESSAGE_CHARACTERS = 300
# Jobs on one recording follow each other, so each thread keeps its last trial here.
_latest = threading.local()


class Outcome(scores.Scores, total=False):
    """What came of a job: a message if it went wrong, settings if it tuned, and otherwise scores."""

    status: Required[Literal["ok", "skipped", "failed"]]
    message: str
    settings: MethodSettings
    time_s: float
    saturated_share: float | None
    estimated_share: float | None
    recovery_ms: float | None
    bits_per_s_per_channel: float
    sketch: Sketch


@dataclass(frozen=True)
class Job:
    """One method on one simulated recording."""

    scenario: Scenario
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


def tune(method: Method, trial: Trial) -> MethodSettings:
    """Choose the settings with the least error in band, changing one at a time."""
    choices = method.choices or {}
    failures = []

    @functools.cache
    def error_uv(values: tuple[float, ...]) -> float:
        try:
            output = method(trial.recording.clone(), trial.clues, dict(zip(choices, values, strict=True)))
            return scores.band_error_uv(trial.on_grid(output), trial.truth_uv, trial.rate_hz)
        except NotApplicableError:
            raise
        except Exception as error:
            failures.append(error)
            return np.inf

    best = tuple(values[0] for values in choices.values())
    # Without pulses, the settings make no difference.
    if len(trial.pulse_times_s):
        for _ in range(_TUNING_ROUNDS):
            for place, values in enumerate(choices.values()):
                candidates = [(*best[:place], value, *best[place + 1 :]) for value in values]
                best = min(candidates, key=error_uv)
    if error_uv(best) == np.inf:
        raise failures[0]
    return dict(zip(choices, best, strict=True))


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
        "sketch": sketch(output_uv, trial),
    }


def _trial(job: Job) -> Trial:
    """Simulate the job's recording, unless this thread's last job had the same one."""
    if getattr(_latest, "key", None) != job.trial_key:
        _latest.trial = Trial(job.scenario, job.seed, job.num_channels)
        _latest.key = job.trial_key
    return _latest.trial


def _failure(error: Exception) -> Outcome:
    message = explain(error)[:_LONGEST_MESSAGE_CHARACTERS]
    if isinstance(error, NotApplicableError):
        return {"status": "skipped", "message": message}
    return {"status": "failed", "message": message}


def run_job(job: Job) -> Outcome:
    """Tune or score. A method's failure is an outcome too."""
    try:
        with one_thread(), warnings.catch_warnings(action="ignore"):
            if job.seed == REHEARSAL_SEED:
                return {"status": "ok", "settings": tune(job.method, _trial(job))}
            return _scored(job, _trial(job))
    except Exception as error:
        return _failure(error)
