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
    """A periodic current that flows from `start_s` to `stop_s`, and fades in and out over `ramp_s`.

    `amplitude_mvpp` is its range on the electrode that sees most, and the others see up to `spread` less.
    `distortion` is the size of a sine's second and third harmonic, relative to the first. `body_modulation` is
    the share by which the heartbeat and the breath each change the amplitude, with a phase for each electrode.
    An envelope at `envelope_hz` lowers the amplitude by up to `envelope_depth`.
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
