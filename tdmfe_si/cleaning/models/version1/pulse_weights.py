"""Each pulse's own amplitude and delay. They are not stored, but found in each block as it is cleaned."""

from typing import NamedTuple

import numpy as np

from .block import Block, Pulses
from .residual import Residual
from .variation import likeliest_departures

# This bounds a block's time.
_MAX_STEPS = 6
# A step is not worth its time unless it is predicted to gain more than this for each pulse and channel.
_SETTLED_CHI_SQUARE = 0.1
# For that test, the first step counts as this many channels, so that it is seldom left out,
_FIRST_STEP_CHANNELS = 0.5
# and a later one as at least this many.
_MIN_LATER_STEP_CHANNELS = 5

# Where the true curvature is over this times the predicted one, the pulses that are to blame are looked for.
_MAX_CURVATURE_RATIO = 2
# After each step the stored information is scaled by that ratio, held to this range, so that short steps grow.
_RESCALING_RANGE = (0.6, 0.999)

# A pulse's delay is its slope's weight over its amplitude, which for a missed pulse would be a division by zero.
_MIN_RETIMING_AMPLITUDE = 0.3
# The slope tells of small delays only.
_MAX_RETIMING_FRAMES = 1.0


class _Proposal(NamedTuple):
    """A step for the pulses of one train."""

    # (pulses, 2)
    weight_changes: np.ndarray
    # By how much each pulse's change is predicted to lower chi-square.
    gains: np.ndarray


def fit_weights(block: Block, residual: Residual) -> None:
    """Fit each pulse's weights, and update the residual. All channels share them, so the background averages out."""
    num_pulses = sum(len(pulses.frames) for pulses in block.pulses)
    counted_channels = _FIRST_STEP_CHANNELS
    # The stored information is multiplied by one factor for the block, and by one for each pulse.
    scale = 1.0
    stiffenings = [np.ones(len(pulses.frames)) for pulses in block.pulses]
    for _ in range(_MAX_STEPS):
        proposals = [
            _propose(block, pulses, residual, scale * stiffening)
            for pulses, stiffening in zip(block.pulses, stiffenings, strict=True)
        ]
        predicted_gain = sum(float(proposal.gains.sum()) for proposal in proposals)
        if predicted_gain <= _SETTLED_CHI_SQUARE * num_pulses * counted_channels:
            return
        change = block.rendered(weights=[proposal.weight_changes for proposal in proposals])
        change_pull = residual.fill_and_pull(change)
        # The stored information knows neither saturation nor overlap, so the true curvature sets the step.
        curvature_ratio = float(np.vdot(change, change_pull)) / predicted_gain
        if curvature_ratio > _MAX_CURVATURE_RATIO:
            # A few pulses with a sample on a mask's steep edge must not hold back all the others.
            for pulses, proposal, stiffening in zip(block.pulses, proposals, stiffenings, strict=True):
                curvatures = np.sum(proposal.weight_changes * block.correlated(pulses, change_pull), axis=1)
                stiffening *= np.maximum(curvatures / (proposal.gains + 1), 1)
        step = 1 / max(curvature_ratio, 1.0)
        residual.subtract(change, change_pull, step)
        for pulses, proposal in zip(block.pulses, proposals, strict=True):
            pulses.weights += step * proposal.weight_changes
        scale *= float(np.clip(curvature_ratio, *_RESCALING_RANGE))
        counted_channels = max(len(block.traces), _MIN_LATER_STEP_CHANNELS)


def _propose(block: Block, pulses: Pulses, residual: Residual, information_scales: np.ndarray) -> _Proposal:
    """The step to the likeliest weights, given what the residual says of them against their priors."""
    template = pulses.template
    num_phases = len(template.information)
    phases = (pulses.frames % 1 * num_phases).astype(int) % num_phases
    information = template.information[phases] * information_scales[:, None]
    vectors = block.correlated(pulses, residual.pull)
    vectors += _matrix_products(information, pulses.weights - pulses.prior_weights)

    trust = pulses.is_whole[:, None] / template.inflation
    information *= trust
    vectors *= trust
    departures = likeliest_departures(information, vectors, template.amplitude_deviation, template.jitter_frames)
    changes = pulses.prior_weights + departures - pulses.weights
    gains = np.sum(changes * _matrix_products(information, changes), axis=1) * template.inflation
    return _Proposal(changes, gains)


def _matrix_products(information: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each pulse's symmetric matrix, stored as (H00, H01, H11), times its two weights."""
    return information[:, :2] * weights[:, :1] + information[:, 1:] * weights[:, 1:]


def retime(pulses: Pulses) -> None:
    """Turn each pulse's weight on the slope into a change of its time."""
    amplitudes, slope_weights = pulses.weights.T
    moved = pulses.frames - slope_weights / np.maximum(amplitudes, _MIN_RETIMING_AMPLITUDE)
    moved = np.clip(moved, pulses.frames - _MAX_RETIMING_FRAMES, pulses.frames + _MAX_RETIMING_FRAMES)
    # The prior stays centred on the train's own time.
    pulses.prior_weights[:, 1] += moved - pulses.frames
    pulses.frames = moved
    pulses.weights[:, 1] = 0
