"""A sweep's results as rows, and the ways to group and rank them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..views.tables import format_number
from .jobs import Job, Outcome
from .real_trial import verdict_place

# A row holds a job's labels and its outcome. Tables pick their columns from it by name, and users get it too.
Row = dict[str, Any]


def make_row(job: Job, outcome: Outcome) -> Row:
    return {
        "scenario": job.scenario.name,
        "front_end": job.front_end,
        "method": job.method.name,
        "seed": job.seed,
        "message": "",
        **outcome,
        "settings": ", ".join(f"{key}={value}" for key, value in job.settings.items()),
    }


def grouped(rows: Sequence[Row], column: str) -> dict[str, list[Row]]:
    """Group the rows by a column, in the order in which its values first occur."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def values_of(rows: Sequence[Row], column: str) -> list[float]:
    """Collect a score from the rows that have it."""
    return [row[column] for row in rows if row.get(column) is not None]


def trouble(rows: Sequence[Row]) -> str:
    """Say what went wrong on one method's seeds. The text is empty if nothing did."""
    bad_rows = [row for row in rows if row["status"] != "ok"]
    if not bad_rows:
        return ""
    first = bad_rows[0]
    place = f" ({first['location']})" if first.get("location") else ""
    return f"{first['status']} on {len(bad_rows)} of {len(rows)} seeds: {first['message']}{place}"


def mean_error_uv(rows: Sequence[Row]) -> float:
    """Average one method's error over its seeds. It is infinite if any of them went wrong."""
    if trouble(rows):
        return math.inf
    return float(np.mean(values_of(rows, "error_uv")))


def destroys_signal(rows: Sequence[Row]) -> bool:
    """Tell whether one method destroyed the signal on at least half of its seeds."""
    return 2 * sum(values_of(rows, "destroys_signal")) >= len(rows)


def worst_verdict(rows: Sequence[Row]) -> str | None:
    """Return the judge's worst verdict on one method. Simulated trials have none."""
    return max((row["verdict"] for row in rows if row.get("verdict")), key=verdict_place, default=None)


def _standing(rows: Sequence[Row]) -> tuple[bool, int, float]:
    return bool(trouble(rows)), verdict_place(worst_verdict(rows)), mean_error_uv(rows)


def ranked(rows: Sequence[Row]) -> list[list[Row]]:
    """Return each method's rows, the best method first."""
    return sorted(grouped(rows, "method").values(), key=_standing)


def ranks(rows: Sequence[Row]) -> dict[str, int]:
    """Number the methods on one recording. Those that went wrong or destroy the signal get no number."""
    counted = [own for own in ranked(rows) if not trouble(own) and not destroys_signal(own)]
    # Results that print alike share a rank.
    looks = [(worst_verdict(own), format_number(mean_error_uv(own))) for own in counted]
    return {own[0]["method"]: looks.index(look) + 1 for own, look in zip(counted, looks, strict=True)}
