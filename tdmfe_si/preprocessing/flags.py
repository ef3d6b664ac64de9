"""What is known about a recording's samples and pulses, after any slices and steps."""

import warnings

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag, TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.flags import iter_spans
from tdmfe_neo.support.progress import chunks

from ..core import lineage
from ..core.coding import coding, update_coding
from ..core.recordings import checked_segment_index, frames_to_times
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step, for_each_group, set_scaling

# Spans are searched this many frames at a time, so that memory does not grow with the recording.
_CHUNK_FRAMES = 1 << 14


class FlagsRecording(Step):
    """The recording that `get_flags` or `get_saturation_mask` returns."""

    def __init__(self, recording: BaseRecording, saturation_sign: bool = False) -> None:
        dtype = np.int8 if saturation_sign else np.uint8
        Step.__init__(self, recording, dtype)
        segments = range(recording.get_num_segments())
        self._readers = [lineage.side_reader(recording, "flags", index) for index in segments]
        if None in self._readers and coding(recording).get("front_end"):
            raise InputError(
                "this recording's flags are out of reach: it is a saved copy, or a step changed its shape. "
                "Take the flags from the recording that read_tdmfe returned, and save them beside it."
            )
        set_scaling(self, None)
        update_coding(self, stage="flags")
        self._saturation_sign = saturation_sign
        store_arguments(self, recording=recording, saturation_sign=saturation_sign)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        reader = self._readers[segment_index]
        if reader is None:
            return np.zeros((stop - start, self.get_num_channels()), self.dtype)
        flags = reader(start, stop)
        if not self._saturation_sign:
            return flags
        is_high = (flags & int(Flag.SATURATED_HIGH)) != 0
        is_low = (flags & int(Flag.SATURATED_LOW)) != 0
        return np.where(is_high, 1, -is_low.view(np.int8))


@for_each_group
def get_flags(recording: BaseRecording) -> BaseRecording:
    """Tell for each sample whether it was measured, saturated, lost or estimated.

    Flags come from the recorder's raw codes and from cleaning steps. They follow a recording through slices and further
    steps, but not into a saved copy.

    Parameters
    ----------
    recording : BaseRecording
        The recording whose flags you want. A dictionary of recordings from `split_by` gives a dictionary of results.

    Returns
    -------
    BaseRecording
        A uint8 recording of the same shape that holds each sample's `Flag` bits. Zero is a plain measurement.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> int(ts.get_flags(sim.recording).get_traces().max())
    0
    """
    return FlagsRecording(recording)


@for_each_group
def get_saturation_mask(recording: BaseRecording) -> BaseRecording:
    """Tell for each sample whether it was cut off at one of the recorder's limits.

    In bipolar sensing, a saturated difference marks every later channel of its frame too.

    Parameters
    ----------
    recording : BaseRecording
        The recording whose flags are to be read. A dictionary of recordings from `split_by` gives a dictionary of
        results.

    Returns
    -------
    BaseRecording
        An int8 recording of the same shape. It is +1 at the upper limit, -1 at the lower limit, and 0 elsewhere.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(0.5), "rat.tdmfe")
    >>> bool(ts.get_saturation_mask(sim.recording).get_traces().any())
    False
    """
    return FlagsRecording(recording, saturation_sign=True)


def get_spans(recording: BaseRecording, flag: Flag, *, segment_index: int | None = None) -> np.ndarray:
    """List the stretches of consecutive samples that have a flag.

    Parameters
    ----------
    recording : BaseRecording
        The recording whose flags are to be read.
    flag : Flag
        The flag to look for. If you combine several, a sample needs only one of them.
    segment_index : int, optional
        The segment to use, counted from 0. You may leave it out if there is only one.

    Returns
    -------
    numpy.ndarray
        A structured array with the fields `channel_index`, `start_frame` and `end_frame`, in order of start. The end
        frame is not part of the stretch.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> blanked = ts.blank_spans(ts.generate_lfp(1, num_channels=2), [(0.5, 0.51)])
    >>> ts.get_spans(blanked, ts.Flag.ESTIMATED)["start_frame"].tolist()
    [1000, 1000]
    """
    flags = get_flags(recording)
    segment_index = checked_segment_index(recording, segment_index)
    ranges = chunks(flags.get_num_samples(segment_index), _CHUNK_FRAMES)
    masks = ((flags.get_traces(segment_index, start, stop) & int(flag)) != 0 for start, stop in ranges)
    spans = np.concatenate(list(iter_spans(masks, flags.get_num_channels())))
    return spans[np.lexsort((spans["channel_index"], spans["start_frame"]))]


def get_stim_times(recording: BaseRecording, *, segment_index: int | None = None) -> np.ndarray:
    """Get the times of the stimulation pulses that a recording knows of.

    These are the pulses that `remove_stim_artifacts` found, or else those that the file marks. To search the signal
    itself, use `find_stim_pulses`.

    Parameters
    ----------
    recording : BaseRecording
        A cleaned recording, or one from a file with stimulation markers.
    segment_index : int, optional
        The segment to use, counted from 0. You may leave it out if there is only one.

    Returns
    -------
    numpy.ndarray
        The times in seconds on the clock of `get_times()`. It is empty if no pulses are known.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> stimulator = ts.Stimulator(rate_hz=20, amplitude_mv=2)
    >>> sim = ts.simulate(ts.generate_lfp(2, num_channels=4), "dbs.tdmfe", artifacts=[stimulator])
    >>> ts.get_stim_times(sim.recording)[:3].round(2).tolist()
    [0.05, 0.1, 0.15]
    """
    segment_index = checked_segment_index(recording, segment_index)
    if coding(recording).get("front_end") and lineage.side_reader(recording, "flags", segment_index) is None:
        message = "A saved copy has no stimulation markers. Take them from the original recording."
        warnings.warn(message, TdmfeWarning, stacklevel=2)
    return frames_to_times(recording, segment_index, lineage.markers(recording, segment_index).frames)
