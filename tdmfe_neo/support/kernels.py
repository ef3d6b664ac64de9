"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, fastmath: bool | set[str]) -> F:
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable: compile in each process.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with numba: cached on disk, releasing the GIL."""
    return _compile(function, False)


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorise. NaN keeps its meaning."""
    return _compile(function, {"reassoc", "contract", "nsz"})
