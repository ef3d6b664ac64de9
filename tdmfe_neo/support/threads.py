"""Linear algebra whose result does not depend on the number of cores."""

import functools
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread within a `with` block.

    BLAS sums in an order that depends on its threads, and on these small matrices they only cost time.
    """
    return _thread_pools().limit(limits=1)
