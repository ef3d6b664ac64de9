"""Fit the templates, the pulses' weights and the background in turns."""

import dataclasses

import numpy as np
from scipy import ndimage

from ...core.timeline import Timeline
from ..autoregression import Background, fit_whiteners, order_for, random_walk
from . import masking, shapes, variation
from .block import Block
from .layout import Layout
from .masking import LagBins
from .template import Basis, Template
from .train import Train

# Fewer cannot show whether a template of the pulse itself repeats.
FEW_PULSES = 24
# On an exponential tail a delay looks like a gain. Until a pulse is timed, the delay gets the blame.
ROUGH_VARIATION = np.array([0.004, 0.3])


class Alternation:
    """The state of the alternation, on some of the channels."""

    def __init__(
        self, timeline: Timeline, blocks: list[Block], trains: list[Train], layouts: list[Layout], channels: np.ndarray
    ) -> None:
        self.timeline, self.trains, self.layouts, self.channels = timeline, trains, layouts, channels
        self.blocks = [block.channels(channels) for block in blocks]
        self.peaks = np.max([layout.peaks[channels] for layout in layouts], axis=0)
        # The guide's curvature stands for all channels, so it must have seen every lag that they have.
        unusable = np.sum([block.unusable.mean(axis=1) for block in self.blocks], axis=0)
        prominence = np.sum([layout.prominence[channels] for layout in layouts], axis=0)
        self.guide = int(np.argmax(np.where(unusable <= unusable.min() + 1e-4 * len(blocks), prominence, -1)))
        self.templates: list[Template] = []
        steps = np.median([np.median(np.abs(np.diff(block.traces[:, :2048])), axis=1) for block in self.blocks], axis=0)
        steps = np.maximum(1.48 * steps, 1e-4 * self.peaks + 1e-12)
        self.background = Background(random_walk(steps, order_for(timeline.rate_hz)))

    @property
    def bases(self) -> list[Basis]:
        return [template.basis for template in self.templates]

    @property
    def coefficients(self) -> np.ndarray:
        return np.hstack([template.coefficients for template in self.templates])

    def start(self, masks: list[np.ndarray], bases: list[Basis] | None = None) -> None:
        self.templates = [
            Template(basis, np.zeros((len(self.channels), basis.size)), masked, layout.body)
            for basis, layout, masked in zip(bases or self._near_bases(), self.layouts, masks, strict=True)
        ]
        reaches = [(basis.first_lag, basis.end_lag) for basis in (layout.basis(far=True) for layout in self.layouts)]
        for block in self.blocks:
            block.take_pulses(self.trains, reaches)

    def _near_bases(self) -> list[Basis]:
        return [layout.basis() for layout in self.layouts]

    def use_bases(self, bases: list[Basis], coefficients: np.ndarray | None = None) -> None:
        if coefficients is None:
            coefficients = np.zeros((len(self.channels), sum(basis.size for basis in bases)))
        self.templates = [
            dataclasses.replace(template, basis=basis, coefficients=part)
            for template, basis, part in zip(self.templates, bases, shapes.split(bases, coefficients), strict=True)
        ]

    def subtract(self) -> None:
        for block in self.blocks:
            block.subtract(self.templates, self.background)

    def _measure(self) -> np.ndarray:
        """Subtract the templates, and return the inverse curvature of chi-square in their coefficients."""
        self.subtract()
        self.gram = shapes.gram_matrix(self.blocks, self.bases, self.background, self.guide)
        periods = [layout.interval if layout.fills_period or layout.rings else np.inf for layout in self.layouts]
        self.prior = shapes.prior_precision(self.bases, self.gram, self.peaks.max(), periods)
        return shapes.inverse(self.gram, self.prior)

    def fit_shapes(self, max_steps: int) -> None:
        covariance = self._measure()
        fitted = shapes.descend(
            self.blocks, self.bases, self.coefficients, self.background, covariance, self.prior, max_steps
        )
        self.use_bases(self.bases, fitted)

    def _move_to(self, bases: list[Basis]) -> None:
        parts = [basis.resampled(t.basis, t.coefficients) for basis, t in zip(bases, self.templates, strict=True)]
        self.use_bases(bases, np.hstack(parts))

    def fit_background(self) -> None:
        self.background = Background(fit_whiteners([block.residual for block in self.blocks], self.timeline.rate_hz))

    def fit_pulses(self, retime: bool, is_rough: bool = False) -> None:
        self.subtract()
        shifts = self.blocks[0].shifts
        for index, train in enumerate(self.trains):
            template = shapes.with_information(self.templates[index], shifts, self.background)
            lag = min(0.5 * train.interval, self.timeline.frames_in(50))
            template.inflation = shapes.sham_inflation(self.blocks, index, template, lag, self.background)
            evidence = [block.evidence(index, template) for block in self.blocks]
            information, vectors = (np.concatenate(parts) for parts in zip(*evidence, strict=True))
            learnt = variation.learn_variation(information, vectors, template.variation)
            template.variation = ROUGH_VARIATION if is_rough and not train.is_precise else learnt
            self.templates[index] = template
        for block in self.blocks:
            block.fit_pulses(self.templates, self.background)
            if retime:
                block.retime(self.templates, [not train.is_precise for train in self.trains])

    def fit_tails(self) -> None:
        """Allow the longest tail, then keep as little of that freedom as the data ask for."""
        self.fit_shapes(8)
        short, short_variance = self.templates, self.slow_variance("residual")
        self._move_to([layout.basis(far=True) for layout in self.layouts])
        covariance = self._measure()
        relative = self.background.diagonal / self.background.diagonal[self.guide]
        # One Newton step is enough to rank the choices, and cannot wander where the data say nothing.
        slope = shapes.gradient(self.blocks, self.bases) / relative[:, None] - self.coefficients @ self.prior
        fitted = self.coefficients + slope @ covariance
        least = [
            min(int(np.searchsorted(basis.knots, layout.rough_lags[-1])), basis.size)
            for basis, layout in zip(self.bases, self.layouts, strict=True)
        ]
        near_ends = [layout.near_end for layout in self.layouts]
        curvature = shapes.inverse(covariance, np.zeros_like(covariance))
        self.use_bases(*shapes.simplest(self.bases, least, near_ends, curvature, fitted, relative / len(relative)))
        if any(new.end_lag > 2 * old.basis.end_lag for new, old in zip(self.bases, short, strict=True)):
            # Taking off a true tail leaves less behind. One that stands in for some other misfit adds to it.
            self.fit_shapes(8)
            if self.slow_variance("residual") > 1.05 * short_variance:
                self.templates = short

    def slow_variance(self, name: str) -> float:
        """Of the blocks' "traces" or "residual", averaged over 4 ms."""
        size = max(round(self.timeline.frames_in(4)), 1)
        slow = np.hstack([ndimage.uniform_filter1d(getattr(block, name), size)[:, ::size] for block in self.blocks])
        return float(slow.var(axis=1, dtype=np.float64).sum())

    def refine_decay(self, index: int) -> None:
        """A slow decay shows only where a train starts and stops, which the sampled curvature weighs poorly."""
        bases, ratios, misfits = self.bases, np.geomspace(0.75, 1.33, 5), []

        def use(ratio: float) -> None:
            stretched = dataclasses.replace(bases[index], decay_frames=ratio * bases[index].decay_frames)
            self.use_bases([*bases[:index], stretched, *bases[index + 1 :]], self.coefficients)
            self.fit_shapes(12)

        for ratio in (1, 1, *ratios):
            use(ratio)
            misfits.append(sum(block.misfit() for block in self.blocks))
        curve = np.polyfit(np.log(ratios), misfits[2:], 2)
        is_bowl = curve[0] > 0 and np.abs(np.polyval(curve, np.log(ratios)) - misfits[2:]).max() < 0.2 * np.ptp(
            misfits[2:]
        )
        use(float(np.clip(np.exp(-curve[1] / (2 * curve[0])), *ratios[[0, -1]])) if is_bowl else 1.0)

    def near_bins(self, index: int) -> tuple[LagBins, np.ndarray]:
        """The bins around the sharp and the masked lags, which is all that the masks are judged on."""
        layout = self.layouts[index]
        bins = layout.bins
        used = np.flatnonzero(layout.sharp | bins.covered(self.templates[index].masked))
        first, end = max(used[0] - 2 * bins.per_frame, 0), min(used[-1] + 2 * bins.per_frame + 1, bins.count)
        return LagBins(bins.first + first * bins.width, bins.width, end - first), layout.sharp[first:end]

    def misfits(self) -> list[np.ndarray]:
        indices = range(len(self.trains))
        return [masking.misfit_profile(self.blocks, i, self.near_bins(i)[0], self.background) for i in indices]

    def worst_misfit(self) -> float:
        return max(misfit.max() for misfit in self.misfits())

    def narrow_masks(self) -> bool:
        self.subtract()
        masks = [
            masking.narrowed(self.blocks, index, self.templates, self.near_bins(index)[0], self.background)
            if train.is_precise and len(train.frames) >= FEW_PULSES
            else self.templates[index].masked
            for index, train in enumerate(self.trains)
        ]
        return self._set_masks(masks)

    def _set_masks(self, masks: list[np.ndarray]) -> bool:
        changed = False
        for template, masked in zip(self.templates, masks, strict=True):
            changed |= masked.shape != template.masked.shape or not np.allclose(masked, template.masked)
            template.masked = masked
        return changed

    def widen_masks(self) -> bool:
        self.subtract()
        return self._set_masks(
            [
                masking.widened(
                    misfit, self.templates[index].masked, *self.near_bins(index), self.layouts[index].interval / 2
                )
                for index, misfit in enumerate(self.misfits())
            ]
        )

    def reject_outliers(self) -> None:
        """Leave out the odd transient that is no known pulse. Least squares would bend every template to it."""
        found = [
            np.flatnonzero((np.abs(np.diff(block.residual, 2)) > 0.2 * self.peaks[:, None]).any(axis=0))
            for block in self.blocks
        ]
        count = sum(np.count_nonzero(np.diff(frames, prepend=-np.inf) > 16) for frames in found)
        num_pulses = sum(len(pulses.frames) for block in self.blocks for pulses in block.pulses)
        if not 0 < count <= 0.03 * num_pulses or sum(map(len, found)) > 0.01 * sum(
            b.traces.shape[1] for b in self.blocks
        ):
            return
        for block, frames in zip(self.blocks, found, strict=True):
            for frame in frames:
                block.unusable[:, max(frame - 4, 0) : frame + 4 + round(self.timeline.frames_in(5))] = True
        self.use_bases(self.bases)
        self.fit_shapes(6)

    def round(self, is_rough: bool = False) -> None:
        self.fit_shapes(6)
        self.reject_outliers()
        self.fit_background()
        self.fit_pulses(retime=True, is_rough=is_rough)

    def settle(self, masks: list[np.ndarray]) -> None:
        if all(train.is_precise for train in self.trains):
            self.start(masks)
        else:
            starts = [_rough_start(*each) for each in zip(self.trains, self.layouts, masks, strict=True)]
            self.start([masked for masked, _ in starts], [basis for _, basis in starts])
            for _ in range(3):
                self.round(is_rough=True)
            self._move_to(self._near_bases())
            self._set_masks(masks)
            self.round(is_rough=True)
        for _ in range(2):
            self.round()
        self.fit_shapes(8)


def _rough_start(train: Train, layout: Layout, masked: np.ndarray) -> tuple[np.ndarray, Basis]:
    """The mask and splines with which to time a train first."""
    if train.is_precise or train.is_comb:
        return masked, layout.one_period() if train.is_comb else layout.basis()
    # Roughly timed pulses share one phase, where close knots would have any slope they like. So they are
    # timed by their tails alone, or by coarse knots if nothing is masked.
    return (layout.body, layout.basis(least_spacing=2.0)) if len(masked) else (masked, layout.basis(least_spacing=0.5))
