"""An MNE Raw as a recording."""

from typing import TYPE_CHECKING

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief

from ..core.probes import are_distinct_places, probe_at
from ..core.recordings import ComputedSegment
from ..core.spikeinterface_private import forbid_json, store_arguments
from .units import warn_of_left_out

if TYPE_CHECKING:
    from mne.io import BaseRaw

UV_PER_V = 1e6
_UM_PER_M = 1e6
# The channel property that holds MNE's type of each channel, such as "seeg".
CHANNEL_TYPE = "channel_type"
# The code of the volt in the FIF format.
_FIFF_VOLT = 107


def trigger_channels(raw: "BaseRaw") -> np.ndarray:
    """For each channel, whether it holds event codes. Some readers give those the unit volt."""
    return np.isin(raw.get_channel_types(), ("stim", "syst"))


def channels_in_volts(raw: "BaseRaw") -> np.ndarray:
    return np.array([channel["unit"] == _FIFF_VOLT for channel in raw.info["chs"]]) & ~trigger_channels(raw)


class RawChannels(BaseRecording):
    """The channels `picks` of a Raw, in units of `steps` of MNE's own. The clock is that of `raw.times`."""

    def __init__(
        self, raw: "BaseRaw", picks: np.ndarray, steps: np.ndarray, dtype: np.dtype, ids: np.ndarray | None = None
    ) -> None:
        self.raw, self._picks, self._steps = raw, picks, steps
        self._extent = self._present_extent()
        names, rate_hz = np.array(raw.ch_names)[picks], float(raw.info["sfreq"])
        BaseRecording.__init__(self, rate_hz, names if ids is None else ids, dtype)
        self.add_recording_segment(ComputedSegment(self._read, int(raw.n_times), rate_hz, 0.0))
        self.set_channel_gains(steps * UV_PER_V)
        self.set_channel_offsets(0.0)
        self.set_property("channel_name", names)
        self.set_property(CHANNEL_TYPE, raw.get_channel_types(picks))
        positions_m = np.array([raw.info["chs"][pick]["loc"][:3] for pick in picks])
        if are_distinct_places(positions_m) and positions_m.any():
            self.set_probe(probe_at(positions_m * _UM_PER_M))
        self.extra_requirements.append("mne")

    def _present_extent(self) -> tuple[object, ...]:
        return self.raw.first_samp, self.raw.n_times, self.raw.info["sfreq"], tuple(self.raw.ch_names)

    def _read(self, start: int, stop: int) -> np.ndarray:
        if self._present_extent() != self._extent:
            raise InputError("the Raw has been cropped, resampled or picked from since from_mne(). Call that again.")
        values = self.raw.get_data(self._picks, start, stop, verbose="error").T / self._steps
        return np.ascontiguousarray(np.rint(values) if self.dtype.kind == "i" else values, self.dtype)


class MneRecording(RawChannels):
    """The recording that `from_mne` returns."""

    def __init__(self, raw: "BaseRaw") -> None:
        picks = np.flatnonzero(channels_in_volts(raw))
        if not len(picks):
            raise InputError("no channel of the Raw is in volts. Give its electrodes a type with set_channel_types().")
        RawChannels.__init__(self, raw, picks, np.full(len(picks), 1 / UV_PER_V), np.dtype(np.float32))
        store_arguments(self, raw=raw)
        forbid_json(self)


def from_mne(raw: "BaseRaw") -> BaseRecording:
    """Turn continuous data from MNE into a SpikeInterface recording.

    Parameters
    ----------
    raw : mne.io.BaseRaw
        The data, which are not copied. Channels that are in volts keep their names, types and positions. Annotations
        and trigger channels become events, which `find_triggers`, `write_nwb` and `to_mne` use.

    Returns
    -------
    BaseRecording
        A recording with gains to µV. Its times are `raw.times`, and its channel ids are the channels' names.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import tdmfe_si as ts
    >>> raw = mne.io.RawArray(np.zeros((2, 1000)), mne.create_info(["A1", "A2"], 1000, "seeg"), verbose=False)
    >>> ts.from_mne(raw).channel_ids.tolist()
    ['A1', 'A2']
    """
    from mne.io import BaseRaw

    if not isinstance(raw, BaseRaw):
        raise InputError(f"from_mne needs a Raw of MNE's, found {brief(raw)}. Clean before you cut epochs.")
    recording = MneRecording(raw)
    others = np.array(raw.ch_names)[~channels_in_volts(raw) & ~trigger_channels(raw)]
    warn_of_left_out("from_mne", others.tolist(), "are not in volts, and are left out")
    return recording
