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
from ..views.tables import Table, number
from . import others, tdm32
from .rig import Bench

MEASUREMENTS: dict[str, Sequence[Callable[[Bench], None]]] = {
    "tdm32": tdm32.MEASUREMENTS,
    "tdm32-prototype": [others.prototype],
    "lms16": [others.lms16],
    "reconfigurable": [others.reconfigurable],
    "bidirectional4": [others.bidirectional_recorder, others.bidirectional_stimulator],
    "hermese96": [others.hermese96],
    "ideal": [others.ideal],
}
_LEGEND = (
    "Fitted: a setting of the model was chosen from this figure, so agreement only shows that the setting works. "
    "Predicted: nothing was adjusted to it. * marks a difference of over 3 dB; docs/models.md explains each."
)


def measure(
    names: Sequence[str], seed: int, real_data: BaseRecording | None, progress_bar: bool = False
) -> list[Bench]:
    """A profile's name stands for its whole family."""
    chosen = [choose("front-end", name, dict.fromkeys(["all", *MEASUREMENTS, *PROFILES])) for name in names]
    families = (
        MEASUREMENTS if "all" in chosen else dict.fromkeys(n if n in MEASUREMENTS else PROFILES[n].name for n in chosen)
    )
    benches = []
    for family in families:
        with tempfile.TemporaryDirectory() as folder:
            benches.append(Bench(family, seed, Path(folder), real_data))
            for measurement in track(MEASUREMENTS[family], f"Measuring {family}", progress_bar):
                measurement(benches[-1])
    return benches


def _table(bench: Bench) -> Table:
    rows = []
    for finding in bench.findings:
        paper, gap_db = finding.paper, finding.difference_db
        gap = "" if gap_db is None else f"{'* ' * int(abs(gap_db) > 3)}{gap_db:+.1f} dB"
        rows.append(
            [
                finding.name,
                paper if isinstance(paper, str) else number(paper),
                number(finding.ours),
                finding.unit,
                finding.basis,
                gap,
            ]
        )
    return Table(["Figure", "Paper", "Ours", "Unit", "Basis", "Difference"], rows, (0, 3, 4))


def as_text(benches: Sequence[Bench]) -> str:
    return "\n\n".join([*(f"{bench.name}\n{_table(bench)}" for bench in benches), _LEGEND])


def write_html(benches: Sequence[Bench], file_path: PathLike, overwrite: bool) -> None:
    sections = []
    for bench in benches:
        sections.append(Section(bench.name, [f"{_LEGEND} Seed {bench.seed}."], [_table(bench)]))
        for title, figure in bench.figures:
            sections[-1].add_figure(title, figure)
    write_text(file_path, html_page("Front-end models beside their papers", sections), overwrite)
