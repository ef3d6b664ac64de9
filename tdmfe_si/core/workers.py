"""Independent pieces of one computation, on as many cores as SpikeInterface's job settings allow."""

import contextlib
import multiprocessing
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from spikeinterface.core import fix_job_kwargs, get_global_job_kwargs

from tdmfe_neo.support.parallel import count_workers

Item = TypeVar("Item")
Result = TypeVar("Result")

_chosen_jobs: ContextVar[int | None] = ContextVar("chosen_jobs", default=None)


@contextlib.contextmanager
def using_jobs(n_jobs: int | None) -> Iterator[None]:
    """Within a `with` block, this stands in for SpikeInterface's global `n_jobs`. None is every core."""
    token = _chosen_jobs.set(count_workers(n_jobs))
    try:
        yield
    finally:
        _chosen_jobs.reset(token)


def num_threads() -> int:
    """A worker, whether ours or SpikeInterface's, has one: the others are at work beside it."""
    if threading.current_thread() is not threading.main_thread() or multiprocessing.parent_process():
        return 1
    n_jobs = _chosen_jobs.get() or get_global_job_kwargs().get("n_jobs", 1)
    return 1 if n_jobs == 1 else int(fix_job_kwargs({"n_jobs": n_jobs})["n_jobs"])


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order. `function` must not read a recording, since not every reader is safe in threads."""
    items = list(items)
    count = min(num_threads(), len(items))
    if count <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(function, items))
    finally:
        # After an error or Ctrl-C, what has not begun is dropped.
        pool.shutdown(cancel_futures=True)
