"""Follow a channel whose artifact has changed shape, if the change is large and lasts the whole block."""

import functools

import numpy as np

from .block import Block
from .residual import Residual
from .template import Basis

# This bounds a block's time.
_MAX_STEPS = 4
# A block with less than the energy of this many full pulses is left as it is.
_MIN_FULL_PULSES = 8
# The background alone gains a chi-square of about one for each mode. A change must gain this much for each,
_CHANCE_CHI_SQUARE_PER_MODE = 3
# and this much more.
_CHANCE_MARGIN_CHI_SQUARE = 20
# A burst of the background near a harmonic looks like a change too, but only while it lasts. So in each of this
# many parts of the block,
_NUM_PARTS = 4
# a change must gain this share of what it would if it were steady,
_MIN_LASTING_SHARE = 0.3
# less this much, which lets a part without pulses pass.
_LASTING_SLACK_CHI_SQUARE = 1
# A channel with no change has no curvature to divide by.
_MIN_CURVATURE = 1e-30


class ShapeChanges:
    """The ways in which the templates may change over time."""

    def __init__(self, bases: list[Basis], modes: np.ndarray) -> None:
        self._bases = bases
        # (the coefficients of all the bases, modes). Each mode is as large as its error from one pulse.
        self._modes = modes

    def follow(self, block: Block, residual: Residual) -> None:
        """Take any lasting change of shape off the residual."""
        energy = sum(float(np.sum(pulses.weights[:, 0] ** 2)) for pulses in block.pulses)
        if self._modes.size and energy >= _MIN_FULL_PULSES:
            for _ in range(_MAX_STEPS):
                if not self._take_step(block, residual, energy):
                    break

    def _take_step(self, block: Block, residual: Residual, energy: float) -> bool:
        """Move each channel's shape down the gradient of its chi-square. Return whether any channel moved."""
        chance_gain = _CHANCE_CHI_SQUARE_PER_MODE * self._modes.shape[1] + _CHANCE_MARGIN_CHI_SQUARE
        scores = self._scores(block, residual)
        # The modes' sizes are those of the quietest channel.
        precisions = residual.background.diagonal
        predicted_gains = np.sum(scores**2, axis=1) / energy * precisions.max() / precisions
        if (predicted_gains < chance_gain).all():
            return False

        change = block.rendered(tables=self._tables(scores @ self._modes.T / energy))
        change_pull = residual.fill_and_pull(change)
        part_starts = np.linspace(0, change.shape[1], _NUM_PARTS, endpoint=False).astype(int)
        # These two are (channels, parts).
        gains = np.add.reduceat(change * residual.pull, part_starts, axis=1)
        curvatures = np.add.reduceat(change * change_pull, part_starts, axis=1)
        steps = gains.sum(axis=1) / np.maximum(curvatures.sum(axis=1), _MIN_CURVATURE)

        least_gains = _MIN_LASTING_SHARE * steps[:, None] * curvatures - _LASTING_SLACK_CHI_SQUARE
        is_lasting = (gains >= least_gains).all(axis=1)
        is_large = steps * gains.sum(axis=1) > chance_gain
        steps *= is_lasting & is_large
        if not steps.any():
            return False
        residual.subtract(change, change_pull, steps)
        return True

    def _scores(self, block: Block, residual: Residual) -> np.ndarray:
        """(channels, modes): how steeply chi-square falls along each mode."""
        phase_and_lag = (1, 2)
        train_scores = [
            np.tensordot(block.gathered(pulses, residual.pull), mode_table, axes=(phase_and_lag, phase_and_lag))
            for pulses, mode_table in zip(block.pulses, self._mode_tables, strict=True)
        ]
        return np.sum(train_scores, axis=0)

    @functools.cached_property
    def _mode_tables(self) -> list[np.ndarray]:
        return self._tables(self._modes.T)

    def _tables(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """A table for each train, from rows that hold the coefficients of all the bases."""
        ends = np.cumsum([basis.size for basis in self._bases])
        parts = np.split(coefficients, ends[:-1], axis=-1)
        return [basis.table(part) for basis, part in zip(self._bases, parts, strict=True)]
