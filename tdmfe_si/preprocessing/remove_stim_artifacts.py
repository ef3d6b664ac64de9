"""Remove stimulation artifacts from any recording."""

import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import check_number
from tdmfe_neo.support.threads import one_thread

from ..cleaning.stim import arguments
from ..cleaning.stim.fit import fit_model
from ..cleaning.stim.harmonics import HarmonicModel, fit_harmonics
from ..cleaning.stim.model import Model
from ..cleaning.stim.trains import find_trains
from ..core import stored_fits
from ..core.lineage import Markers, inherited_markers
from ..core.recordings import checked_segment_index, frames_to_times
from ..core.repair_step import Repair, RepairStep
from ..core.requirements import require_signal
from ..core.spikeinterface_private import store_arguments
from ..core.stored_fits import StoredFit
from ..core.timeline import Timeline

StimModel = Model | HarmonicModel
# Times, a list of times for each stimulator, or either for each segment. JSON turns the segments' indices to text.
PulseTimes = ArrayLike | Mapping[int, ArrayLike] | Mapping[str, ArrayLike]
_MAX_SHARE_LEFT = 0.2


def _fit(
    timeline: Timeline,
    pulse_times_s: PulseTimes | None,
    rate_hz: float | Sequence[float] | None,
    max_artifact_ms: float | None,
    progress_bar: bool,
) -> StimModel | None:
    if pulse_times_s is not None and rate_hz is not None:
        raise InputError("pulse_times_s and rate_hz are both given. Pass one of them: the times say more.")
    given, rates_hz = arguments.given_frames(timeline, pulse_times_s), arguments.checked_rates_hz(rate_hz)
    marked = [] if given or rates_hz else arguments.marked_frames(timeline)
    max_frames = None
    if max_artifact_ms is not None:
        max_frames = timeline.frames_in(check_number("max_artifact_ms", max_artifact_ms, 0.05, 5000))
    with one_thread():
        trains = find_trains(timeline, given, marked, rates_hz, progress_bar)
        model: StimModel | None = None if max_frames or not trains else fit_harmonics(timeline, trains)
        if trains and model is None:
            model = fit_model(timeline, trains, max_frames, progress_bar)
    for message in _doubts(timeline, model, given, rates_hz):
        warnings.warn(message, TdmfeWarning, stacklevel=4)
    return model


def _doubts(
    timeline: Timeline, model: StimModel | None, given: list[np.ndarray], rates_hz: list[float]
) -> Iterator[str]:
    """A warning for each way in which the fit falls short, or departs from what the user told."""
    num_given_trains = sum(len(frames) > 0 for frames in given)
    if model is None:
        if rates_hz or num_given_trains:
            told = f"near {', '.join(f'{hz:g}' for hz in rates_hz)} Hz" if rates_hz else "at pulse_times_s"
            yield (
                f"No stimulation artifact was found {told}, so the recording is unchanged. "
                "Check the value and its unit."
            )
        return
    if len(model.trains) < len(rates_hz):
        yield f"Only {len(model.trains)} of the {len(rates_hz)} rates were found. Check rate_hz."
    if given and len(model.trains) > num_given_trains:
        num_unlisted = sum(len(train.frames) for train in model.trains[num_given_trains:])
        yield f"{num_unlisted} pulses are not in pulse_times_s. They are removed too; listing them would do better."
    share = _share_left(timeline, model)
    if share > _MAX_SHARE_LEFT:
        yield (
            f"Sharp transients of {share:.0%} of the artifact's size remain after cleaning. Pulses may be "
            "mistimed or unlike. Look at plot_cleaning(), and pass exact times, a list for each kind of pulse."
        )


def _share_left(timeline: Timeline, model: StimModel) -> float:
    """Of the largest second differences, in a few stretches with pulses. It is 0 if none stood out."""
    frames, size = np.sort(np.concatenate([train.frames for train in model.trains])), round(timeline.rate_hz / 2) + 256
    shares = [0.0]
    for frame in frames[np.linspace(0, len(frames) - 1, 9)[1::2].astype(int)] if len(frames) else ():
        segment = max(int(np.searchsorted(timeline.starts, frame + size, side="right")) - 1, 0)
        start = int(np.clip(frame - timeline.starts[segment] - size / 2, 0, max(timeline.lengths[segment] - size, 0)))
        with one_thread():
            traces, cleaned, _ = model.clean(timeline, segment, start, min(start + size, timeline.lengths[segment]))
        before, after = (np.abs(np.nan_to_num(np.diff(each, 2), posinf=0, neginf=0)) for each in (traces, cleaned))
        if (
            before.size
            and after.max() > 100 * np.median(after, axis=1).max()
            and not timeline.unusable(segment, start, traces).all(axis=0).any()
        ):
            shares.append(float(after.max() / before.max()))
    return max(shares)


class RemoveStimArtifactsRecording(RepairStep):
    def __init__(
        self,
        recording: BaseRecording,
        pulse_times_s: PulseTimes | None = None,
        rate_hz: float | Sequence[float] | None = None,
        max_artifact_ms: float | None = None,
        fitted: StoredFit | None = None,
        progress_bar: bool = False,
    ) -> None:
        RepairStep.__init__(self, "remove_stim_artifacts", recording)
        timeline = self._timeline
        if fitted is None:
            model = _fit(timeline, pulse_times_s, rate_hz, max_artifact_ms, progress_bar)
            fitted = stored_fits.pack(recording, model.to_arrays() if model else {})
        # Even the first object works from the stored fit, so that its copies cannot differ from it.
        arrays = stored_fits.unpack(recording, fitted)
        self._model: StimModel | None = None
        if arrays:
            self._model = HarmonicModel.from_arrays(arrays) if "orders" in arrays else Model.from_arrays(arrays)
            self._block_frames = self._model.block_frames(timeline)
        store_arguments(
            self,
            recording=recording,
            pulse_times_s=arguments.plain_times(pulse_times_s),
            rate_hz=arguments.checked_rates_hz(rate_hz) or None,
            max_artifact_ms=max_artifact_ms,
            fitted=fitted,
        )

    @property
    def has_artifacts(self) -> bool:
        """Whether anything was found to remove."""
        return self._model is not None

    def _repair(self, segment_index: int, start: int, stop: int) -> Repair:
        assert self._model is not None
        return Repair(*self._model.clean(self._timeline, segment_index, start, stop))

    def own_markers(self, segment_index: int) -> Markers:
        if self._model is None:
            return inherited_markers(self, segment_index)
        return _segment_pulses(self._timeline, self._model, segment_index)


def _segment_pulses(timeline: Timeline, model: StimModel, segment_index: int) -> Markers:
    frames = np.concatenate([train.frames for train in model.trains]) - timeline.starts[segment_index]
    codes = np.repeat(np.arange(len(model.trains), dtype=np.uint16), [len(train.frames) for train in model.trains])
    inside = np.flatnonzero((frames >= 0) & (frames < timeline.lengths[segment_index]))
    inside = inside[np.argsort(frames[inside], kind="stable")]
    return Markers(frames[inside], codes[inside])


def remove_stim_artifacts(
    recording: BaseRecording,
    pulse_times_s: PulseTimes | None = None,
    rate_hz: float | Sequence[float] | None = None,
    *,
    max_artifact_ms: float | None = None,
    fitted: StoredFit | None = None,
    progress_bar: bool = False,
) -> BaseRecording:
    """Subtract each pulse's artifact, and fill the few samples that cannot be recovered.

    Apply it before any filter. The fit runs now; the cleaning is lazy. The result is float, with the gains
    of `recording`. `get_stim_times` gives the pulses that were found, `get_flags` marks the filled samples
    as `Flag.ESTIMATED`, and `plot_cleaning` shows before and after.

    Parameters
    ----------
    pulse_times_s
        Pulse onsets in seconds on the clock of `get_times()`; they may be rounded, or off by a constant. A list of
        such lists keeps stimulators apart. Where segments' clocks overlap, pass {segment_index: times}.
    rate_hz
        The nominal rate, good to 3%, or a list of rates. With neither argument, the file's markers are
        used and the signal is searched; a recording without stimulation comes back unchanged.
    max_artifact_ms
        The artifact is over this long after a pulse's onset. Set it to keep a stimulus-locked response,
        which otherwise looks like a part of the artifact and is removed with it.
    fitted
        An earlier fit of the same recording. Saving and workers pass it, so that they do not fit again.
    """
    return RemoveStimArtifactsRecording(recording, pulse_times_s, rate_hz, max_artifact_ms, fitted, progress_bar)


def find_stim_pulses(
    recording: BaseRecording, *, rate_hz: float | Sequence[float] | None = None, segment_index: int | None = None
) -> list[np.ndarray]:
    """Pulse times in seconds from the signal alone: one array for each stimulator, or an empty list.

    Times are onsets where pulses stand apart. Where they run into each other, a time is the sharpest point
    of its cycle. With `segment_index`, only that segment is searched.
    """
    require_signal("find_stim_pulses", recording)
    if segment_index is not None:
        recording = recording.select_segments([checked_segment_index(recording, segment_index)])
    timeline = Timeline(recording)
    with one_thread():
        trains = find_trains(timeline, [], [], arguments.checked_rates_hz(rate_hz), False)
        needs_fit = not all(train.is_precise for train in trains) and fit_harmonics(timeline, trains) is None
        if needs_fit and fit_model(timeline, trains, None, False) is None:
            return []
    spans = list(enumerate(zip(timeline.starts, timeline.lengths, strict=True)))
    return [
        np.concatenate(
            [
                frames_to_times(
                    recording, index, train.frames[(train.frames >= start) & (train.frames < start + length)] - start
                )
                for index, (start, length) in spans
            ]
        )
        for train in trains
    ]
