"""Keep each outcome as it arrives, so that a sweep can be resumed or extended."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from tdmfe_neo.errors import reading
from tdmfe_neo.support.output import write_text
from tdmfe_neo.support.parallel import explain

from .jobs import Job, Outcome

# This runs jobs under a progress bar's label, and yields each job as it finishes.
Runner = Callable[[list[Job], str], Iterable[tuple[Job, Outcome | Exception]]]
# The file of this name lists the rows of the last sweep that finished.
_SWEEP = "sweep"


def _row_labels(jobs: Sequence[Job]) -> list[list[str | int]]:
    return [[job.scenario.name, job.front_end, job.method.name, job.seed] for job in jobs]


class Store:
    """A folder with a file for each finished job. Failures are not kept, so the next sweep tries them again."""

    def __init__(self, folder: Path, runner: Runner, *, ignore_stored: bool) -> None:
        self._folder = folder
        self._runner = runner
        self._ignore_stored = ignore_stored

    def outcomes(self, jobs: Iterable[Job], progress_label: str) -> dict[str, Outcome]:
        """Return the outcomes by their jobs' keys, and run only the jobs that have none stored."""
        jobs_by_key = {job.key: job for job in jobs}
        outcomes = {key: self._load(key) for key in jobs_by_key}
        pending = [job for key, job in jobs_by_key.items() if outcomes[key] is None]
        for job, outcome in self._runner(pending, progress_label):
            if isinstance(outcome, Exception):
                outcome = Outcome(status="failed", message=explain(outcome))
            if outcome["status"] == "ok":
                self._save(job.key, outcome)
            outcomes[job.key] = outcome
        return outcomes

    def extends_last_sweep(self, jobs: Sequence[Job]) -> bool:
        """Tell whether a sweep has finished here, and these jobs give all of its rows again."""
        earlier_labels = self._load(_SWEEP)
        labels = _row_labels(jobs)
        return earlier_labels is not None and all(label in labels for label in earlier_labels)

    def save_sweep(self, jobs: Sequence[Job]) -> None:
        self._save(_SWEEP, _row_labels(jobs))

    def _load(self, name: str) -> Any:
        """Parse a stored file. Return None if it is missing, damaged or to be ignored."""
        path = self._folder / f"{name}.json"
        try:
            with reading(path):
                if not path.exists() or self._ignore_stored:
                    return None
                return json.loads(path.read_bytes())
        except ValueError:
            return None

    def _save(self, name: str, value: object) -> None:
        write_text(self._folder / f"{name}.json", json.dumps(value), overwrite=True)
