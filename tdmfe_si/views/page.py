"""One self-contained HTML page, in which users' text stays text."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from tdmfe_neo import __version__

from .drawing import data_uri
from .tables import Table

# The points of a plot's lines run from 0 to these, rightwards and downwards.
PLOT_WIDTH = 440
PLOT_HEIGHT = 150


class Line(NamedTuple):
    """A curve, whose points are "x,y" pairs with spaces between them."""

    colour: str
    width: int
    points: str


class Plot(NamedTuple):
    """Curves that the browser draws, so that a page can afford hundreds. Each axis has a text at both ends."""

    title: str
    x_ends: tuple[str, str]
    y_ends: tuple[str, str]
    lines: list[Line]


class Fold(NamedTuple):
    """Plots that show when the reader clicks their summary."""

    summary: str
    plots: list[Plot]


class Picture(NamedTuple):
    """An image inside the page, with a description for those who cannot see it."""

    description: str
    data_uri: str


@dataclass
class Section:
    """A part of the page. It shows its paragraphs first, then its tables, its pictures and its folds."""

    heading: str
    paragraphs: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    folds: list[Fold] = field(default_factory=list)

    def add_figure(self, description: str, figure: Figure) -> None:
        self.pictures.append(Picture(description, data_uri(figure)))


def html_page(title: str, sections: Sequence[Section]) -> str:
    """Render the sections as a page that needs no other file."""
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        title=title, sections=sections, version=__version__, plot_width=PLOT_WIDTH, plot_height=PLOT_HEIGHT
    )
