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


class Picture(NamedTuple):
    """An image inside the page, with a description for those who cannot see it."""

    description: str
    data_uri: str


@dataclass
class Section:
    """A part of the page. It shows its paragraphs first, then its tables, then its pictures."""

    heading: str
    paragraphs: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)

    def add_figure(self, description: str, figure: Figure) -> None:
        self.pictures.append(Picture(description, data_uri(figure)))


def html_page(title: str, sections: Sequence[Section]) -> str:
    """Render the sections as a page that needs no other file."""
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(title=title, sections=sections, version=__version__)
