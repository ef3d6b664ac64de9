"""Checks that a step was given the traces that it needs."""

from collections.abc import Sequence
from typing import Any

from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig
from tdmfe_neo.errors import InputError

from .coding import coding, slots
from .lineage import REARRANGEMENTS, ancestry, decoders, parents
from .recordings import check_recording

_STAGE_NAMES = {"voltage": "decoded voltage", "differences": "differences between neighbours"}


def require_stage(step: str, recording: BaseRecording, stages: Sequence[str], remedy: str) -> str:
    check_recording(f"the input of {step}", recording)
    stage = coding(recording).get("stage")
    if stage not in stages:
        found = "a recording that read_tdmfe did not open" if stage is None else _stage_name(stage)
        raise InputError(f"{step} needs {' or '.join(map(_stage_name, stages))}, but got {found}. {remedy}")
    return str(stage)


def _stage_name(stage: str) -> str:
    return _STAGE_NAMES.get(stage, f"the {stage!r} stream")


def require_codes(step: str, recording: BaseRecording, stream: str) -> None:
    """Refuse anything but a raw stream's own codes; slices and saved copies of them are fine."""
    require_stage(step, recording, [stream], f"Pass read_tdmfe(file_path, stream_name={stream!r}).")
    for ancestor in ancestry(recording):
        if getattr(ancestor, "makes_codes", False):
            return
        changed = parents(ancestor) and not isinstance(ancestor, REARRANGEMENTS)
        if changed or ancestor.get_dtype().kind != "i":
            raise InputError(
                f"{step} needs the codes of {stream!r} as the chip sent them, but {type(ancestor).__name__} "
                "has changed them. Decode first, then process."
            )


def require_chip(step: str, recording: BaseRecording) -> ChipConfig:
    check_recording(f"the input of {step}", recording)
    if not coding(recording).get("chip"):
        raise InputError(f"{step} models the tdm32 chip, and this recording is not from one. Leave it out.")
    return ChipConfig(**coding(recording)["chip"])


def require_aligned(step: str, first: BaseRecording, second: BaseRecording) -> None:
    """Refuse two recordings that are not the same instants of the same channels."""

    def extent(recording: BaseRecording) -> list[Any]:
        segments = range(recording.get_num_segments())
        spans = [(recording.get_num_samples(i), round(float(recording.get_start_time(i)), 9)) for i in segments]
        return [recording.sampling_frequency, spans, recording.channel_ids.tolist(), slots(recording).tolist()]

    names = ("rates", "segments (samples, start)", "channels", "slots")
    for name, ours, theirs in zip(names, extent(first), extent(second), strict=True):
        if ours != theirs and not (name == "slots" and None in (ours, theirs)):
            raise InputError(
                f"{step} got recordings with different {name}: {str(ours)[:80]} and {str(theirs)[:80]}. "
                "Take both from one file, and slice them alike."
            )


def require_one_file(step: str, first: BaseRecording, second: BaseRecording) -> None:
    """As `require_aligned`, for two streams of a file."""
    require_aligned(step, first, second)
    paths = [{str(decoder.path.absolute()) for decoder in decoders(recording)} for recording in (first, second)]
    if all(paths) and paths[0] != paths[1]:
        raise InputError(f"{step} got streams of different files: {paths[0]} and {paths[1]}. Use one file's.")


def require_signal(step: str, recording: BaseRecording) -> None:
    """Refuse codes that are not proportional to a voltage."""
    check_recording("recording", recording)
    noted = coding(recording)
    stage = noted.get("stage")
    if stage in ("arl", "servo") or (stage == "words" and noted["chip"]["delta"]):
        raise InputError(f"{step} needs a voltage, but got the codes of {stage!r}. Pass the 'voltage' stream.")
