"""The tables that sum up a sweep."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..simulation.front_ends.base import FrontEnd
from ..views.tables import Table, format_number
from .rows import Row, grouped, mean_error_uv, ranked, trouble, values_of


class Column(NamedTuple):
    """How a table shows a score."""

    heading: str
    # This takes the score to the heading's unit.
    scale: float = 1


METHOD_SCORES = {
    "error_uv": Column("Error, 1-200 Hz (µV)"),
    "broadband_error_uv": Column("Broadband (µV)"),
    "attenuation_db": Column("Attenuation (dB)"),
    "signal_kept": Column("Signal kept (%)", scale=100),
    "spectral_distortion_db": Column("Spectral distortion (dB)"),
    "evoked_error": Column("Evoked error (%)", scale=100),
    "spike_recall": Column("Spike recall (%)", scale=100),
    "spike_precision": Column("Spike precision (%)", scale=100),
    "estimated_share": Column("Estimated (%)", scale=100),
    "time_s": Column("Time (s)"),
}
FRONT_END_SCORES = {
    "saturated_share": Column("Saturated (%)", scale=100),
    "recovery_ms": Column("Recovery (ms)"),
    "error_uv": Column("Error after cleaning, 1-200 Hz (µV)"),
    "floor_uv": Column("The same with no artifact (µV)"),
    "residue_uv": Column("Left by the artifact, broadband (µV)"),
    "bits_per_s_per_channel": Column("kbit/s a channel", scale=1e-3),
}
# A deviation under this share of the mean would not show in the mean's three digits.
_SMALLEST_SHOWN_DEVIATION = 5e-4


def _mean_cell(rows: Sequence[Row], key: str) -> str:
    values = values_of(rows, key)
    if not values:
        return format_number(None)
    return format_number(float(np.mean(values)))


def _spread_cell(rows: Sequence[Row], key: str, column: Column) -> str:
    """Show a score's mean over the seeds, with its standard deviation where that is visible."""
    values = column.scale * np.array(values_of(rows, key))
    if not len(values):
        return format_number(None)
    mean = values.mean()
    if len(values) > 1:
        deviation = values.std(ddof=1)
        if deviation > _SMALLEST_SHOWN_DEVIATION * abs(mean):
            two_digits = float(f"{deviation:.2g}")
            return f"{format_number(mean)} ± {format_number(two_digits)}"
    return format_number(mean)


def ranking_table(rows: Sequence[Row], keys: Sequence[str], *, with_settings: bool) -> Table:
    """Rank the methods on one scenario and front-end. Scores that no method has are left out."""
    columns = {key: METHOD_SCORES[key] for key in keys if values_of(rows, key)}
    ranks_by_error: dict[str, int] = {}
    lines = []
    for place, method_rows in enumerate(ranked(rows), start=1):
        first = method_rows[0]
        rank = None
        notes = trouble(method_rows)
        if not notes:
            # Errors that print alike share a rank.
            rank = ranks_by_error.setdefault(format_number(mean_error_uv(method_rows)), place)
            if with_settings:
                notes = first["settings"]
        scores = [_spread_cell(method_rows, key, column) for key, column in columns.items()]
        lines.append([format_number(rank), first["method"], *scores, notes])
    headings = ["Rank", "Method", *(column.heading for column in columns.values()), "Notes"]
    return Table(headings, lines, text_columns=(headings.index("Method"), headings.index("Notes")))


def overview_table(front_end: str, rows: Sequence[Row]) -> Table:
    """Show each method's mean error in each scenario, on one front-end."""

    def means_by_scenario(some_rows: Sequence[Row], key: str) -> list[str]:
        return [_mean_cell(scenario_rows, key) for scenario_rows in grouped(some_rows, "scenario").values()]

    lines = [["(the same with no artifact)", *means_by_scenario(rows, "floor_uv")]]
    for method, method_rows in grouped(rows, "method").items():
        lines.append([method, *means_by_scenario(method_rows, "error_uv")])
    return Table([f"On {front_end}", *grouped(rows, "scenario")], lines)


def front_end_table(rows: Sequence[Row], models: Mapping[str, FrontEnd]) -> Table:
    """Compare the front-ends in one scenario, each with its best method."""
    lines = []
    for front_end, front_end_rows in grouped(rows, "front_end").items():
        best_rows = ranked(front_end_rows)[0]
        scores = [_spread_cell(best_rows, key, column) for key, column in FRONT_END_SCORES.items()]
        model = models[front_end]
        published = [format_number(model.power_uw_per_channel), format_number(model.area_mm2_per_channel)]
        lines.append([front_end, best_rows[0]["method"], *scores, *published])
    score_headings = [column.heading for column in FRONT_END_SCORES.values()]
    headings = ["Front-end", "Best method", *score_headings, "Published µW a channel", "Published mm² a channel"]
    return Table(headings, lines, text_columns=(0, 1))
