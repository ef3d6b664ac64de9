"""Replace known bad samples by their best guess from the samples around them."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.threads import one_thread

from ..cleaning.autoregression import Background, fit_whiteners, order_for, random_walk
from ..core import stored_fits
from ..core.recordings import check_recording, shape_of
from ..core.repair_step import RepairStep
from ..core.spikeinterface_private import store_arguments
from ..core.timeline import find_rails

_MARGIN_FRAMES = 2048
_BLOCK_FRAMES = 8 * _MARGIN_FRAMES


def _check_mask(recording: BaseRecording, mask: BaseRecording) -> None:
    check_recording("mask", mask)
    wanted, found = shape_of(recording), shape_of(mask)
    if found[1:] != wanted[1:] or found[0] not in (1, wanted[0]):
        raise InputError(
            f"mask has (channels, samples...) = {found}, and the recording {wanted}. "
            "Give it the same shape, or one channel for all."
        )


class FillMaskedSamplesRecording(RepairStep):
    def __init__(
        self, recording: BaseRecording, mask: BaseRecording | None = None, fitted: dict[str, Any] | None = None
    ) -> None:
        RepairStep.__init__(self, "fill_masked_samples", recording)
        self._mask, self._block_frames = mask, _BLOCK_FRAMES
        self._order = order_for(recording.sampling_frequency)
        if mask is not None:
            _check_mask(recording, mask)
            # A mask speaks of electrodes, not of a bipolar chain's differences.
            self._timeline.is_chain = False
        if fitted is None:
            with one_thread():
                fitted = stored_fits.pack(recording, self._fit())
        arrays = stored_fits.unpack(recording, fitted)
        self._background, self._timeline.rails = Background(arrays["whiteners"]), arrays.get("rails")
        self._levels = arrays["levels"]
        store_arguments(self, recording=recording, mask=mask, fitted=fitted)

    def _read(self, segment_index: int, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Traces and their missing samples, padded with more of those if they are too short to fill."""
        traces = self._timeline.traces(segment_index, start, stop)
        if self._mask is None:
            missing = self._timeline.unusable(segment_index, start, traces)
        else:
            missing = ~np.isfinite(traces) | (self._mask.get_traces(segment_index, start, stop).T != 0)
        padding = ((0, 0), (0, max(4 * self._order - traces.shape[1], 0)))
        return np.pad(traces, padding), np.ascontiguousarray(np.pad(missing, padding, constant_values=True))

    def _fit(self) -> dict[str, np.ndarray]:
        timeline, fit = self._timeline, {}
        places = timeline.spread_blocks(max(round(timeline.rate_hz / 2), 1024), 16)
        if self._mask is None and not timeline.has_flags:
            fit["rails"] = timeline.rails = find_rails([timeline.traces(*place) for place in places])
        pieces = [self._read(*place) for place in places]
        whiteners = random_walk(np.ones(timeline.num_channels), self._order)
        good = np.ma.hstack([np.ma.array(traces, mask=missing) for traces, missing in pieces])
        self._levels = fit["levels"] = np.ma.median(good, axis=1, keepdims=True).filled(0).astype(np.float32)
        for _ in range(3):
            self._background = Background(whiteners)
            whiteners = fit_whiteners([self._filled(*piece) for piece in pieces], timeline.rate_hz)
        return fit | {"whiteners": whiteners}

    def _filled(self, traces: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Deep within a long gap, where no sample is in reach, this is the channel's usual level."""
        filled = self._background.fill(np.where(missing, 0, traces - self._levels), missing)
        return np.where(missing, filled + self._levels, traces)

    def _repair(self, segment_index: int, start: int, stop: int) -> tuple[np.ndarray, ...]:
        first, end = max(start - _MARGIN_FRAMES, 0), min(stop + _MARGIN_FRAMES, self.get_num_samples(segment_index))
        traces, missing = self._read(segment_index, first, end)
        filled, own = self._filled(traces, missing), slice(start - first, stop - first)
        return traces[:, own], filled[:, own], missing[:, own]


def fill_masked_samples(
    recording: BaseRecording, mask: BaseRecording | None = None, *, fitted: dict[str, Any] | None = None
) -> BaseRecording:
    """Fill samples by autoregressive least squares, and flag them as `Flag.ESTIMATED`.

    Parameters
    ----------
    mask
        A recording of the same shape, or of one channel for all, that is not zero where samples are to be
        filled. By default, saturated and lost samples are. NaN always is.
    fitted
        An earlier fit of the same recording. Saving and workers pass it, so that they do not fit again.
    """
    return FillMaskedSamplesRecording(recording, mask, fitted)
