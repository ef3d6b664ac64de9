"""Independent jobs in this process, on local processes or on a Dask cluster."""

import concurrent.futures
import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import loky

from ..errors import FileAccessError, InputError, TdmfeError
from .settings import check_number

Job = TypeVar("Job")
Result = TypeVar("Result")
_CONNECT_S = 10


def explain(error: BaseException) -> str:
    return str(error) if isinstance(error, TdmfeError) else f"{type(error).__name__}: {error}"


def run_jobs(
    function: Callable[[Job], Result], jobs: Sequence[Job], n_jobs: int | None, scheduler: str | None
) -> Iterator[tuple[Job, Result | Exception]]:
    """Each job with its result or its error, as they finish. A job whose worker dies is tried again."""
    if scheduler is not None:
        return _on_cluster(function, jobs, scheduler)
    wanted = loky.cpu_count() if n_jobs in (None, -1) else int(check_number("n_jobs", n_jobs, 1, 4096))
    if wanted == 1 or not jobs:
        return ((job, _attempt(lambda job=job: function(job))) for job in jobs)  # type: ignore[misc]
    return _on_processes(function, jobs, min(wanted, len(jobs)))


def _attempt(work: Callable[[], Result]) -> Result | Exception:
    try:
        return work()
    except Exception as error:
        return error


def _on_processes(function: Callable[[Job], Result], jobs: Sequence[Job], count: int) -> Iterator[tuple[Job, Any]]:
    """A pool for each worker, since a pool fails all of its jobs when one process dies.

    loky, unlike multiprocessing, needs no `__main__` guard in the user's script.
    """
    threads = str(max(loky.cpu_count() // count, 1))
    limits = {name: os.environ.get(name, threads) for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")}
    waiting = [(job, 2) for job in reversed(jobs)]
    running: dict[concurrent.futures.Future, tuple[Job, int, Any]] = {}
    idle: list[Any] = []
    finished: queue.SimpleQueue[concurrent.futures.Future] = queue.SimpleQueue()
    try:
        while waiting or running:
            while waiting and len(running) < count:
                job, tries = waiting.pop()
                pool = idle.pop() if idle else loky.ProcessPoolExecutor(1, env=limits)
                try:
                    future = pool.submit(function, job)
                except BrokenProcessPool:
                    waiting.append((job, tries))
                    continue
                running[future] = (job, tries - 1, pool)
                future.add_done_callback(finished.put)
            future = finished.get()
            job, tries, pool = running.pop(future)
            outcome = _attempt(future.result)
            if not isinstance(outcome, BrokenProcessPool):
                idle.append(pool)
            elif tries:
                waiting.append((job, tries))
                continue
            else:
                outcome = InputError("its worker process died twice. Check the memory, or use fewer jobs.")
            yield job, outcome
    finally:
        for pool in idle:
            pool.shutdown()
        for _, _, pool in running.values():
            pool.shutdown(kill_workers=True)


def _on_cluster(function: Callable[[Job], Result], jobs: Sequence[Job], address: str) -> Iterator[tuple[Job, Any]]:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError('a scheduler needs Dask. Install the extra, as in pip install ".[dask]".') from error
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FileAccessError(
            f"no Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from error
    with client:
        # In a closure, Dask does not look inside a job for tasks of its own.
        futures = {client.submit(_closure(function, job), pure=False): job for job in jobs}
        for future in as_completed(list(futures), loop=client.loop):
            yield futures.pop(future), _attempt(future.result)


def _closure(function: Callable[[Job], Result], job: Job) -> Callable[[], Result]:
    return lambda: function(job)
