"""Which pulses there are, and which stimulator each belongs to."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ...core.timeline import Timeline
from . import lines
from .events import find_events
from .given import from_given
from .periodic import Regular, find_regular, smoothed
from .train import Train, is_near, resolves_onsets

_MAX_TRAINS = 4
_MIN_IRREGULAR = 4
_COLLISION_MS = 2.5
_CROWDED_FRAMES = 14
# Below this sampling rate an epileptic spike is as sharp as a pulse, and only a fast, steady rhythm tells them apart.
_LOWEST_SHARP_HZ, _FASTEST_SEIZURE_HZ = 1800.0, 30.0


def _is_unmistakable(events: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Too large, and on too many channels at once, to be a neuron's spike; and over at once, unlike a step."""
    smallest_uv = (400 if timeline.num_channels >= 16 else 700) if timeline.rate_hz >= _LOWEST_SHARP_HZ else np.inf
    return (events["strength"] > 25) & (events["breadth"] >= 0.5) & (events["peak"] > smallest_uv) & ~events["is_step"]


def _collides(frames: np.ndarray, trains: Sequence[Train], timeline: Timeline) -> np.ndarray:
    collides = np.zeros(len(frames), bool)
    for train in trains:
        collides |= is_near(frames, train.frames, min(timeline.frames_in(_COLLISION_MS), 0.3 * train.interval))
    return collides


def _present_beats(regular: Regular, onsets: np.ndarray, timeline: Timeline) -> np.ndarray:
    """A beat with no onset of its own was missed, unless another pulse hid it or no sample fell on it."""
    is_seen = regular.members >= 0
    phases = (regular.frames % 1 * 16).astype(int)
    seen_share = np.bincount(phases, is_seen, 16) / np.maximum(np.bincount(phases, minlength=16), 1)
    is_blind = ndimage.minimum_filter1d(seen_share, 3, mode="wrap") < 0.6 * seen_share.max()
    is_blind &= np.bincount(phases, minlength=16).min() >= 8
    reach = min(timeline.frames_in(_COLLISION_MS) + 1, 0.45 * regular.period)
    is_hidden = is_near(regular.frames, onsets, reach)
    # The train's first or last pulse may be hidden under another train's too.
    outer = regular.frames[[0, -1]] + np.array([-1, 1]) * regular.period
    outer = outer[is_near(outer, onsets, reach)]
    return np.sort(np.concatenate([regular.frames[is_seen | is_hidden | is_blind[phases]], outer]))


def _regular_events(events: np.ndarray, nominal: float | None) -> Regular | None:
    """By their onsets; or by their centres, since ringing before a pulse blurs its onset."""
    regular = find_regular(events["onset"], nominal)
    if not len(events) or (regular is not None and regular.is_precise):
        return regular
    centres = events["onset"] + events["delay"] - np.median(events["delay"])
    by_centres = find_regular(np.maximum.accumulate(centres), nominal)
    is_better = by_centres is not None and by_centres.is_precise and by_centres.period > 2 * _CROWDED_FRAMES
    return by_centres if is_better else regular


def _from_events(timeline: Timeline, events: np.ndarray, rates_hz: Sequence[float]) -> list[Train]:
    trains: list[Train] = []
    pool, nominals = events, [timeline.rate_hz / rate_hz for rate_hz in rates_hz]
    for attempt in range(len(nominals) + _MAX_TRAINS * (not nominals)):
        regular = _regular_events(pool, nominals[attempt] if nominals else None)
        if regular is None:
            continue
        members = regular.members[regular.members >= 0]
        is_large = _is_unmistakable(pool[members], timeline).mean() > 0.5
        # Onsets that two trains share can form a pattern of their own.
        is_new = not trains or _collides(pool["onset"][members], trains, timeline).mean() < 0.9
        found_hz = timeline.rate_hz / regular.period
        may_be_natural = found_hz < _FASTEST_SEIZURE_HZ and timeline.rate_hz < _LOWEST_SHARP_HZ
        if is_new and (nominals or is_large or not (lines.is_mains(found_hz) or may_be_natural)):
            rivals = events["onset"][events["strength"] > 0.3 * np.median(pool["strength"][members])]
            trains.append(Train(_present_beats(regular, rivals, timeline), regular.is_precise))
        pool = np.delete(pool, members)
    strays = pool["onset"][_is_unmistakable(pool, timeline)]
    strays = strays[~_collides(strays, trains, timeline)]
    if len(trains) == 1 and len(strays) < 0.2 * len(trains[0].frames):
        return [Train(np.sort(np.concatenate([trains[0].frames, strays])), trains[0].is_precise)]
    if len(strays) >= _MIN_IRREGULAR and (trains or not nominals):
        trains.append(Train(strays, resolves_onsets(timeline)))
    return trains


def _unlisted(timeline: Timeline, events: np.ndarray, is_known: np.ndarray) -> list[Train]:
    """Pulses as large as the listed ones would spoil the fit if they were taken for background."""
    if not is_known.any():
        return []
    others = events[~is_known & (events["peak"] > 0.5 * np.median(events["peak"][is_known]))]
    return _from_events(timeline, others[_is_unmistakable(others, timeline)], [])


def _from_spectrum(timeline: Timeline, rates_hz: Sequence[float]) -> list[Train]:
    if max(timeline.lengths) < 256:
        return []
    spectrum, trains = lines.Spectrum(timeline), []
    wanted: Sequence[float | None] = rates_hz or [None, None]
    for rate_hz in wanted:
        frames = lines.find_comb(timeline, spectrum, rate_hz)
        if len(frames) >= 16:
            trains.append(Train(smoothed(frames), False, is_comb=True))
    return trains


def find_trains(
    timeline: Timeline,
    given: Sequence[np.ndarray],
    marked: Sequence[np.ndarray],
    rates_hz: Sequence[float],
    progress_bar: bool,
) -> list[Train]:
    """From the user's times, else the user's rates, else the file's markers and whatever else stands out."""
    events, has_endless = find_events(timeline, progress_bar)
    known = [frames for frames in given or marked if len(frames)]
    trains = [from_given(timeline, frames, events) for frames in known]
    is_known = np.zeros(len(events), bool)
    for train in trains:
        reach = min(timeline.frames_in(35), 0.8 * train.interval)
        is_known |= is_near(events["onset"], train.frames + 0.4 * reach, 0.6 * reach + 1)
    if given:
        return trains + _unlisted(timeline, events, is_known)
    events = events[~is_known]
    # Where a period has few samples, the events are chance alignments of pulses and samples.
    is_crowded = has_endless or timeline.rate_hz < _CROWDED_FRAMES * max(rates_hz, default=130)
    combs = _from_spectrum(timeline, rates_hz) if is_crowded and not trains else []
    if combs and max(comb.interval for comb in combs) < (_CROWDED_FRAMES if not has_endless else 3 * _CROWDED_FRAMES):
        return combs
    trains += [train for train in _from_events(timeline, events, rates_hz) if train.interval > 4]
    if trains and not marked and (timeline.rate_hz < 5000 or not all(train.is_precise for train in trains)):
        # Where ringing fills the period, only the odd pulse stands out from it.
        combs = combs or _from_spectrum(timeline, rates_hz)
        is_dense = any(comb.interval < 2 * _CROWDED_FRAMES for comb in combs)
        needed = 0.9 if is_dense and not all(train.is_precise for train in trains) else 1.5
        if sum(len(comb.frames) for comb in combs) > needed * sum(len(train.frames) for train in trains):
            return combs
    found_hz = np.array([timeline.rate_hz / train.interval for train in trains])
    lacking = [hz for hz in rates_hz if not (np.abs(found_hz / hz - 1) < 1.5 * lines.RATE_TOLERANCE).any()]
    if not trains and is_crowded:
        return combs
    return trains + (_from_spectrum(timeline, lacking) if lacking or not trains else [])
