"""The causal filters that the papers run on the host."""

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording

from tdmfe_neo.support.settings import check_number

from ..core.iir import IirStep
from ..core.recordings import check_recording
from ..core.spikeinterface_private import store_arguments

_LOWEST_HZ = 0.01


def _checked_hz(recording: BaseRecording, name: str, value: float, low: float = _LOWEST_HZ) -> float:
    check_recording("recording", recording)
    return check_number(name, value, low, 0.49 * recording.sampling_frequency)


class HostHighpassRecording(IirStep):
    def __init__(self, recording: BaseRecording, corner_hz: float = 0.5) -> None:
        corner_hz = _checked_hz(recording, "corner_hz", corner_hz)
        sos = signal.butter(1, corner_hz, "highpass", fs=recording.sampling_frequency, output="sos")
        IirStep.__init__(self, "host_highpass", recording, sos, passes_dc=False)
        store_arguments(self, recording=recording, corner_hz=corner_hz)


class HostBandpassRecording(IirStep):
    def __init__(self, recording: BaseRecording, low_hz: float = 0.5, high_hz: float = 200.0) -> None:
        low_hz = _checked_hz(recording, "low_hz", low_hz)
        high_hz = _checked_hz(recording, "high_hz", high_hz, 1.1 * low_hz)
        order, ripple_db = 3, 0.1
        # A Chebyshev design names the edge of its ripple; users name the 3 dB point.
        widening = np.cosh(np.arccosh((10 ** (ripple_db / 10) - 1) ** -0.5) / order)
        edges = (("highpass", low_hz * widening), ("lowpass", high_hz / widening))
        rate_hz = recording.sampling_frequency
        sos = [signal.cheby1(order, ripple_db, hz, kind, fs=rate_hz, output="sos") for kind, hz in edges]
        IirStep.__init__(self, "host_bandpass", recording, np.concatenate(sos), passes_dc=False)
        store_arguments(self, recording=recording, low_hz=low_hz, high_hz=high_hz)


class HostNotchRecording(IirStep):
    def __init__(self, recording: BaseRecording, rate_hz: float, width_hz: float = 2.0) -> None:
        rate_hz = _checked_hz(recording, "rate_hz", rate_hz, 1.0)
        width_hz = check_number("width_hz", width_hz, _LOWEST_HZ, rate_hz / 2)
        sampling_hz = recording.sampling_frequency
        harmonics_hz = np.arange(rate_hz, 0.495 * sampling_hz, rate_hz)[:64]
        sos = [np.concatenate(signal.iirnotch(hz, hz / width_hz, fs=sampling_hz)) for hz in harmonics_hz]
        IirStep.__init__(self, "host_notch", recording, np.array(sos), passes_dc=True)
        store_arguments(self, recording=recording, rate_hz=rate_hz, width_hz=width_hz)


def host_highpass(recording: BaseRecording, *, corner_hz: float = 0.5) -> BaseRecording:
    """The one-pole causal high-pass that takes off the servo's residual offsets. Fast on short chunks."""
    return HostHighpassRecording(recording, corner_hz)


def host_bandpass(recording: BaseRecording, *, low_hz: float = 0.5, high_hz: float = 200.0) -> BaseRecording:
    """The prototype's causal Chebyshev filters (third order, 0.1 dB ripple), 3 dB down at each corner."""
    return HostBandpassRecording(recording, low_hz, high_hz)


def host_notch(recording: BaseRecording, *, rate_hz: float, width_hz: float = 2.0) -> BaseRecording:
    """The bidirectional front-end's back end: causal notches at a rate and its first 64 harmonics."""
    return HostNotchRecording(recording, rate_hz, width_hz)
