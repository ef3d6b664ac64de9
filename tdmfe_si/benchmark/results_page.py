"""A sweep's results as one HTML page."""

from collections.abc import Sequence

from ..simulation.scenario import Scenario
from ..views.page import Section, html_page
from .jobs import Job
from .results_picture import draw_best_methods
from .results_tables import DESTROYS_MARK, METHOD_SCORES, REAL_SCORES, front_end_table, overview_table, ranking_table
from .results_traces import method_folds
from .rows import Row, grouped

_TITLE = "Artifact removal benchmark"
_OVERVIEW_NOTE = (
    f"Each figure is the mean error against the truth in 1-200 Hz, in µV rms. The mark{DESTROYS_MARK} means that the "
    "method destroys the signal: it keeps under half of it. Such a method counts as last, as does one that did not run."
)
_SIMULATED_NOTES = [
    "A figure with ± is the mean and the standard deviation over seeds. Error against the truth includes what the "
    "front-end's own filters take away.",
    "All methods but tdmfe-blind are told the pulses' times, kinds and rates. A method with settings was tuned against "
    "the truth of a separate seed, and its notes show what was chosen. tdmfe runs with its defaults.",
]
_REAL_NOTES = [
    "A real recording has no truth. The verdict and the residue, which is what stays locked to the pulses, come from "
    "assess_cleaning. A known signal was also added, and its error is how far the change in the output lies from it, "
    "in 1-200 Hz. Methods are ranked by their verdict, and then by the two figures combined.",
    "A method with settings was tuned for that ranking on this same recording. tdmfe runs with its defaults, but it "
    "chooses its own model with the same judge, so the ranking is evidence and not proof.",
]
_RANKED_SCORES = list(dict.fromkeys(["error_uv", *REAL_SCORES, *METHOD_SCORES]))


def _add_ranking(section: Section, rows: Sequence[Row]) -> None:
    """Add the ranking of one scenario on one front-end, and the traces behind it."""
    section.tables.append(ranking_table(rows, _RANKED_SCORES, with_settings=True))
    figure = draw_best_methods(rows)
    if figure is not None:
        section.add_figure(f"Traces and spectra for {rows[0]['scenario']} on {rows[0]['front_end']}", figure)
    section.folds += method_folds(rows)


def _scenario_sections(variants: dict[str, Scenario], rows: Sequence[Row]) -> list[Section]:
    """Lay out one scenario, which `variants` has for each front-end."""
    scenario = next(iter(variants.values()))
    sections = [Section(scenario.name, [scenario.outline.description])]
    for front_end, own_rows in grouped(rows, "front_end").items():
        # A lone front-end needs no heading of its own.
        if len(variants) > 1:
            sections.append(Section(f"{scenario.name} on {front_end}"))
        _add_ranking(sections[-1], own_rows)
    sections[0].tables.append(front_end_table(rows, {name: each.front_end for name, each in variants.items()}))
    return sections


def results_page(jobs: Sequence[Job], rows: Sequence[Row]) -> str:
    """Lay out the ranking, then each scenario's details, and then how to read them."""
    variants: dict[str, dict[str, Scenario]] = {}
    for job in jobs:
        if isinstance(job.scenario, Scenario):
            variants.setdefault(job.scenario.name, {})[job.front_end] = job.scenario
    if not variants:
        ranking = Section(f"Ranking on {rows[0]['scenario']}")
        _add_ranking(ranking, rows)
        return html_page(_TITLE, [ranking, Section("How to read this", _REAL_NOTES)])
    sections = [Section("Ranking", [_OVERVIEW_NOTE], [overview_table(rows)])]
    for scenario, scenario_rows in grouped(rows, "scenario").items():
        sections += _scenario_sections(variants[scenario], scenario_rows)
    return html_page(_TITLE, [*sections, Section("How to read this", _SIMULATED_NOTES)])
