"""Tell the channels that record the body from those that record a trigger or a status."""

import re
from collections.abc import Sequence

import numpy as np

from tdmfe_neo.errors import InputError

from ..core.recordings import channel_index, channel_names
from ..core.timeline import Timeline
from .signals import Signals, spread

# Recorders' names for such channels, with or without a number after them.
_AUXILIARY_NAME = re.compile(
    r"(trig(ger)?|ttl|sti|status|sync|sy|mkr|marker|events?|annotations?|dig(ital)?([ _-]?(in|out))?)[ _+#-]*\d*\+?",
    re.IGNORECASE,
)
# The signal is looked at in this many pieces of this many values, and in each at this many samples.
_PIECES = 24
_PIECE_VALUES = 1 << 20
_SAMPLES_PER_PIECE = 128
# A digital line takes no more than this many values.
_MAX_DIGITAL_LEVELS = 8
# An analogue copy of one sits within this share of its swing from either level, for this share of its time up.
_LEVEL_TOLERANCE = 0.1
_MIN_FLAT_SHARE = 0.5
# Its swing is a logic level, which no amplifier of neural signals passes, or this many times every other channel's.
_LOGIC_LEVEL_UV = 400_000.0
_SWING_RATIO = 20.0


def as_texts(channel_ids: Sequence[object] | np.ndarray) -> list[str]:
    """A lone id counts as a list of one."""
    return [str(each) for each in np.atleast_1d(np.asarray(channel_ids, object))]


def choose_signals(timeline: Timeline, channel_ids: Sequence[object] | np.ndarray | None) -> Signals:
    """The channels with these ids or names. By default, those that seem to be neural."""
    if channel_ids is None:
        return Signals(timeline, find_neural_channels(timeline))
    wanted = as_texts(channel_ids)
    if not wanted:
        raise InputError("channel_ids is empty. Name the channels to clean, or leave it out to clean all neural ones.")
    return Signals(timeline, np.unique([channel_index(timeline.recording, each) for each in wanted]))


def find_neural_channels(timeline: Timeline) -> np.ndarray:
    """The indices of the channels that are not known, by name or by their signal, to be something else."""
    recording, everything = timeline.recording, np.arange(timeline.num_channels)
    if timeline.is_chain or timeline.num_channels == 1:
        return everything
    is_other = np.array([_AUXILIARY_NAME.fullmatch(name.strip()) is not None for name in channel_names(recording)])

    signals = Signals(timeline, everything)
    blocks = spread(list(timeline.blocks(max(_PIECE_VALUES // timeline.num_channels, 1))), _PIECES)
    samples, lows, highs = [], [], []
    for block in blocks:
        traces = signals.read(block).traces
        samples.append(traces[:, :: max(traces.shape[1] * len(blocks) // (_SAMPLES_PER_PIECE * _PIECES), 1)].copy())
        lows.append(traces.min(axis=1))
        highs.append(traces.max(axis=1))
    values, swings = np.hstack(samples), np.max(highs, axis=0) - np.min(lows, axis=0)
    is_digital = np.count_nonzero(np.diff(np.sort(values)), axis=1) < _MAX_DIGITAL_LEVELS
    # A simulation without noise rests on one value too, but then all of its channels do.
    is_other |= is_digital & (not is_digital.all())

    swings_uv = swings * signals.gains_uv
    is_large = (swings_uv > _LOGIC_LEVEL_UV) | (swings_uv > _SWING_RATIO * np.median(swings_uv))
    for channel in np.flatnonzero(is_large & ~is_other):
        widest = blocks[int(np.argmax(np.subtract(highs, lows)[:, channel]))]
        is_other[channel] = _has_two_levels(signals.select(np.array([channel])).read(widest).traces[0])
    # If every channel looks like something else, the looks are at fault.
    return everything if is_other.all() else np.flatnonzero(~is_other)


def _has_two_levels(trace: np.ndarray) -> bool:
    """Whether a trace rests at one level, and when it leaves that goes to one other and stays there."""
    departures = trace - np.median(trace)
    departures = departures / departures[np.abs(departures).argmax()]
    away = departures[np.abs(departures) > _LEVEL_TOLERANCE]
    # A few samples at one level are the top of a spike, not a plateau.
    is_flat = np.abs(away - np.median(away)) < _LEVEL_TOLERANCE / 2
    is_one_sided = departures.min() > -2 * _LEVEL_TOLERANCE
    return bool(is_one_sided and np.median(away) > 1 / 2 and is_flat.mean() > _MIN_FLAT_SHARE)
