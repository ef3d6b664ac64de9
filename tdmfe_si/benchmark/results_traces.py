"""Every method's trace and spectrum, as light drawings that a reader unfolds."""

from collections.abc import Sequence

import numpy as np

from ..views import drawing
from ..views.page import PLOT_HEIGHT, PLOT_WIDTH, Fold, Line, Plot
from ..views.tables import format_number
from .results_picture import LOWEST_DENSITY_UV2_PER_HZ, spectrum_title
from .rows import Row, ranked
from .sketch import Sketch

_TRUTH_COLOUR = "#bbbbbb"
_TRUTH_WIDTH = 4
_OUTPUT_WIDTH = 1


def _scaled(values: np.ndarray, low: float, high: float, size: int) -> np.ndarray:
    if high == low:
        return np.full(len(values), size / 2)
    return size * (values - low) / (high - low)


def _line(x: np.ndarray, y: np.ndarray, y_range: tuple[float, float], colour: str, width: int) -> Line:
    across = _scaled(x, x[0], x[-1], PLOT_WIDTH)
    down = PLOT_HEIGHT - _scaled(y, *y_range, PLOT_HEIGHT)
    return Line(colour, width, " ".join(f"{right:.1f},{below:.0f}" for right, below in zip(across, down, strict=True)))


def _ends(first: float, last: float, unit: str) -> tuple[str, str]:
    return f"{format_number(first)} {unit}", f"{format_number(last)} {unit}"


def _trace_plot(sketch: Sketch) -> Plot:
    times_ms = np.array(sketch["times_ms"])
    shown_uv = sketch["truth_uv"] + sketch["output_uv"]
    range_uv = (min(shown_uv), max(shown_uv))
    lines = [_line(times_ms, np.array(sketch["output_uv"]), range_uv, drawing.BLUE, _OUTPUT_WIDTH)]
    title = "First channel"
    if sketch["truth_uv"]:
        lines.insert(0, _line(times_ms, np.array(sketch["truth_uv"]), range_uv, _TRUTH_COLOUR, _TRUTH_WIDTH))
        title += ", with the truth in grey"
    return Plot(title, _ends(times_ms[0], times_ms[-1], "ms"), _ends(*range_uv, "µV"), lines)


def _spectrum_plot(sketch: Sketch) -> Plot:
    frequencies_hz = np.array(sketch["frequencies_hz"])
    density = np.maximum(sketch["error_density"], LOWEST_DENSITY_UV2_PER_HZ)
    decades = np.log10(density)
    line = _line(np.log10(frequencies_hz), decades, (decades.min(), decades.max()), drawing.BLUE, _OUTPUT_WIDTH)
    x_ends = _ends(frequencies_hz[0], frequencies_hz[-1], "Hz")
    y_ends = _ends(density.min(), density.max(), "µV²/Hz")
    return Plot(f"{spectrum_title(sketch)}, on logarithmic axes", x_ends, y_ends, [line])


def method_folds(rows: Sequence[Row]) -> list[Fold]:
    """Draw each method on the first seed on which it ran, the best method first."""
    folds = []
    for method_rows in ranked(rows):
        row = next((row for row in method_rows if row["status"] == "ok"), None)
        if row is not None:
            plots = [_trace_plot(row["sketch"]), _spectrum_plot(row["sketch"])]
            folds.append(Fold(f"Traces of {row['method']}", plots))
    return folds
