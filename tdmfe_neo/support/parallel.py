"""Independent jobs in this process, on local processes or on a Dask cluster."""

import functools
import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from typing import Generic, NamedTuple, TypeVar

import loky

from ..errors import FileAccessError, InputError, TdmfeError
from .settings import check_number

Job = TypeVar("Job")
Result = TypeVar("Result")
# A scheduler that stays silent for this long is reported as absent.
_CONNECT_TIMEOUT_S = 10
# As in SpikeInterface and joblib, this n_jobs asks for every core.
_ALL_CORES = -1
# A larger n_jobs is refused as a mistake.
_MAX_WORKERS = 4096
# A worker may die through no fault of its job, so the job gets a second try.
_TRIES_PER_JOB = 2
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class _RunningJob(NamedTuple, Generic[Job]):
    """A job in a worker's hands. `tries_left` does not count the try that is running."""

    job: Job
    tries_left: int
    pool: loky.ProcessPoolExecutor


def explain(error: BaseException) -> str:
    """An error as a message. Ours explain themselves; others need the name of their class."""
    if isinstance(error, TdmfeError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def count_workers(n_jobs: int | None) -> int:
    """How many workers a user's `n_jobs` asks for."""
    if n_jobs in (None, _ALL_CORES):
        return int(loky.cpu_count())
    return int(check_number("n_jobs", n_jobs, 1, _MAX_WORKERS))


def run_jobs(
    function: Callable[[Job], Result], jobs: Sequence[Job], n_jobs: int | None, scheduler: str | None
) -> Iterator[tuple[Job, Result | Exception]]:
    """Each job with its result or its error, as they finish. A job whose worker dies is tried again."""
    if scheduler is not None:
        return _on_cluster(function, jobs, scheduler)
    num_workers = count_workers(n_jobs)
    if num_workers == 1 or not jobs:
        return _in_this_process(function, jobs)
    return _on_processes(function, jobs, min(num_workers, len(jobs)))


def _attempt(work: Callable[[], Result]) -> Result | Exception:
    """The result of `work`, or the error that it raised."""
    try:
        return work()
    except Exception as error:
        return error


def _in_this_process(
    function: Callable[[Job], Result], jobs: Sequence[Job]
) -> Iterator[tuple[Job, Result | Exception]]:
    for job in jobs:
        yield job, _attempt(functools.partial(function, job))


def _thread_limits(num_workers: int) -> dict[str, str]:
    """The environment that shares the cores among the workers. A limit that the user has set stands."""
    threads_per_worker = max(loky.cpu_count() // num_workers, 1)
    return {name: os.environ.get(name, str(threads_per_worker)) for name in _THREAD_VARIABLES}


def _on_processes(
    function: Callable[[Job], Result], jobs: Sequence[Job], num_workers: int
) -> Iterator[tuple[Job, Result | Exception]]:
    """Each worker has a pool of its own, since a pool fails all of its jobs when one process dies.

    loky, unlike multiprocessing, needs no `__main__` guard in the user's script.
    """
    limits = _thread_limits(num_workers)
    # This is a stack, so the first job lies at its end.
    waiting = [(job, _TRIES_PER_JOB) for job in reversed(jobs)]
    running: dict[Future[Result], _RunningJob[Job]] = {}
    idle_pools: list[loky.ProcessPoolExecutor] = []
    finished: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()
    try:
        while waiting or running:
            while waiting and len(running) < num_workers:
                job, tries_left = waiting.pop()
                pool = idle_pools.pop() if idle_pools else loky.ProcessPoolExecutor(max_workers=1, env=limits)
                try:
                    future = pool.submit(function, job)
                except BrokenProcessPool:
                    # The worker died while it was idle, which costs the job no try.
                    waiting.append((job, tries_left))
                    continue
                running[future] = _RunningJob(job, tries_left - 1, pool)
                future.add_done_callback(finished.put)
            future = finished.get()
            job, tries_left, pool = running.pop(future)
            outcome = _attempt(future.result)
            if not isinstance(outcome, BrokenProcessPool):
                idle_pools.append(pool)
            elif tries_left:
                waiting.append((job, tries_left))
                continue
            else:
                outcome = InputError("its worker process died twice. Check the memory, or use fewer jobs.")
            yield job, outcome
    finally:
        for pool in idle_pools:
            pool.shutdown()
        for unfinished in running.values():
            unfinished.pool.shutdown(kill_workers=True)


def _on_cluster(
    function: Callable[[Job], Result], jobs: Sequence[Job], address: str
) -> Iterator[tuple[Job, Result | Exception]]:
    """The Dask scheduler at `address` shares out the jobs, and itself retries those whose worker dies."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError('a scheduler needs Dask. Install the extra, as in pip install ".[dask]".') from error
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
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
