"""Checks that a step was given the traces that it needs."""

from collections.abc import Sequence

from spikeinterface.core import BaseRecording

from tdmfe_neo import ChipConfig
from tdmfe_neo.errors import InputError

from .coding import coding, slots
from .lineage import ancestry, decoders, parents
from .links import REARRANGEMENTS
from .recordings import check_recording

_STAGE_NAMES = {"voltage": "decoded voltage", "differences": "differences between neighbours"}
# Start times are compared to the nanosecond, so that rounding errors do not count.
_START_TIME_DECIMALS = 9
# A message quotes no more than this of a list of channels or segments.
_QUOTED_CHARACTERS = 80


def require_stage(step: str, recording: BaseRecording, stages: Sequence[str], remedy: str) -> str:
    """The stage that the traces are at, which must be one of `stages`."""
    check_recording(f"the input of {step}", recording)
    stage = coding(recording).get("stage")
    if stage not in stages:
        wanted = " or ".join(map(_stage_name, stages))
        raise InputError(f"{step} needs {wanted}, but got {_stage_name(stage)}. {remedy}")
    return str(stage)


def _stage_name(stage: str | None) -> str:
    if stage is None:
        return "a recording that read_tdmfe did not open"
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
    """The settings of the tdm32 chip that the recording must come from."""
    check_recording(f"the input of {step}", recording)
    if not coding(recording).get("chip"):
        raise InputError(f"{step} models the tdm32 chip, and this recording is not from one. Leave it out.")
    return ChipConfig(**coding(recording)["chip"])


def _extent(recording: BaseRecording) -> dict[str, object]:
    """What places a recording's samples in time and on channels, under the names that messages use."""
    segments = [
        (recording.get_num_samples(index), round(float(recording.get_start_time(index)), _START_TIME_DECIMALS))
        for index in range(recording.get_num_segments())
    ]
    return {
        "rates": recording.sampling_frequency,
        "segments (samples, start)": segments,
        "channels": recording.channel_ids.tolist(),
        "slots": slots(recording).tolist(),
    }


def require_aligned(step: str, first: BaseRecording, second: BaseRecording) -> None:
    """Refuse two recordings that are not the same instants of the same channels."""
    first_extent, second_extent = _extent(first), _extent(second)
    for name in first_extent:
        ours, theirs = first_extent[name], second_extent[name]
        lacks_slots = name == "slots" and None in (ours, theirs)
        if ours != theirs and not lacks_slots:
            raise InputError(
                f"{step} got recordings with different {name}: "
                f"{str(ours)[:_QUOTED_CHARACTERS]} and {str(theirs)[:_QUOTED_CHARACTERS]}. "
                "Take both from one file, and slice them alike."
            )


def require_one_file(step: str, first: BaseRecording, second: BaseRecording) -> None:
    """As `require_aligned`, for two streams of a file."""
    require_aligned(step, first, second)
    ours, theirs = _file_paths(first), _file_paths(second)
    # A saved copy has no file to compare.
    if ours and theirs and ours != theirs:
        raise InputError(f"{step} got streams of different files: {ours} and {theirs}. Use one file's.")


def _file_paths(recording: BaseRecording) -> set[str]:
    return {str(decoder.path.absolute()) for decoder in decoders(recording)}


def require_signal(step: str, recording: BaseRecording) -> None:
    """Refuse codes that are not proportional to a voltage."""
    check_recording("recording", recording)
    noted = coding(recording)
    stage = noted.get("stage")
    is_delta_coded = stage == "words" and noted["chip"]["delta"]
    if stage in ("arl", "servo") or is_delta_coded:
        raise InputError(f"{step} needs a voltage, but got the codes of {stage!r}. Pass the 'voltage' stream.")
