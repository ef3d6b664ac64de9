"""Progress bars, shown on a terminal only."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
# Work that ends sooner shows no bar.
_BAR_DELAY_S = 0.5


def track(items: Iterable[Item], label: str, show: bool, total: int | None = None) -> Iterable[Item]:
    """The items, with a progress bar if `show`."""
    if not show:
        return items
    # With disable=None, tqdm stays silent unless it writes to a terminal.
    return tqdm(items, desc=label, total=total, disable=None, leave=False, delay=_BAR_DELAY_S)


def chunks(length: int, size: int, label: str = "", show: bool = False) -> Iterable[tuple[int, int]]:
    """(start, stop) pairs that cover range(length)."""
    return ((start, min(start + size, length)) for start in track(range(0, length, size), label, show))
