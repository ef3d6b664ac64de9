"""Stimulation without pulses, such as transcranial alternating current."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import signal

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import ranged

from .base import Field, Grid, Scene, Source

# Assumed: the heartbeat and the breath of a person at rest, which change the tissue's impedance.
_BODY_RHYTHMS_HZ = (1.1, 0.27)
# Assumed: the electrodes' capacitances turn the waveform by up to this share of a cycle, about 4 degrees.
_LARGEST_LAG_CYCLES = 0.01
_SHAPES = {
    "sine": np.sin,
    "square": signal.square,
    "triangle": lambda angles: signal.sawtooth(angles + np.pi / 2, width=0.5),
    "sawtooth": lambda angles: signal.sawtooth(angles + np.pi),
}


@dataclass(frozen=True, kw_only=True)
class ContinuousStimulator(Source):
    """A simulated stimulator whose current is a continuous wave rather than pulses.

    Pass it to `simulate` among the `artifacts`, for example to model transcranial alternating current stimulation.

    Parameters
    ----------
    frequency_hz : float, default 10.0
        The wave's frequency in Hz.
    amplitude_mvpp : float, default 10.0
        Its size in mV from peak to peak, on the electrode that sees most of it.
    shape : {"sine", "square", "triangle", "sawtooth"}, default "sine"
        The wave's shape.
    start_s : float, default 0.0
        The time in seconds at which the current starts.
    stop_s : float, optional
        The time in seconds at which it stops. By default, it flows to the end.
    ramp_s : float, default 0.0
        How many seconds it takes to fade in and to fade out.
    spread : float, default 0.5
        The largest share by which the other electrodes see less.
    distortion : float, default 0.0
        The size of a sine's second and third harmonic, relative to the first.
    body_modulation : float, default 0.0
        The share by which the heartbeat and the breath each change the amplitude, with a different phase on each
        electrode.
    envelope_hz : float, default 10.0
        The frequency in Hz of an envelope that modulates the amplitude.
    envelope_depth : float, default 0.0
        The largest share by which that envelope lowers the amplitude. With 0, there is no envelope.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> truth = ts.generate_lfp(0.5, num_channels=4)
    >>> sim = ts.simulate(truth, "rat.tdmfe", artifacts=[ts.ContinuousStimulator(frequency_hz=11, amplitude_mvpp=2)])
    """

    frequency_hz: float = ranged(10.0, 0.01, 20_000)
    amplitude_mvpp: float = ranged(10.0, 0, 1e4)
    shape: Literal["sine", "square", "triangle", "sawtooth"] = "sine"
    start_s: float = ranged(0.0, 0, 1e7)
    stop_s: float | None = ranged(None, 0, 1e7)
    ramp_s: float = ranged(0.0, 0, 1e4)
    spread: float = ranged(0.5, 0, 1)
    distortion: float = ranged(0.0, 0, 0.5)
    body_modulation: float = ranged(0.0, 0, 0.5)
    envelope_hz: float = ranged(10.0, 0.001, 1000)
    envelope_depth: float = ranged(0.0, 0, 1)

    def _check(self) -> None:
        if self.stop_s is not None and self.stop_s <= self.start_s:
            raise InputError(f"stop_s is {self.stop_s:g}, so nothing flows. Set it after start_s, {self.start_s:g}.")

    def _bind(self, scene: Scene, rng: np.random.Generator) -> Field:
        return ContinuousField(self, scene.num_electrodes, rng)


class ContinuousField(Field):
    """One draw of each electrode's gain and phases."""

    def __init__(self, model: ContinuousStimulator, num_electrodes: int, rng: np.random.Generator) -> None:
        self._model = model
        gains = 1 - model.spread * rng.random(num_electrodes)
        self._peaks_uv = gains / gains.max() * 1e3 * model.amplitude_mvpp / 2
        self._lags_cycles = _LARGEST_LAG_CYCLES * rng.random(num_electrodes)
        self._body_phases_cycles = rng.random((len(_BODY_RHYTHMS_HZ), num_electrodes))

    def _strength(self, times_s: np.ndarray, electrodes: np.ndarray) -> np.ndarray:
        """The amplitude over the nominal one."""
        model = self._model
        inside_s = times_s - model.start_s
        if model.stop_s is not None:
            inside_s = np.minimum(inside_s, model.stop_s - times_s)
        strength = np.clip(inside_s / model.ramp_s, 0, 1) if model.ramp_s else np.heaviside(inside_s, 1)
        strength *= 1 - model.envelope_depth * np.sin(np.pi * model.envelope_hz * times_s) ** 2
        for rhythm_hz, phases_cycles in zip(_BODY_RHYTHMS_HZ, self._body_phases_cycles, strict=True):
            body_cycles = rhythm_hz * times_s + phases_cycles[electrodes]
            strength *= 1 + model.body_modulation * np.sin(2 * np.pi * body_cycles)
        return strength

    def add(self, grid: Grid, out: np.ndarray) -> None:
        model = self._model
        times_s = np.add.outer(np.arange(grid.start, grid.stop), grid.shifts) / grid.rate_hz
        cycles = model.frequency_hz * (times_s - model.start_s) - self._lags_cycles[grid.electrodes]
        wave = _SHAPES[model.shape](2 * np.pi * (cycles % 1))
        # These two Chebyshev polynomials turn a sine into its second and third harmonic.
        wave = wave + model.distortion * ((2 * wave**2 - 1) + (4 * wave**3 - 3 * wave))
        out += self._peaks_uv[grid.electrodes] * self._strength(times_s, grid.electrodes) * wave
