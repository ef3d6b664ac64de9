"""The arrays that a writer is given, checked and brought to a row a frame."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..config import DAC_MAX, DAC_STREAMS, DeviceConfig, Stream
from ..errors import InputError
from ..support.integers import divide_up
from .packets import code_dtype, frames_per_row

# The codes of each stream by its name, all with a row a frame.
Frames = dict[str, np.ndarray]


def count_frames(frames: Frames) -> int:
    """The length that the streams share, or 0 if there are none."""
    return len(next(iter(frames.values()), ()))


def as_frames(streams: dict[str, ArrayLike], device: DeviceConfig, is_chip: bool, num_pending: int) -> Frames:
    """The checked codes of every stream. They follow `num_pending` frames of an unfinished packet."""
    names = [stream.name for stream in device.streams]
    if set(streams) != set(names):
        raise InputError(f"write() got the streams {sorted(streams)}. This file needs {names}.")
    codes = {stream.name: _checked_codes(stream, streams[stream.name], is_chip) for stream in device.streams}
    steps = {stream.name: frames_per_row(stream) for stream in device.streams}
    num_frames = min(len(codes[name]) * steps[name] for name in names)
    for name, step in steps.items():
        starts_between_samples = num_pending % step != 0
        if len(codes[name]) != divide_up(num_frames, step) or starts_between_samples:
            raise InputError(
                f"{name!r} has {len(codes[name])} rows for {num_frames} frames. Give it one row every "
                f"{step} frame(s), and end only the last write() between two of its samples."
            )
        if step > 1:
            codes[name] = np.repeat(codes[name], step, axis=0)[:num_frames]
    return codes


def _checked_codes(stream: Stream, values: ArrayLike, is_chip: bool) -> np.ndarray:
    """The values in the stream's own type, if they are integers of the right shape and range."""
    try:
        codes = np.asarray(values)
    except ValueError as error:
        raise InputError(
            f"{stream.name!r} has rows of different lengths. Give integers with shape (frames, {stream.num_channels})."
        ) from error
    # The number of rows is free.
    has_right_shape = codes.shape[1:] == (stream.num_channels,)
    if not has_right_shape or codes.dtype.kind not in "iu":
        raise InputError(
            f"{stream.name!r} is {codes.dtype} with shape {codes.shape}. "
            f"Give integers with shape (frames, {stream.num_channels})."
        )
    high = (1 << (stream.bits - 1)) - 1
    low = -high - 1
    if is_chip and stream.name in DAC_STREAMS:
        # The DAC takes a sign and a magnitude, so its range is symmetric.
        low = -DAC_MAX
    if codes.size and (codes.min() < low or codes.max() > high):
        row, channel = np.argwhere((codes < low) | (codes > high))[0]
        raise InputError(
            f"{stream.name!r} has the code {codes[row, channel]} in row {row}, channel {channel}, outside "
            f"{low} to {high}. Codes are signed: convert offset binary first."
        )
    return codes.astype(code_dtype(stream), copy=False)


def split_at_changes(frames: Frames, names: list[str], steps: set[int]) -> Iterator[Frames]:
    """The frames in consecutive parts, within each of which the named streams hold still.

    A part that starts between two samples of a stream with one of these `steps` ends at the next of them.
    """
    edges = {0}
    for name in names:
        differs = frames[name][1:] != frames[name][:-1]
        # Changes are rare, and one test of the whole array is faster than one for each row.
        if differs.any():
            changed_rows = np.flatnonzero(differs.any(axis=1)) + 1
            edges.update(changed_rows.tolist())
    next_samples = {divide_up(edge, step) * step for edge in edges for step in steps}
    starts = sorted(edges | {frame for frame in next_samples if frame < count_frames(frames)})
    for start, stop in zip(starts, [*starts[1:], count_frames(frames)], strict=True):
        yield {name: codes[start:stop] for name, codes in frames.items()}
