"""The template that fits the past best, by least squares with forgetting.

Each function's prior variance follows the size that it was last given. So a recorder that does not ring, and a tail
that is short, soon stop paying for functions that would only take up background.
"""

import numpy as np
from scipy.linalg import lapack

from .shapes import Shapes
from .state import State

# The template remembers this many pulses. Each pulse has a size of its own, so even a ramp needs no shorter memory.
_MEMORY_PULSES = 1000
# Until it has seen this many, its prior allows for this many times the largest pulse, in variance.
_OPEN_PULSES = 10
_OPEN_POWER = 30.0
# A slow tail is taken to be small: its prior falls with the time constant beyond this many frames of the shortest.
_USUAL_DECAY_RATIO = 6.0
# Neighbouring splines are alike over this many frames, but for this share of their variance.
_SMOOTH_FRAMES = 0.3
_ROUGH_SHARE = 0.02
# A spline's prior is this many times the mean square within this many frames of it.
_POOLED_POWER = 2.0
_POOLED_FRAMES = 0.7
# An exponential has this share of its neighbours' power, so that the tail can move over to it.
_NEIGHBOUR_SHARE = 0.03
# No function's prior falls below this many variances of the noise.
_LEAST_POWER = 0.003
# Sizes and delays are first taken to stray this far from what is expected.
_FIRST_SIZE_VARIANCE = 0.01**2
_FIRST_DELAY_VARIANCE = 0.1**2


class Learner:
    def __init__(self, shapes: Shapes, state: State) -> None:
        self._state, self._num_splines = state, len(shapes.sites)
        self._gram = np.zeros((shapes.size, shapes.size))
        self._pulls = np.zeros(state.template.coefficients.shape)
        distances = np.subtract.outer(shapes.sites, shapes.sites)
        likeness = np.exp(-0.5 * (distances / _SMOOTH_FRAMES) ** 2) + _ROUGH_SHARE * np.eye(len(distances))
        self._unit_prior = np.eye(shapes.size)
        self._unit_prior[: self._num_splines, : self._num_splines] = np.linalg.inv(likeness)

        # From the functions' mean squares to their prior variances.
        nearness = np.exp(-0.5 * (distances / _POOLED_FRAMES) ** 2)
        self._pooling = np.eye(shapes.size) + _NEIGHBOUR_SHARE * (np.eye(shapes.size, k=1) + np.eye(shapes.size, k=-1))
        self._pooling[: self._num_splines], self._pooling[:, : self._num_splines] = 0, 0
        self._pooling[: self._num_splines, : self._num_splines] = _POOLED_POWER * nearness / nearness.sum(1)[:, None]
        slowness = np.maximum(shapes.decays / (_USUAL_DECAY_RATIO * shapes.decays[0]), 1)
        self._usual_shares = np.append(np.ones(self._num_splines), slowness**-4)

    def add_gathered(self) -> None:
        lesson, scalars = self._state.lesson, self._state.scalars[0]
        designs = lesson.designs[: scalars["num_gathered"]]
        self._gram += designs.T @ designs
        self._pulls += designs.T @ lesson.traces[: len(designs)]
        scalars["num_gathered"] = 0

    def restart(self) -> None:
        """Forget the pulses so far. The old template goes on serving until there is a new one."""
        state, scalars = self._state, self._state.scalars[0]
        self._gram[:], self._pulls[:] = 0, 0
        state.template.misfits[:], state.template.misfit_counts[:] = 0, 0
        for name in ("num_gathered", "age", "num_unsolved", "num_unlike", "peak_power", "must_restart"):
            scalars[name] = 0
        scalars["size_trend"], scalars["usual_missed_share"] = 1, 1
        scalars["size_variance"], scalars["delay_variance"] = _FIRST_SIZE_VARIANCE, _FIRST_DELAY_VARIANCE

    def solve(self) -> None:
        state, scalars = self._state, self._state.scalars[0]
        if scalars["must_restart"]:
            self.restart()
            return
        coefficients = state.template.coefficients
        if scalars["age"] < _OPEN_PULSES:
            variances = _OPEN_POWER * scalars["peak_power"] * self._usual_shares
        else:
            variances = self._pooling @ np.mean(coefficients**2 / state.background.noise_variances, axis=1)
        deviations = np.sqrt(variances + _LEAST_POWER * self._usual_shares)
        # In units of the prior's deviations, the matrix is well conditioned however those differ.
        matrix = self._gram * deviations * deviations[:, None] + self._unit_prior
        _, solution, failure = lapack.dposv(matrix, self._pulls * deviations[:, None], overwrite_a=1, overwrite_b=1)
        if not failure:
            coefficients[:] = solution * deviations[:, None]
        fading = np.exp(-scalars["num_unsolved"] / _MEMORY_PULSES)
        self._gram *= fading
        self._pulls *= fading
        scalars["num_unsolved"], scalars["last_solved_frame"] = 0, scalars["frame"]
