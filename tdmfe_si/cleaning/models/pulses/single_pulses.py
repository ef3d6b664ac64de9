"""Each pulse's own size, time and tail. All channels share them, so the background averages out."""

import math

import numpy as np

from ...timing.pulse_set import PulseSet
from ...timing.sizes import delays_without_phase
from .basis import Waveforms
from .excerpts import FitState, Residual
from .misfit import set_sizes
from .model import SIZE, STRETCH, TAIL
from .quirks import body_misses, explained_by, find_quirks
from .trend import draw_to_trend

# The parameters of a pulse: its size, its delay in frames, and the relative change of its tail's height and length.
_SIZE, _DELAY, _TAIL, _STRETCH = range(4)
# A parameter that the data say nothing of stays within about this much of where it was.
_LOOSE_DEVIATIONS = np.array([1.0, 1.0, 1.0, 0.3])
# A template's slope holds over a fraction of a frame only, so a pulse moves by at most this much at a time,
_MAX_STEP_FRAMES = 0.4
# and by this much in all, or this many milliseconds if that is more.
_MAX_DELAY_FRAMES = 3.0
_MAX_DELAY_MS = 0.15
# No pulse grows beyond this many times this quantile of all sizes.
_MAX_SIZE_RATIO = 3.0
_LARGE_QUANTILE = 0.9
# The height and the length of a tail change by these shares at most. Beyond that, something else is being fitted.
_MAX_TAIL_CHANGES = np.array([2.0, 0.7])
# Channels share part of their background, so together they tell less than their number suggests.
_MAX_SHARED_INFLATION = 3.0
# Drawing pulses to their trend may cost this much chi-square for each. A worse step is cut to these shares in turn.
_ALLOWED_CHI_SQUARE = 2.0
_SHORTENINGS = (0.3, 0.0)
# The parameters depend on each other, and are settled in turn this often.
_SWEEPS = 2
# Pulses of a label, or of a polarity, follow a trend of their own if there are this many of them.
_MIN_SERIES_PULSES = 4


def _parts(state: FitState, with_tails: bool) -> Waveforms:
    """How the artifact changes with each parameter, for a pulse of size 1."""
    basis = state.basis
    # The response is rendered at the pulse's size too, but it is no guide to that size.
    whole = basis.waveforms(state.artifact[None])
    slope = basis.slopes(whole)
    parts = [whole, Waveforms(-slope.cubics, -slope.amplitudes)]
    if with_tails:
        parts.append(basis.waveforms(basis.tail_parts(state.artifact)))
    return Waveforms(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _information(residual: Residual, parts: Waveforms, body_frames: float) -> np.ndarray:
    """(pulses, parts, parts): how sharply chi-square rises with each pulse's weights.

    All pulses are probed at once. Alternating signs keep their tails from piling up. Where bodies overlap, the
    probe is repeated with equal signs and the larger result stands, so that two pulses cannot both take up one error.
    """
    nearby, num_parts = residual.nearby, len(parts.cubics)
    patterns = [1.0 - 2 * (np.arange(len(nearby.frames)) % 2)]
    if (np.diff(nearby.frames) < body_frames).any():
        patterns.append(np.ones(len(nearby.frames)))
    found = np.empty((len(patterns), len(nearby.frames), num_parts, num_parts))
    for index, signs in enumerate(patterns):
        for part in range(num_parts):
            probe = nearby.render(Waveforms(*(array[part, None] for array in parts)), signs[:, None])
            found[index, :, part] = nearby.correlate(parts, residual.smoother.pull(probe)) * signs[:, None]
    return found[found[:, :, 0, 0].argmax(axis=0), np.arange(len(nearby.frames))]


def _measure(state: FitState, with_tails: bool) -> tuple[np.ndarray, np.ndarray]:
    """For the state's own pulses, the information on their parameters, and half the gradient of chi-square."""
    parts = _parts(state, with_tails)
    informations, gradients = [], []
    for (_, own), residual in zip(state.excerpts, state.residuals, strict=True):
        indices = residual.nearby.indices
        places = np.argsort(indices)[np.isin(np.sort(indices), own)]
        information = np.zeros((len(own), len(parts.cubics), len(parts.cubics)))
        gradient = np.zeros(information.shape[:2])
        if len(places):
            body_frames = state.basis.body_end - state.basis.knots[0]
            information[indices[places] - own.start] = _information(residual, parts, body_frames)[places]
            gradient[indices[places] - own.start] = residual.nearby.correlate(parts, residual.pull)[places]
        informations.append(information)
        gradients.append(gradient)
    information, gradient = np.concatenate(informations), np.concatenate(gradients)
    # Neighbours' probes leave the matrices a little lopsided, and perhaps not positive.
    values, vectors = np.linalg.eigh(information + information.swapaxes(1, 2))
    information = (vectors * np.abs(values / 2)[:, None]) @ vectors.swapaxes(1, 2)
    # Every parameter but the size acts in proportion to the size.
    scales = np.ones(gradient.shape)
    scales[:, _DELAY:] = state.pulses.weights[state.own_pulses, SIZE, None]
    inflation = min(math.sqrt(state.signals.num_channels), _MAX_SHARED_INFLATION)
    return information * scales[:, :, None] * scales[:, None] / inflation, gradient * scales / inflation


def _series(*keys: np.ndarray) -> list[np.ndarray]:
    """The indices of the pulses that agree in all keys. Those too few for a trend are pooled by the first key."""
    _, groups, counts = np.unique(np.column_stack(keys), axis=0, return_inverse=True, return_counts=True)
    groups = np.where(counts[groups] >= _MIN_SERIES_PULSES, groups, -1 - keys[0])
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def fit_single_pulses(state: FitState, proposed: PulseSet, with_tails: bool) -> float:
    """Take one step for every pulse of the state's excerpts, and refresh it. Returns the mean chi-square gained.

    Each pulse steps as if the others stood still. Where long tails overlap, all take up the same error and overshoot.
    So a step that makes the fit worse is shortened, and at last taken back.
    """
    pulses, allowed = state.pulses, state.chi_squares().sum() + _ALLOWED_CHI_SQUARE * len(state.own_pulses)
    arrays = pulses.frames, pulses.weights, pulses.misfit_powers
    befores = [array.copy() for array in arrays]
    gain = _step(state, proposed, with_tails)
    state.refresh()
    for share in _SHORTENINGS:
        if state.chi_squares().sum() <= allowed:
            break
        for array, before in zip(arrays, befores, strict=True):
            array[:] = before + share * (array - before)
        gain *= share
        state.refresh()
    return gain


def _step(state: FitState, proposed: PulseSet, with_tails: bool) -> float:
    pulses, own = state.pulses, state.own_pulses
    if not len(own):
        return 0.0
    information, gradient = _measure(state, with_tails)
    sizes = pulses.weights[own, SIZE]
    relative_tails = pulses.weights[own, TAIL:] * (sizes / (sizes**2 + np.finfo(float).tiny))[:, None]
    before = np.column_stack([sizes, pulses.frames[own] - proposed.frames[own], relative_tails])
    kinds, labels = pulses.kinds[own], proposed.labels[own]
    by_label, by_polarity = _series(kinds, labels), _series(kinds, labels, proposed.sizes[own] < 0)

    misses = body_misses(state) if with_tails else np.zeros((len(own), 0))

    changes = np.zeros(gradient.shape)
    for _ in range(_SWEEPS):
        for parameter in range(gradient.shape[1]):
            precisions = information[:, parameter, parameter] + _LOOSE_DEVIATIONS[parameter] ** -2
            slopes = gradient[:, parameter] - np.sum(information[:, parameter] * changes, axis=1)
            measured = before[:, parameter] + changes[:, parameter] + slopes / precisions
            for series in by_polarity if parameter == _SIZE else by_label:
                expected = np.zeros(len(series))
                if parameter >= _TAIL:
                    of_body = np.abs(before[series, _SIZE]), before[series, _DELAY]
                    certainties = np.diagonal(information, axis1=1, axis2=2)[series, :_TAIL]
                    quirks = find_quirks(misses[series], np.column_stack(of_body), certainties)
                    expected = explained_by(quirks, measured[series], precisions[series])
                drawn = expected + draw_to_trend(measured[series] - expected, 1 / precisions[series])
                changes[series, parameter] = drawn - before[series, parameter]
        changes[:, _DELAY] = np.clip(changes[:, _DELAY], -_MAX_STEP_FRAMES, _MAX_STEP_FRAMES)

    after = before.copy()
    after[:, : np.size(changes, axis=1)] += changes
    max_sizes = np.maximum(_MAX_SIZE_RATIO * np.quantile(np.abs(sizes), _LARGE_QUANTILE), np.abs(sizes))
    after[:, _SIZE] = np.clip(after[:, _SIZE], -max_sizes, max_sizes)
    after[:, _TAIL:] = np.clip(after[:, _TAIL:], -_MAX_TAIL_CHANGES, _MAX_TAIL_CHANGES)
    for kind in np.unique(kinds):
        after[kinds == kind, _DELAY] = delays_without_phase(
            after[kinds == kind, _DELAY], proposed.frames[own][kinds == kind]
        )
    max_delay = max(_MAX_DELAY_FRAMES, state.signals.frames_in(_MAX_DELAY_MS))
    pulses.frames[own] = proposed.frames[own] + np.clip(after[:, _DELAY], -max_delay, max_delay)
    set_sizes(pulses, own, after[:, _SIZE])
    pulses.weights[own, TAIL] = after[:, _TAIL] * after[:, _SIZE]
    pulses.weights[own, STRETCH] = after[:, _STRETCH] * after[:, _SIZE]
    return float(np.einsum("pi,pij,pj->", changes, information, changes)) / len(own)
