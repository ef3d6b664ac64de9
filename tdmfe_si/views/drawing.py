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
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#777777",
)
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)
_DPI = 110


def add_panels(figure: Figure, rows: int, columns: int = 1, sharex: bool = False) -> list[Axes]:
    figure.set_layout_engine("constrained")
    panels = list(np.ravel(figure.subplots(rows, columns, sharex=sharex)))
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=COLOURS)
        panel.grid(alpha=0.25)
    return panels


def plain(text: object) -> str:
    """Users' text as matplotlib will draw it: no mathematics, and no glyph that its font lacks."""
    return "".join(c if c.isprintable() and ord(c) < 0x500 else "?" for c in str(text)).replace("$", r"\$")


def describe(panel: Axes, title: str, x_label: str, y_label: str) -> None:
    panel.set_title(plain(title), loc="left", fontsize="medium")
    panel.set(xlabel=x_label, ylabel=y_label)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small", framealpha=0.85, loc="best")


def picture_format(file_path: PathLike) -> str:
    return choose("picture format", Path(file_path).suffix, (".png", ".pdf", ".svg"))[1:]


def save(figure: Figure, file_path: PathLike, overwrite: bool) -> None:
    kind = picture_format(file_path)
    with atomic_output(file_path, overwrite) as scratch:
        figure.savefig(scratch, format=kind, dpi=_DPI)


def data_uri(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
