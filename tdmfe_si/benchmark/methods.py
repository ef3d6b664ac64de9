"""The methods under test: ours, the chip's own, the peers', and users'."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief, choose
from tdmfe_neo.support.user_code import import_object

from ..core.coding import coding
from ..core.lineage import Markers, source_paths
from ..core.spikeinterface_private import store_arguments
from ..core.steps import Step
from ..extractor import read_tdmfe
from ..preprocessing.attenuate_artifacts import attenuate_artifacts
from ..preprocessing.correct_droop import correct_droop
from ..preprocessing.decode_delta import decode_delta
from ..preprocessing.remove_motion_artifacts import remove_motion_artifacts
from ..preprocessing.remove_stim_artifacts import remove_stim_artifacts
from . import peers
from .peers import NotApplicableError


class Clues(NamedTuple):
    """What an experimenter knows of the protocol. A method gets those that it names as parameters."""

    pulse_times_s: np.ndarray
    pulse_trains_s: list[np.ndarray]
    # None if some train is irregular.
    rates_hz: list[float] | None
    max_artifact_ms: float | None


class Method(NamedTuple):
    name: str
    function: Callable[..., Any]
    # The values to try for each keyword that is tuned, the likeliest first.
    choices: dict[str, Sequence[Any]] | None = None

    def __call__(self, recording: BaseRecording, clues: Clues, settings: dict[str, Any]) -> Any:
        names = list(inspect.signature(self.function).parameters.values())[1:]
        # Copies, so that one method cannot change what the next is told.
        told = {p.name: _copied(getattr(clues, p.name)) for p in names if p.name in Clues._fields}
        return self.function(recording, **told, **settings)


def _copied(clue: Any) -> Any:
    return (
        [_copied(item) for item in clue]
        if isinstance(clue, list)
        else clue.copy()
        if isinstance(clue, np.ndarray)
        else clue
    )


class _Unmarked(Step):
    def __init__(self, recording: BaseRecording) -> None:
        Step.__init__(self, recording, recording.get_dtype())
        store_arguments(self, recording=recording)

    def _compute(self, segment_index: int, start: int, stop: int) -> np.ndarray:
        return self.get_parent().get_traces(segment_index, start, stop)

    def own_markers(self, segment_index: int) -> Markers:
        return Markers(np.empty(0), np.empty(0, np.uint16))


def untreated(recording: BaseRecording) -> BaseRecording:
    return recording


def chip_mode1(recording: BaseRecording) -> BaseRecording:
    chip = coding(recording)["chip"]
    if not chip:
        raise NotApplicableError("Only tdm32 has a Mode-1.")
    if chip["mode"] == 1:
        return correct_droop(recording)
    words = attenuate_artifacts(read_tdmfe(source_paths(recording)[0], "adc"))
    return correct_droop(decode_delta(words)).select_channels(recording.channel_ids)


def ours(recording: BaseRecording, pulse_trains_s: list[np.ndarray], max_artifact_ms: float | None) -> BaseRecording:
    cleaned = remove_stim_artifacts(recording, pulse_trains_s or None, max_artifact_ms=max_artifact_ms)
    is_mode1 = (coding(recording)["chip"] or {}).get("mode") == 1
    return cleaned if is_mode1 else remove_motion_artifacts(cleaned)


def ours_blind(recording: BaseRecording, max_artifact_ms: float | None) -> BaseRecording:
    return ours(_Unmarked(recording), [], max_artifact_ms)


BUILT_IN = {
    method.name: method
    for method in (
        Method("none", untreated),
        Method("chip-mode1", chip_mode1),
        Method("tdmfe", ours),
        Method("tdmfe-blind", ours_blind),
        *(
            Method(f"spikeinterface-{mode}", functools.partial(peers.spikeinterface, mode=mode), choices)
            for mode, choices in peers.SPIKEINTERFACE_CHOICES.items()
        ),
        Method("mne-linear", peers.mne_linear, peers.GAP_CHOICES),
        Method("mne+spikeinterface", peers.mne_then_average, peers.PAIR_CHOICES),
        Method("pyparrm", peers.pyparrm, peers.PARRM_CHOICES),
    )
}


def get_method(method: str | Callable[..., Any]) -> Method:
    if isinstance(method, str) and ":" not in method:
        return BUILT_IN[choose("method", method, BUILT_IN)]
    function = import_object(method) if isinstance(method, str) else method
    if not callable(function):
        raise InputError(f"a method is a built-in name, module:function or a function; found {brief(method)}.")
    return Method(
        method if isinstance(method, str) else getattr(function, "__name__", type(function).__name__), function
    )
