"""The four-band, AC-coupled amplifier of Valtierra's thesis, chapter 3, with its noise model.

Sections, tables and equations are the thesis's.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy import constants

from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.settings import ranged

from .base import Circuit, FrontEnd
from .blocks import Noise, describe_plain_adc, gain_from_db, pole_step, quantise

# As measured (table 3.4).
_GAIN_DB = 40.4
# Assumed: an output that is limited to ±0.5 V, and a 12-bit converter.
_OUTPUT_LIMIT_UV = 0.5e6
_BITS = 12
_SWING_UV = _OUTPUT_LIMIT_UV / gain_from_db(_GAIN_DB)
# The converter ends where the amplifier has lost most of its gain, so that its rails mark overload.
_CONVERTED_SHARE_OF_SWING = 0.9
_STEP_UV = _CONVERTED_SHARE_OF_SWING * _SWING_UV / 2 ** (_BITS - 1)

# The capacitors, and the input pair's widths times their lengths (table 3.1).
_INPUT_CAPACITOR_F = 28e-12
_FEEDBACK_CAPACITOR_F = 255e-15
_NMOS_AREA_UM2 = 200 * 4
_PMOS_AREA_UM2 = 300 * 4
# The parameters of the noise model (appendix A).
_SECOND_STAGE_GAIN = 25.0
_TEMPERATURE_K = 300
_OXIDE_F_PER_UM2 = 9e-15
_NMOS_FLICKER_J = 10e-25
_PMOS_FLICKER_J = 5e-25
_NMOS_SIEMENS = 7e-6
_PMOS_SIEMENS = 5.5e-6
# Equation 3.7's C_IN is not stated. Fitted to the wide band's noise; it is 2/3 of the input pair's gate oxide.
_PARASITIC_CAPACITOR_F = 12e-12


class _ForwardPath(NamedTuple):
    """What one switch sets, by picking the compensation capacitor."""

    corner_hz: float
    frame_rate_hz: float
    # The amplifier runs this much faster than the converter, to stand in for continuous time.
    inputs_per_frame: int


class _FeedbackPath(NamedTuple):
    """What the other switch sets, by picking where the feedback amplifier listens."""

    corner_hz: float
    # From where it listens to the output (equations 3.1 and 3.4).
    listening_gain: float
    cmrr_db: float


# The corners are fitted to the measured ones, and the CMRR is as measured (section 3.5.1). The rates are assumed.
_FAST = _ForwardPath(corner_hz=5000.0, frame_rate_hz=25_000.0, inputs_per_frame=4)
_SLOW = _ForwardPath(corner_hz=700.0, frame_rate_hz=5000.0, inputs_per_frame=8)
_PASSES_LFP = _FeedbackPath(corner_hz=1.0, listening_gain=_SECOND_STAGE_GAIN, cmrr_db=58)
_BLOCKS_LFP = _FeedbackPath(corner_hz=208.0, listening_gain=1.0, cmrr_db=68)
# Wideband, local field potentials, action potentials and fast ripples.
_BANDS = {
    "wb": (_FAST, _PASSES_LFP),
    "lfp": (_SLOW, _PASSES_LFP),
    "ap": (_FAST, _BLOCKS_LFP),
    "fr": (_SLOW, _BLOCKS_LFP),
}


@dataclass(frozen=True, kw_only=True)
class Reconfigurable(FrontEnd):
    """An amplifier inside an integrating loop, with two switches that choose its `band`."""

    name: ClassVar[str] = "reconfigurable"
    power_uw_per_channel: ClassVar[float] = 0.81  # Table 3.3 has 0.803 to 0.815, by band.
    area_mm2_per_channel: ClassVar[float] = 0.192  # Section 3.5.

    band: Literal["wb", "lfp", "ap", "fr"] = "wb"
    num_channels: int = ranged(16, 1, 128)

    @property
    def input_impedance_mohm(self) -> float:  # type: ignore[override]
        """The input capacitor at the band's low corner.

        Electrodes are loaded by a resistance, which costs signal where their own is largest: at that corner.
        """
        _, feedback = _BANDS[self.band]
        return 1e-6 / (2 * math.pi * feedback.corner_hz * _INPUT_CAPACITOR_F)

    def power_up(self, rng: np.random.Generator, resting_uv: np.ndarray) -> Circuit:
        forward, feedback = _BANDS[self.band]
        count = self.num_channels
        rate_hz = forward.frame_rate_hz * forward.inputs_per_frame

        # Equation 3.7 refers the input pair's noise to the input.
        noise_gain = 1 + (_FEEDBACK_CAPACITOR_F + _PARASITIC_CAPACITOR_F) / _INPUT_CAPACITOR_F
        thermal = Noise(rng, noise_gain * _thermal_density_uv(_NMOS_SIEMENS + _PMOS_SIEMENS), rate_hz, count)
        flicker = Noise(rng, noise_gain * _flicker_density_uv(), rate_hz, count, flicker=True)
        feedback_noise = Noise(rng, _feedback_density_uv(feedback), rate_hz, count)

        state = _State(output_uv=np.zeros(count), bias_uv=np.array(resting_uv, np.float64))
        forward_step = pole_step(forward.corner_hz, rate_hz)
        feedback_step = pole_step(feedback.corner_hz, rate_hz)

        def convert(inputs_uv: np.ndarray) -> dict[str, np.ndarray]:
            length = len(inputs_uv)
            noisy_uv = inputs_uv + thermal(length) + flicker(length)
            output_uv = _amplify(noisy_uv, feedback_noise(length), state, forward_step, feedback_step)
            return {"adc": quantise(output_uv[:: forward.inputs_per_frame], _STEP_UV, _BITS)}

        return Circuit(
            describe_plain_adc(f"{self.name}-{self.band}", forward.frame_rate_hz, _BITS, [_STEP_UV] * count),
            convert,
            inputs_per_frame=forward.inputs_per_frame,
            aperture=1.0,
            common_mode_gain=gain_from_db(-feedback.cmrr_db),
        )


def _thermal_density_uv(transconductance_siemens: float) -> float:
    """An amplifier's thermal noise in µV/√Hz (equation 3.12)."""
    four_kt_j = 4 * constants.k * _TEMPERATURE_K
    return 1e6 * math.sqrt(4 / 3 * four_kt_j / transconductance_siemens)


def _flicker_density_uv() -> float:
    """The input pair's flicker noise at 1 Hz, in µV/√Hz (equation 3.13)."""
    flicker_j_per_um2 = _NMOS_FLICKER_J / _NMOS_AREA_UM2 + _PMOS_FLICKER_J / _PMOS_AREA_UM2
    return 1e6 * math.sqrt(flicker_j_per_um2 / (4 * _OXIDE_F_PER_UM2))


def _feedback_density_uv(feedback: _FeedbackPath) -> float:
    """The feedback amplifier's thermal noise at the input, in µV/√Hz (equation 3.9)."""
    # Equations 3.1 and 3.4, solved for the transconductance that gives this corner.
    transconductance_siemens = 2 * np.pi * feedback.corner_hz * _FEEDBACK_CAPACITOR_F * feedback.listening_gain
    at_output_uv = _thermal_density_uv(transconductance_siemens) * feedback.listening_gain
    return at_output_uv * _FEEDBACK_CAPACITOR_F / _INPUT_CAPACITOR_F


class _State(NamedTuple):
    """What each channel's low-pass and feedback integrator hold, referred to the input."""

    output_uv: np.ndarray
    bias_uv: np.ndarray


@kernel
def _amplify(
    inputs_uv: np.ndarray, feedback_noise_uv: np.ndarray, state: _State, forward_step: float, feedback_step: float
) -> np.ndarray:
    """A limiting low-pass inside an integrating loop, so an overload also slows the loop's recovery."""
    out = np.empty(inputs_uv.shape)
    output_uv, bias_uv = state
    for sample in range(inputs_uv.shape[0]):
        for channel in range(inputs_uv.shape[1]):
            limited_uv = _SWING_UV * math.tanh((inputs_uv[sample, channel] - bias_uv[channel]) / _SWING_UV)
            output_uv[channel] += forward_step * (limited_uv - output_uv[channel])
            bias_uv[channel] += feedback_step * (output_uv[channel] + feedback_noise_uv[sample, channel])
            out[sample, channel] = output_uv[channel]
    return out
