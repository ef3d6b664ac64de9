"""The picture of one scenario on one front-end: traces before and after cleaning, and the errors' spectra."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..views import drawing
from .rows import Row, ranked
from .sketch import Sketch

_PICTURE_INCHES = (11, 3.5)
# The fourth colour is red, which stands for the untreated trace.
_NUM_BEST_METHODS = 3
# The legend is one line: the truth, the untreated trace and the best methods.
_LEGEND_COLUMNS = 2 + _NUM_BEST_METHODS
_LONGEST_LABEL_CHARACTERS = 40
# A logarithmic axis has no place for an error of zero.
LOWEST_DENSITY_UV2_PER_HZ = 1e-9
# The cleaned traces get room above and below, and some even if they are flat.
_MARGIN_SHARE_OF_RANGE = 0.3
_SMALLEST_MARGIN_UV = 1


def spectrum_title(sketch: Sketch) -> str:
    return "Spectrum of the error" if sketch["truth_uv"] else "Spectrum of the output"


def _plot_method(row: Row, colour: str, trace_panel: Axes, spectrum_panel: Axes) -> None:
    sketch: Sketch = row["sketch"]
    # Matplotlib leaves labels that begin with an underscore out of a legend.
    label = drawing.drawable_text(row["method"][:_LONGEST_LABEL_CHARACTERS]).lstrip("_")
    density = np.maximum(sketch["error_density"], LOWEST_DENSITY_UV2_PER_HZ)
    trace_panel.plot(sketch["times_ms"], sketch["output_uv"], color=colour, linewidth=0.9, label=label)
    spectrum_panel.loglog(sketch["frequencies_hz"], density, color=colour, linewidth=0.9, label=label)


def _plot_truth(sketch: Sketch, panel: Axes) -> list[Line2D]:
    if not sketch["truth_uv"]:
        return []
    return panel.plot(sketch["times_ms"], sketch["truth_uv"], color="black", alpha=0.25, linewidth=3.5, label="truth")


def _zoom_to(panel: Axes, sketch: Sketch) -> None:
    """Fit the axis to the truth and one method's output, so that a poor method does not hide the good ones."""
    shown_uv = np.array(sketch["truth_uv"] + sketch["output_uv"])
    margin_uv = _MARGIN_SHARE_OF_RANGE * np.ptp(shown_uv)
    panel.set_ylim(shown_uv.min() - margin_uv - _SMALLEST_MARGIN_UV, shown_uv.max() + margin_uv + _SMALLEST_MARGIN_UV)


def draw_best_methods(rows: Sequence[Row]) -> Figure | None:
    """Draw the untreated trace and the best methods on the first seed. Return None if nothing ran on it."""
    first_seed_rows = [method_rows[0] for method_rows in ranked(rows) if method_rows[0]["status"] == "ok"]
    if not first_seed_rows:
        return None
    untreated_rows = [row for row in first_seed_rows if row["method"] == "none"]
    treated_rows = [row for row in first_seed_rows if row["method"] != "none"]
    best: Sketch = first_seed_rows[0]["sketch"]

    figure = Figure(figsize=_PICTURE_INCHES)
    raw, cleaned, spectra = drawing.add_panels(figure, rows=1, columns=3)
    truth_lines = [line for panel in (raw, cleaned) for line in _plot_truth(best, panel)]
    for row in untreated_rows:
        _plot_method(row, drawing.RED, raw, spectra)
    for row, colour in zip(treated_rows[:_NUM_BEST_METHODS], drawing.COLOURS, strict=False):
        _plot_method(row, colour, cleaned, spectra)
    _zoom_to(cleaned, best)

    drawing.label_panel(raw, "Untreated, first channel", "Time (ms)", "µV")
    drawing.label_panel(cleaned, "The best methods", "Time (ms)", "µV")
    drawing.label_panel(spectra, spectrum_title(best), "Frequency (Hz)", "µV²/Hz")
    # One legend serves all three panels.
    for panel in (raw, cleaned, spectra):
        if legend := panel.get_legend():
            legend.remove()
    figure.legend(
        handles=[*truth_lines[:1], *spectra.lines], loc="outside lower center", ncols=_LEGEND_COLUMNS, frameon=False
    )
    return figure
