"""One pass that gives each pulse outside the excerpts its own size and time."""

import math

import numpy as np

from tdmfe_neo.support.progress import track

from ....core.timeline import Stretch
from ...timing.pulse_set import PulseSet
from . import layout
from .excerpts import FitState, read_excerpts
from .nearby import SIZE, TAIL
from .single_pulses import settle_single_pulses

# The excerpts are spread over the recording. If their pulses gain less than this from such tails, the rest get none.
_NEEDED_TAIL_CHI_SQUARE = 0.2


def _gain_of_tails(state: FitState) -> float:
    """The chi-square that a pulse gains, on average, from having a tail of its own."""
    weights = state.pulses.weights
    tails = weights[:, TAIL:].copy()
    weights[:, TAIL:] = 0
    state.refresh()
    without = state.chi_squares().sum()
    weights[:, TAIL:] = tails
    state.refresh()
    return float(without - state.chi_squares().sum()) / max(len(state.own_pulses), 1)


def fit_other_pulses(
    guides: FitState, proposed: PulseSet, stretches: list[Stretch], with_tails: bool, progress_bar: bool
) -> None:
    """Fit the pulses in these stretches to the guides' templates, a batch at a time."""
    if not stretches:
        return
    pulses, fitted = guides.pulses, guides.own_pulses
    with_tails = with_tails and _gain_of_tails(guides) > _NEEDED_TAIL_CHI_SQUARE
    # Each pulse starts from the factor that the fit gave the first guesses of its kind.
    for kind in np.unique(pulses.kinds[fitted]):
        own = fitted[pulses.kinds[fitted] == kind]
        others = np.setdiff1d(np.flatnonzero(pulses.kinds == kind), own)
        factor = pulses.weights[own, SIZE] @ proposed.sizes[own] / (proposed.sizes[own] @ proposed.sizes[own] + 1e-30)
        pulses.weights[others, SIZE] *= factor

    lengths = np.cumsum([stretch.stop - stretch.start for stretch in stretches])
    num_batches = math.ceil(lengths[-1] / layout.budget_frames(guides.signals))
    excerpts = guides.excerpts
    for batch in track(np.array_split(np.arange(len(stretches)), num_batches), "Timing pulses", progress_bar):
        own_stretches, heights = [stretches[at] for at in batch], guides.heights.max(axis=0)
        guides.excerpts = read_excerpts(guides.signals, own_stretches, guides.basis, proposed.frames, heights)
        if len(batch):
            settle_single_pulses(guides, proposed, with_tails)
    guides.excerpts = excerpts
