"""Progress bars, shown on a terminal only, and notices of a wait."""

import multiprocessing
import sys
from collections.abc import Iterable
from types import SimpleNamespace
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
# Work that ends sooner shows no bar.
_BAR_DELAY_S = 0.5
_notices = SimpleNamespace(is_always=False, said=set())


def track(items: Iterable[Item], label: str, show: bool, total: int | None = None) -> Iterable[Item]:
    """The items, with a progress bar if `show`."""
    if not show:
        return items
    # With disable=None, tqdm stays silent unless it writes to a terminal.
    return tqdm(items, desc=label, total=total, disable=None, leave=False, delay=_BAR_DELAY_S)


def chunks(length: int, size: int, label: str = "", show: bool = False) -> Iterable[tuple[int, int]]:
    """(start, stop) pairs that cover range(length)."""
    return ((start, min(start + size, length)) for start in track(range(0, length, size), label, show))


def always_say() -> None:
    """Give notices off a terminal too. That suits a command, whose output is read by a person, but not a library."""
    _notices.is_always = True


def say_once(text: str) -> None:
    """Tell the user of a wait, unless this is one of many worker processes."""
    is_wanted = _notices.is_always or (sys.stderr is not None and sys.stderr.isatty())
    if is_wanted and text not in _notices.said and not multiprocessing.parent_process():
        _notices.said.add(text)
        tqdm.write(text, file=sys.stderr)
