"""The annotations and trigger channels of an MNE Raw."""

import numpy as np

from ..mne_raw import RawChannels, trigger_channels
from .lines import Lines, find_changes
from .table import EventTable, annotations

# BioSemi keeps the amplifier's status above the sixteen bits of a trigger.
_TRIGGER_BITS = 0xFFFF
# Neuromag writes each trigger line, in volts, beside the channel that has their sum.
_SUM_CHANNELS = ("STI 014", "STI101")


def lines_of(source: RawChannels, channels: np.ndarray) -> Lines:
    raw = source.raw
    return Lines(
        [(raw.ch_names[channel],) for channel in channels],
        lambda start, stop: raw.get_data(channels, start, stop, verbose="error").T,
        int(raw.n_times),
        source.sampling_frequency,
    )


def events_of(source: RawChannels) -> list[EventTable]:
    raw, noted = source.raw, source.raw.annotations
    # MNE counts onsets from the start of the measurement, which a crop leaves behind.
    frames = noted.onset * source.sampling_frequency - raw.first_samp
    tables = [annotations(frames, list(noted.description), noted.duration)]
    channels = np.flatnonzero(trigger_channels(raw))
    if (is_sum := np.isin(np.array(raw.ch_names)[channels], _SUM_CHANNELS)).any():
        channels = channels[is_sum]
    if not len(channels):
        return tables
    lines = lines_of(source, channels)
    codes = lines._replace(read=lambda *span: np.nan_to_num(lines.read(*span)).round().astype(np.int64) & _TRIGGER_BITS)
    for (name,), changes in zip(lines.names, find_changes(codes), strict=True):
        # As in MNE's `find_events`, a step down to a code that was there all along is no event.
        is_event = changes.afters > changes.befores
        tables.append(annotations(changes.frames[is_event], [f"{name}/{code}" for code in changes.afters[is_event]]))
    return tables
