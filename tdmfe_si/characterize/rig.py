"""A signal generator, a recorder under test, and a notebook of findings."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording, NumpyRecording

from ..core.spectra import log_binned
from ..simulation.front_ends.base import FrontEnd, device_of
from ..simulation.simulate import simulate
from ..simulation.sources.interference import Tone
from ..simulation.world import AnySource
from ..views import drawing
from .finding import Basis, Bound, Finding, Scale
from .levels import PEAK_UV_PER_MVPP, decibels
from .trace import Analyser, Trace

# What the host does to a recording before it is measured.
Process = Callable[[BaseRecording], BaseRecording]

# Offsets and drifts are slow, so they are given at a low rate, which the simulator interpolates.
SLOW_RATE_HZ = 100.0
_PANEL_INCHES = (5.2, 3.3)

# Gains are measured with a tone that lies within every front-end's range.
_SMALL_TONE_MVPP = 1.0
_NUM_RESPONSE_TONES = 32
# The slowest pole is at about three times the lowest tone, so this is about six of its time constants.
_SETTLING_CYCLES = 0.3
# A tone is fitted over one cycle, or over this if it is longer.
_SHORTEST_TONE_S = 0.3
_HALF_POWER_DB = 3.01

# The search for the largest input ends when its bounds are within 1% of each other, a tenth of what agreement allows.
_BISECTION_RATIO = 1.01
# A tone's abrupt start may saturate a loop that then follows it, so the start is left out.
_SATURATION_SETTLE_S = 0.1
_SATURATION_RUN_S = 0.3

# Two seconds remain for the fit, since what leaks from the common mode is small beside the noise.
_CMRR_SETTLE_S = 0.5
_CMRR_RUN_S = 2.5
# Small offsets put the channels at different places within an ADC code.
_CMRR_OFFSET_MV = 0.1

_NUM_NOISE_BINS = 80
# A noise plot spans at least this decade around its median, so that a flat floor looks flat.
_NOISE_AXIS_FACTORS = (0.3, 3)


class SweptTone(NamedTuple):
    """One tone of a sweep, and where it was recorded."""

    trace: Trace
    channel: int
    frequency_hz: float

    def peak_uv(self) -> float:
        return self.trace.peak_uv(channel=self.channel, frequency_hz=self.frequency_hz)

    def sndr_db(self) -> float:
        return self.trace.sndr_db(channel=self.channel, frequency_hz=self.frequency_hz)


class Corners(NamedTuple):
    """The frequencies at which a gain is 3 dB under its peak, or NaN if the sweep ended before that."""

    low_hz: float
    high_hz: float


def _crossing_hz(frequencies_hz: np.ndarray, gains_db: np.ndarray, level_db: float) -> float:
    """Find where the gain first reaches a level, by interpolation on a logarithmic axis of frequency."""
    after = int(np.argmax(gains_db >= level_db))
    if after == 0:
        return math.nan
    around = slice(after - 1, after + 1)
    return float(np.exp(np.interp(level_db, gains_db[around], np.log(frequencies_hz[around]))))


def _tones_per_run(model: FrontEnd) -> int:
    """Count the channels that can be driven at once. In a bipolar chain, each disturbs its neighbour."""
    circuit = model.power_up(np.random.default_rng(0), np.zeros(model.num_channels))
    if device_of(circuit).bipolar:
        return 1
    return model.num_channels


class Rig:
    """Drives the models of one family of front-ends, and keeps the findings and the plots."""

    def __init__(self, name: str, seed: int, folder: Path, real_data: BaseRecording | None) -> None:
        self.name = name
        self.seed = seed
        self.real_data = real_data
        self.findings: list[Finding] = []
        self.remarks: list[str] = []
        self.figures: list[tuple[str, Figure]] = []
        self._folder = folder
        self._num_runs = 0

    def note(
        self,
        basis: Basis,
        name: str,
        *,
        paper: float | Bound | str,
        ours: float | np.floating,
        unit: str,
        scale: Scale = "level",
    ) -> None:
        """Note a figure beside the paper's."""
        self.findings.append(Finding(name, unit, paper, float(ours), basis, scale))

    fitted = functools.partialmethod(note, "fitted")
    derived = functools.partialmethod(note, "derived")
    predicted = functools.partialmethod(note, "predicted")

    def not_modelled(self, name: str, *, paper: float, unit: str) -> None:
        """Note a figure of a mechanism that the model lacks. It counts as a prediction that misses."""
        self.predicted(f"{name} (not modelled)", paper=paper, ours=math.nan, unit=unit)

    def panel(self, title: str) -> Axes:
        """Start a plot."""
        figure = Figure(figsize=_PANEL_INCHES)
        self.figures.append((title, figure))
        return drawing.add_panels(figure, 1)[0]

    def describe(self, panel: Axes, x_label: str, y_label: str) -> None:
        """Give a plot its title, labels and legend."""
        title = next(title for title, figure in self.figures if figure is panel.figure)
        drawing.label_panel(panel, title, x_label, y_label)

    def random_offsets_mv(self, num_channels: int, *, largest_mv: float) -> np.ndarray:
        return np.random.default_rng(self.seed).uniform(-largest_mv, largest_mv, num_channels)

    def play(
        self,
        model: FrontEnd | str,
        truth: BaseRecording,
        sources: Sequence[AnySource] = (),
        *,
        settle_s: float = 0.0,
        process: Process | None = None,
    ) -> Trace:
        """Record `truth` with the sources on top of it, and leave out the first `settle_s`."""
        self._num_runs += 1
        path = self._folder / f"run{self._num_runs}.tdmfe"
        simulation = simulate(truth, path, model, list(sources), self.seed)
        recording = simulation.recording
        if process is not None:
            recording = process(recording)
        return Trace(simulation, recording, truth.get_num_channels(), settle_s)

    def record(
        self,
        model: FrontEnd | str,
        sources: Sequence[AnySource] = (),
        *,
        duration_s: float,
        offsets_mv: Sequence[float] | np.ndarray = (0.0,),
        settle_s: float = 0.0,
        process: Process | None = None,
    ) -> Trace:
        """Record the sources on one live channel for each of `offsets_mv`."""
        num_frames = round(duration_s * SLOW_RATE_HZ)
        levels_uv = np.tile(1e3 * np.asarray(offsets_mv, np.float32), (num_frames, 1))
        return self.play(model, NumpyRecording(levels_uv, SLOW_RATE_HZ), sources, settle_s=settle_s, process=process)

    def sweep(
        self,
        model: FrontEnd,
        sources: Sequence[AnySource] = (),
        *,
        frequencies_hz: np.ndarray | float,
        amplitudes_mvpp: np.ndarray | float,
        duration_s: float,
        settle_s: float,
        process: Process | None = None,
    ) -> list[SweptTone]:
        """Record a tone for each pair of values, on as many channels at once as do not disturb each other."""
        pairs = list(zip(*np.broadcast_arrays(frequencies_hz, amplitudes_mvpp), strict=True))
        width = _tones_per_run(model)
        swept = []
        for start in range(0, len(pairs), width):
            group = pairs[start : start + width]
            tones = [
                Tone(frequency_hz=frequency_hz, amplitude_mvpp=amplitude_mvpp, channels=(channel,))
                for channel, (frequency_hz, amplitude_mvpp) in enumerate(group)
            ]
            trace = self.record(
                model,
                [*tones, *sources],
                duration_s=duration_s,
                offsets_mv=np.zeros(len(group)),
                settle_s=settle_s,
                process=process,
            )
            swept += [SweptTone(trace, channel, float(tone.frequency_hz)) for channel, tone in enumerate(tones)]
        return swept

    def plot_response(
        self, panel: Axes, label: str, model: FrontEnd, *, from_hz: float, to_hz: float, process: Process | None = None
    ) -> Corners:
        """Plot the gain for small tones, and return its corners."""
        frequencies_hz = np.geomspace(from_hz, to_hz, _NUM_RESPONSE_TONES)
        settle_s = _SETTLING_CYCLES / from_hz
        swept = []
        # The upper half of the tones makes do with a shorter run.
        for half_hz in np.split(frequencies_hz, 2):
            swept += self.sweep(
                model,
                frequencies_hz=half_hz,
                amplitudes_mvpp=_SMALL_TONE_MVPP,
                duration_s=settle_s + max(1 / half_hz[0], _SHORTEST_TONE_S),
                settle_s=settle_s,
                process=process,
            )
        input_peak_uv = _SMALL_TONE_MVPP * PEAK_UV_PER_MVPP
        gains_db = np.array([decibels(tone.peak_uv() / input_peak_uv) for tone in swept])
        panel.semilogx(frequencies_hz, gains_db, ".-", label=label)
        self.describe(panel, "Frequency (Hz)", "Gain from the electrode (dB)")
        corner_db = gains_db.max() - _HALF_POWER_DB
        return Corners(
            low_hz=_crossing_hz(frequencies_hz, gains_db, corner_db),
            high_hz=_crossing_hz(frequencies_hz[::-1], gains_db[::-1], corner_db),
        )

    def largest_unsaturated_mvpp(
        self, model: FrontEnd, *, frequency_hz: float, low_mvpp: float, high_mvpp: float
    ) -> float:
        """Find the largest tone that does not saturate the model, by bisection between two bounds."""
        while high_mvpp > _BISECTION_RATIO * low_mvpp:
            middle_mvpp = math.sqrt(low_mvpp * high_mvpp)
            tone = Tone(frequency_hz=frequency_hz, amplitude_mvpp=middle_mvpp)
            trace = self.record(model, [tone], duration_s=_SATURATION_RUN_S, settle_s=_SATURATION_SETTLE_S)
            if trace.saturated.any():
                high_mvpp = middle_mvpp
            else:
                low_mvpp = middle_mvpp
        return low_mvpp

    def cmrr_db(
        self, model: FrontEnd, sources: Sequence[AnySource] = (), *, frequency_hz: float, common_mode_mvpp: float
    ) -> np.ndarray:
        """Measure each channel's gain for a differential tone over that for a common one."""
        offsets_mv = self.random_offsets_mv(model.num_channels, largest_mv=_CMRR_OFFSET_MV)

        def peaks_uv(tone: Tone) -> np.ndarray:
            trace = self.record(
                model, [tone, *sources], duration_s=_CMRR_RUN_S, offsets_mv=offsets_mv, settle_s=_CMRR_SETTLE_S
            )
            channels = range(model.num_channels)
            return np.array([trace.peak_uv(channel=channel, frequency_hz=frequency_hz) for channel in channels])

        differential_uv = peaks_uv(Tone(frequency_hz=frequency_hz, amplitude_mvpp=_SMALL_TONE_MVPP))
        common_uv = peaks_uv(Tone(frequency_hz=frequency_hz, amplitude_mvpp=0.0, common_mode_mvpp=common_mode_mvpp))
        return decibels(differential_uv * (common_mode_mvpp / _SMALL_TONE_MVPP) / common_uv)

    def plot_noise(self, panel: Axes, label: str, trace: Analyser, channels: slice = slice(None)) -> None:
        """Plot the channels' mean noise density on logarithmic axes."""
        frequencies_hz, density = trace.spectrum()
        frequencies_hz, density = log_binned(frequencies_hz, density[:, channels].mean(axis=1), _NUM_NOISE_BINS)
        panel.loglog(frequencies_hz, 1e3 * np.sqrt(density), label=label)
        median_nv_per_root_hz = 1e3 * np.sqrt(np.median(density))
        panel.update_datalim([(frequencies_hz[0], median_nv_per_root_hz * factor) for factor in _NOISE_AXIS_FACTORS])
        panel.autoscale_view()
        self.describe(panel, "Frequency (Hz)", "Noise (nV/√Hz)")
