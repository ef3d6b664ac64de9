"""Progress bars, shown on a terminal only."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def track(items: Iterable[T], label: str, show: bool, total: int | None = None) -> Iterable[T]:
    return tqdm(items, desc=label, total=total, disable=None, leave=False, delay=0.5) if show else items


def chunks(length: int, size: int, label: str = "", show: bool = False) -> Iterable[tuple[int, int]]:
    """(start, stop) pairs that cover range(length)."""
    return ((start, min(start + size, length)) for start in track(range(0, length, size), label, show))
