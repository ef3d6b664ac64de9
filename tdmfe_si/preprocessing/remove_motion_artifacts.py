"""Take off large, slow artifacts: only their own spatial patterns, frequencies and moments."""

from typing import Any

import numpy as np
from scipy import fft, ndimage, signal
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import check_number
from tdmfe_neo.support.threads import one_thread

from ..core import stored_fits
from ..core.coding import coding
from ..core.lineage import SideReader, inherited_reader
from ..core.recordings import scaling_uv
from ..core.repair_step import RepairStep
from ..core.spikeinterface_private import store_arguments

# The work is done at about this rate, in windows of four seconds.
_SLOW_RATE_HZ = 128.0
_WINDOW, _HOP, _FILTER_REACH = 512, 128, 12
_MARGIN = _WINDOW + 2 * _FILTER_REACH
_BLOCK = 8 * _HOP
# Bins from 0 to 40 Hz may be taken. Those from 20 Hz up are taken to show the background.
_TOP_BIN, _QUIET_BIN, _KNEE_BIN = 160, 80, 8
_SAMPLE_BLOCKS = 8
_TAPER = signal.get_window(("kaiser", 12), _WINDOW)
_SYNTHESIS = _TAPER / np.tile((_TAPER**2).reshape(-1, _HOP).sum(axis=0), _WINDOW // _HOP)
# The background's power against frequency is taken to be 1/f².
_SHAPE = 1 / (np.arange(_TOP_BIN) ** 2 + _KNEE_BIN**2)


def _mean_squares(spectra: np.ndarray) -> np.ndarray:
    """(rows, windows) from (rows, windows, bins)."""
    return 2 * np.sum(np.abs(spectra) ** 2, axis=2) / (_WINDOW * np.sum(_TAPER**2))


def _covariance(spectra: np.ndarray) -> np.ndarray:
    rows = spectra.reshape(len(spectra), -1)
    return (rows @ rows.conj().T).real / rows.shape[1]


class RemoveMotionArtifactsRecording(RepairStep):
    def __init__(
        self, recording: BaseRecording, threshold_uv: float = 1000.0, fitted: dict[str, Any] | None = None
    ) -> None:
        RepairStep.__init__(self, "remove_motion_artifacts", recording)
        chip = coding(recording).get("chip")
        if chip and chip["auto_ranging"] and (chip["mode"] == 1 or coding(recording)["stage"] == "adc"):
            raise InputError(
                "remove_motion_artifacts needs the whole artifact, but here the chip's loop has cut it into "
                "steps. Pass the 'voltage' stream of a Mode-2 recording."
            )
        self._threshold_uv = check_number("threshold_uv", threshold_uv, 1)
        self._gains_uv = scaling_uv(recording)[0][:, None]
        self._factor = factor = max(round(recording.sampling_frequency / _SLOW_RATE_HZ), 1)
        self._taps = signal.firwin(2 * _FILTER_REACH * factor + 1, 0.999 / factor, window=("kaiser", 12))
        # Even a slow artifact of 100 mV moves by 100 µV within one turn of the multiplexer.
        self._skews = np.exp(2j * np.pi * np.outer(self._timeline.shifts / factor, np.arange(_TOP_BIN) / _WINDOW))
        if fitted is None:
            with one_thread():
                fitted = stored_fits.pack(recording, self._fit())
        self._model, self._block_frames = stored_fits.unpack(recording, fitted), _BLOCK * factor
        store_arguments(self, recording=recording, threshold_uv=threshold_uv, fitted=fitted)

    def _slow_uv(self, segment_index: int, start: int) -> np.ndarray:
        """A block and its margins at the slow rate. Beyond its ends, a recording is mirrored in its last value."""
        first, end = start - _MARGIN * self._factor, start + (_BLOCK + _MARGIN) * self._factor
        inside = max(first, 0), min(end, self.get_num_samples(segment_index))
        padding, rows = (inside[0] - first, end - inside[1]), []
        for trace in self._timeline.traces(segment_index, *inside):
            known = np.flatnonzero(np.isfinite(trace))
            if len(known) < len(trace):
                trace = np.interp(np.arange(len(trace)), known, trace[known]) if len(known) else np.zeros(len(trace))
            padded = np.pad(trace.astype(np.float64), padding, "reflect", reflect_type="odd")
            rows.append(signal.resample_poly(padded, 1, self._factor, window=self._taps))
        return np.array(rows)[:, 2 * _FILTER_REACH : -2 * _FILTER_REACH] * self._gains_uv

    def _spectra(self, slow_uv: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(slow_uv, _WINDOW, axis=1)[:, ::_HOP]
        return fft.rfft(windows * _TAPER)[..., :_TOP_BIN] / self._skews[:, None]

    def _level_uv(self, segment_index: int) -> np.ndarray:
        """Each channel's median over the segment, from short pieces."""
        length = self.get_num_samples(segment_index)
        starts = np.linspace(0, length, min(length, 64), endpoint=False).astype(int)
        pieces = [self._timeline.traces(segment_index, start, min(start + 16, length)) for start in starts]
        values = np.ma.masked_invalid(np.hstack(pieces or [np.zeros_like(self._gains_uv)]))
        return np.ma.median(values, axis=1, keepdims=True).filled(0) * self._gains_uv

    def _fit(self) -> dict[str, np.ndarray]:
        """Patterns that are uncorrelated both in the background and in the slow signal."""
        places = self._timeline.spread_blocks(_BLOCK * self._factor, _SAMPLE_BLOCKS)
        levels_uv = np.array([self._level_uv(segment) for segment in range(self.get_num_segments())])
        # Only the windows whose centres lie within the block.
        centred = [
            self._slow_uv(segment, start)[:, _WINDOW // 2 : 3 * _WINDOW // 2 - (start - stop) // self._factor]
            - levels_uv[segment]
            for segment, start, stop in places
        ]
        spectra = np.hstack([self._spectra(slow_uv) for slow_uv in centred])
        quiet = spectra[..., _QUIET_BIN:] / np.sqrt(_SHAPE[_QUIET_BIN:])
        power = np.mean(np.abs(quiet) ** 2, axis=(0, 1))
        background = _covariance(quiet[..., power <= 3 * np.median(power)])
        ridge = np.diag(1e-4 * np.diag(background) + 1e-9 * np.trace(background) + 1e-12)
        colouring = np.linalg.cholesky(background + ridge)
        whitening = np.linalg.inv(colouring)
        rotation = np.linalg.eigh(whitening @ _covariance(spectra[..., :_QUIET_BIN]) @ whitening.T)[1]
        patterns, filters = colouring @ rotation, rotation.T @ whitening
        sizes_uv = np.abs(patterns).max(axis=0)[:, None] * np.sqrt(_mean_squares(np.tensordot(filters, spectra, 1)))
        is_motion = sizes_uv.max(axis=1) > self._threshold_uv
        return {"patterns": patterns, "filters": filters, "levels_uv": levels_uv, "is_motion": is_motion}

    def _motion_uv(self, slow_uv: np.ndarray) -> np.ndarray:
        model = self._model
        sources = np.tensordot(model["filters"], self._spectra(slow_uv), 1)
        sizes_uv = np.abs(model["patterns"]).max(axis=0)[:, None] * np.sqrt(_mean_squares(sources))
        is_large = sizes_uv > self._threshold_uv * np.where(model["is_motion"], 0.25, 1)[:, None]
        # From 0 Hz up to where a source last stands well above its background, and always the lowest bins.
        excess = ndimage.maximum_filter1d(np.abs(sources) ** 2 / _SHAPE, 7)
        is_loud = (excess > 8) | (np.arange(_TOP_BIN) < _KNEE_BIN)
        taken = np.logical_and.accumulate(is_loud, axis=2) & is_large[..., None]
        shares = ndimage.uniform_filter1d(taken.astype(np.float64), 3)
        spectra = np.tensordot(model["patterns"], sources * shares, 1) * self._skews[:, None]
        motion_uv = np.zeros_like(slow_uv)
        for index, window in enumerate(np.moveaxis(fft.irfft(spectra, _WINDOW) * _SYNTHESIS, 1, 0)):
            motion_uv[:, index * _HOP : index * _HOP + _WINDOW] += window
        return motion_uv

    def _repair(self, segment_index: int, start: int, stop: int) -> tuple[np.ndarray, ...]:
        motion_uv = self._motion_uv(self._slow_uv(segment_index, start) - self._model["levels_uv"][segment_index])
        near = motion_uv[:, _WINDOW - _FILTER_REACH : _WINDOW + _BLOCK + _FILTER_REACH] / self._gains_uv
        traces, skipped = self._timeline.traces(segment_index, start, stop), _FILTER_REACH * self._factor
        cleaned = traces.copy()
        for trace, slow in zip(cleaned, near, strict=True):
            if slow.any():
                trace -= signal.resample_poly(slow, self._factor, 1, window=self._taps)[skipped:][: len(trace)]
        return traces, cleaned, np.zeros(traces.shape, np.bool_)

    def own_side_reader(self, kind: str, segment_index: int) -> SideReader | None:
        return inherited_reader(self, kind, segment_index)


def remove_motion_artifacts(
    recording: BaseRecording, *, threshold_uv: float = 1000.0, fitted: dict[str, Any] | None = None
) -> BaseRecording:
    """Remove motion and drift below 40 Hz from Mode-2's voltage, or from any recording that holds them whole.

    Slow activity survives as far as its spatial pattern differs from the artifact's, so more channels help.

    Parameters
    ----------
    threshold_uv
        A pattern is an artifact once its slow part exceeds this rms over a few seconds. Below, nothing
        changes. Raise it for seizures and other activity of several mV.
    fitted
        An earlier fit of the same recording. Saving and workers pass it, so that they do not fit again.
    """
    return RemoveMotionArtifactsRecording(recording, threshold_uv, fitted)
