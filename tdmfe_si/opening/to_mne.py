"""Hand a recording to MNE."""

from typing import TYPE_CHECKING

from spikeinterface.core import BaseRecording

from ..core.recordings import check_recording

if TYPE_CHECKING:
    from mne.io import BaseRaw


def to_mne(recording: BaseRecording, *, segment_index: int | None = None, with_pulses: bool = True) -> "BaseRaw":
    """Turn a SpikeInterface recording into continuous data for MNE.

    Samples are read only when they are needed, so MNE's browser can page through a long recording.

    Parameters
    ----------
    recording : BaseRecording
        Any recording with gains to µV.
    segment_index : int, optional
        The segment to use, counted from 0. You may leave it out if there is only one.
    with_pulses : bool, default True
        Whether each stimulation pulse becomes an annotation named "stimulation". Many thousands of them slow the
        browser.

    Returns
    -------
    mne.io.BaseRaw
        The signal in volts, with the channels' names and the source's date and events. Its times start at 0, and its
        channels have the type "seeg" unless MNE knew their types.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> ts.to_mne(ts.generate_lfp(1, num_channels=4)).get_data().shape
    (4, 2000)
    """
    from .mne_export import make_raw

    check_recording("recording", recording)
    return make_raw(recording, segment_index, with_pulses)
