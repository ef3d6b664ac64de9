"""The template that fits the past best, by least squares with forgetting.

Each function's prior variance follows the size that it was last given. So a recorder that does not ring, and a tail
that is short, soon stop paying for functions that would only take up background.
"""

import math

import numpy as np
from scipy.linalg import lapack

from .shapes import Shapes
from .state import State

# The template remembers this many pulses. Each pulse has a size of its own, so even a ramp needs no shorter memory.
_MEMORY_PULSES = 1000
# The first pulses were sized and timed by a template that knew little, so a young one remembers this share of its age.
_MEMORY_SHARE_OF_AGE = 0.5
# Until it has seen this many, its prior allows for this many times the largest pulse, in variance.
_OPEN_PULSES = 10
_OPEN_POWER = 30.0
# That holds for a tail of up to this many times the shortest time constant, and falls off steeply beyond. Under a train
# a slow tail is hard to tell from the background, so it has to earn its prior.
_USUAL_DECAY_RATIO = 3.0
# Neighbouring splines are alike over this many frames, but for this share of their variance.
_SMOOTH_FRAMES = 0.3
_ROUGH_SHARE = 0.02
# Outside the core there is only a filter's ringing, which is slower than the sampling. A ripple with a period of one
# frame would look like a level to every single pulse, so the data alone could never remove it.
_RINGING_SMOOTH_FRAMES = 0.7
_RINGING_ROUGH_SHARE = 1e-4
# A spline's prior is this many times the mean square within this many frames of it.
_POOLED_POWER = 2.0
_POOLED_FRAMES = 0.7
# An exponential has this share of its neighbours' power, so that the tail can move over to it.
_NEIGHBOUR_SHARE = 0.03
# No function's prior falls below this many variances of the noise.
_LEAST_POWER = 0.003
# A train that has stopped has sizes about 0, which cannot be divided by.
_LEAST_SIZE = 0.1
# Sizes and delays are first taken to stray this far from what is expected.
_FIRST_SIZE_VARIANCE = 0.01**2
_FIRST_DELAY_VARIANCE = 0.1**2


def _likeness(shapes: Shapes) -> np.ndarray:
    """The prior correlation of the splines: a Gaussian whose width differs from place to place."""
    is_in_core = (shapes.sites > shapes.core_start) & (shapes.sites < shapes.core_end)
    widths = np.where(is_in_core, _SMOOTH_FRAMES, _RINGING_SMOOTH_FRAMES)
    powers, distances = np.add.outer(widths**2, widths**2), np.subtract.outer(shapes.sites, shapes.sites)
    smooth = np.sqrt(2 * np.outer(widths, widths) / powers) * np.exp(-(distances**2) / powers)
    return smooth + np.diag(np.where(is_in_core, _ROUGH_SHARE, _RINGING_ROUGH_SHARE))


def _areas(shapes: Shapes) -> np.ndarray:
    """Each function's sum over all frames."""
    spline_areas = np.gradient(shapes.sites)
    return np.append(spline_areas, shapes.decays * np.exp(-1 / shapes.decays))


class Learner:
    def __init__(self, shapes: Shapes, state: State) -> None:
        self._state, self._num_splines = state, len(shapes.sites)
        self._areas, self._span_frames = _areas(shapes), shapes.knots[-1]
        self._gram = np.zeros((shapes.size, shapes.size))
        self._pulls = np.zeros(state.template.coefficients.shape)
        distances = np.subtract.outer(shapes.sites, shapes.sites)
        self._unit_prior = np.eye(shapes.size)
        self._unit_prior[: self._num_splines, : self._num_splines] = np.linalg.inv(_likeness(shapes))

        # From the functions' mean squares to their prior variances.
        nearness = np.exp(-0.5 * (distances / _POOLED_FRAMES) ** 2)
        self._pooling = np.eye(shapes.size) + _NEIGHBOUR_SHARE * (np.eye(shapes.size, k=1) + np.eye(shapes.size, k=-1))
        self._pooling[: self._num_splines], self._pooling[:, : self._num_splines] = 0, 0
        self._pooling[: self._num_splines, : self._num_splines] = _POOLED_POWER * nearness / nearness.sum(1)[:, None]
        slowness = np.maximum(shapes.decays / (_USUAL_DECAY_RATIO * shapes.decays[0]), 1)
        self._open_shares = np.append(np.ones(self._num_splines), np.exp(1 - slowness**2))
        self._least_powers = _LEAST_POWER * np.append(np.ones(self._num_splines), slowness**-2)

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
        # The next pulse gets size 1, so the template takes over the size that the pulses have had.
        size = math.copysign(max(abs(scalars["size_trend"]), _LEAST_SIZE), scalars["size_trend"])
        state.template.coefficients[:] *= size
        state.template.carried[:] /= size
        state.pulses["gain"][: scalars["num_pulses"]] /= size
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
        variances = self._pooling @ np.mean(coefficients**2 / state.background.noise_variances, axis=1)
        if scalars["age"] < _OPEN_PULSES:
            variances += _OPEN_POWER * scalars["peak_power"] * self._open_shares
        deviations = np.sqrt(variances + self._least_powers)
        # In units of the prior's deviations, the matrix is well conditioned however those differ.
        matrix = self._gram * deviations * deviations[:, None] + self._unit_prior
        interval = (scalars["frame"] - scalars["last_solved_frame"]) / max(scalars["num_unsolved"], 1)
        scalars["is_dense"] = interval < self._span_frames
        if scalars["is_dense"]:
            # Pulses that run into each other leave no rest that would show the level, so that is left where it is.
            levels = self._areas * deviations / max(interval, 1)
            matrix += np.outer(levels, levels)
        _, solution, failure = lapack.dposv(matrix, self._pulls * deviations[:, None], overwrite_a=1, overwrite_b=1)
        if not failure:
            coefficients[:] = solution * deviations[:, None]
        fading = np.exp(
            -scalars["num_unsolved"] / min(_OPEN_PULSES + _MEMORY_SHARE_OF_AGE * scalars["age"], _MEMORY_PULSES)
        )
        self._gram *= fading
        self._pulls *= fading
        scalars["num_unsolved"], scalars["last_solved_frame"] = 0, scalars["frame"]
