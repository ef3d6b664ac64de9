"""Run the measurements, and show them beside the papers' figures."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike, write_text
from tdmfe_neo.support.progress import track
from tdmfe_neo.support.settings import choose

from ..simulation.front_ends.profiles import PROFILES, get_front_end
from ..views.page import Section, html_page
from ..views.tables import Table, format_number
from . import bidirectional4, capture, hermese96, ideal, lms16, reconfigurable, tdm32, tdm32_prototype
from .capture_papers import paper_for
from .finding import TOLERANCE_DB, Bound, Finding
from .own_front_end import measure_front_end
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
_MEANINGS = {
    "fitted": "a setting of the model was chosen from the figure",
    "derived": "the figure follows from what the model was given or assumes",
    "predicted": "the figure is independent of both",
    "measured": "the figure is of your own capture or front-end",
}
_LEGEND = (
    f"A figure agrees if it is within {TOLERANCE_DB:g} dB of the paper's, or meets its bound. "
    "docs/models.md gives the rules, and explains the models' misses."
)
_VERDICTS = {True: "agrees", False: "MISSES", None: ""}
_COLUMNS = ("Figure", "Paper", "Ours", "Unit", "Basis", "Difference", "Verdict")
_TEXT_COLUMNS = tuple(_COLUMNS.index(column) for column in ("Figure", "Unit", "Basis", "Verdict"))


def _families(names: Sequence[str]) -> list[str]:
    """List each family that is named, once. A profile's name stands for its whole family."""
    valid_names = dict.fromkeys(["all", *MEASUREMENTS, *PROFILES])
    chosen = [name if ":" in name else choose("front-end", name, valid_names) for name in names]
    families: list[str] = []
    for name in chosen:
        if name == "all":
            families += MEASUREMENTS
        else:
            families.append(PROFILES[name].name if name in PROFILES else name)
    return list(dict.fromkeys(families))


def measure(names: Sequence[str], seed: int, real_data: BaseRecording | None, progress_bar: bool = False) -> list[Rig]:
    """Measure each family of front-ends on a rig of its own, and return the rigs with their findings."""
    rigs = []
    families = _families(names)
    # A user's model is looked up first, so that a wrong name does not end a long run.
    own_models = {name: get_front_end(name) for name in families if name not in MEASUREMENTS}
    for family in families:
        with tempfile.TemporaryDirectory() as folder:
            rig = Rig(family, seed, Path(folder), real_data)
            rig.remarks.append(f"Seed {seed}.")
            if family in own_models:
                measure_front_end(rig, own_models[family])
            for measurement in track(MEASUREMENTS.get(family, ()), f"Measuring {family}", progress_bar):
                measurement(rig)
        rigs.append(rig)
    return rigs


def measure_capture(
    recording: BaseRecording, names: Sequence[str], *, has_tone: bool, channels: Sequence[str] = ()
) -> Rig:
    """Measure a capture of a tone or of shorted inputs, beside the paper of the one profile in `names`, if any."""
    if len(names) > 1:
        raise InputError(f"a capture is shown beside one paper, but {len(names)} front-ends are named. Keep one.")
    paper = paper_for(recording, choose("front-end", names[0], PROFILES) if names else None)
    kind, measurement = "Shorted inputs", capture.measure_shorted
    if has_tone:
        kind, measurement = "A tone", capture.measure_tone
    # Nothing is simulated, so the rig's seed and folder are not used.
    rig = Rig(f"{kind}, beside {paper.name}", 0, Path(), None)
    measurement(rig, recording, paper, channels)
    return rig


def _tally(findings: Sequence[Finding]) -> str:
    """Count the verdicts. A bound is easier to meet than a number, so those are counted apart."""
    verdicts = [finding.agrees for finding in findings]
    num_bounds = sum(isinstance(finding.paper, Bound) for finding in findings if finding.agrees)
    return (
        f"{verdicts.count(True) - num_bounds} match a number, {num_bounds} meet a bound, "
        f"{verdicts.count(False)} miss, {verdicts.count(None)} unscored"
    )


def counts(rigs: Sequence[Rig]) -> list[str]:
    """Say, for each basis, how many figures agree with their paper."""
    lines = []
    for basis, meaning in _MEANINGS.items():
        findings = [finding for rig in rigs for finding in rig.findings if finding.basis == basis]
        if findings:
            lines.append(f"{len(findings)} {basis} ({meaning}): {_tally(findings)}.")
    return lines


def _row(finding: Finding) -> list[str]:
    paper = str(finding.paper) if isinstance(finding.paper, str | Bound) else format_number(finding.paper)
    difference = "" if finding.difference_db is None else f"{finding.difference_db:+.1f} dB"
    verdict = _VERDICTS[finding.agrees]
    return [finding.name, paper, format_number(finding.ours), finding.unit, finding.basis, difference, verdict]


def _table(rig: Rig) -> Table:
    return Table(list(_COLUMNS), [_row(finding) for finding in rig.findings], _TEXT_COLUMNS)


def as_text(rigs: Sequence[Rig]) -> str:
    """Set the findings as tables for a terminal."""
    tables = ["\n".join([rig.name, *rig.remarks, str(_table(rig))]) for rig in rigs]
    return "\n\n".join([*tables, "\n".join([*counts(rigs), _LEGEND])])


def write_html(rigs: Sequence[Rig], file_path: PathLike, overwrite: bool) -> None:
    """Write the findings and the plots into one page."""
    sections = [Section("Counts", [*counts(rigs), _LEGEND])]
    for rig in rigs:
        section = Section(rig.name, rig.remarks, [_table(rig)])
        for title, figure in rig.figures:
            section.add_figure(title, figure)
        sections.append(section)
    write_text(file_path, html_page("Front-end models beside their papers", sections), overwrite)
