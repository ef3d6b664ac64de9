"""The causal filters that the papers run on the host."""

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording

from tdmfe_neo.support.settings import check_number

from ..core.iir import IirStep
from ..core.recordings import check_recording
from ..core.spikeinterface_private import store_arguments
from ..core.steps import for_each_group

# A corner this low, or a notch this narrow, remembers minutes of the past, all of which a first read has to filter.
_LOWEST_HZ = 0.01
# Corners and notches must stay below the Nyquist frequency.
_MAX_CORNER_SHARE_OF_RATE = 0.49
_MAX_HARMONIC_SHARE_OF_RATE = 0.495

# The prototype's paper names Chebyshev filters and their corners (Section III). The order and ripple are ours.
_BANDPASS_ORDER = 3
_BANDPASS_RIPPLE_DB = 0.1
# The upper corner must lie clearly above the lower one.
_MIN_CORNER_RATIO = 1.1

# Notches lie at least this far apart. Each is a section of the filter, so their number bounds its cost.
_MIN_NOTCH_HZ = 1.0
_MAX_NOTCHES = 64


def _checked_hz(recording: BaseRecording, name: str, value: float, low_hz: float = _LOWEST_HZ) -> float:
    """A frequency that a filter for this recording can have."""
    check_recording("recording", recording)
    return check_number(name, value, low_hz, _MAX_CORNER_SHARE_OF_RATE * recording.sampling_frequency)


def _bandpass_sections(low_hz: float, high_hz: float, rate_hz: float) -> np.ndarray:
    """A Chebyshev high-pass and low-pass, each 3 dB down at its corner."""
    # A Chebyshev design names the edge of its ripple; users name the 3 dB point.
    inverse_ripple_factor = (10 ** (_BANDPASS_RIPPLE_DB / 10) - 1) ** -0.5
    widening = np.cosh(np.arccosh(inverse_ripple_factor) / _BANDPASS_ORDER)
    edges_hz = {"highpass": low_hz * widening, "lowpass": high_hz / widening}
    sections = [
        signal.cheby1(_BANDPASS_ORDER, _BANDPASS_RIPPLE_DB, edge_hz, kind, fs=rate_hz, output="sos")
        for kind, edge_hz in edges_hz.items()
    ]
    return np.concatenate(sections)


class HostHighpassRecording(IirStep):
    """The recording that `host_highpass` returns."""

    def __init__(self, recording: BaseRecording, corner_hz: float = 0.5) -> None:
        corner_hz = _checked_hz(recording, "corner_hz", corner_hz)
        sos = signal.butter(1, corner_hz, "highpass", fs=recording.sampling_frequency, output="sos")
        IirStep.__init__(self, "host_highpass", recording, sos, passes_dc=False)
        store_arguments(self, recording=recording, corner_hz=corner_hz)


class HostBandpassRecording(IirStep):
    """The recording that `host_bandpass` returns."""

    def __init__(self, recording: BaseRecording, low_hz: float = 0.5, high_hz: float = 200.0) -> None:
        low_hz = _checked_hz(recording, "low_hz", low_hz)
        high_hz = _checked_hz(recording, "high_hz", high_hz, _MIN_CORNER_RATIO * low_hz)
        sos = _bandpass_sections(low_hz, high_hz, recording.sampling_frequency)
        IirStep.__init__(self, "host_bandpass", recording, sos, passes_dc=False)
        store_arguments(self, recording=recording, low_hz=low_hz, high_hz=high_hz)


class HostNotchRecording(IirStep):
    """The recording that `host_notch` returns."""

    def __init__(self, recording: BaseRecording, rate_hz: float, width_hz: float = 2.0) -> None:
        rate_hz = _checked_hz(recording, "rate_hz", rate_hz, _MIN_NOTCH_HZ)
        width_hz = check_number("width_hz", width_hz, _LOWEST_HZ, rate_hz / 2)
        sampling_hz = recording.sampling_frequency
        harmonics_hz = np.arange(rate_hz, _MAX_HARMONIC_SHARE_OF_RATE * sampling_hz, rate_hz)[:_MAX_NOTCHES]
        sos = [np.concatenate(signal.iirnotch(hz, hz / width_hz, fs=sampling_hz)) for hz in harmonics_hz]
        IirStep.__init__(self, "host_notch", recording, np.array(sos), passes_dc=True)
        store_arguments(self, recording=recording, rate_hz=rate_hz, width_hz=width_hz)


@for_each_group
def host_highpass(recording: BaseRecording, *, corner_hz: float = 0.5) -> BaseRecording:
    """Take off slow offsets with a causal one-pole high-pass filter.

    It is meant for the offsets that the chip's DC servo leaves, and is fast on short chunks.

    Parameters
    ----------
    recording : BaseRecording
        The recording to filter. A dictionary of recordings from `split_by` gives a dictionary of results.
    corner_hz : float, default 0.5
        The frequency in Hz at which the signal is 3 dB down.

    Returns
    -------
    BaseRecording
        The filtered signal as float traces, which are computed when you read them.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> filtered = ts.host_highpass(ts.generate_lfp(1, num_channels=4), corner_hz=1)
    """
    return HostHighpassRecording(recording, corner_hz)


@for_each_group
def host_bandpass(recording: BaseRecording, *, low_hz: float = 0.5, high_hz: float = 200.0) -> BaseRecording:
    """Keep a band of frequencies with the causal filters that were used with the chip's prototype.

    They are Chebyshev filters of the third order, with 0.1 dB of ripple.

    Parameters
    ----------
    recording : BaseRecording
        The recording to filter. A dictionary of recordings from `split_by` gives a dictionary of results.
    low_hz : float, default 0.5
        The lower corner in Hz, at which the signal is 3 dB down.
    high_hz : float, default 200.0
        The upper corner in Hz, at which the signal is 3 dB down.

    Returns
    -------
    BaseRecording
        The filtered signal as float traces, which are computed when you read them.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> filtered = ts.host_bandpass(ts.generate_lfp(1, num_channels=4), low_hz=13, high_hz=30)
    """
    return HostBandpassRecording(recording, low_hz, high_hz)


@for_each_group
def host_notch(recording: BaseRecording, *, rate_hz: float, width_hz: float = 2.0) -> BaseRecording:
    """Remove a frequency and its harmonics with causal notch filters.

    This is how the "bidirectional4" front-end suppresses stimulation. There are up to 64 notches, and neural signal
    within them is lost too.

    Parameters
    ----------
    recording : BaseRecording
        The recording to filter. A dictionary of recordings from `split_by` gives a dictionary of results.
    rate_hz : float
        The frequency of the first notch in Hz, such as the stimulation rate.
    width_hz : float, default 2.0
        The width of each notch in Hz, between the points that are 3 dB down.

    Returns
    -------
    BaseRecording
        The filtered signal as float traces, which are computed when you read them.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> filtered = ts.host_notch(ts.generate_lfp(1, num_channels=4), rate_hz=130)
    """
    return HostNotchRecording(recording, rate_hz, width_hz)
