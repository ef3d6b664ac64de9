"""The figures of the four-band amplifier. They are from Section 3.5.1 of Valtierra's thesis."""

from typing import Literal, NamedTuple

import numpy as np

from ..simulation.front_ends.reconfigurable import Reconfigurable
from ..simulation.sources.interference import Tone
from .finding import Bound
from .rig import Rig


class _Band(NamedTuple):
    """A setting of the amplifier, with its corners in the thesis (Fig. 3.9)."""

    name: Literal["wb", "lfp", "ap", "fr"]
    low_hz: float
    high_hz: float
    is_fitted: bool


# Two switches make the four bands, so the last band's corners follow from the others'.
_BANDS = (
    _Band("wb", low_hz=1, high_hz=5000, is_fitted=True),
    _Band("lfp", low_hz=1, high_hz=700, is_fitted=True),
    _Band("ap", low_hz=200, high_hz=5000, is_fitted=True),
    _Band("fr", low_hz=200, high_hz=950, is_fitted=False),
)
# A sweep reaches beyond both corners, and stays under the Nyquist frequency.
_SWEEP_FROM_LOW_CORNER = 0.45
_SWEEP_TO_HIGH_CORNER = 2.3
_NUM_CHANNELS = 8
_WIDE_PAIR = Reconfigurable(band="wb", num_channels=2)
_SPIKE_PAIR = Reconfigurable(band="ap", num_channels=2)


def transfer(rig: Rig) -> None:
    """Measure each band's corners."""
    panel = rig.panel("Transfer functions")
    for band in _BANDS:
        label = band.name.upper()
        corners = rig.plot_response(
            panel,
            label,
            Reconfigurable(band=band.name, num_channels=_NUM_CHANNELS),
            from_hz=_SWEEP_FROM_LOW_CORNER * band.low_hz,
            to_hz=_SWEEP_TO_HIGH_CORNER * band.high_hz,
        )
        note = rig.fitted if band.is_fitted else rig.predicted
        note(f"{label}: low corner", paper=band.low_hz, ours=corners.low_hz, unit="Hz")
        note(f"{label}: high corner", paper=band.high_hz, ours=corners.high_hz, unit="Hz")


def noise(rig: Rig) -> None:
    """Measure each band's noise with shorted inputs (Figs. 3.10 and 3.11)."""
    panel = rig.panel("Noise with shorted inputs")
    shorted = {}
    for band in _BANDS:
        model = Reconfigurable(band=band.name, num_channels=_NUM_CHANNELS)
        shorted[band.name] = rig.record(model, duration_s=1.5, offsets_mv=np.zeros(_NUM_CHANNELS))
        rig.plot_noise(panel, band.name.upper(), shorted[band.name])
    wide_density = shorted["wb"].density_nv_per_root_hz(low_hz=450, high_hz=550)
    lfp_density = shorted["lfp"].density_nv_per_root_hz(low_hz=450, high_hz=550)
    rig.fitted("WB: noise at 500 Hz", paper=75, ours=wide_density, unit="nV/√Hz")
    rig.predicted("LFP: noise at 500 Hz", paper=55, ours=lfp_density, unit="nV/√Hz")
    rig.predicted("AP: noise", paper=4.1, ours=shorted["ap"].band_uv(low_hz=1), unit="µV rms")
    rig.predicted("FR: noise", paper=2.8, ours=shorted["fr"].band_uv(low_hz=1), unit="µV rms")


def common_mode(rig: Rig) -> None:
    """Measure the rejection of the thesis's common-mode tones."""
    wide_db = rig.cmrr_db(_WIDE_PAIR, frequency_hz=50, common_mode_mvpp=100)
    spike_db = rig.cmrr_db(_SPIKE_PAIR, frequency_hz=1000, common_mode_mvpp=100)
    rig.fitted("WB: CMRR at 50 Hz", paper=58, ours=wide_db.mean(), unit="dB")
    rig.fitted("AP: CMRR at 1 kHz", paper=68, ours=spike_db.mean(), unit="dB")
    rig.not_modelled("WB: PSRR", paper=54, unit="dB")


def distortion(rig: Rig) -> None:
    """Measure the harmonics of a tone in the wide band."""
    tone = Tone(frequency_hz=310, amplitude_mvpp=2)
    driven = rig.record(_WIDE_PAIR, [tone], duration_s=1.5, settle_s=0.5)
    distortion_percent = 100 * driven.distortion(channel=0, frequency_hz=tone.frequency_hz)
    rig.derived("WB: distortion at 1 mV peak", paper=Bound("under", 1), ours=distortion_percent, unit="%")


MEASUREMENTS = (transfer, noise, common_mode, distortion)
