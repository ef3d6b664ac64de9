"""Each recorder's files and folders, handed to SpikeInterface's reader for it."""

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import spikeinterface.core as si
from spikeinterface.core import BaseRecording
from spikeinterface.extractors import neoextractors as readers

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import choose

from .neo_formats import NeoRecording, reader_arguments
from .source import OpenOptions, Source
from .units import UV_PER_UNIT, uv_per_unit

# Recorders' names for the streams that hold anything but the electrodes' voltages.
AUXILIARY_STREAM = re.compile(
    r"SYNC|nidq|NI-DAQ|obx|[_.-]ADC$|[_.-]AUX$|^(AUX|ADC)|Signals (AUX|ADC)|auxiliary|supply voltage|USB board|"
    r"^Stim channel|^DC Amplifier|Temperature|MemoryMonitor|memory_usage"
)
# A Neuropixels probe sends its field potentials a second time, beside the main stream.
_SECOND_BAND = re.compile(r"\.lf$|-LFP$")
# A timestamp that is late by this many samples marks a gap. Less is the clock's rounding.
_GAP_SAMPLES = 1.5
# This tolerance lets a file open whatever its gaps, so that its rate can be learnt.
_ANY_GAP_MS = 1e9


class SpikeInterfaceSource(Source):
    """A format that one of SpikeInterface's extractors reads through neo."""

    extractor: type

    def _location(self) -> Path:
        """What the extractor takes for its first argument."""
        return self.path

    def _arguments(self) -> dict[str, object]:
        return {}

    @functools.cached_property
    def _stream_names(self) -> list[str]:
        return self.extractor.get_streams(self._location())[0]  # type: ignore[attr-defined]

    def streams(self) -> list[str]:
        return self._stream_names

    def main_streams(self) -> list[str]:
        neural = [name for name in self.streams() if not AUXILIARY_STREAM.search(name)] or self.streams()
        return [name for name in neural if not _SECOND_BAND.search(name)] or neural

    def has_one_clock(self) -> bool:
        return True

    def open(self, stream: str) -> BaseRecording:
        return self._extract(stream, self._arguments())

    def _extract(self, stream: str, arguments: dict[str, object]) -> BaseRecording:
        recording = self.extractor(self._location(), stream_name=stream, **arguments)
        # SpikeInterface takes a unit that it does not know for µV.
        scales = uv_per_unit(recording.get_property("physical_unit"))
        recording.set_property("gain_to_uV", recording.get_property("gain_to_physical_unit") * scales)
        recording.set_property("offset_to_uV", recording.get_property("offset_to_physical_unit") * scales)
        if (names := recording.get_property("channel_name")) is not None:
            # A recorder that writes a label over an older one leaves the rest of that after the NUL.
            recording.set_property("channel_name", [str(name).partition("\0")[0] for name in names])
        return recording


def _parted_at_gaps(open_with: Callable[[float | None], BaseRecording], options: OpenOptions) -> BaseRecording:
    """neo would close a gap within its tolerance, and move all later samples. So it is made to part at every gap."""
    if options.gap_tolerance_ms is None:
        return open_with(None)
    return open_with(_GAP_SAMPLES * 1e3 / open_with(_ANY_GAP_MS).sampling_frequency)


class Intan(SpikeInterfaceSource):
    format_name, extractor = "Intan", readers.IntanRecordingExtractor

    def _location(self) -> Path:
        if self.path.suffix.lower() in (".rhd", ".rhs"):
            return self.path
        folder = self.path if self.path.is_dir() else self.path.parent
        headers = sorted(folder.glob("*.rh[ds]"))
        if len(headers) > 1:
            raise InputError(f"it holds {len(headers)} Intan files. Open one of them, such as {headers[0].name}.")
        return headers[0]


class Blackrock(SpikeInterfaceSource):
    format_name, extractor = "Blackrock", readers.BlackrockRecordingExtractor

    def _signal_files(self) -> list[Path]:
        return [path for digit in range(1, 7) if (path := self.path.with_suffix(f".ns{digit}")).exists()]

    def streams(self) -> list[str]:
        return [f"nsx{path.suffix[-1]}" for path in self._signal_files()]

    def main_streams(self) -> list[str]:
        return self.streams() if self.path.suffix.lower() == ".nev" else [f"nsx{self.path.suffix[-1]}"]

    def open(self, stream: str) -> BaseRecording:
        if (path := self.path.with_suffix(f".ns{stream[-1]}")) != self.path and path.exists():
            return Blackrock(path, self.options).open(stream)
        return _parted_at_gaps(lambda ms: self._extract(stream, {"gap_tolerance_ms": ms}), self.options)


class Neuralynx(Source):
    """SpikeInterface's reader can neither take one file nor, before version 0.106, a tolerance. It adds nothing."""

    format_name = "Neuralynx"
    _READER = "NeuralynxRawIO"

    def _is_one_channel(self) -> bool:
        return self.path.suffix.lower() == ".ncs"

    def streams(self) -> list[str]:
        arguments = reader_arguments(self.path, self._READER, _ANY_GAP_MS, self._is_one_channel())
        return NeoRecording.get_neo_io_reader(self._READER, **arguments).header["signal_streams"]["name"].tolist()

    def has_one_clock(self) -> bool:
        return True

    def open(self, stream: str) -> BaseRecording:
        with_tolerance = functools.partial(
            NeoRecording, self.path, self._READER, stream, is_alone=self._is_one_channel()
        )
        return _parted_at_gaps(with_tolerance, self.options)


class SpikeGlx(SpikeInterfaceSource):
    format_name, extractor = "SpikeGLX", readers.SpikeGLXRecordingExtractor

    def _location(self) -> Path:
        """The run's folder, so that the digital lines beside a probe's own folder are found."""
        folder = self.path if self.path.is_dir() else self.path.parent
        is_of_probe = re.fullmatch(re.escape(folder.absolute().parent.name) + r"_imec\d+", folder.absolute().name)
        return folder.absolute().parent if is_of_probe else folder

    def main_streams(self) -> list[str]:
        if self.path.is_file():
            return [name for name in self.streams() if self.path.stem.endswith(f".{name}")] or super().main_streams()
        main = super().main_streams()
        return [name for name in main if self.path.absolute().name.endswith(f"_{name.partition('.')[0]}")] or main


class OpenEphys(SpikeInterfaceSource):
    format_name, extractor, has_experiments = "Open Ephys", readers.OpenEphysBinaryRecordingExtractor, True

    def _location(self) -> Path:
        """The folder that was named, or the recording that a file lies in."""
        holders = [folder for folder in self.path.absolute().parents if (folder / "structure.oebin").exists()]
        if holders:
            return holders[0]
        return self.path if self.path.is_dir() else self.path.parent

    def _arguments(self) -> dict[str, object]:
        names = readers.OpenEphysBinaryRecordingExtractor.get_available_experiments(self._location())
        return {"experiment_name": _choose_experiment(self.options, list(names), "experiment")}

    @functools.cached_property
    def _stream_names(self) -> list[str]:
        experiments = list(self._arguments().values())
        return readers.OpenEphysBinaryRecordingExtractor.get_streams(self._location(), experiments)[0]

    def main_streams(self) -> list[str]:
        folder_name = self.path.absolute().parent.name if self.path.is_file() else self.path.name
        return [name for name in self.streams() if name.endswith(f"#{folder_name}")] or super().main_streams()


class OpenEphysLegacy(SpikeInterfaceSource):
    format_name, extractor = "Open Ephys (legacy)", readers.OpenEphysLegacyRecordingExtractor

    def _location(self) -> Path:
        return self.path if self.path.is_dir() else self.path.parent


class Tdt(SpikeInterfaceSource):
    """A tank's blocks are its segments, unless one is chosen as the experiment."""

    format_name, extractor, has_experiments = "TDT", readers.TdtRecordingExtractor, True

    def _location(self) -> Path:
        folder = self.path if self.path.is_dir() else self.path.parent
        if own := sorted(folder.glob("*.tsq")):
            return own[0]
        blocks = {path.parent.name: path for path in sorted(folder.glob("*/*.tsq"))}
        if len(blocks) > 1 and self.options.experiment is None:
            return folder
        return blocks[_choose_experiment(self.options, list(blocks), "Block-")]

    def open(self, stream: str) -> BaseRecording:
        recording = super().open(stream)
        # neo labels every stream "uV". TDT stores floats in volts, and integers at a scale that it does not note.
        if recording.get_dtype().kind == "f":
            recording.set_channel_gains(UV_PER_UNIT["v"])
            recording.set_property("physical_unit", ["V"] * recording.get_num_channels())
        elif self.options.gain_to_uv is None:
            message = (
                f"{self.path}: TDT does not store the scale of integers, so they are taken for µV. "
                "If that is wrong, pass gain_to_uv (--gain-to-uv)."
            )
            warnings.warn(message, TdmfeWarning, stacklevel=2)
        return recording


def _choose_experiment(options: OpenOptions, names: list[str], prefix: str) -> str:
    """A bare number stands for the name that ends in it."""
    if options.experiment is None:
        if len(names) > 1:
            raise InputError(f"it has the experiments {names}. Choose one with experiment (--experiment).")
        return names[0]
    wanted = str(options.experiment)
    return choose("experiment", prefix + wanted if wanted.isdigit() and wanted not in names else wanted, names)


class SavedFolder(Source):
    """What SpikeInterface's `save` wrote."""

    format_name = "SpikeInterface"

    def streams(self) -> list[str]:
        return [""]

    def open(self, stream: str) -> BaseRecording:
        recording = si.load(self.path)
        if not isinstance(recording, BaseRecording):
            raise InputError(f"it holds a {type(recording).__name__}. Give a folder that a recording was saved to.")
        if recording.get_channel_gains() is None and recording.get_dtype().kind == "f":
            recording.set_channel_gains(np.ones(recording.get_num_channels()))
            recording.set_channel_offsets(0.0)
        return recording


def plain_source(format_name: str, extractor: type) -> type[SpikeInterfaceSource]:
    """A format whose extractor needs nothing but the file."""
    return type(extractor.__name__, (SpikeInterfaceSource,), {"format_name": format_name, "extractor": extractor})
