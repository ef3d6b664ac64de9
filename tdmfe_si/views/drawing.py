"""The look of every picture, and the ways it is stored."""

import base64
import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdmfe_neo.support.output import PathLike, atomic_output
from tdmfe_neo.support.settings import choose

# Okabe and Ito's colours, which colour-blind readers tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)

_DOTS_PER_INCH = 110
# The grid stays behind the data, and a legend lets the data that it covers show through.
_GRID_OPACITY = 0.25
_LEGEND_OPACITY = 0.85
# Latin, Greek and Cyrillic lie below this code point. matplotlib's font lacks many of the scripts above it.
_FIRST_UNDRAWN_CODE_POINT = 0x500


def add_panels(figure: Figure, rows: int, columns: int = 1, sharex: bool = False) -> list[Axes]:
    """Fill a figure with a grid of panels in the common style, and return them row by row."""
    figure.set_layout_engine("constrained")
    panels = list(np.ravel(figure.subplots(rows, columns, sharex=sharex)))
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=COLOURS)
        panel.grid(alpha=_GRID_OPACITY)
    return panels


def _drawable(character: str) -> str:
    if character.isprintable() and ord(character) < _FIRST_UNDRAWN_CODE_POINT:
        return character
    return "?"


def drawable_text(text: object) -> str:
    """Make users' text safe for matplotlib: no mathematics, and no glyph that its font lacks."""
    return "".join(map(_drawable, str(text))).replace("$", r"\$")


def label_panel(panel: Axes, title: str, x_label: str, y_label: str) -> None:
    """Give a panel its title and axis labels, and a legend if anything in it has a label."""
    panel.set_title(drawable_text(title), loc="left", fontsize="medium")
    panel.set(xlabel=x_label, ylabel=y_label)
    labelled_artists, _ = panel.get_legend_handles_labels()
    if labelled_artists:
        panel.legend(fontsize="small", framealpha=_LEGEND_OPACITY, loc="best")


def picture_format(file_path: PathLike) -> str:
    """Return the format that a file's name asks for, if pictures can be saved in it."""
    suffix = choose("picture format", Path(file_path).suffix, (".png", ".pdf", ".svg"))
    return suffix.removeprefix(".")


def save(figure: Figure, file_path: PathLike, overwrite: bool) -> None:
    """Save a figure in the format that the file's name asks for."""
    kind = picture_format(file_path)
    with atomic_output(file_path, overwrite) as scratch:
        figure.savefig(scratch, format=kind, dpi=_DOTS_PER_INCH)


def data_uri(figure: Figure) -> str:
    """Encode a figure as a PNG that can stand inside an HTML page."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
