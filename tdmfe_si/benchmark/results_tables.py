"""The tables that sum up a sweep."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..simulation.front_ends.base import FrontEnd
from ..views.tables import Table, format_number
from .rows import Row, destroys_signal, grouped, ranked, ranks, trouble, values_of, worst_verdict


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
REAL_SCORES = {
    "locked_residue_uv": Column("Residue (µV)"),
    "added_signal_error_uv": Column("Error of the added signal (µV)"),
}
_COMBINED_ERROR = Column("Combined error (µV)")
DESTROYS_MARK = " †"
_DESTROYS_NOTE = "destroys the signal"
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


def _notes(rows: Sequence[Row], with_settings: bool) -> str:
    if trouble(rows):
        return trouble(rows)
    notes = [_DESTROYS_NOTE if destroys_signal(rows) else "", rows[0]["settings"] if with_settings else ""]
    return "; ".join(filter(None, notes))


def ranking_table(rows: Sequence[Row], keys: Sequence[str], *, with_settings: bool) -> Table:
    """Rank the methods on one scenario and front-end. Scores that no method has are left out."""
    columns = {key: (METHOD_SCORES | REAL_SCORES)[key] for key in keys if values_of(rows, key)}
    is_real = worst_verdict(rows) is not None
    if is_real:
        columns["error_uv"] = _COMBINED_ERROR
    rank_of = ranks(rows)
    lines = []
    for method_rows in ranked(rows):
        method = method_rows[0]["method"]
        verdict = [worst_verdict(method_rows) or format_number(None)] if is_real else []
        scores = [_spread_cell(method_rows, key, column) for key, column in columns.items()]
        lines.append(
            [format_number(rank_of.get(method)), method, *verdict, *scores, _notes(method_rows, with_settings)]
        )
    verdict_heading = ["Verdict"] if is_real else []
    headings = ["Rank", "Method", *verdict_heading, *(column.heading for column in columns.values()), "Notes"]
    return Table(headings, lines, text_columns=(headings.index("Method"), headings.index("Notes")))


def _overview_cell(rows: Sequence[Row]) -> str:
    if trouble(rows):
        return next(row["status"] for row in rows if row["status"] != "ok")
    return _mean_cell(rows, "error_uv") + (DESTROYS_MARK if destroys_signal(rows) else "")


def overview_table(rows: Sequence[Row]) -> Table:
    """Order the methods by their mean rank over all scenarios and front-ends, beside their errors in each."""
    cases = {
        f"{scenario} on {front_end}": own_rows
        for scenario, scenario_rows in grouped(rows, "scenario").items()
        for front_end, own_rows in grouped(scenario_rows, "front_end").items()
    }
    methods = list(grouped(rows, "method"))
    ranks_by_case = [ranks(own_rows) for own_rows in cases.values()]
    # A method without a rank counts as the last.
    mean_ranks = {name: float(np.mean([own.get(name, len(methods)) for own in ranks_by_case])) for name in methods}
    lines = []
    for method in sorted(methods, key=mean_ranks.__getitem__):
        cells = [_overview_cell(grouped(own_rows, "method")[method]) for own_rows in cases.values()]
        lines.append([method, format_number(mean_ranks[method]), *cells])
    lines.append(["(the same with no artifact)", "", *(_mean_cell(own, "floor_uv") for own in cases.values())])
    return Table(["Method", "Mean rank", *cases], lines)


def front_end_table(rows: Sequence[Row], models: Mapping[str, FrontEnd]) -> Table:
    """Compare the front-ends in one scenario, each with its best method."""
    lines = []
    for front_end, front_end_rows in grouped(rows, "front_end").items():
        # The sort is stable, so this is the best method that keeps the signal, if any does.
        best_rows = min(ranked(front_end_rows), key=lambda own: bool(trouble(own)) or destroys_signal(own))
        scores = [_spread_cell(best_rows, key, column) for key, column in FRONT_END_SCORES.items()]
        model = models[front_end]
        published = [format_number(model.power_uw_per_channel), format_number(model.area_mm2_per_channel)]
        lines.append([front_end, best_rows[0]["method"], *scores, *published])
    score_headings = [column.heading for column in FRONT_END_SCORES.values()]
    headings = ["Front-end", "Best method", *score_headings, "Published µW a channel", "Published mm² a channel"]
    return Table(headings, lines, text_columns=(0, 1))
