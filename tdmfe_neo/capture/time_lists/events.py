"""The events of a list, by kind."""

from typing import NamedTuple


class Event(NamedTuple):
    time_s: float
    label: str


class EventList(NamedTuple):
    """Events under their kinds as first typed. A list without kinds has the one kind ""."""

    by_kind: dict[str, list[Event]]
    # Whether every kind is known to be a stimulator's pulses.
    lists_stimulators: bool = False
