"""Find a slip: a loss or a gain of words, after which every channel's signal lies on another channel.

Two things about a channel last through a slip, and so show the rotation: its level, and its *texture*, which is how
much it changes from frame to frame, alone and against its neighbour. Every rotation is tried on both.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Fewer frames than this do not show what a usual change is.
_MIN_TEST_FRAMES = 32
# The frame that holds a slip is part old and part new, so the frames on either side of it are compared.
_ACROSS_SLIP_FRAMES = 2
# Comparisons so many frames from that one are clear of the slip.
_BESIDE_FRAMES = 3
# A frame is suspect if the misfit across it is this many times the usual one.
_MIN_SUSPECT_RATIO = 1.5
# A rotation explains the misfit if it leaves less than this share of it, and less than so many usual misfits.
_MAX_ROTATED_SHARE = 0.55
_MAX_ROTATED_RATIO = 3
# The test of whether a slip lasts is slower, so only so many frames get it.
_MAX_SUSPECTS = 32
# It compares the medians of so many frames on each side, where the rotation must leave less than this share.
_LASTING_FRAMES = 9
_MAX_LASTING_SHARE = 0.75

# Texture is measured in blocks. The median of several on each side of a slip is proof against a pulse in one.
# Long blocks show a faint texture, and short ones reach nearer to the ends of a capture.
_BLOCKS_FRAMES = (16, 32, 64)
_SIDE_BLOCKS = 5
# Added to mean steps, so that codes that hardly change have no texture.
_STEP_FLOOR_CODES = 1.0
# A rotation must leave less than this share of the change in texture. docs/importing.md has the rates it gives.
_MAX_TEXTURE_SHARE = 0.65
# Chance changes the logarithm of a block's texture by about half of 1 / sqrt(frames). What a rotation leaves must be
# less than this many times that root, since an artifact that moves to other channels changes its shape too.
_MAX_TEXTURE_SCATTER = 0.9
# Beyond about ±2.5 mV the auto-ranging loop steps in, and its steps make a texture that wanders over the channels.
_MAX_TEXTURED_CODES = 3000
# An artifact may move the texture too, but gradually. A slip has one frame whose change is this many times
# the usual one, and of which the rotation leaves less than this share.
_MIN_ABRUPT_RATIO = 1.5
_MAX_LOCATED_SHARE = 0.8

# A slip can be found only with so many frames around it, so pieces must overlap by as many.
OVERLAP_FRAMES = 2 * (_SIDE_BLOCKS + 1) * max(_BLOCKS_FRAMES)


class Slip(NamedTuple):
    """Where a slip lies, and how many channels earlier each signal comes after it."""

    row: int
    num_channels: int


def _misfits(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The size of what is left of each later row, once the best multiple of the earlier row is taken off."""
    # The 1 keeps a row of zeros from dividing by zero.
    scales = np.sum(later * earlier, axis=1) / (np.sum(earlier**2, axis=1) + 1)
    return np.linalg.norm(later - scales[:, None] * earlier, axis=1)


def _rotated_distances(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The distance between (rows, measures, channels), as (rows, rotations) of the later ones."""
    spectra = np.fft.rfft(earlier) * np.conj(np.fft.rfft(later))
    products = np.fft.irfft(spectra.sum(axis=1), later.shape[-1])
    squares = np.sum(later**2 + earlier**2, axis=(1, 2))
    return np.sqrt(np.maximum(squares[:, None] - 2 * products, 0))


def _is_lasting(patterns: np.ndarray, slip: Slip) -> bool:
    """Whether the rotation within a row holds for the frames around it too. Unlike a pulse, a slip lasts."""
    before = np.median(patterns[max(slip.row - _LASTING_FRAMES, 0) : slip.row], axis=0, keepdims=True)
    after = np.median(patterns[slip.row + 1 : slip.row + 1 + _LASTING_FRAMES], axis=0, keepdims=True)
    rotated_misfit = np.linalg.norm(np.roll(after, slip.num_channels) - before)
    return bool(rotated_misfit < _MAX_LASTING_SHARE * _misfits(after, before)[0])


def _slip_in_levels(patterns: np.ndarray) -> Slip | None:
    """Find where the channels' pattern carries on only if it is rotated. An artifact may scale it, but no more."""
    earlier = patterns[:-_ACROSS_SLIP_FRAMES]
    later = patterns[_ACROSS_SLIP_FRAMES:]
    misfits = _misfits(later, earlier)
    # One code is added, so that codes without noise do not make every change suspect.
    usual_misfit = np.median(misfits) + 1
    suspects = np.flatnonzero(misfits > _MIN_SUSPECT_RATIO * usual_misfit)
    # During an artifact, the usual change is that of the frames just before and after.
    beside = np.clip(suspects + np.array([[-_BESIDE_FRAMES], [_BESIDE_FRAMES]]), 0, len(later) - 1)
    local_changes = np.linalg.norm(later[beside] - earlier[beside], axis=2).min(axis=0)
    usual_changes = np.maximum(local_changes, usual_misfit)
    limits = np.minimum(_MAX_ROTATED_SHARE * misfits[suspects], _MAX_ROTATED_RATIO * usual_changes)
    distances = _rotated_distances(later[suspects, None], earlier[suspects, None])
    for index in np.flatnonzero(distances.min(axis=1) < limits)[:_MAX_SUSPECTS]:
        slip = Slip(int(suspects[index]) + 1, int(distances[index].argmin()))
        if _is_lasting(patterns, slip):
            return slip
    return None


def _textures(signal: np.ndarray, block_frames: int) -> np.ndarray:
    """The texture of each run of blocks, as (runs, measures, channels), without what all channels share."""
    # Second differences leave out slow artifacts.
    steps = np.diff(signal, 2, axis=0).astype(np.float32)
    steps = steps[: len(steps) - len(steps) % block_frames].reshape(-1, block_frames, signal.shape[1])
    # Neighbours have opposite signs, so their sum is small, except where the last channel meets the first.
    sizes = np.stack([np.abs(each).mean(axis=1) for each in (steps, steps + np.roll(steps, 1, axis=2))], axis=1)
    logarithms = np.log(sizes + _STEP_FLOOR_CODES)
    logarithms -= logarithms.mean(axis=2, keepdims=True)
    return np.sort(sliding_window_view(logarithms, _SIDE_BLOCKS, axis=0))[..., _SIDE_BLOCKS // 2]


def _located(signal: np.ndarray, rows: slice, num_channels: int) -> Slip | None:
    """Find the row among these across which the levels follow a rotation best, if they do anywhere."""
    signs = np.resize([1, -1], signal.shape[1])
    earlier = signal[rows][:-_ACROSS_SLIP_FRAMES]
    later = signal[rows][_ACROSS_SLIP_FRAMES:]
    # With the signs undone, what all inputs have in common adds nothing to the spread.
    as_it_is = np.std((later - earlier) * signs, axis=1)
    rotated = np.std((np.roll(later, num_channels, axis=1) - earlier) * signs, axis=1)
    best = int(np.argmax(as_it_is - rotated))
    is_abrupt = as_it_is[best] > _MIN_ABRUPT_RATIO * np.median(as_it_is)
    if not is_abrupt or rotated[best] >= _MAX_LOCATED_SHARE * as_it_is[best]:
        return None
    return Slip(rows.start + best + 1, num_channels)


def _slip_in_texture(signal: np.ndarray, block_frames: int) -> Slip | None:
    """Find a block across which the texture rotates. This needs no offsets between the channels."""
    across_blocks = _SIDE_BLOCKS + 1
    if len(signal) - 1 <= (across_blocks + _SIDE_BLOCKS) * block_frames:
        return None
    textures = _textures(signal, block_frames)
    changes = _rotated_distances(textures[across_blocks:], textures[:-across_blocks]) / np.sqrt(textures[0].size)
    limits = np.minimum(_MAX_TEXTURE_SHARE * changes[:, 0], _MAX_TEXTURE_SCATTER / np.sqrt(block_frames))
    is_rotated = changes.min(axis=1) < limits
    for run in np.flatnonzero(is_rotated)[:_MAX_SUSPECTS]:
        rows = slice(int(run) * block_frames, int(run + across_blocks + _SIDE_BLOCKS) * block_frames)
        if np.abs(signal[rows]).max() > _MAX_TEXTURED_CODES:
            continue
        if slip := _located(signal, rows, int(changes[run].argmin())):
            return slip
    return None


def find_slip(signal: np.ndarray, is_decimated: bool) -> Slip | None:
    """Find a slip in (frames, channels) of codes, if one shows.

    Mode-2's steps are too small to have a texture of their own, so only Mode-1's decimated words are tested for it.
    """
    if len(signal) < _MIN_TEST_FRAMES:
        return None
    # The chip inverts every second channel, so what all inputs have in common alternates in sign.
    signs = np.resize([1.0, -1.0], signal.shape[1])
    common_mode = signal @ signs / len(signs)
    slip = _slip_in_levels(signal - np.outer(common_mode, signs))
    # Sums of neighbours leave out all that is smooth across the array, such as motion.
    slip = slip or _slip_in_levels((signal + np.roll(signal, 1, axis=1)).astype(float))
    for block_frames in _BLOCKS_FRAMES if is_decimated else ():
        slip = slip or _slip_in_texture(signal, block_frames)
    return slip
