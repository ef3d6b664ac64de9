"""Generalised least squares for the templates: errors count as much as the background makes them unlikely."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ..autoregression import Background
from .block import Block, Pulses
from .template import Basis, Template, correlate, render

_GRAM_FRAMES = 60_000
# A spline of the tail must lower chi-square by this much, or it would only carry background away.
_WORTH = 12.0
# A long tail can pass for the slow background, which the whitening filter knows least about.
_LONG_WORTH = 60.0
_INFORMATION_PHASES = 16


def split(bases: Sequence[Basis], joined: np.ndarray) -> list[np.ndarray]:
    return np.split(joined, np.cumsum([basis.size for basis in bases])[:-1], axis=-1)


def gram_matrix(blocks: Sequence[Block], bases: Sequence[Basis], background: Background, channel: int) -> np.ndarray:
    """The curvature of chi-square in one channel's coefficients, from a sample of the blocks."""
    own = Background(background.whiteners[channel : channel + 1])
    tables = [basis.table(np.eye(basis.size)) for basis in bases]
    stride = -(-sum(block.traces.shape[1] for block in blocks) // _GRAM_FRAMES)
    # The ends hold the train's start and stop, which tell the most about long tails.
    inner = blocks[1:-1]
    sample = [(block, len(inner) / len(inner[::stride])) for block in inner[::stride]]
    gram = np.zeros((sum(basis.size for basis in bases),) * 2)
    for block, weight in sample + [(block, 1.0) for block in {blocks[0]: 0, blocks[-1]: 0}]:
        design = np.zeros((len(gram), block.traces.shape[1]), np.float32)
        for pulses, basis, table, rows in zip(block.pulses, bases, tables, split(bases, design.T), strict=True):
            shifts = np.full(basis.size, block.shifts[channel])
            render(table, basis.first_lag, shifts, pulses.frames, pulses.weights, rows.T)
        pull = own.precision(own.fill(design, block.missing[channel : channel + 1]))
        gram += weight * (design.astype(np.float64) @ pull.T.astype(np.float64))
    return (gram + gram.T) / 2


def prior_precision(bases: Sequence[Basis], gram: np.ndarray, peak: float, periods: Sequence[float]) -> np.ndarray:
    """A faint prior that artifacts are smooth, die away and, where they fill `periods`, have little mean.

    It settles what the data leave open: masked lags, lags that no sample falls on, and in a steady train
    which lag is whose.
    """
    # Any fainter, and the rounding of float32 would settle them instead.
    strength = max(1e-8 * np.diag(gram).max(), peak**-2)
    parts = []
    for basis, period in zip(bases, periods, strict=True):
        lags, spacings = basis.knots, np.gradient(basis.knots)
        slopes = np.diff(np.eye(len(lags)), axis=0) / np.diff(lags)[:, None]
        bends = np.diff(slopes, axis=0) * np.sqrt(spacings.min() ** 3 / spacings[1:-1, None])
        sizes = max(1e-4 * strength, peak**-2) * (1 + np.minimum(np.abs(lags) / 4, 10) ** 2)
        mean = spacings / period / (0.005 * peak)
        parts.append(
            basis.expansion.T @ (strength * bends.T @ bends + np.diag(sizes) + np.outer(mean, mean)) @ basis.expansion
        )
    return linalg.block_diag(*parts)


def inverse(gram: np.ndarray, prior: np.ndarray) -> np.ndarray:
    diagonal = np.abs(np.diag(gram + prior))
    scales = np.outer(diagonal, diagonal) ** -0.5
    values, vectors = linalg.eigh((gram + prior) * scales)
    return (vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T * scales


def modes(
    gram: np.ndarray, prior: np.ndarray, coefficients: np.ndarray, relative: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The shapes whose errors are independent, their curvatures, and the (channels, shapes) chi-square of each.

    In a steady train they are its harmonics. `relative` is each channel's precision over that of the gram's.
    """
    curvatures, shapes = linalg.eigh(gram + prior)
    curvatures = np.maximum(curvatures, 1e-14 * curvatures.max())
    return shapes, curvatures, (coefficients @ shapes) ** 2 * curvatures * relative[:, None]


def gradient(blocks: Sequence[Block], bases: Sequence[Basis]) -> np.ndarray:
    tables = [basis.empty_table(len(blocks[0].traces)) for basis in bases]
    for block in blocks:
        block.gather(bases, tables, block.pull)
    return np.hstack([basis.project(table) for basis, table in zip(bases, tables, strict=True)])


def descend(
    blocks: Sequence[Block],
    bases: Sequence[Basis],
    start: np.ndarray,
    background: Background,
    preconditioner: np.ndarray,
    prior: np.ndarray,
    max_steps: int,
) -> np.ndarray:
    """Conjugate gradients on every channel at once, from blocks that hold the residual of `start`.

    Channels differ in skew, saturation and spectrum, so one channel's curvature only preconditions.
    """
    coefficients, direction, last_size = start.copy(), np.zeros_like(start), np.inf
    for _ in range(max_steps):
        slope = gradient(blocks, bases) - coefficients @ prior
        size = np.sum(slope @ preconditioner * slope, axis=1, keepdims=True) + 1e-30
        direction = slope @ preconditioner + size / last_size * direction
        tables = [basis.table(part) for basis, part in zip(bases, split(bases, direction), strict=True)]
        changes = [block.rendered(bases, tables) for block in blocks]
        pulls = [block.respond(change, background) for block, change in zip(blocks, changes, strict=True)]
        curvature = sum(np.einsum("cf,cf->c", *pair) for pair in zip(changes, pulls, strict=True))
        gain = np.sum(slope * direction, axis=1)
        rounding = 1e-9 * background.diagonal * sum(np.einsum("cf,cf->c", change, change) for change in changes)
        steps = gain / (np.maximum(curvature, rounding) + np.sum(direction @ prior * direction, axis=1) + 1e-30)
        for block, change, pull in zip(blocks, changes, pulls, strict=True):
            block.move(change, pull, steps)
        coefficients += steps[:, None] * direction
        last_size = size
        if np.max(steps * gain) < 2:
            break
    return coefficients


def simplest(
    bases: Sequence[Basis],
    least: Sequence[int],
    near_ends: Sequence[float],
    curvature: np.ndarray,
    fitted: np.ndarray,
    weights: np.ndarray,
) -> tuple[list[Basis], np.ndarray]:
    """The bases with the fewest functions that still explain `fitted`, and its coefficients in them.

    `weights` turn each channel's squared errors under `curvature` into its share of chi-square.
    """

    def reduced(trial: list[Basis]) -> tuple[float, np.ndarray]:
        expansion = linalg.block_diag(*(basis.expansion for basis in trial))
        pulled = curvature @ expansion
        coefficients = np.linalg.solve(expansion.T @ pulled, (fitted @ pulled).T).T
        lost = fitted - coefficients @ expansion.T
        is_long = [basis.end_lag > 2 * end for basis, end in zip(trial, near_ends, strict=True)]
        price = _WORTH * expansion.shape[1] + _LONG_WORTH * sum(is_long)
        return float(np.sum(lost @ curvature * lost, axis=1) @ weights) + price, coefficients

    chosen = list(bases)

    def best(index: int, options: Sequence[Basis]) -> Basis:
        return min(options, key=lambda option: reduced([*chosen[:index], option, *chosen[index + 1 :]])[0])

    for index, basis in enumerate(bases):
        counts, longest = range(least[index], basis.size + 1), basis.knots[-1] / 4
        options = [dataclasses.replace(basis, num_splines=count) for count in counts]
        for count in counts[:-3:3]:
            shortest = max(basis.knots[count + 1] - basis.knots[count], 1)
            decaying = options[count - counts[0]]
            for decays in (
                np.geomspace(shortest, max(longest, shortest), 12),
                np.geomspace(0.75, 1.33, 7),
                np.geomspace(0.95, 1.05, 7),
            ):
                trials = decays * (decaying.decay_frames or 1)
                decaying = best(index, [dataclasses.replace(decaying, decay_frames=decay) for decay in trials])
            options.append(decaying)
        chosen[index] = best(index, options)
    return chosen, reduced(chosen)[1]


def with_information(template: Template, shifts: np.ndarray, background: Background) -> Template:
    """Tabulate what a lone pulse tells of its two weights, at each phase between samples."""
    basis = template.basis
    spacing = basis.end_lag - basis.first_lag + 2 * background.min_frames
    steps = np.arange(_INFORMATION_PHASES)
    frames = steps * spacing + background.min_frames - basis.first_lag + (steps + 0.5) / _INFORMATION_PHASES
    shape = (len(shifts), _INFORMATION_PHASES * spacing)
    block = Block(0, np.zeros(shape, np.float32), np.zeros(shape, np.bool_), shifts)
    products = []
    for unit in np.eye(2):
        block.pulses = [Pulses(slice(0), frames, np.tile(unit, (len(frames), 1)))]
        block.missing = block.marked([template.masked])
        pull = block.respond(block.rendered([basis], [template.table]), background)
        products.append(correlate(template.table, basis.first_lag, shifts, frames, pull))
    amplitude, slope = np.maximum(products[0][:, 0], 0), np.maximum(products[1][:, 1], 0)
    # On a plain exponential tail the two weights are almost one, and rounding must not make them more than that.
    bound = np.sqrt(amplitude * slope)
    information = np.column_stack([amplitude, np.clip(products[0][:, 1], -bound, bound), slope])
    return dataclasses.replace(template, information=information)


def sham_inflation(
    blocks: Sequence[Block], train: int, template: Template, lag: float, background: Background
) -> float:
    """How much more than predicted the amplitudes of pulses that are not there scatter, `lag` frames on."""
    scores = [np.empty(0)]
    for block in blocks[:: -(-len(blocks) // 12)]:
        sham = Block(block.start, block.residual.copy(), block.unusable, block.shifts)
        frames = block.pulses[train].frames + lag
        sham.pulses = [Pulses(slice(0), frames, np.zeros((len(frames), 2)))]
        sham.subtract([template], background)
        information, vectors = sham.evidence(0, dataclasses.replace(template, inflation=1.0))
        told = information[:, 0] > 0
        scores.append(vectors[told, 0] ** 2 / information[told, 0])
    squares = np.concatenate(scores)
    return float(np.clip(np.median(squares) / 0.455, 1, len(blocks[0].traces))) if len(squares) > 8 else 1.0
