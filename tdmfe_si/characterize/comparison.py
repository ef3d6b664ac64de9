"""Run the measurements, and show them beside the papers' figures."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo.support.output import PathLike, write_text
from tdmfe_neo.support.progress import track
from tdmfe_neo.support.settings import choose

from ..simulation.front_ends.profiles import PROFILES
from ..views.page import Section, html_page
from ..views.tables import Table, format_number
from . import bidirectional4, hermese96, ideal, lms16, reconfigurable, tdm32, tdm32_prototype
from .finding import Finding
from .rig import Rig

MEASUREMENTS: dict[str, Sequence[Callable[[Rig], None]]] = {
    "tdm32": tdm32.MEASUREMENTS,
    "tdm32-prototype": tdm32_prototype.MEASUREMENTS,
    "lms16": lms16.MEASUREMENTS,
    "reconfigurable": reconfigurable.MEASUREMENTS,
    "bidirectional4": bidirectional4.MEASUREMENTS,
    "hermese96": hermese96.MEASUREMENTS,
    "ideal": ideal.MEASUREMENTS,
}
# A figure that is off by more than a factor of two in power needs an explanation in docs/models.md.
_LARGE_DIFFERENCE_DB = 3
_LEGEND = (
    "Fitted: a setting of the model was chosen from this figure, so agreement only shows that the setting works. "
    f"Predicted: nothing was adjusted to it. * marks a difference of over {_LARGE_DIFFERENCE_DB} dB; "
    "docs/models.md explains each."
)
_COLUMNS = ("Figure", "Paper", "Ours", "Unit", "Basis", "Difference")
_TEXT_COLUMNS = tuple(_COLUMNS.index(column) for column in ("Figure", "Unit", "Basis"))


def _families(names: Sequence[str]) -> list[str]:
    """List each family that is named, once. A profile's name stands for its whole family."""
    valid_names = dict.fromkeys(["all", *MEASUREMENTS, *PROFILES])
    chosen = [choose("front-end", name, valid_names) for name in names]
    if "all" in chosen:
        return list(MEASUREMENTS)
    families = [name if name in MEASUREMENTS else PROFILES[name].name for name in chosen]
    return list(dict.fromkeys(families))


def measure(names: Sequence[str], seed: int, real_data: BaseRecording | None, progress_bar: bool = False) -> list[Rig]:
    """Measure each family of front-ends on a rig of its own, and return the rigs with their findings."""
    rigs = []
    for family in _families(names):
        with tempfile.TemporaryDirectory() as folder:
            rig = Rig(family, seed, Path(folder), real_data)
            for measurement in track(MEASUREMENTS[family], f"Measuring {family}", progress_bar):
                measurement(rig)
        rigs.append(rig)
    return rigs


def _difference_cell(difference_db: float | None) -> str:
    if difference_db is None:
        return ""
    if abs(difference_db) > _LARGE_DIFFERENCE_DB:
        return f"* {difference_db:+.1f} dB"
    return f"{difference_db:+.1f} dB"


def _row(finding: Finding) -> list[str]:
    paper = finding.paper
    if not isinstance(paper, str):
        paper = format_number(paper)
    difference = _difference_cell(finding.difference_db)
    return [finding.name, paper, format_number(finding.ours), finding.unit, finding.basis, difference]


def _table(rig: Rig) -> Table:
    return Table(list(_COLUMNS), [_row(finding) for finding in rig.findings], _TEXT_COLUMNS)


def as_text(rigs: Sequence[Rig]) -> str:
    """Set the findings as tables for a terminal."""
    tables = [f"{rig.name}\n{_table(rig)}" for rig in rigs]
    return "\n\n".join([*tables, _LEGEND])


def write_html(rigs: Sequence[Rig], file_path: PathLike, overwrite: bool) -> None:
    """Write the findings and the plots into one page."""
    sections = []
    for rig in rigs:
        section = Section(rig.name, [f"{_LEGEND} Seed {rig.seed}."], [_table(rig)])
        for title, figure in rig.figures:
            section.add_figure(title, figure)
        sections.append(section)
    write_text(file_path, html_page("Front-end models beside their papers", sections), overwrite)
