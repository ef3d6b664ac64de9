"""The formats that MNE reads: EDF, BDF, BrainVision, FIF and EEGLAB."""

import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike

from ..core.spikeinterface_private import store_arguments
from .edf_header import read_edf_header
from .mne_raw import UV_PER_V, RawChannels, channels_in_volts, trigger_channels
from .source import Source
from .units import uv_per_unit, warn_of_left_out

FORMAT_NAMES = {".edf": "EDF", ".bdf": "BDF", ".vhdr": "BrainVision", ".fif": "FIF", ".set": "EEGLAB"}
_EDF_SUFFIXES = (".edf", ".bdf")
_BRAINVISION_DTYPES = {"short": np.int16, "int": np.int32}
_FIRST_START_FRAMES = 1.5
_PAUSED = "{path} was paused while recording, and its parts are joined. Times after a pause are too early."


def mne_suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_raw(path: Path, **options: object) -> mne.io.BaseRaw:
    """MNE's remarks on filters and names are of no use here, but one on a short file is."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            raw = mne.io.read_raw(path, verbose="warning", **options)
        except Exception as error:
            if "encoding" not in str(error) or "encoding" in options:
                raise
            return _read_raw(path, encoding="latin1", **options)
    for warning in caught:
        if "does not match the file size" in str(warning.message):
            message = f"{path} is cut off or was not closed. Its whole records are read."
            warnings.warn(message, TdmfeWarning, stacklevel=2)
    return raw


def _edf_streams(path: Path) -> dict[str, np.ndarray]:
    """The signals of each rate, fastest first. MNE would resample the others, with edges wherever a read is cut."""
    rates_hz = np.array(read_edf_header(path).rates_hz)
    return {f"{rate_hz:g} Hz": np.flatnonzero(rates_hz == rate_hz) for rate_hz in sorted(set(rates_hz), reverse=True)}


class _Scaling(NamedTuple):
    """For each channel of a Raw."""

    # MNE's value of one stored unit, and the µV of that. The latter is NaN if the unit is no voltage.
    steps: np.ndarray
    gains_uv: np.ndarray


def _read_edf(path: Path, stream_name: str) -> tuple[mne.io.BaseRaw, _Scaling]:
    """MNE takes every unit that it does not know for volts, so the header's own units decide."""
    raw, signals = _read_raw(path), _edf_streams(path)[stream_name]
    if len(signals) < len(raw.ch_names):
        raw = _read_raw(path, exclude=np.delete(raw.ch_names, signals).tolist(), exclude_after_unique=True)
    # Only this private entry tells which spellings of a unit MNE has recognised.
    steps = np.asarray(raw._raw_extras[0]["units"], np.float64)  # noqa: SLF001
    return raw, _Scaling(steps, uv_per_unit(np.array(read_edf_header(path).units)[signals]))


def _read_other(path: Path) -> tuple[mne.io.BaseRaw, _Scaling]:
    """BrainVision's codes are kept, since they take half the room of floats. The others become µV."""
    raw = _read_raw(path)
    steps = np.full(len(raw.ch_names), 1 / UV_PER_V)
    if mne_suffix(path) == ".vhdr":
        steps = np.array([channel["cal"] * channel["range"] for channel in raw.info["chs"]])
    return raw, _Scaling(steps, np.where(channels_in_volts(raw), steps * UV_PER_V, np.nan))


class MneFileRecording(RawChannels):
    """The channels of one stream that are in volts. If none is, it has all but the triggers, with gains of NaN."""

    def __init__(self, file_path: PathLike, stream_name: str = "") -> None:
        path = Path(file_path).absolute()
        raw, scaling = _read_edf(path, stream_name) if mne_suffix(path) in _EDF_SUFFIXES else _read_other(path)
        is_signal = ~trigger_channels(raw)
        is_voltage = is_signal & np.isfinite(scaling.gains_uv)
        is_kept = is_voltage if is_voltage.any() else is_signal
        if not is_kept.any():
            raise InputError("it has only trigger channels. Choose another stream.")
        self.other_channels = np.array(raw.ch_names)[is_signal & ~is_kept].tolist()
        dtype: np.dtype = np.dtype(np.float32)
        picks, ids = np.flatnonzero(is_kept), None
        if mne_suffix(path) == ".vhdr":
            # This format numbers its channels.
            dtype, ids = np.dtype(_BRAINVISION_DTYPES.get(raw.orig_format, dtype)), (picks + 1).astype(str)
        RawChannels.__init__(self, raw, picks, scaling.steps[picks], dtype, ids)
        self.set_channel_gains(scaling.gains_uv[picks])
        store_arguments(self, file_path=str(path), stream_name=stream_name)


def _was_paused(path: Path, raw: mne.io.BaseRaw) -> bool:
    if mne_suffix(path) in _EDF_SUFFIXES:
        return read_edf_header(path).has_pauses
    # BrainVision marks every start, and older versions the first one twice.
    is_later = raw.annotations.onset * raw.info["sfreq"] - raw.first_samp > _FIRST_START_FRAMES
    return any(name.startswith("New Segment") for name in raw.annotations.description[is_later])


class MneSource(Source):
    @property
    def format_name(self) -> str:  # type: ignore[override]
        return FORMAT_NAMES[mne_suffix(self.path)]

    @functools.cached_property
    def _streams(self) -> list[str]:
        return list(_edf_streams(self.path)) if mne_suffix(self.path) in _EDF_SUFFIXES else [""]

    def streams(self) -> list[str]:
        return self._streams

    def main_streams(self) -> list[str]:
        """The rate that most signals have. A tie goes to the faster."""
        if len(self._streams) == 1:
            return self._streams
        signals = _edf_streams(self.path)
        return [max(signals, key=lambda name: len(signals[name]))]

    def open(self, stream: str) -> BaseRecording:
        recording = MneFileRecording(self.path, stream)
        warn_of_left_out(self.path, recording.other_channels, "are not in volts, and are left out")
        if len(self._streams) > 1 and self.options.stream_name is None:
            message = (
                f"{self.path} has signals at {', '.join(self._streams)}. Those at {stream} are read, and stream_name "
                "(--stream) chooses others."
            )
            warnings.warn(message, TdmfeWarning, stacklevel=2)
        if _was_paused(self.path, recording.raw):
            warnings.warn(_PAUSED.format(path=self.path), TdmfeWarning, stacklevel=2)
        return recording
