"""Linear algebra whose result does not depend on the number of cores."""

import functools
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """BLAS sums in an order that depends on its threads, and on these small matrices they only cost time."""
    return _thread_pools().limit(limits=1)
