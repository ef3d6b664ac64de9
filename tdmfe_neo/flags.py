"""What is known to be wrong with a sample, and runs of such samples."""

import enum
from collections.abc import Iterable, Iterator

import numpy as np

from .support.kernels import kernel


class Flag(enum.IntFlag):
    """The bits that say why a sample is not a plain measurement.

    A sample with no bit set is a plain measurement. `SATURATED_HIGH` and `SATURATED_LOW` mark samples that were cut off
    at the recorder's upper or lower limit, and `SATURATED` stands for either. `ATTENUATED` marks Mode-1 samples from
    which the chip took an unknown amount. `FILLED` marks samples that were lost, and `ESTIMATED` those that a cleaning
    step replaced.

    Examples
    --------
    >>> from tdmfe_neo import Flag
    >>> bool(Flag.SATURATED_LOW & Flag.SATURATED), bool(Flag.FILLED & Flag.SATURATED)
    (True, False)
    """

    SATURATED_HIGH = 1
    SATURATED_LOW = 2
    ATTENUATED = 4
    """Mode-1 at the dead zone's edge: the chip took off an unknown amount."""
    FILLED = 8
    """Lost in a gap; the last frame before the gap stands in."""
    ESTIMATED = 16
    """Replaced by an estimate from the samples around it."""
    SATURATED = SATURATED_HIGH | SATURATED_LOW


SPAN_DTYPE = np.dtype([("channel_index", np.int64), ("start_frame", np.int64), ("end_frame", np.int64)])
_SPAN_FIELDS = len(SPAN_DTYPE.descr)
# This stands for the start frame of a channel that is in no span.
_NOT_OPEN = -1
# The kernels take the flags as plain integers.
_HIGH, _LOW = int(Flag.SATURATED_HIGH), int(Flag.SATURATED_LOW)


def rail_flags(codes: np.ndarray, low: float, high: float, signs: np.ndarray) -> np.ndarray:
    """Saturation flags in the electrode's polarity; `signs` is -1 for inverted channels."""
    at_high = np.where(signs > 0, _HIGH, _LOW).astype(np.uint8)
    at_low = np.where(signs > 0, _LOW, _HIGH).astype(np.uint8)
    return _flag_rails(codes, low, high, at_low, at_high)


@kernel
def _flag_rails(codes: np.ndarray, low: float, high: float, at_low: np.ndarray, at_high: np.ndarray) -> np.ndarray:
    flags = np.empty(codes.shape, np.uint8)
    for frame in range(codes.shape[0]):
        for channel in range(codes.shape[1]):
            code = codes[frame, channel]
            flags[frame, channel] = at_high[channel] * (code >= high) + at_low[channel] * (code <= low)
    return flags


def iter_spans(masks: Iterable[np.ndarray], num_channels: int) -> Iterator[np.ndarray]:
    """The runs of True in consecutive (frames, channels) masks, each yielded when it has ended."""
    open_since = np.full(num_channels, _NOT_OPEN, np.int64)
    first_frame = 0
    for mask in masks:
        if mask.any() or (open_since != _NOT_OPEN).any():
            yield _as_spans(_close_spans(np.ascontiguousarray(mask), first_frame, open_since))
        first_frame += len(mask)
    # One more frame of False ends the spans that are still open.
    closing_mask = np.zeros((1, num_channels), np.bool_)
    yield _as_spans(_close_spans(closing_mask, first_frame, open_since))


def _as_spans(rows: np.ndarray) -> np.ndarray:
    return rows.view(SPAN_DTYPE)[:, 0]


@kernel
def _close_spans(mask: np.ndarray, first_frame: int, open_since: np.ndarray) -> np.ndarray:
    """A row for each span that ends within `mask`. `open_since` carries the others over to the next call."""
    max_spans = np.count_nonzero(mask) + mask.shape[1]
    spans = np.empty((max_spans, _SPAN_FIELDS), np.int64)
    count = 0
    for frame in range(mask.shape[0]):
        for channel in range(mask.shape[1]):
            if mask[frame, channel]:
                if open_since[channel] == _NOT_OPEN:
                    open_since[channel] = first_frame + frame
            elif open_since[channel] != _NOT_OPEN:
                spans[count, 0] = channel
                spans[count, 1] = open_since[channel]
                spans[count, 2] = first_frame + frame
                open_since[channel] = _NOT_OPEN
                count += 1
    return spans[:count].copy()
