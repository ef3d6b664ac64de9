"""What a worker does: tune a method on a rehearsal, or score it on one seed."""

import dataclasses
import functools
import hashlib
import inspect
import json
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag, __version__
from tdmfe_neo.support.parallel import explain
from tdmfe_neo.support.threads import one_thread

from ..simulation.scenario import Scenario
from . import scores
from .methods import Method
from .peers import NotApplicableError
from .trial import Trial, flagged_share

# No sweep scores on this seed, so tuning never sees a truth that counts.
REHEARSAL_SEED = 2**40
_REHEARSAL_CHANNELS = 4
_latest = threading.local()


def _plain(value: Any) -> Any:
    """Enough of an object to tell whether a stored result is of the same one."""
    if isinstance(value, BaseRecording):
        length = value.get_num_samples(0)
        pieces = [value.get_traces(0, start, min(start + 1000, length)) for start in (0, length // 2)]
        return [value.sampling_frequency, length, *pieces, value.get_channel_gains()]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [type(value), {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}]
    if inspect.isfunction(value) or inspect.isclass(value):
        closure = [repr(cell.cell_contents) for cell in getattr(value, "__closure__", None) or ()]
        return [value.__qualname__, _source(value), closure, getattr(value, "__defaults__", None)]
    return value.to_dict() if hasattr(value, "to_dict") else repr(value)


def _source(code: Callable[..., Any]) -> str:
    try:
        return Path(inspect.getfile(code)).read_text(errors="replace")
    except (OSError, TypeError):
        # Typed at a prompt: it counts as new each time.
        return repr(code)


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps([__version__, *parts], default=_plain).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    front_end: str
    method: Method
    seed: int
    num_channels: int
    settings: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def trial_key(self) -> str:
        return fingerprint(self.scenario, self.seed, self.num_channels)

    @functools.cached_property
    def key(self) -> str:
        return fingerprint(self.trial_key, self.front_end, self.method, self.settings)

    def rehearsal(self) -> "Job":
        return Job(
            self.scenario, self.front_end, self.method, REHEARSAL_SEED, min(self.num_channels, _REHEARSAL_CHANNELS)
        )


def _failure(error: BaseException) -> dict[str, Any]:
    return {"status": "skipped" if isinstance(error, NotApplicableError) else "failed", "message": explain(error)[:300]}


def tune(method: Method, trial: Trial) -> dict[str, Any]:
    """One setting at a time, by the error in band."""
    choices, failures = method.choices or {}, []

    @functools.cache
    def error_uv(values: tuple) -> float:
        try:
            output = method(trial.recording.clone(), trial.clues, dict(zip(choices, values, strict=True)))
            return scores.band_error_uv(trial.on_grid(output), trial.truth_uv, trial.rate_hz)
        except NotApplicableError:
            raise
        except Exception as error:
            failures.append(error)
            return np.inf

    best = tuple(values[0] for values in choices.values())
    for _ in range(2 if len(trial.pulse_times_s) else 0):
        for at, values in enumerate(choices.values()):
            best = min(((*best[:at], value, *best[at + 1 :]) for value in values), key=error_uv)
    if error_uv(best) == np.inf:
        raise failures[0]
    return dict(zip(choices, best, strict=True))


def _scored(job: Job, trial: Trial) -> dict[str, Any]:
    started_s = time.perf_counter()
    output = job.method(trial.recording.clone(), trial.clues, job.settings)
    output_uv = trial.on_grid(output)
    return {
        "time_s": time.perf_counter() - started_s,
        **scores.score(output_uv, trial),
        "saturated_share": flagged_share(trial.recording, Flag.SATURATED),
        "estimated_share": flagged_share(output, Flag.ESTIMATED),
        "recovery_ms": scores.recovery_ms(trial),
        "bits_per_s_per_channel": trial.bits_per_s_per_channel,
        "sketch": scores.sketch(output_uv, trial),
    }


def _trial(job: Job) -> Trial:
    """Jobs on one recording follow each other, so each thread keeps its last."""
    if getattr(_latest, "key", None) != job.trial_key:
        _latest.trial, _latest.key = Trial(job.scenario, job.seed, job.num_channels), job.trial_key
    return _latest.trial


def run_job(job: Job) -> dict[str, Any]:
    """A method's failure is a result too."""
    try:
        with one_thread(), warnings.catch_warnings(action="ignore"):
            if job.seed == REHEARSAL_SEED:
                return {"status": "ok", "settings": tune(job.method, _trial(job))}
            return {"status": "ok", **_scored(job, _trial(job))}
    except Exception as error:
        return _failure(error)
