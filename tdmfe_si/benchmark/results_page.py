"""A sweep's results as a table, a CSV file and a page."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tdmfe_neo.support.output import write_text
from tdmfe_neo.support.text import printable

from ..views import drawing
from ..views.page import Section, html_page
from ..views.tables import Table, csv_text, number
from .jobs import Job

Row = dict[str, Any]
# Each score's heading and scale.
_SCORES = {
    "error_uv": ("Error, 1-200 Hz (µV)", 1),
    "broadband_error_uv": ("Broadband (µV)", 1),
    "attenuation_db": ("Attenuation (dB)", 1),
    "signal_kept": ("Signal kept (%)", 100),
    "spectral_distortion_db": ("Spectral distortion (dB)", 1),
    "evoked_error": ("Evoked error (%)", 100),
    "spike_recall": ("Spike recall (%)", 100),
    "spike_precision": ("Spike precision (%)", 100),
    "estimated_share": ("Estimated (%)", 100),
    "time_s": ("Time (s)", 1),
}
_FRONT_END_SCORES = {
    "saturated_share": ("Saturated (%)", 100),
    "recovery_ms": ("Recovery (ms)", 1),
    "error_uv": ("Error after cleaning, 1-200 Hz (µV)", 1),
    "floor_uv": ("The same with no artifact (µV)", 1),
    "residue_uv": ("Left by the artifact, broadband (µV)", 1),
    "bits_per_s_per_channel": ("kbit/s a channel", 1e-3),
}
_COLUMNS = list(
    dict.fromkeys(
        ["scenario", "front_end", "method", "seed", "status", *_SCORES, *_FRONT_END_SCORES, "settings", "message"]
    )
)
_INTRODUCTION = (
    "Each figure is the mean ± the standard deviation over seeds. Methods are ranked by rms error against the "
    "truth in 1-200 Hz. All but tdmfe-blind are told the pulses' times. The peers' settings were tuned against "
    "the truth of a separate seed; tdmfe runs with its defaults."
)


def _grouped(rows: Sequence[Row], *keys: str) -> dict[tuple, list[Row]]:
    groups: dict[tuple, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _values(rows: Sequence[Row], key: str) -> list[float]:
    return [row[key] for row in rows if row.get(key) is not None]


def _spread(rows: Sequence[Row], key: str, scale: float = 1) -> str:
    values = scale * np.array(_values(rows, key))
    if not len(values):
        return number(None)
    has_spread = len(values) > 1 and values.std(ddof=1) > 5e-4 * abs(values.mean())
    return number(values.mean()) + (f" ± {number(float(f'{values.std(ddof=1):.2g}'))}" if has_spread else "")


def _trouble(rows: Sequence[Row]) -> str:
    bad = [row for row in rows if row["status"] != "ok"]
    return f"{bad[0]['status']} on {len(bad)} of {len(rows)} seeds: {bad[0]['message']}" if bad else ""


def _ranked(rows: Sequence[Row]) -> list[list[Row]]:
    """Each method's rows, best first. One that failed on any seed comes last."""
    groups = _grouped(rows, "method").values()
    return sorted(groups, key=lambda own: np.inf if _trouble(own) else float(np.mean(_values(own, "error_uv"))))


def _ranking(rows: Sequence[Row], keys: Sequence[str], with_settings: bool) -> Table:
    keys, lines = [key for key in keys if _values(rows, key)], []
    errors = [None if _trouble(own) else number(float(np.mean(_values(own, "error_uv")))) for own in _ranked(rows)]
    for own, error in zip(_ranked(rows), errors, strict=True):
        scores = [_spread(own, key, _SCORES[key][1]) for key in keys]
        # Equal errors share a rank.
        rank = number(None if error is None else errors.index(error) + 1)
        lines.append([rank, own[0]["method"], *scores, _trouble(own) or own[0]["settings"] * with_settings])
    return Table(["Rank", "Method", *(_SCORES[key][0] for key in keys), "Notes"], lines, (1, len(keys) + 2))


def _overview(front_end: str, rows: Sequence[Row]) -> Table:
    def errors(own: Sequence[Row], key: str) -> list[str]:
        return [_spread(cell, key).partition(" ")[0] for cell in _grouped(own, "scenario").values()]

    lines = [[name, *errors(own, "error_uv")] for (name,), own in _grouped(rows, "method").items()]
    scenarios = [name for (name,) in _grouped(rows, "scenario")]
    return Table([f"On {front_end}", *scenarios], [["(the same with no artifact)", *errors(rows, "floor_uv")], *lines])


def _front_end_table(rows: Sequence[Row], models: dict[str, Any]) -> Table:
    lines = []
    for (name,), own in _grouped(rows, "front_end").items():
        best, model = _ranked(own)[0], models[name]
        published = [number(value) for value in (model.power_uw_per_channel, model.area_mm2_per_channel)]
        lines.append(
            [
                name,
                best[0]["method"],
                *(_spread(best, key, scale) for key, (_, scale) in _FRONT_END_SCORES.items()),
                *published,
            ]
        )
    headings = [heading for heading, _ in _FRONT_END_SCORES.values()]
    return Table(
        ["Front-end", "Best method", *headings, "Published µW a channel", "Published mm² a channel"], lines, (0, 1)
    )


def _figure(rows: Sequence[Row]) -> Figure | None:
    """The untreated trace, the three best methods, and their errors' spectra, on the first seed."""
    firsts = [own[0] for own in _ranked(rows) if own[0]["status"] == "ok"]
    if not firsts:
        return None
    best, untreated = (
        [row for row in firsts if row["method"] != "none"][:3],
        [row for row in firsts if row["method"] == "none"],
    )
    figure = Figure(figsize=(11, 3.5))
    raw, cleaned, spectra = drawing.add_panels(figure, 1, 3)
    for panel in (raw, cleaned):
        panel.plot(
            *(firsts[0]["sketch"][key] for key in ("times_ms", "truth_uv")),
            color="black",
            alpha=0.25,
            linewidth=3.5,
            label="truth",
        )
    for row, colour in (*zip(untreated, [drawing.RED], strict=False), *zip(best, drawing.COLOURS, strict=False)):
        sketch, label = row["sketch"], drawing.plain(row["method"][:40]).lstrip("_")
        style: dict[str, Any] = {"color": colour, "linewidth": 0.9, "label": label}
        (raw if row in untreated else cleaned).plot(sketch["times_ms"], sketch["output_uv"], **style)
        spectra.loglog(sketch["frequencies_hz"], np.maximum(sketch["error_density"], 1e-9), **style)
    # A poor method must not hide the good ones.
    shown = np.array([firsts[0]["sketch"][key] for key in ("truth_uv", "output_uv")])
    cleaned.set_ylim(shown.min() - 0.3 * np.ptp(shown) - 1, shown.max() + 0.3 * np.ptp(shown) + 1)
    drawing.describe(raw, "Untreated, first channel", "Time (ms)", "µV")
    drawing.describe(cleaned, "The best methods", "Time (ms)", "µV")
    drawing.describe(spectra, "Spectrum of the error", "Frequency (Hz)", "µV²/Hz")
    for panel in (raw, cleaned, spectra):
        panel.legend().remove()
    figure.legend(handles=[raw.lines[0], *spectra.lines], loc="outside lower center", ncols=5, frameon=False)
    return figure


def _sections(jobs: Sequence[Job], rows: Sequence[Row]) -> list[Section]:
    overviews = [_overview(name, own) for (name,), own in _grouped(rows, "front_end").items()]
    sections = [Section("Overview", [_INTRODUCTION, "Mean error in 1-200 Hz, µV rms:"], overviews)]
    models = {job.front_end: job.scenario.front_end for job in jobs}
    descriptions = {job.scenario.name: job.scenario.outline.description for job in jobs}
    for (name,), own in _grouped(rows, "scenario").items():
        note = "Each front-end under this protocol. Error against the truth includes what its own filters take away."
        sections.append(Section(name, [descriptions[name], note], [_front_end_table(own, models)]))
        cells = _grouped(own, "front_end")
        for (front_end,), cell in cells.items():
            if len(cells) > 1:
                sections.append(Section(f"{name} on {front_end}"))
            sections[-1].tables.append(_ranking(cell, list(_SCORES), with_settings=True))
            if (figure := _figure(cell)) is not None:
                sections[-1].add_figure(f"Traces and spectra for {name} on {front_end}", figure)
    return sections


@dataclass(frozen=True)
class BenchmarkResults:
    """`rows` has a dictionary for each scenario, front-end, method and seed, with the CSV file's columns."""

    rows: list[Row]
    csv_path: Path
    html_path: Path

    def __str__(self) -> str:
        keys = ("error_uv", "broadband_error_uv", "evoked_error", "spike_recall", "spike_precision", "time_s")
        cells = _grouped(self.rows, "scenario", "front_end").items()
        return "\n\n".join(f"{printable(' on '.join(cell))}\n{_ranking(own, keys, False)}" for cell, own in cells)


def write_report(
    jobs: Sequence[Job], outcomes: Sequence[dict[str, Any]], csv_path: Path, html_path: Path, overwrite: bool
) -> BenchmarkResults:
    rows = [
        {
            "scenario": job.scenario.name,
            "front_end": job.front_end,
            "method": job.method.name,
            "seed": job.seed,
            "message": "",
        }
        | outcome
        | {"settings": ", ".join(f"{key}={value}" for key, value in job.settings.items())}
        for job, outcome in zip(jobs, outcomes, strict=True)
    ]
    write_text(csv_path, csv_text(_COLUMNS, rows), overwrite)
    write_text(html_path, html_page("Artifact removal benchmark", _sections(jobs, rows)), overwrite)
    return BenchmarkResults([{column: row.get(column) for column in _COLUMNS} for row in rows], csv_path, html_path)
