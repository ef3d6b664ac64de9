"""Hand a recording to MNE."""

from typing import TYPE_CHECKING

from spikeinterface.core import BaseRecording

from ..core.recordings import check_recording

if TYPE_CHECKING:
    from mne.io import BaseRaw


def to_mne(recording: BaseRecording, *, segment_index: int | None = None, with_pulses: bool = True) -> "BaseRaw":
    """A recording as a lazy MNE Raw in volts, which MNE's browser can page through.

    Parameters
    ----------
    recording
        Any recording with gains to µV.
    segment_index
        The segment, where there are several.
    with_pulses
        Whether each stimulation pulse becomes an annotation named "stimulation". Many thousands slow the browser.

    Returns
    -------
    mne.io.BaseRaw
        With the channels' names, and the source's date and events. Its times start at 0, and its channels are
        "seeg" unless MNE knew their types.
    """
    from .mne_export import make_raw

    check_recording("recording", recording)
    return make_raw(recording, segment_index, with_pulses)
