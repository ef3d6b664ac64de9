"""What is left of a block once the templates are subtracted, with the samples that they cannot explain filled."""

import numpy as np

from tdmfe_neo.support.kernels import kernel

from ...autoregression import Background
from . import pulse_kernels
from .block import Block

# A pulse may stray out of its masked lags. So a gap takes in the sample beside it if that departs from what its
# neighbours predict by more than this many standard deviations of the background,
_STRAY_DEVIATIONS = 12
# and by more than this share of the channel's artifact.
_STRAY_SHARE_OF_PEAK = 0.04
# A gap grows by at most this much on each side.
_MAX_WIDENING_FRAMES = 4


class Residual:
    """`traces` is the cleaned signal, and `missing` says which of its samples are filled.

    `pull` is its product with the background's precision, so that the sum of traces × pull is its chi-square.
    """

    def __init__(self, block: Block, background: Background, peaks: np.ndarray) -> None:
        self.background = background
        self.missing = block.marked([pulses.template.masked_lags for pulses in block.pulses]) | block.unusable
        for pulses in block.pulses:
            cut_frames = pulses.frames[~pulses.is_whole]
            pulse_kernels.mark(pulses.template.body_lags, block.shifts, cut_frames, self.missing)
        artifact = block.rendered()
        self.traces = np.subtract(block.traces, artifact, out=artifact)
        self.pull = self.fill_and_pull(self.traces)

        diagonal = background.diagonal
        max_pulls = np.maximum(_STRAY_DEVIATIONS * np.sqrt(diagonal), _STRAY_SHARE_OF_PEAK * peaks * diagonal)
        for _ in range(_MAX_WIDENING_FRAMES):
            if not _widen_gaps(self.missing, self.pull, max_pulls):
                break
            self.pull = self.fill_and_pull(self.traces)

    def fill_and_pull(self, traces: np.ndarray) -> np.ndarray:
        """Fill the missing samples of `traces` in place, and return their pull."""
        return self.background.precision(self.background.fill(traces, self.missing))

    def subtract(self, change: np.ndarray, change_pull: np.ndarray, step: np.ndarray | float) -> None:
        """Take off `step` times a filled change of the artifact. Each channel may have a step of its own."""
        steps = np.full(len(change), step, np.float32)
        _subtract_scaled(self.traces, change, steps)
        _subtract_scaled(self.pull, change_pull, steps)


@kernel
def _subtract_scaled(target: np.ndarray, change: np.ndarray, steps: np.ndarray) -> None:
    for channel in range(len(target)):
        for at in range(target.shape[1]):
            target[channel, at] -= steps[channel] * change[channel, at]


@kernel
def _widen_gaps(missing: np.ndarray, pull: np.ndarray, max_pulls: np.ndarray) -> bool:
    """Add the samples that border a gap and pull harder than their channel may. Return whether there were any."""
    has_widened = False
    for channel in range(len(pull)):
        gaps = missing[channel]
        max_pull = np.float32(max_pulls[channel])
        # Counting has no branch, so it is a quick way to pass over a channel.
        num_large = 0
        for value in pull[channel]:
            num_large += abs(value) > max_pull
        if not num_large:
            continue
        was_missing = False
        for at in range(len(gaps)):
            borders_gap = was_missing or (at + 1 < len(gaps) and gaps[at + 1])
            was_missing = gaps[at]
            if borders_gap and not was_missing and abs(pull[channel, at]) > max_pull:
                gaps[at] = True
                has_widened = True
    return has_widened
