"""The SpikeInterface reader."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from probeinterface import Probe
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from tdmfe_neo import TdmfeRawIO
from tdmfe_neo.errors import InputError
from tdmfe_neo.rawio import decoder_of
from tdmfe_neo.support.kernels import kernel
from tdmfe_neo.support.output import PathLike

from .core.coding import CODING, SLOT
from .core.lineage import Markers, SideReader
from .core.spikeinterface_private import store_arguments


@kernel
def _scale(counts: np.ndarray, gains: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    traces = np.empty(counts.shape, np.float32)
    for frame in range(counts.shape[0]):
        for channel in range(counts.shape[1]):
            traces[frame, channel] = np.float32(counts[frame, channel]) * gains[channel] + offsets[channel]
    return traces


class TdmfeRecordingExtractor(NeoBaseRecordingExtractor):
    NeoRawIOClass = "TdmfeRawIO"

    def __init__(
        self, file_path: PathLike, stream_name: str = "voltage", gap_tolerance_ms: float | None = None
    ) -> None:
        self.neo_reader = self.get_neo_io_reader("", **self.map_to_neo_kwargs(file_path, gap_tolerance_ms))
        self.decoder = decoder_of(self.neo_reader)
        stream_name = self.decoder.stream_named(stream_name)
        NeoBaseRecordingExtractor.__init__(self, stream_name=stream_name)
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
    def map_to_neo_kwargs(cls, file_path: PathLike, gap_tolerance_ms: float | None = None) -> dict[str, Any]:
        return {"filename": str(file_path), "gap_tolerance_ms": gap_tolerance_ms}

    @classmethod
    def get_neo_io_reader(cls, raw_class: str, **neo_kwargs: Any) -> TdmfeRawIO:
        reader = TdmfeRawIO(**neo_kwargs)
        reader.parse_header()
        return reader

    def get_traces(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """As in any recording. All channels in µV are scaled in one pass instead of three."""
        is_whole = len(args) <= 3 and kwargs.get("channel_ids") is None and kwargs.get("order") is None
        if not (is_whole and kwargs.get("return_in_uV") and self.has_scaleable_traces() and self.dtype == np.int32):
            return NeoBaseRecordingExtractor.get_traces(self, *args, **kwargs)
        counts = np.ascontiguousarray(
            NeoBaseRecordingExtractor.get_traces(self, *args, **kwargs | {"return_in_uV": False})
        )
        gains, offsets = (np.asarray(self.get_property(key), np.float32) for key in ("gain_to_uV", "offset_to_uV"))
        return _scale(counts, gains, offsets)

    def _describe_channels(self) -> None:
        decoder = self.decoder
        stream = decoder.streams[self.stream_name]
        if stream.gains_uv is None:
            self.delete_property("gain_to_uV")
            self.delete_property("offset_to_uV")
        if stream.num_channels != decoder.device.num_channels:
            return
        self.set_property("inter_sample_shift", np.array(decoder.device.shifts) / stream.frames_per_sample)
        self.set_property(SLOT, np.arange(stream.num_channels))
        # neo's header cuts names at 64 characters.
        self.set_property("channel_name", decoder.header.names)
        if decoder.header.positions_um:
            positions_um = np.array(decoder.header.positions_um)
            probe = Probe(ndim=positions_um.shape[1])
            planes = np.tile(np.eye(2, probe.ndim), (len(positions_um), 1, 1))
            probe.set_contacts(positions_um, shape_params={"radius": 5}, plane_axes=planes)
            probe.set_device_channel_indices(np.arange(stream.num_channels))
            self.set_probe(probe)

    def _coding(self) -> dict[str, Any]:
        header, device = self.decoder.header, self.decoder.device
        return {
            "stage": self.stream_name,
            "front_end": device.name,
            "bipolar": device.bipolar,
            "num_channels": device.num_channels,
            "weights": {stream.name: stream.weight for stream in device.streams},
            "chip": header.chip and dataclasses.asdict(header.chip),
            "calibration": header.calibration and list(header.calibration),
            "servo_undone": "servo" in self.decoder.streams
            and header.chip is not None
            and (header.chip.mode, self.stream_name) == (2, "voltage"),
            "simulated": header.simulated,
            "start_time": header.start_time,
        }

    def _is_framewise(self) -> bool:
        stream = self.decoder.streams[self.stream_name]
        return (stream.frames_per_sample, stream.num_channels) == (1, self.decoder.device.num_channels)

    def own_side_reader(self, kind: str, segment_index: int) -> SideReader | None:
        decoder = self.decoder
        if not self._is_framewise() or (kind == "servo" and "servo" not in decoder.streams):
            return None
        if kind == "servo":
            return lambda start, stop: decoder.samples("servo", segment_index, start, stop)
        summed = kind == "flags" and self.stream_name == "voltage"
        return lambda start, stop: decoder.flags(segment_index, start, stop, summed)

    def own_markers(self, segment_index: int) -> Markers:
        times_s, codes = self.decoder.segment_markers(segment_index)
        return Markers((times_s - self.decoder.start_time_s(segment_index)) * self.sampling_frequency, codes)


def read_tdmfe(
    file_path: PathLike,
    stream_name: str = "voltage",
    gap_tolerance_ms: float | None = None,
    *,
    probe: Probe | None = None,
) -> TdmfeRecordingExtractor:
    """Open a .tdmfe file as a lazy SpikeInterface recording.

    Parameters
    ----------
    stream_name
        "voltage" is each electrode against the reference. The raw streams of the main chip are "adc" and
        "arl" in Mode-2, "words" in Mode-1, and "servo" where the file has it.
    gap_tolerance_ms
        None raises on any damage. With a number, gaps up to that length are filled and flagged, and longer
        ones start a segment. Every sample keeps its true time.
    probe
        A probe with one contact a channel. If it is not wired, its contacts are taken in order.
    """
    recording = TdmfeRecordingExtractor(file_path, stream_name, gap_tolerance_ms)
    if probe is not None:
        wiring = probe.device_channel_indices
        wiring = np.arange(probe.get_contact_count()) if wiring is None else wiring
        if sorted(wiring[wiring >= 0]) != list(range(recording.get_num_channels())):
            raise InputError(
                f"{file_path} has {recording.get_num_channels()} channels, but the probe wires "
                f"{np.count_nonzero(wiring >= 0)} contacts. Wire one to each channel, or open the file "
                "without a probe and call select_channels_with_probe()."
            )
        probe = probe.copy()
        probe.set_device_channel_indices(wiring)
        recording.set_probe(probe)
    return recording
