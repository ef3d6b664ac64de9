"""Replace spans of a recording that are given by time, by their flags or by their size."""

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief, check_number, choose
from tdmfe_neo.support.threads import one_thread

from ..cleaning.autoregression import Background
from ..cleaning.gap_filling import BLOCK_FRAMES, MARGIN_FRAMES, fill_gaps, fit_gap_model, read_gapped
from ..cleaning.span_rules import SpanRules, interval_frames, usual_levels
from ..core import stored_fits
from ..core.recordings import scaling_uv
from ..core.repair_step import Repair, RepairStep
from ..core.spikeinterface_private import store_arguments
from ..core.steps import for_each_group
from ..core.stored_fits import StoredFit
from ..core.timeline import Timeline

Intervals = ArrayLike | Mapping[int | str, ArrayLike]
_LONGEST_MARGIN_MS = 10_000
_ALL_FLAGS = sum(Flag)


def _plain_intervals(intervals_s: Intervals | None) -> object:
    if isinstance(intervals_s, Mapping):
        return {str(segment): np.asarray(own, float).tolist() for segment, own in intervals_s.items()}
    return None if intervals_s is None else np.asarray(intervals_s, float).tolist()


class BlankSpansRecording(RepairStep):
    """The recording that `blank_spans` returns."""

    def __init__(
        self,
        recording: BaseRecording,
        intervals_s: Intervals | None = None,
        flags: Flag | int | None = None,
        threshold_uv: float | None = None,
        before_ms: float = 0.0,
        after_ms: float = 0.0,
        fill: str = "bridge",
        fitted: StoredFit | None = None,
    ) -> None:
        RepairStep.__init__(self, "blank_spans", recording)
        if intervals_s is None and flags is None and threshold_uv is None:
            raise InputError("blank_spans was not told what to blank. Pass intervals_s, flags or threshold_uv.")
        if flags is not None and (not isinstance(flags, int | np.integer) or not 0 < flags <= _ALL_FLAGS):
            raise InputError(f"flags must be a Flag, such as Flag.SATURATED, found {brief(flags)}.")
        # The user speaks of electrodes, not of a bipolar chain's differences.
        self._timeline = timeline = Timeline(recording, parts_chain=False)
        self._block_frames = BLOCK_FRAMES
        self._is_bridged = choose("fill", fill, ("bridge", "level")) == "bridge"
        before_frames, after_frames = (
            math.ceil(timeline.frames_in(check_number(name, value, 0, _LONGEST_MARGIN_MS)))
            for name, value in (("before_ms", before_ms), ("after_ms", after_ms))
        )
        arrays = {} if fitted is None else stored_fits.unpack(recording, fitted)
        limits = None
        if threshold_uv is not None:
            reaches = check_number("threshold_uv", threshold_uv, 0) / np.abs(scaling_uv(recording)[0])
            arrays["centres"] = arrays["centres"] if "centres" in arrays else usual_levels(timeline)
            limits = arrays["centres"], reaches
        intervals = interval_frames(timeline, intervals_s)
        self._rules = SpanRules(timeline, intervals, int(flags or 0), limits, before_frames, after_frames)
        if fitted is None:
            arrays |= self._rules.fitted_rails()
            timeline.rails = arrays.get("rails")
            with one_thread():
                arrays |= fit_gap_model(timeline, self._rules.mask)
            fitted = stored_fits.pack(recording, arrays)
        timeline.rails = arrays.get("rails")
        self._background, self._levels = Background(arrays["whiteners"]), arrays["levels"]
        store_arguments(
            self,
            recording=recording,
            intervals_s=_plain_intervals(intervals_s),
            flags=None if flags is None else int(flags),
            threshold_uv=threshold_uv,
            before_ms=before_ms,
            after_ms=after_ms,
            fill=fill,
            fitted=fitted,
        )

    def _repair(self, segment_index: int, start: int, stop: int) -> Repair:
        first = max(start - MARGIN_FRAMES, 0)
        end = min(stop + MARGIN_FRAMES, self.get_num_samples(segment_index))
        gapped = read_gapped(self._timeline, self._rules.mask, segment_index, first, end)
        if self._is_bridged:
            filled = fill_gaps(gapped, self._background, self._levels)
        else:
            filled = np.where(gapped.missing, self._levels, gapped.traces)
        block = slice(start - first, stop - first)
        return Repair(gapped.traces[:, block], filled[:, block], gapped.missing[:, block])


@for_each_group
def blank_spans(
    recording: BaseRecording,
    intervals_s: Intervals | None = None,
    *,
    flags: Flag | int | None = None,
    threshold_uv: float | None = None,
    before_ms: float = 0.0,
    after_ms: float = 0.0,
    fill: Literal["bridge", "level"] = "bridge",
    fitted: StoredFit | None = None,
) -> BaseRecording:
    """Replace stretches of signal that you choose by time, by flag or by size.

    Give at least one of `intervals_s`, `flags` and `threshold_uv`. A sample is replaced if any of them picks it, or if
    it is NaN, and is then flagged as `Flag.ESTIMATED`. No other sample changes.

    Parameters
    ----------
    recording : BaseRecording
        Any recording of voltages. A dictionary of recordings from `split_by` gives a dictionary of results.
    intervals_s : array_like or mapping, optional
        Rows of (start, stop) in seconds on the clock of `get_times()`, which are replaced on all channels. The stop is
        not included. Where segments' clocks overlap, pass `{segment_index: intervals}`.
    flags : Flag, optional
        Replace samples that have any of these flags, such as `Flag.SATURATED`. If the recording has no flags,
        saturation is found from the levels at which it clips.
    threshold_uv : float, optional
        Replace samples that lie more than this many µV from their channel's median, on that channel alone.
    before_ms : float, default 0.0
        Each stretch starts this many ms earlier.
    after_ms : float, default 0.0
        Each stretch ends this many ms later.
    fill : {"bridge", "level"}, default "bridge"
        With "bridge", a stretch's ends are joined by the signal's likeliest course, which leaves no step for a filter
        to ring on. With "level", the channel's median is held.
    fitted : dict, optional
        An earlier fit of the same recording. Leave it out: SpikeInterface passes it when it reloads the step or sends
        it to a worker, so that the fit is not repeated.

    Returns
    -------
    BaseRecording
        Float traces with the gains of `recording`. `get_spans(result, Flag.ESTIMATED)` lists what was replaced.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> blanked = ts.blank_spans(ts.generate_lfp(1, num_channels=2), [(0.5, 0.51)])
    >>> ts.get_spans(blanked, ts.Flag.ESTIMATED).tolist()
    [(0, 1000, 1020), (1, 1000, 1020)]
    """
    return BlankSpansRecording(recording, intervals_s, flags, threshold_uv, before_ms, after_ms, fill, fitted)
