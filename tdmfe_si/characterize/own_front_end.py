"""The figures that any front-end has, for one that comes without a paper."""

import math

import numpy as np

from ..simulation.front_ends.base import FrontEnd, device_of
from ..simulation.sources.interference import Tone
from .levels import decibels, sine_rms_uv
from .rig import Rig

# The sweep runs from here, or from a hundredth of a slow recorder's rate, to just under the Nyquist frequency.
_LOWEST_HZ = 0.3
_LOWEST_SHARE_OF_RATE = 0.01
_HIGHEST_SHARE_OF_RATE = 0.47
# The test tone's six harmonics stay under the Nyquist frequency, and its period is no whole number of frames.
_TONE_SHARE_OF_RATE = 0.0731
_SMALLEST_MVPP = 0.01
_LARGEST_MVPP = 2000.0
# Within this ratio of its upper bound, the search has found no saturation.
_UNSATURATED_SHARE = 0.98
# Distortion is measured 6 dB under the largest input, or at this size if nothing saturates.
_TONE_SHARE_OF_RANGE = 0.5
_FALLBACK_TONE_MVPP = 1.0


def measure_front_end(rig: Rig, model: FrontEnd) -> None:
    """Measure the corners, the noise, the range and the distortion."""

    def note(name: str, value: float, unit: str) -> None:
        rig.note("measured", name, paper="no paper", ours=value, unit=unit)

    rate_hz = device_of(model.power_up(np.random.default_rng(rig.seed), np.zeros(model.num_channels))).frame_rate_hz
    from_hz = min(_LOWEST_HZ, _LOWEST_SHARE_OF_RATE * rate_hz)
    panel = rig.panel("Transfer function")
    corners = rig.plot_response(panel, "1 mVpp", model, from_hz=from_hz, to_hz=_HIGHEST_SHARE_OF_RATE * rate_hz)
    note("Low corner", corners.low_hz, "Hz")
    note("High corner", corners.high_hz, "Hz")

    shorted = rig.record(model, duration_s=4.0, offsets_mv=np.zeros(model.num_channels))
    noise_uv = shorted.band_uv(low_hz=0.5)
    note("Noise, from 0.5 Hz", noise_uv, "µV rms")
    if noise_uv:
        rig.plot_noise(rig.panel("Noise with shorted inputs"), "all channels", shorted)

    # The tone keeps an octave inside each corner. `fmin` and `fmax` pass over a corner that was not found.
    tone_hz = float(np.fmax(np.fmin(_TONE_SHARE_OF_RATE * rate_hz, corners.high_hz / 2), 2 * corners.low_hz))
    largest_mvpp = rig.largest_unsaturated_mvpp(
        model, frequency_hz=tone_hz, low_mvpp=_SMALLEST_MVPP, high_mvpp=_LARGEST_MVPP
    )
    tone_mvpp = _TONE_SHARE_OF_RANGE * largest_mvpp
    if largest_mvpp > _UNSATURATED_SHARE * _LARGEST_MVPP:
        largest_mvpp, tone_mvpp = math.nan, _FALLBACK_TONE_MVPP
    note("Largest input", largest_mvpp, "mVpp")
    note("Dynamic range", decibels(sine_rms_uv(largest_mvpp)) - decibels(noise_uv), "dB")

    driven = rig.record(model, [Tone(frequency_hz=tone_hz, amplitude_mvpp=tone_mvpp)], duration_s=2.0, settle_s=1.0)
    condition = f"{tone_mvpp:.3g} mVpp at {tone_hz:.0f} Hz"
    note(f"Distortion, {condition}", decibels(driven.distortion(channel=0, frequency_hz=tone_hz)), "dB")
    note(f"SNDR, {condition}", driven.sndr_db(channel=0, frequency_hz=tone_hz), "dB")
