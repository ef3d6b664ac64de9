"""A signal generator, a recorder under test, and a notebook of findings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import signal
from spikeinterface.core import BaseRecording, NumpyRecording

from ..core.recordings import sample_shifts
from ..core.spectra import log_binned
from ..preprocessing.flags import get_saturation_mask
from ..simulation.front_ends.base import FrontEnd, device_of
from ..simulation.simulate import Simulation, simulate
from ..simulation.sources.interference import Tone
from ..views import drawing

FITTED, PREDICTED = "fitted", "predicted"
Process = Callable[[BaseRecording], BaseRecording]


@dataclass(frozen=True)
class Finding:
    """`basis` is "fitted" if a setting of the model was chosen from this figure, else "predicted"."""

    name: str
    unit: str
    # Text where the paper gives no number.
    paper: float | str
    ours: float
    basis: str

    @property
    def difference_db(self) -> float | None:
        if isinstance(self.paper, str) or math.isnan(self.ours) or not self.unit:
            return None
        if self.unit.startswith("dB"):
            return self.ours - self.paper
        return decibels(self.ours / self.paper) if self.paper and self.ours / self.paper > 0 else None


def decibels(ratio: Any) -> Any:
    return 20 * np.log10(np.maximum(np.abs(ratio), 1e-15))


class Trace:
    """What a run recorded on its live channels, once it had settled."""

    def __init__(self, simulation: Simulation, recording: BaseRecording, num_live: int, settle_s: float) -> None:
        self.simulation, self.rate_hz = simulation, recording.sampling_frequency
        self._kept = (slice(round(settle_s * self.rate_hz), None), slice(num_live))
        self.uv = recording.get_traces(return_in_uV=True)[self._kept].astype(np.float64)
        self.times_s = recording.get_times()[self._kept[0]]
        self._delays_s = sample_shifts(recording) / self.rate_hz

    @property
    def input_uv(self) -> np.ndarray:
        return (self.simulation.truth.get_traces() + self.simulation.artifact.get_traces())[self._kept]

    @property
    def saturated(self) -> np.ndarray:
        return get_saturation_mask(self.simulation.recording).get_traces()[self._kept] != 0

    def fit(self, channel: int, frequency_hz: float, num_harmonics: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The complex peak µV of a tone's harmonics, and what is left."""
        angles = (
            2 * np.pi * frequency_hz * np.outer(self.times_s + self._delays_s[channel], np.arange(1, num_harmonics + 1))
        )
        design = np.column_stack([np.sin(angles), np.cos(angles), np.ones(len(angles))])
        weights = np.linalg.lstsq(design, self.uv[:, channel])[0]
        return weights[:num_harmonics] + 1j * weights[num_harmonics:-1], self.uv[:, channel] - design @ weights

    def peak_uv(self, channel: int, frequency_hz: float) -> float:
        return float(abs(self.fit(channel, frequency_hz)[0][0]))

    def sndr_db(self, channel: int, frequency_hz: float) -> float:
        peaks, rest = self.fit(channel, frequency_hz)
        return float(decibels(peaks[0] / math.sqrt(2) / rest.std()))

    def distortion(self, channel: int, frequency_hz: float) -> float:
        peaks = np.abs(self.fit(channel, frequency_hz, 6)[0])
        return float(np.linalg.norm(peaks[1:]) / peaks[0])

    def spectrum(self, window_s: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, and each channel's µV²/Hz."""
        size = min(round(window_s * self.rate_hz), len(self.uv))
        return signal.welch(self.uv, self.rate_hz, "blackmanharris", size, axis=0)

    def band_uv(self, low_hz: float, high_hz: float, channels: slice = slice(None)) -> float:
        """The rms over channels, within a band."""
        frequencies_hz, density = signal.periodogram(self.uv[:, channels], self.rate_hz, "hann", axis=0)
        inside = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
        return float(np.sqrt(density[inside].mean(axis=1).sum() * frequencies_hz[1]))

    def density_nv(self, low_hz: float, high_hz: float) -> float:
        return 1e3 * self.band_uv(low_hz, high_hz) / math.sqrt(high_hz - low_hz)


def crossing(x: np.ndarray, y: np.ndarray, level: float) -> float:
    """Where y first reaches `level`, on a logarithmic x."""
    after = max(int(np.argmax(y >= level)), 1)
    return float(np.exp(np.interp(level, y[after - 1 : after + 1], np.log(x[after - 1 : after + 1]))))


class Bench:
    def __init__(self, name: str, seed: int, folder: Path, real_data: BaseRecording | None) -> None:
        self.name, self.seed, self.real_data, self._folder = name, seed, real_data, folder
        self.findings: list[Finding] = []
        self.figures: list[tuple[str, Figure]] = []
        self._num_runs = 0

    def note(self, name: str, unit: str, paper: float | str, ours: Any, basis: str) -> None:
        self.findings.append(Finding(name, unit, paper, float(ours), basis))

    def panel(self, title: str) -> Axes:
        self.figures.append((title, Figure(figsize=(5.2, 3.3))))
        return drawing.add_panels(self.figures[-1][1], 1)[0]

    def describe(self, panel: Axes, x_label: str, y_label: str) -> None:
        drawing.describe(
            panel, next(title for title, figure in self.figures if figure is panel.figure), x_label, y_label
        )

    def record(
        self,
        model: FrontEnd | str,
        duration_s: float,
        sources: Sequence[Any] = (),
        offsets_mv: Any = (0.0,),
        settle_s: float = 0.0,
        process: Process | None = None,
        truth: BaseRecording | None = None,
    ) -> Trace:
        """One live channel for each of `offsets_mv`, or for each channel of `truth`."""
        if truth is None:
            levels_uv = np.tile(1e3 * np.asarray(offsets_mv, np.float32), (round(duration_s * 100), 1))
            truth = NumpyRecording(levels_uv, 100.0)
        self._num_runs += 1
        simulation = simulate(
            truth, self._folder / f"{self.name}{self._num_runs}.tdmfe", model, list(sources), self.seed
        )
        recording = process(simulation.recording) if process else simulation.recording
        return Trace(simulation, recording, truth.get_num_channels(), settle_s)

    def sweep(
        self,
        model: FrontEnd,
        frequencies_hz: Any,
        amplitudes_mvpp: Any,
        duration_s: float,
        extra: Sequence[Any] = (),
        **options: Any,
    ) -> list[tuple[Trace, int, float]]:
        """A tone for each pair of values, on as many channels at once as do not disturb each other."""
        pairs = list(zip(*np.broadcast_arrays(frequencies_hz, amplitudes_mvpp), strict=True))
        is_chain = device_of(model.power_up(np.random.default_rng(0), np.zeros(model.num_channels))).bipolar
        width, results = 1 if is_chain else model.num_channels, []
        for start in range(0, len(pairs), width):
            group = pairs[start : start + width]
            tones = [Tone(frequency_hz=hz, amplitude_mvpp=mvpp, channels=(at,)) for at, (hz, mvpp) in enumerate(group)]
            trace = self.record(model, duration_s, [*tones, *extra], np.zeros(len(group)), **options)
            results += [(trace, at, float(hz)) for at, (hz, _) in enumerate(group)]
        return results

    def response(
        self, panel: Axes, label: str, model: FrontEnd, low_hz: float, high_hz: float, process: Process | None = None
    ) -> tuple[float, float]:
        """Plot the gain for 1 mVpp tones, and return the frequencies at which it is 3 dB under its peak."""
        frequencies_hz, gains_db = np.geomspace(low_hz, high_hz, 32), []
        for part in np.split(frequencies_hz, 2):
            # The slowest pole is at about three times the lowest tone.
            settle_s = 0.3 / low_hz
            runs = self.sweep(model, part, 1.0, settle_s + max(1 / part[0], 0.3), settle_s=settle_s, process=process)
            gains_db += [decibels(trace.peak_uv(channel, hz) / 500) for trace, channel, hz in runs]
        gains = np.array(gains_db)
        panel.semilogx(frequencies_hz, gains, ".-", label=label)
        self.describe(panel, "Frequency (Hz)", "Gain from the electrode (dB)")
        level = gains.max() - 3.01
        return crossing(frequencies_hz, gains, level), crossing(frequencies_hz[::-1], gains[::-1], level)

    def largest_unsaturated_mvpp(
        self, model: FrontEnd, frequency_hz: float, low_mvpp: float, high_mvpp: float
    ) -> float:
        """By bisection, to 0.5%."""
        while high_mvpp > 1.005 * low_mvpp:
            middle = math.sqrt(low_mvpp * high_mvpp)
            trace = self.record(model, 0.3, [Tone(frequency_hz=frequency_hz, amplitude_mvpp=middle)], settle_s=0.1)
            low_mvpp, high_mvpp = (low_mvpp, middle) if trace.saturated.any() else (middle, high_mvpp)
        return low_mvpp

    def cmrr_db(self, model: FrontEnd, frequency_hz: float, mvpp: float, extra: Sequence[Any] = ()) -> np.ndarray:
        """Each channel's gain for a differential tone over that for a common one."""
        offsets_mv, peaks = self.offsets_mv(model.num_channels, 0.1), []
        for differential, common in ((1.0, 0.0), (0.0, mvpp)):
            tone = Tone(frequency_hz=frequency_hz, amplitude_mvpp=differential, common_mode_mvpp=common)
            trace = self.record(model, 2.5, [tone, *extra], offsets_mv, settle_s=0.5)
            peaks.append(np.array([trace.peak_uv(at, frequency_hz) for at in range(len(offsets_mv))]))
        return decibels(peaks[0] * mvpp / peaks[1])

    def offsets_mv(self, count: int, largest_mv: float = 20.0) -> np.ndarray:
        return np.random.default_rng(self.seed).uniform(-largest_mv, largest_mv, count)

    def plot_noise(self, panel: Axes, label: str, trace: Trace, channels: slice = slice(None)) -> None:
        frequencies_hz, density = trace.spectrum()
        means = log_binned(frequencies_hz, density[:, channels].mean(axis=1), 80)
        panel.loglog(means[0], 1e3 * np.sqrt(means[1]), label=label)
        # At least a decade, so that a flat floor looks flat.
        panel.update_datalim([(means[0][0], 1e3 * np.sqrt(np.median(means[1])) * factor) for factor in (0.3, 3)])
        panel.autoscale_view()
        self.describe(panel, "Frequency (Hz)", "Noise (nV/√Hz)")
