"""Sixteen multiplexed channels whose offsets an LMS filter cancels (Fathy, Huang and Mercier 2022)."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from tdmfe_neo import DeviceConfig, Stream
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Noise, pole_step, quantise, rails

_RATE_HZ = 20_000.0
_ADC_MIN, _ADC_MAX = rails(10)
# 400 mVpp over ten bits, behind 40 dB and the input's capacitive divider.
_ADC_STEP_UV = 400e3 / 1024 / 100 / 0.78
_WORD_MAX = 2**14 - 1
_WORD_UV = 69_500 / 2**14
_WORDS_PER_DAC_STEP = 32
_OVERSAMPLING = 32
_LMS_STEP = 2.0**-34
_LARGEST_WEIGHT = 2.0
_COUNTS_PER_WORD = 4096


@dataclass(frozen=True, kw_only=True)
class Lms16(FrontEnd):
    name: ClassVar[str] = "lms16"
    input_impedance_mohm: ClassVar[float] = 28.0
    power_uw_per_channel: ClassVar[float] = 3.38
    area_mm2_per_channel: ClassVar[float] = 0.00248

    num_channels: int = ranged(16, 1, 16)
    gain_error_db: float | None = ranged(None, -12, 12)
    amplifier_offset_mv: float = ranged(4.5, -20, 20)
    split_hz: float = ranged(300.0, 10, 2000)
    noise_nv_per_root_hz: float = ranged(20.5, 0, 1e4)
    corrected_feedback: bool = True
    cold_start: bool = False

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        count, drawn_error_db = self.num_channels, rng.uniform(-4, 4)
        gain = 10 ** ((drawn_error_db if self.gain_error_db is None else self.gain_error_db) / 20)
        codes_per_word = gain * _WORD_UV / _ADC_STEP_UV
        offset_words = self.amplifier_offset_mv * 1e3 / _WORD_UV
        # The open-loop gain differs from die to die, so the host reads a DAC ramp through the ADC once.
        ramp = np.linspace(-100, 100, 20_001)
        measured_codes_per_word = np.polyfit(ramp, quantise(ramp * codes_per_word, 1.0, 10), 1)[0]
        streams = (
            Stream("spike", count, 10, weight=round(_COUNTS_PER_WORD / measured_codes_per_word), rails=rails(10)),
            Stream("lfp", count, 16, weight=_COUNTS_PER_WORD),
        )
        gains_uv, shifts = (_WORD_UV / _COUNTS_PER_WORD,) * count, tuple(np.arange(count) / count)
        noise = Noise(rng, self.noise_nv_per_root_hz / 1e3, _RATE_HZ, count)
        loop = _Loop(
            codes_per_word, pole_step(self.split_hz, _RATE_HZ) * _ADC_STEP_UV / _WORD_UV, self.corrected_feedback
        )
        settled = np.clip(resting_uv / _WORD_UV + offset_words, -_WORD_MAX, _WORD_MAX) * (not self.cold_start)
        integrators, words = settled, np.rint(settled).astype(np.int64)
        weight = np.array([_LARGEST_WEIGHT if self.cold_start else 1.0])

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            input_words = (inputs_uv + noise(len(inputs_uv))) / _WORD_UV + offset_words
            spike, lfp = _run(input_words, loop, integrators, words, weight)
            # The host also takes off the word that the loop holds with shorted inputs.
            return {"spike": spike, "lfp": lfp - round(offset_words)}

        config = DeviceConfig(self.name, _RATE_HZ, streams, gains_uv, shifts=shifts)
        return Circuit(config, convert, common_mode_gain=10 ** (-66 / 20))


class _Loop(NamedTuple):
    codes_per_word: float
    integrator_step: float
    is_corrected: bool


@kernel
def _modulate(word: int) -> float:
    """A 15-bit word through the second-order 10-bit modulator, as the amplifier averages one slot of it."""
    last_error, error_before, total = 0, 0, 0
    for tick in range(_OVERSAMPLING):
        wanted = word + 2 * last_error - error_before
        level = min(max((wanted + _WORDS_PER_DAC_STEP // 2) // _WORDS_PER_DAC_STEP, -512), 511) * _WORDS_PER_DAC_STEP
        last_error, error_before = min(max(wanted - level, -_WORDS_PER_DAC_STEP), _WORDS_PER_DAC_STEP), last_error
        total += level * min(tick + 1, _OVERSAMPLING - 1 - tick)
    return total / (_OVERSAMPLING // 2) ** 2


@kernel
def _run(inputs: np.ndarray, loop: _Loop, integrators: np.ndarray, words: np.ndarray, weight: np.ndarray) -> np.ndarray:
    out = np.empty((2, inputs.shape[0], inputs.shape[1]), np.int32)
    for frame in range(inputs.shape[0]):
        for slot in range(inputs.shape[1]):
            residue = (inputs[frame, slot] - _modulate(words[slot])) * loop.codes_per_word
            code = min(max(math.floor(residue + 0.5), _ADC_MIN), _ADC_MAX)
            out[0, frame, slot], out[1, frame, slot] = code, words[slot]
            # The amplifier has already subtracted the filter's output; the correction adds it back.
            desired = min(max(code + words[slot] * loop.is_corrected, -_WORD_MAX), _WORD_MAX)
            integrators[slot] += loop.integrator_step * (desired - integrators[slot])
            estimate = weight[0] * integrators[slot]
            weight[0] += _LMS_STEP * integrators[slot] * (desired - estimate)
            words[slot] = min(max(round(estimate), -_WORD_MAX), _WORD_MAX)
    return out
