"""Open a recording in any format, in the right units."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError, TdmfeError, located, reading
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.settings import check_number

from ..core.plausibility import warn_of_doubtful_gain
from .formats import TdmfeSource, identify
from .gaps import fill_gaps
from .recorders import AUXILIARY_STREAM
from .source import OpenOptions, Source
from .units import override_gain, voltage_channels

# Another library's complaint is cut to this length, so that ours stays readable.
_MAX_QUOTED_CHARACTERS = 400
# The first gets a warning of ours, and the others come with sound TDT files.
_NEEDLESS_WARNINGS = (
    "Found a mix of voltage",
    r"The tbk file contains incomplete channel group info for group \[\]",
    "Could not identify sev files",
)


@contextmanager
def opening(path: Path, options: OpenOptions) -> Iterator[Source]:
    """A path's format. Within the block, the dozen kinds of error that other libraries raise become ours."""
    with reading(path):
        path.stat()
    source = identify(path, options)
    _check_options(source, options)
    if isinstance(source, TdmfeSource):
        yield source
        return
    try:
        with located(path), warnings.catch_warnings():
            for words in _NEEDLESS_WARNINGS:
                warnings.filterwarnings("ignore", words)
            yield source
    except (TdmfeError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:_MAX_QUOTED_CHARACTERS] or type(error).__name__
        remedy = "Check that it is whole and rightly named."
        if "timestamp gaps" in cause:
            remedy = "Pass gap_tolerance_ms (--gap-tolerance-ms) to fill and flag short gaps, and part at longer ones."
        raise InputError(f"{path} cannot be opened ({cause}). {remedy}") from error


def _check_options(source: Source, options: OpenOptions) -> None:
    if options.gap_tolerance_ms not in (None, math.inf):
        check_number("gap_tolerance_ms", options.gap_tolerance_ms, 0)
    given = {key for key, value in dataclasses.asdict(options).items() if value is not None}
    if not source.needs_rate and (needless := sorted(given & {"sampling_rate_hz", "num_channels", "dtype"})):
        raise InputError(f"{source.path} states its own rate and layout. Leave {' and '.join(needless)} out.")
    if "experiment" in given and not source.has_experiments:
        raise InputError(f"{source.path} has no experiments to choose from. Leave experiment out.")


def open_stream(source: Source, stream: str) -> BaseRecording:
    """A stream with all its channels, and with the user's gain and tolerance of gaps."""
    recording, options = source.open(stream), source.options
    if options.gain_to_uv is not None:
        override_gain(recording, options.gain_to_uv)
    if options.gap_tolerance_ms is not None and not isinstance(source, TdmfeSource):
        return fill_gaps(recording, options.gap_tolerance_ms)
    return recording


def open_recording(
    file_path: PathLike,
    *,
    stream_name: str | None = None,
    gap_tolerance_ms: float | None = None,
    sampling_rate_hz: float | None = None,
    gain_to_uv: float | None = None,
    num_channels: int | None = None,
    dtype: str | None = None,
    experiment: str | int | None = None,
) -> BaseRecording:
    """Open a recorder's file or folder as a SpikeInterface recording.

    Channels that are not in volts are left out, with a warning. A signal that is too large or too small to be neural
    gets a warning too.

    Parameters
    ----------
    file_path : path
        The file or folder. The manual lists the formats that can be opened.
    stream_name : str, optional
        The stream to open, which may be an NWB file's series or a .mat file's variable. By default, it is the one with
        the electrodes' voltages.
    gap_tolerance_ms : float, optional
        The longest gap of lost data to fill, in ms. Filled samples are flagged, and a longer gap starts a new segment,
        so every sample keeps its true time. By default, a damaged file is refused.
    sampling_rate_hz : float, optional
        The sampling rate in Hz of raw binary, or of a .npy, .npz or .mat file. An array's longer axis is taken as time.
        Other formats state their own rate.
    gain_to_uv : float, optional
        The size of one stored unit in µV: 1 for µV, or 1000 for mV. Raw binary and arrays need it. For other formats,
        it replaces the file's own gain.
    num_channels : int, optional
        The number of channels of raw binary, in which each sample of all channels follows the one before.
    dtype : str, optional
        The type of raw binary's samples. By default, it is "int16".
    experiment : str or int, optional
        The name or number of an Open Ephys experiment, or of a block in a TDT tank, where there are several.

    Returns
    -------
    BaseRecording
        A recording that reads samples only when you ask for them. It has gains to µV, and the file's probe, groups and
        channel names. `write_nwb` and `to_mne` find its events and its date.

    Examples
    --------
    >>> import numpy as np
    >>> import tdmfe_si as ts
    >>> np.save("lfp.npy", np.random.default_rng(0).normal(0, 50, (2000, 4)))
    >>> ts.open_recording("lfp.npy", sampling_rate_hz=1000, gain_to_uv=1).get_num_channels()
    4
    """
    path = Path(file_path)
    options = OpenOptions(stream_name, gap_tolerance_ms, sampling_rate_hz, gain_to_uv, num_channels, dtype, experiment)
    with opening(path, options) as source:
        stream = source.choose_stream()
        recording = open_stream(source, stream)
        if recording.get_channel_gains() is not None:
            recording = voltage_channels(path, recording)
        if not AUXILIARY_STREAM.search(stream):
            warn_of_doubtful_gain(recording, stacklevel=2)
    return recording
