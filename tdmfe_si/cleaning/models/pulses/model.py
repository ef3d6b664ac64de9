"""Everything that was fitted about the pulses, and its use on any stretch of the signals."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tdmfe_neo.support.kernels import kernel, lean_kernel

from ....core.timeline import Stretch
from ....core.workers import in_threads
from ...autoregression import Background
from ...signals import Piece, Signals
from ...smoother import Smoother
from ..protocol import Cleaned
from . import decay_kernels, kernels, ring_kernels
from .basis import Basis, Waveforms

# The columns of a pulse's weights: on the whole template, on its tail alone, and on a stretch of that tail.
SIZE, TAIL, STRETCH = range(3)

# A misfit is measured against the variance of a sample's prediction from its neighbours. Chance alone gives it this
# share of that, so that much is taken off.
_CHANCE_MISFIT = 0.4
# Trusting a bad sample costs more than doubting a good one, so the rest is multiplied by this.
_MISFIT_SAFETY = 2.0
# At this share, half of a sample comes from its neighbours. From there on it is flagged as an estimate.
_ESTIMATED_MISFIT = 1.0
# A gap longer than this is no pulse's doing, and a guess across it would be worthless. It is left as it is.
_LONGEST_GAP_MS = 100.0
# A gap belongs to a pulse if it comes this close to the pulse's body.
_GAP_DISTANCE_MS = 5.0
# A block is about this long, unless it would hold more values than this.
_BLOCK_S = 2.0
_BLOCK_VALUES = 1 << 21
# It is cleaned so many channels at a time, which stay in the processor's cache.
_GROUP_CHANNELS = 8


@dataclass
class Pulses:
    """An entry for each pulse, in the order of their times before those were refined."""

    # Frames of the timeline.
    frames: np.ndarray
    kinds: np.ndarray
    # (pulses, 3): SIZE, TAIL and STRETCH.
    weights: np.ndarray
    # What the table of misfit variances is multiplied by for each pulse.
    misfit_powers: np.ndarray


class Misfit(NamedTuple):
    """The variance of what the templates fail to predict of a pulse."""

    # (kinds, channels, bins of lag)
    table: np.ndarray
    first_lag: float
    bin_frames: float

    @property
    def end_lag(self) -> float:
        return self.first_lag + self.table.shape[2] * self.bin_frames


class Nearby:
    """The pulses that reach into a piece, and the kernels applied to them."""

    def __init__(self, pulses: Pulses, basis: Basis, shifts: np.ndarray, start: int, length: int) -> None:
        self._basis, self._shifts, self._shape = basis, shifts, (len(shifts), length)
        # Refining moves a pulse too little to upset this search, but two close pulses may change places.
        span = np.searchsorted(pulses.frames, (start - basis.memory_frames, start + length - basis.knots[0] + 1))
        self.indices = span[0] + np.argsort(pulses.frames[slice(*span)], kind="stable")
        self.frames = pulses.frames[self.indices] - start
        self.kinds = pulses.kinds[self.indices]
        self.weights = pulses.weights[self.indices]
        self.misfit_powers = pulses.misfit_powers[self.indices]

    def render(self, waveforms: Waveforms, weights: np.ndarray) -> np.ndarray:
        """(channels, frames), from a weight for each pulse and part."""
        out, basis = np.zeros(self._shape), self._basis
        if len(self.frames):
            pulses = self._shifts, self.frames, self.kinds, np.ascontiguousarray(weights), out
            kernels.add_cubics(waveforms.cubics, basis.knots, *pulses)
            self._add_poles(waveforms.amplitudes, *pulses)
        return out

    def _parted(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real amplitudes of the exponentials, and the complex ones of the damped sines."""
        num_decays = len(self._basis.decays)
        return amplitudes[..., :num_decays].real.copy(), amplitudes[..., num_decays:].copy()

    def _add_poles(self, amplitudes: np.ndarray, *pulses: np.ndarray) -> None:
        of_decays, of_rings = self._parted(amplitudes)
        if of_decays.any():
            decay_kernels.add_decays(of_decays, *self._basis.decay_terms, *pulses)
        if of_rings.any():
            ring_kernels.add_poles(of_rings, *self._basis.ring_terms, *pulses)

    def design(self) -> np.ndarray:
        """(functions, frames): the pulses at their sizes on the first channel, with each function for a template."""
        basis, sizes = self._basis, self.weights[:, SIZE].copy()
        out = np.zeros((basis.size, self._shape[1]))
        kernels.add_splines(
            basis.spline_pieces, basis.knots, self._shifts[0], self.frames, sizes, out[: basis.num_splines]
        )
        if len(basis.poles):
            shifts, rest = np.full(len(basis.to_amplitudes), self._shifts[0]), out[basis.num_splines :]
            self._add_poles(
                basis.to_amplitudes[None, None], shifts, self.frames, 0 * self.kinds, sizes[:, None].copy(), rest
            )
        return out

    def correlate(self, waveforms: Waveforms, traces: np.ndarray) -> np.ndarray:
        """(pulses, parts): the product of the traces with each part of each pulse, over all channels."""
        unused = Waveforms(np.zeros(waveforms.cubics.shape[1:]), np.zeros(waveforms.amplitudes.shape[1:], complex))
        return self._gather(waveforms, traces, unused, with_poles=bool(waveforms.amplitudes.any()))

    def add_gradient(self, traces: np.ndarray, sums: Waveforms) -> None:
        """Add the adjoint of `render` with the pulses' sizes to `sums`, which has no axis of parts."""
        no_parts = Waveforms(sums.cubics[None][:0], sums.amplitudes[None][:0])
        self._gather(no_parts, traces, sums, with_poles=True)

    def _gather(self, waveforms: Waveforms, traces: np.ndarray, sums: Waveforms, with_poles: bool) -> np.ndarray:
        basis, products = self._basis, np.zeros((len(self.frames), len(waveforms.cubics)))
        pulses = self._shifts, self.frames, self.kinds, self.weights[:, SIZE].copy(), traces
        kernels.gather_cubics(waveforms.cubics, basis.knots, *pulses, sums.cubics, products)
        (of_decays, of_rings), (decay_sums, ring_sums) = map(self._parted, (waveforms.amplitudes, sums.amplitudes))
        if with_poles and len(basis.decays):
            decay_kernels.gather_decays(of_decays, *basis.decay_terms, *pulses, decay_sums, products)
        if with_poles and len(basis.rings):
            ring_kernels.gather_poles(of_rings, *basis.ring_terms, *pulses, ring_sums, products)
        sums.amplitudes[:] = np.concatenate([decay_sums, ring_sums], axis=-1)
        return products

    def variances(self, misfit: Misfit) -> np.ndarray:
        """(channels, frames) of the misfit's variance."""
        variances = np.zeros(self._shape)
        kernels.add_misfit(*misfit, self._shifts, self.frames, self.kinds, self.misfit_powers, variances)
        return variances

    def sum_by_misfit(self, misfit: Misfit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of `values` times the variance that each entry of the table adds, and that each pulse adds."""
        by_entry, by_pulse = np.zeros_like(misfit.table), np.zeros(len(self.frames))
        pulses = self._shifts, self.frames, self.kinds, self.misfit_powers
        kernels.gather_misfit(*misfit, *pulses, values, by_entry, by_pulse)
        return by_entry, by_pulse

    def within(self, first_lag: float, end_lag: float) -> np.ndarray:
        """For each frame, whether it lies at one of these lags from some pulse."""
        length = self._shape[1]
        firsts, ends = (np.clip(np.ceil(self.frames + lag), 0, length).astype(int) for lag in (first_lag, end_lag))
        changes = np.bincount(firsts, minlength=length + 1) - np.bincount(ends, minlength=length + 1)
        return np.cumsum(changes[:-1]) > 0


def padded(piece: Piece, min_frames: int) -> Piece:
    """A piece that is long enough for the background's model, by unusable samples at its end."""
    padding = ((0, 0), (0, max(min_frames - piece.traces.shape[1], 0)))
    if not padding[1][1]:
        return piece
    return Piece(piece.start, np.pad(piece.traces, padding, "edge"), np.pad(piece.unusable, padding, constant_values=1))


@dataclass
class PulseModel:
    """With templates of zero and a large misfit, this is the plain bridge."""

    kind: str
    basis: Basis
    pulses: Pulses
    # (kinds, channels, functions): what is removed, and the locked response that stays.
    artifact: np.ndarray
    response: np.ndarray
    misfit: Misfit
    whiteners: np.ndarray
    # How many frames late each channel is taken to be sampled.
    shifts: np.ndarray

    def select(self, channels: np.ndarray) -> Self:
        return dataclasses.replace(
            self,
            artifact=self.artifact[:, channels],
            response=self.response[:, channels],
            misfit=self.misfit._replace(table=np.ascontiguousarray(self.misfit.table[:, channels])),
            whiteners=self.whiteners[channels],
            shifts=self.shifts[channels],
        )

    @functools.cached_property
    def _background(self) -> Background:
        return Background(self.whiteners)

    @functools.cached_property
    def _artifact_waveforms(self) -> Waveforms:
        return artifact_waveforms(self.basis, self.artifact, self.pulses)

    @functools.cached_property
    def _response_waveforms(self) -> Waveforms:
        return self.basis.waveforms(self.response[None])

    @functools.cached_property
    def _groups(self) -> list[tuple[slice, Self]]:
        groups = [slice(start, start + _GROUP_CHANNELS) for start in range(0, len(self.shifts), _GROUP_CHANNELS)]
        return [(group, self.select(np.arange(len(self.shifts))[group])) for group in groups]

    def block_frames(self, signals: Signals) -> int:
        return math.ceil(min(_BLOCK_S * signals.rate_hz, _BLOCK_VALUES / signals.timeline.num_channels))

    def clean(self, signals: Signals, stretch: Stretch) -> Cleaned:
        background = self._background
        margin_frames = math.ceil(self.misfit.end_lag - self.misfit.first_lag) + 4 * background.order
        wide = signals.widened(stretch, margin_frames)
        piece = signals.read(wide)
        longest_gap_frames = math.ceil(signals.frames_in(_LONGEST_GAP_MS))
        if piece.unusable[:, [0, -1]].any():
            # A gap's whole length must be seen, and both of its ends.
            wide = signals.widened(wide, longest_gap_frames)
            piece = signals.read(wide)
        piece = padded(piece, background.min_frames)
        own = slice(stretch.start - wide.start, stretch.stop - wide.start)
        shape = signals.num_channels, stretch.stop - stretch.start
        result = Cleaned(np.empty(shape, np.float32), np.empty(shape, bool), np.empty(shape, bool))

        def clean_group(group: tuple[slice, Self]) -> None:
            channels, model = group
            part = model.clean_piece(Piece(piece.start, piece.traces[channels], piece.unusable[channels]), signals)
            for whole, values in zip(result, part, strict=True):
                whole[channels] = values[:, own]

        in_threads(clean_group, self._groups)
        return result

    def clean_piece(self, piece: Piece, signals: Signals) -> Cleaned:
        """Clean all of a piece, though its ends will be the worse for it."""
        background = self._background
        nearby = Nearby(self.pulses, self.basis, self.shifts, piece.start, piece.traces.shape[1])

        variances, is_estimated = nearby.variances(self.misfit), np.empty(piece.unusable.shape, bool)
        _decide_doubts(variances, background.diagonal, np.ascontiguousarray(piece.unusable), is_estimated)
        cleaned = nearby.render(self._artifact_waveforms, nearby.weights)
        np.subtract(piece.traces, cleaned, out=cleaned)
        smoother = Smoother(background, variances)
        if self.response.any():
            # The response is taken out while gaps are filled, since the background's model knows nothing of it.
            response = nearby.render(self._response_waveforms, nearby.weights[:, :1])
            cleaned = smoother.smooth(cleaned - response) + response
        else:
            smoother.smooth(cleaned)

        is_left = np.zeros(is_estimated.shape, bool)
        if piece.unusable.any():
            distance = signals.frames_in(_GAP_DISTANCE_MS)
            near_pulse = nearby.within(self.misfit.first_lag - 1, self.misfit.end_lag + distance)
            is_left = _foreign_gaps(piece.unusable, near_pulse, math.ceil(signals.frames_in(_LONGEST_GAP_MS)))
        return Cleaned(cleaned, is_estimated & ~is_left, is_left)

    def to_arrays(self) -> dict[str, np.ndarray]:
        basis, misfit = self.basis, self.misfit
        return dataclasses.asdict(self.pulses) | {
            "knots": basis.knots,
            "decays": basis.decays,
            "rings": basis.rings,
            "lags": np.array([basis.body_end, basis.core_end, misfit.first_lag, misfit.bin_frames]),
            "artifact": self.artifact,
            "response": self.response,
            "misfit": misfit.table,
            "whiteners": self.whiteners,
            "shifts": self.shifts,
        }

    @classmethod
    def from_arrays(cls, kind: str, arrays: dict[str, np.ndarray]) -> Self:
        body_end, core_end, first_lag, bin_frames = arrays["lags"].tolist()
        return cls(
            kind,
            Basis(arrays["knots"], body_end, arrays["decays"], arrays["rings"], core_end=core_end),
            Pulses(**{field.name: arrays[field.name] for field in dataclasses.fields(Pulses)}),
            arrays["artifact"],
            arrays["response"],
            Misfit(arrays["misfit"], first_lag, bin_frames),
            arrays["whiteners"],
            arrays["shifts"],
        )


def artifact_waveforms(basis: Basis, artifact: np.ndarray, pulses: Pulses) -> Waveforms:
    """The parts that the pulses' weights stand for. Those that no pulse uses are left out."""
    if not pulses.weights[:, TAIL:].any():
        return basis.waveforms(artifact[None])
    return basis.waveforms(np.concatenate([artifact[None], basis.tail_parts(artifact)]))


@lean_kernel
def _decide_doubts(
    variances: np.ndarray, precisions: np.ndarray, unusable: np.ndarray, is_estimated: np.ndarray
) -> None:
    """Turn the misfit's variances into those that the samples are given, and mark the estimates."""
    for channel, precision in enumerate(precisions):
        for at in range(variances.shape[1]):
            relative = _MISFIT_SAFETY * max(variances[channel, at] * precision - _CHANCE_MISFIT, 0.0)
            is_estimated[channel, at] = (relative >= _ESTIMATED_MISFIT) | unusable[channel, at]
            variances[channel, at] = np.inf if unusable[channel, at] else relative / precision


@kernel
def _foreign_gaps(unusable: np.ndarray, near_pulse: np.ndarray, longest_frames: int) -> np.ndarray:
    """The unusable samples in runs that touch no pulse, or that are too long to fill."""
    is_foreign = np.zeros(unusable.shape, np.bool_)
    for channel in range(len(unusable)):
        length, touches_pulse = 0, False
        for at in range(unusable.shape[1] + 1):
            if at < unusable.shape[1] and unusable[channel, at]:
                length, touches_pulse = length + 1, touches_pulse or near_pulse[at]
            elif length:
                for back in range(at - length, at):
                    is_foreign[channel, back] = not touches_pulse or length > longest_frames
                length, touches_pulse = 0, False
    return is_foreign
