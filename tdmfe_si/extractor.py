"""Read a .tdmfe file as a SpikeInterface recording."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from tdmfe_neo import TdmfeRawIO
from tdmfe_neo.config import FULL_RATE_MODE
from tdmfe_neo.errors import InputError
from tdmfe_neo.rawio import decoder_of
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.output import PathLike

from .core.coding import CODING, SLOT
from .core.lineage import Markers, SideReader
from .core.probes import probe_at
from .core.spikeinterface_private import store_arguments

# `get_traces` takes segment_index, start_frame and end_frame first. Later arguments may pick channels or an order.
_NUM_FRAME_ARGUMENTS = 3


@kernel
def _counts_to_uv(counts: np.ndarray, gains_uv: np.ndarray, offsets_uv: np.ndarray) -> np.ndarray:
    """Convert, multiply and add in one pass over the counts."""
    traces_uv = np.empty(counts.shape, np.float32)
    for frame in range(counts.shape[0]):
        for channel in range(counts.shape[1]):
            traces_uv[frame, channel] = np.float32(counts[frame, channel]) * gains_uv[channel] + offsets_uv[channel]
    return traces_uv


class _ClippingRawIO(TdmfeRawIO):
    """SpikeInterface's `decimate` asks past the end, and its own recordings then give what they have."""

    def _get_analogsignal_chunk(
        self, block_index: int, seg_index: int, i_start: int | None, i_stop: int | None, stream_index: int, *rest: Any
    ) -> np.ndarray:
        if i_stop is not None:
            i_stop = min(i_stop, self.get_signal_size(block_index, seg_index, stream_index))
        return super()._get_analogsignal_chunk(block_index, seg_index, i_start, i_stop, stream_index, *rest)


class TdmfeRecordingExtractor(NeoBaseRecordingExtractor):
    """One stream of a .tdmfe file, with its flags and markers. `read_tdmfe` describes the arguments."""

    NeoRawIOClass = "TdmfeRawIO"
    inverted_gain: bool

    def __init__(
        self, file_path: PathLike, stream_name: str = "voltage", gap_tolerance_ms: float | None = None
    ) -> None:
        self.neo_reader = self.get_neo_io_reader("", **self.map_to_neo_kwargs(file_path, gap_tolerance_ms))
        self.decoder = decoder_of(self.neo_reader)
        stream_name = self.decoder.stream_named(stream_name)
        NeoBaseRecordingExtractor.__init__(self, stream_name=stream_name)
        self._keep_signs_of_codes()
        self._describe_channels()
        self.annotate(**{CODING: self._coding()})
        self.extra_requirements.append("tdmfe")
        store_arguments(
            self,
            file_path=str(Path(file_path).absolute()),
            stream_name=stream_name,
            gap_tolerance_ms=gap_tolerance_ms,
        )

    @classmethod
    def map_to_neo_kwargs(cls, file_path: PathLike, gap_tolerance_ms: float | None = None) -> dict[str, object]:
        return {"filename": str(file_path), "gap_tolerance_ms": gap_tolerance_ms}

    @classmethod
    def get_neo_io_reader(cls, raw_class: str, **neo_kwargs: Any) -> TdmfeRawIO:
        """Open the file with our reader, which SpikeInterface would look for in neo by its name."""
        reader = _ClippingRawIO(**neo_kwargs)
        reader.parse_header()
        return reader

    def get_traces(self, *args: object, **kwargs: object) -> np.ndarray:
        """As in any recording. All channels in µV are scaled in one pass instead of three."""
        wants_plain_layout = (
            len(args) <= _NUM_FRAME_ARGUMENTS and kwargs.get("channel_ids") is None and kwargs.get("order") is None
        )
        wants_scaled_counts = kwargs.get("return_in_uV") and self.has_scaleable_traces() and self.dtype == np.int32
        if not (wants_plain_layout and wants_scaled_counts):
            return NeoBaseRecordingExtractor.get_traces(self, *args, **kwargs)
        kwargs["return_in_uV"] = False
        counts = np.ascontiguousarray(NeoBaseRecordingExtractor.get_traces(self, *args, **kwargs))
        gains_uv = np.asarray(self.get_property("gain_to_uV"), np.float32)
        offsets_uv = np.asarray(self.get_property("offset_to_uV"), np.float32)
        return _counts_to_uv(counts, gains_uv, offsets_uv)

    def _keep_signs_of_codes(self) -> None:
        """Undo SpikeInterface's negation of codes whose gains are all negative, which wraps the lowest code."""
        if self.inverted_gain:
            self.inverted_gain = False
            for segment in self.segments:
                segment.inverted_gain = False
            for name in ("gain_to_uV", "gain_to_physical_unit"):
                self.set_property(name, -self.get_property(name))

    def _describe_channels(self) -> None:
        """Set the channel properties that neo's header cannot carry."""
        decoder = self.decoder
        stream = decoder.streams[self.stream_name]
        if stream.gains_uv is None:
            # These codes stand for no voltage.
            self.delete_property("gain_to_uV")
            self.delete_property("offset_to_uV")
        if stream.num_channels != decoder.device.num_channels:
            # The stream's channels are not the electrodes, which all that follows describes.
            return
        self.set_property("inter_sample_shift", np.array(decoder.device.shifts) / stream.frames_per_sample)
        self.set_property(SLOT, np.arange(stream.num_channels))
        # neo's header cuts names at 64 characters.
        self.set_property("channel_name", decoder.header.names)
        if decoder.header.positions_um:
            self.set_probe(probe_at(np.array(decoder.header.positions_um)))

    def _coding(self) -> dict[str, object]:
        """Build the annotation that tells later steps what the traces are. It must survive JSON."""
        header = self.decoder.header
        device = self.decoder.device
        annotation: dict[str, object] = {
            "stage": self.stream_name,
            "front_end": device.name,
            "bipolar": device.bipolar,
            "num_channels": device.num_channels,
            "weights": {stream.name: stream.weight for stream in device.streams},
            "chip": None,
            "calibration": header.calibration,
            "servo_undone": self._is_servo_undone(),
            "simulated": header.simulated,
            "start_time": header.start_time,
        }
        if header.chip is not None:
            annotation["chip"] = dataclasses.asdict(header.chip)
        if header.calibration:
            annotation["calibration"] = list(header.calibration)
        return annotation

    def _is_servo_undone(self) -> bool:
        """Tell whether decoding takes the servo's steps out, as it does for the voltage of Mode-2."""
        chip = self.decoder.header.chip
        if chip is None or "servo" not in self.decoder.streams:
            return False
        return chip.mode == FULL_RATE_MODE and self.stream_name == "voltage"

    def _has_every_frame_and_electrode(self) -> bool:
        stream = self.decoder.streams[self.stream_name]
        return stream.frames_per_sample == 1 and stream.num_channels == self.decoder.device.num_channels

    def own_side_reader(self, kind: str, segment_index: int) -> SideReader | None:
        """Return a reader of the file's flags or servo codes, if they line up with this stream's samples."""
        decoder = self.decoder
        if not self._has_every_frame_and_electrode():
            return None
        if kind == "servo":
            if "servo" not in decoder.streams:
                return None
            return lambda start, stop: decoder.samples("servo", segment_index, start, stop)
        summed = kind == "flags" and self.stream_name == "voltage"
        return lambda start, stop: decoder.flags(segment_index, start, stop, summed)

    def own_markers(self, segment_index: int) -> Markers:
        """Return the file's stimulation markers, in frames of this stream's segment."""
        times_s, codes = self.decoder.segment_markers(segment_index)
        elapsed_s = times_s - self.decoder.start_time_s(segment_index)
        return Markers(elapsed_s * self.sampling_frequency, codes)


def _wired_copy(probe: Probe, num_channels: int, file_path: PathLike) -> Probe:
    """Copy a user's probe, and make sure that exactly one contact leads to each channel."""
    wiring = probe.device_channel_indices
    if wiring is None:
        wiring = np.arange(probe.get_contact_count())
    # probeinterface marks a contact that leads nowhere with -1.
    wired_channels = wiring[wiring >= 0]
    if sorted(wired_channels) != list(range(num_channels)):
        raise InputError(
            f"{file_path} has {num_channels} channels, but the probe wires "
            f"{len(wired_channels)} contacts. Wire one to each channel, or open the file "
            "without a probe and call select_channels_with_probe()."
        )
    wired = probe.copy()
    wired.set_device_channel_indices(wiring)
    return wired


def read_tdmfe(
    file_path: PathLike,
    stream_name: str = "voltage",
    gap_tolerance_ms: float | None = None,
    *,
    probe: Probe | None = None,
) -> TdmfeRecordingExtractor:
    """Open a .tdmfe file as a SpikeInterface recording.

    Parameters
    ----------
    file_path : path
        The .tdmfe file to read.
    stream_name : str, default "voltage"
        The stream "voltage" is each electrode against the reference. The chip's raw streams are "adc" (the converter's
        codes) and "arl" (the auto-ranging loop's corrections) in Mode-2, "words" in Mode-1, and "servo" where the file
        has it.
    gap_tolerance_ms : float, optional
        The longest gap of lost data to fill, in ms. Filled samples are flagged, and a longer gap starts a new segment,
        so every sample keeps its true time. By default, a damaged file is refused.
    probe : probeinterface.Probe, optional
        A probe with one contact for each channel. If it is not wired, its contacts are taken in order. By default, the
        file's positions are used if it has any.

    Returns
    -------
    BaseRecording
        A recording that reads samples only when you ask for them. Pass `return_in_uV=True` to its `get_traces` for µV.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> ts.read_tdmfe("rat.tdmfe").get_traces(end_frame=10, return_in_uV=True).shape
    (10, 32)
    """
    recording = TdmfeRecordingExtractor(file_path, stream_name, gap_tolerance_ms)
    if probe is not None:
        recording.set_probe(_wired_copy(probe, recording.get_num_channels(), file_path))
    return recording
