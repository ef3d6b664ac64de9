"""The few points of a method's output that are stored for the results page to draw."""

from typing import TypedDict

import numpy as np

from ..core.spectra import log_binned, spectrum
from .scores import SPECTRUM_WINDOW_S, without_edges

# The trace starts just before a pulse and shows the recovery from it. Without pulses, it shows more of the signal.
_LEAD_S = 0.01
_SPAN_AROUND_PULSE_S = 0.06
_SPAN_WITHOUT_PULSES_S = 0.5
# Every job stores a sketch, so it has no more detail than a picture can show.
_NUM_TRACE_POINTS = 1000
_NUM_SPECTRUM_BINS = 120
_SIGNIFICANT_DIGITS = 5


class Sketch(TypedDict):
    """A stretch of the first channel, and the error's spectrum in µV²/Hz over all channels.

    A real recording has no truth, so that list is empty and the spectrum is the output's own.
    """

    times_ms: list[float]
    truth_uv: list[float]
    output_uv: list[float]
    frequencies_hz: list[float]
    error_density: list[float]


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.{_SIGNIFICANT_DIGITS}g}") for value in values]


def sketch(output_uv: np.ndarray, truth_uv: np.ndarray | None, rate_hz: float, pulse_times_s: np.ndarray) -> Sketch:
    """Sketch the output around the middle pulse, or around its own middle. Times count from the first frame."""
    if len(pulse_times_s):
        middle_s = pulse_times_s[len(pulse_times_s) // 2]
        span_s = _SPAN_AROUND_PULSE_S
    else:
        middle_s = len(output_uv) / rate_hz / 2
        span_s = _SPAN_WITHOUT_PULSES_S
    start = max(round((middle_s - _LEAD_S) * rate_hz), 0)
    stop = min(start + round(span_s * rate_hz), len(output_uv))
    stride = max((stop - start) // _NUM_TRACE_POINTS, 1)
    frames = np.arange(start, stop, stride)

    errors_uv = output_uv if truth_uv is None else output_uv - truth_uv
    offset_uv = np.median(errors_uv[:, 0])
    frequencies_hz, density = spectrum(without_edges(errors_uv, rate_hz), rate_hz, SPECTRUM_WINDOW_S)
    frequencies_hz, density = log_binned(frequencies_hz, density.mean(axis=1), _NUM_SPECTRUM_BINS)
    return Sketch(
        times_ms=_rounded(1e3 * (frames / rate_hz - middle_s)),
        truth_uv=[] if truth_uv is None else _rounded(truth_uv[frames, 0]),
        output_uv=_rounded(output_uv[frames, 0] - offset_uv),
        frequencies_hz=_rounded(frequencies_hz),
        error_density=_rounded(density),
    )
