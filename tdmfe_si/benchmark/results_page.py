"""A sweep's results as one HTML page."""

from collections.abc import Sequence

from ..views.page import Section, html_page
from .jobs import Job
from .results_picture import draw_best_methods
from .results_tables import METHOD_SCORES, front_end_table, overview_table, ranking_table
from .rows import Row, grouped

_INTRODUCTION = (
    "Each figure is the mean ± the standard deviation over seeds. Methods are ranked by rms error against the "
    "truth in 1-200 Hz. All but tdmfe-blind are told the pulses' times. The peers' settings were tuned against "
    "the truth of a separate seed; tdmfe runs with its defaults."
)
_FRONT_END_NOTE = "Each front-end under this protocol. Error against the truth includes what its own filters take away."


def results_page(jobs: Sequence[Job], rows: Sequence[Row]) -> str:
    """Lay out an overview, and then each scenario with a ranking and a picture for each front-end."""
    overviews = [overview_table(name, own_rows) for name, own_rows in grouped(rows, "front_end").items()]
    sections = [Section("Overview", [_INTRODUCTION, "Mean error in 1-200 Hz, µV rms:"], overviews)]
    models = {job.front_end: job.scenario.front_end for job in jobs}
    descriptions = {job.scenario.name: job.scenario.outline.description for job in jobs}
    for scenario, scenario_rows in grouped(rows, "scenario").items():
        section = Section(scenario, [descriptions[scenario], _FRONT_END_NOTE], [front_end_table(scenario_rows, models)])
        sections.append(section)
        rows_by_front_end = grouped(scenario_rows, "front_end")
        for front_end, own_rows in rows_by_front_end.items():
            # A lone front-end needs no heading of its own.
            if len(rows_by_front_end) > 1:
                section = Section(f"{scenario} on {front_end}")
                sections.append(section)
            section.tables.append(ranking_table(own_rows, list(METHOD_SCORES), with_settings=True))
            figure = draw_best_methods(own_rows)
            if figure is not None:
                section.add_figure(f"Traces and spectra for {scenario} on {front_end}", figure)
    return html_page("Artifact removal benchmark", sections)
