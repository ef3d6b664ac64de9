"""Ask each kind of source for its events and its other channels."""

import numpy as np
from spikeinterface.core import BaseRecording
from spikeinterface.extractors.neoextractors.neobaseextractor import NeoBaseRecordingExtractor

from ...core import lineage
from ...extractor import TdmfeRecordingExtractor
from ..mne_raw import RawChannels
from ..nwb import NwbRecording
from ..nwb_layout import PULSE_TABLE
from . import of_mne, of_neo, of_nwb
from .lines import Lines
from .table import EventTable, carry, merged


def is_read_by_neo(source: BaseRecording) -> bool:
    """The markers of a .tdmfe file travel as the recording's pulses, and not as events."""
    return isinstance(source, NeoBaseRecordingExtractor) and not isinstance(source, TdmfeRecordingExtractor)


def _own_events(source: BaseRecording, segment_index: int) -> list[EventTable]:
    if isinstance(source, RawChannels):
        return of_mne.events_of(source)
    if isinstance(source, NwbRecording):
        return of_nwb.events_of(source, segment_index)
    return of_neo.events_of(source, segment_index) if is_read_by_neo(source) else []


def source_events(recording: BaseRecording, segment_index: int) -> list[EventTable]:
    """The events of the files that a recording was made from. Digital lines are scanned, which reads them through."""
    return carry(recording, segment_index, _own_events)


def pulse_events(recording: BaseRecording, segment_index: int) -> list[EventTable]:
    """The pulses that cleaning found, or else that the file marks."""
    frames, codes, labels = lineage.markers(recording, segment_index)
    columns = {"stimulator": codes} if labels is None else {"stimulator": codes, "label": labels}
    return merged([EventTable(PULSE_TABLE, "Stimulation pulses.", frames, columns)])


def other_lines(source: BaseRecording, segment_index: int) -> list[Lines]:
    """All the channels of a source's file, whichever stream they are in."""
    if isinstance(source, RawChannels):
        return [of_mne.lines_of(source, np.arange(len(source.raw.ch_names)))]
    if isinstance(source, NwbRecording):
        return of_nwb.streams_of(source, segment_index)
    return list(of_neo.streams_of(source, segment_index).values()) if is_read_by_neo(source) else []
