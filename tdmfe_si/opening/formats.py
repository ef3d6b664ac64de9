"""Tell a recording's format from its name and from the files around it."""

import re
from pathlib import Path

from spikeinterface.core import BaseRecording
from spikeinterface.extractors import neoextractors as readers

from tdmfe_neo.support.array_files import ARRAY_SUFFIXES

from ..extractor import read_tdmfe
from . import recorders
from .neo_formats import NeoSource
from .npy import ArraySource, RawBinarySource
from .nwb import NwbSource
from .source import OpenOptions, Source

_MNE_SUFFIXES = (".edf", ".bdf", ".vhdr", ".fif", ".fif.gz", ".set")
# A data file is opened through the header beside it.
_HEADER_SUFFIXES = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}
_RAW_SUFFIXES = (".dat", ".bin", ".raw")
_BY_SUFFIX: dict[str, type[Source]] = {
    ".nwb": NwbSource,
    ".zarr": recorders.SavedFolder,
    ".rhd": recorders.Intan,
    ".rhs": recorders.Intan,
    ".ncs": recorders.Neuralynx,
    ".oebin": recorders.OpenEphys,
    ".continuous": recorders.OpenEphysLegacy,
    ".meta": recorders.SpikeGlx,
    ".rec": recorders.plain_source("SpikeGadgets", readers.SpikeGadgetsRecordingExtractor),
    ".brw": recorders.plain_source("3Brain", readers.BiocamRecordingExtractor),
    **dict.fromkeys((".tsq", ".tev", ".tbk", ".tdx", ".sev"), recorders.Tdt),
    **dict.fromkeys((f".ns{digit}" for digit in range(1, 7)), recorders.Blackrock),
    **dict.fromkeys(ARRAY_SUFFIXES, ArraySource),
}
# A folder is known by a file in it. An Open Ephys session has its recordings three folders down.
_BY_CONTENT: tuple[tuple[type[Source], tuple[str, ...]], ...] = (
    (recorders.SavedFolder, ("si_folder.json", "cached.json")),
    (recorders.OpenEphys, tuple("*/" * depth + "structure.oebin" for depth in range(4))),
    (recorders.SpikeGlx, ("*.meta", "*_imec*/*.meta", "*_g[0-9]*/*.meta", "*_g[0-9]*/*_imec*/*.meta")),
    (recorders.Tdt, ("*.tsq", "*/*.tsq")),
    (recorders.Neuralynx, ("*.[nN]cs",)),
    (recorders.OpenEphysLegacy, ("*.continuous",)),
    (recorders.Intan, ("*.rh[ds]",)),
)


class TdmfeSource(Source):
    format_name = "tdmfe"

    def choose_stream(self) -> str:
        return self.options.stream_name or "voltage"

    def open(self, stream: str) -> BaseRecording:
        return read_tdmfe(self.path, stream, self.options.gap_tolerance_ms)


def folder_format(folder: Path) -> type[Source] | None:
    if folder.suffix.lower() == ".zarr":
        return recorders.SavedFolder
    for source, patterns in _BY_CONTENT:
        if any(next(folder.glob(pattern), None) for pattern in patterns):
            return source
    return None


def _by_neighbours(path: Path) -> type[Source] | None:
    """The format of a file whose suffix several recorders use."""
    suffix, folder = path.suffix.lower(), path.absolute().parent
    if suffix == ".nev":
        return recorders.Blackrock if next(folder.glob(f"{path.stem}.ns[1-6]"), None) else recorders.Neuralynx
    if suffix == ".bin" and path.with_suffix(".meta").exists():
        return recorders.SpikeGlx
    if path.name in ("continuous.dat", "timestamps.npy") and (folder.parent.parent / "structure.oebin").exists():
        return recorders.OpenEphys
    if re.fullmatch(r"settings(_\d+)?\.xml", path.name):
        return folder_format(folder)
    if suffix == ".dat" and next(folder.glob("info.rh[ds]"), None):
        return recorders.Intan
    return None


def _is_told_to_be_raw(suffix: str, options: OpenOptions) -> bool:
    """A user who describes the samples wants them read so, whatever header lies beside them."""
    if options.num_channels is not None:
        return suffix not in _BY_SUFFIX
    return options.sampling_rate_hz is not None and suffix in _RAW_SUFFIXES


def identify(path: Path, options: OpenOptions) -> Source:
    suffix = path.suffix.lower()
    if path.is_dir():
        return (folder_format(path) or NeoSource)(path, options)
    if suffix == ".tdmfe":
        return TdmfeSource(path, options)
    if _is_told_to_be_raw(suffix, options):
        return RawBinarySource(path, options)
    if suffix in _HEADER_SUFFIXES and (header := path.with_suffix(_HEADER_SUFFIXES[suffix])).exists():
        path = header
    if path.name.lower().endswith(_MNE_SUFFIXES):
        # MNE takes a while to load, and most formats do without it.
        from .mne_formats import MneSource

        return MneSource(path, options)
    if source := _BY_SUFFIX.get(suffix) or _by_neighbours(path):
        return source(path, options)
    # NeuroScope and Axona keep a header beside their samples, and Multi Channel Systems within its .raw files.
    has_no_header = suffix in (".dat", ".bin") and not any(path.with_suffix(each).exists() for each in (".xml", ".set"))
    return (RawBinarySource if has_no_header else NeoSource)(path, options)
