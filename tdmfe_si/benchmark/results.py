"""What a sweep writes and returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tdmfe_neo.support.output import write_text
from tdmfe_neo.support.text import printable

from ..views.tables import csv_text
from .jobs import Job, Outcome
from .results_page import results_page
from .results_tables import FRONT_END_SCORES, METHOD_SCORES, REAL_SCORES, ranking_table
from .rows import Row, grouped, make_row

_SCORE_COLUMNS = list(METHOD_SCORES | FRONT_END_SCORES)
_CSV_COLUMNS = ["scenario", "front_end", "method", "seed", "status", *_SCORE_COLUMNS, "settings", "message"]
# Later columns go at the end, so that a program that counts columns keeps working.
_CSV_COLUMNS += ["location", "destroys_signal", "verdict", *REAL_SCORES]
# A terminal has room for the main scores only.
_PRINTED_SCORES = (
    "error_uv",
    *REAL_SCORES,
    "signal_kept",
    "broadband_error_uv",
    "evoked_error",
    "spike_recall",
    "spike_precision",
    "time_s",
)


@dataclass(frozen=True)
class BenchmarkResults:
    """The scores that `run_benchmark` returns.

    Printing it ranks the methods for each scenario and front-end.

    Parameters
    ----------
    rows : list of dict
        One dictionary for each scenario, front-end, method and seed. Its keys are the CSV file's columns.
    csv_path : pathlib.Path
        The file that holds those rows.
    html_path : pathlib.Path
        The report, which opens in a browser.

    Examples
    --------
    >>> import pandas as pd
    >>> import tdmfe_si as ts
    >>> results = ts.run_benchmark("scores", scenarios=["dbs"], seeds=[0])  # doctest: +SKIP
    >>> table = pd.DataFrame(results.rows)  # doctest: +SKIP
    """

    rows: list[Row]
    csv_path: Path
    html_path: Path

    def __str__(self) -> str:
        rankings = []
        for scenario, scenario_rows in grouped(self.rows, "scenario").items():
            for front_end, rows in grouped(scenario_rows, "front_end").items():
                title = printable(f"{scenario} on {front_end}")
                rankings.append(f"{title}\n{ranking_table(rows, _PRINTED_SCORES, with_settings=False)}")
        return "\n\n".join(rankings)


def write_results(
    jobs: Sequence[Job], outcomes: Sequence[Outcome], csv_path: Path, html_path: Path, overwrite: bool
) -> BenchmarkResults:
    """Write the CSV file and the page, from one outcome for each job."""
    rows = [make_row(job, outcome) for job, outcome in zip(jobs, outcomes, strict=True)]
    write_text(csv_path, csv_text(_CSV_COLUMNS, rows), overwrite)
    write_text(html_path, results_page(jobs, rows), overwrite)
    csv_rows = [{column: row.get(column) for column in _CSV_COLUMNS} for row in rows]
    return BenchmarkResults(csv_rows, csv_path, html_path)
