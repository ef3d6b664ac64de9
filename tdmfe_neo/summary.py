"""What `tdmfe info` says of a file."""

import dataclasses
from typing import NotRequired, TypedDict

import numpy as np

from .config import FULL_RATE_MODE
from .decoder import Decoder
from .errors import DamagedFileError
from .flags import Flag
from .format.header import FORMAT_VERSION
from .support.output import PathLike
from .support.progress import chunks
from .support.text import printable

# Verification decodes this many frames at a time, which bounds the memory.
_CHUNK_FRAMES = 1 << 13
# Later gaps are counted but not listed, so that the summary's length is bounded.
_MAX_LISTED_GAPS = 1000
# A channel is dead if its signal is this far below that of the livelier quarter of the channels.
_DEAD_RMS_RATIO = 0.1
_LIVELY_PERCENTILE = 75
# It is dead too if it is stuck at the rails for more than this share of the time.
_DEAD_SATURATED_SHARE = 0.9
_RMS_DECIMALS = 3
# The longest label fits into this width.
_LABEL_CHARACTERS = 10


class ChannelHealth(TypedDict):
    """What verification finds on one channel."""

    id: str
    name: str
    rms_uv: float
    saturated_share: float
    dead: bool


class GapSummary(TypedDict):
    """One stretch of lost frames."""

    start_s: float
    duration_s: float
    num_frames: int


class Summary(TypedDict):
    """The document that `tdmfe info --json` prints. Only a verified file has the optional keys."""

    file: str
    format_version: int
    front_end: str
    chip: dict[str, object] | None
    simulated: bool
    start_time: str | None
    num_channels: int
    sampling_rate_hz: float
    num_frames: int
    duration_s: float
    streams: dict[str, int]
    calibrated: bool
    notes: str
    verified: bool
    cut_bytes: int
    damage: dict[str, int]
    damage_examples: list[str]
    lost_frames: int
    gaps: list[GapSummary]
    servo_steps_in_voltage: bool
    num_servo_steps: NotRequired[int]
    num_markers: NotRequired[int]
    channels: NotRequired[list[ChannelHealth]]


def _channel_health(decoder: Decoder, progress_bar: bool) -> list[ChannelHealth]:
    """Measure each channel over the whole file. The rms is taken about each chunk's own mean."""
    num_saturated = np.zeros(decoder.device.num_channels)
    sum_of_squares = np.zeros(decoder.device.num_channels)
    num_frames = 0
    for index, segment in enumerate(decoder.segments):
        for start, stop in chunks(segment.num_frames, _CHUNK_FRAMES, "Verifying", progress_bar):
            variances = decoder.samples("voltage", index, start, stop).var(axis=0)
            sum_of_squares += variances * (stop - start)
            num_saturated += np.count_nonzero(decoder.flags(index, start, stop) & int(Flag.SATURATED), axis=0)
            num_frames += stop - start
    rms_uv = np.sqrt(sum_of_squares / num_frames) * decoder.device.gains_uv
    saturated_shares = num_saturated / num_frames
    is_silent = rms_uv <= _DEAD_RMS_RATIO * np.percentile(rms_uv, _LIVELY_PERCENTILE)
    is_stuck = saturated_shares > _DEAD_SATURATED_SHARE
    return [
        ChannelHealth(
            id=str(index),
            name=name,
            rms_uv=round(float(rms_uv[index]), _RMS_DECIMALS),
            saturated_share=float(saturated_shares[index]),
            dead=bool(is_silent[index] or is_stuck[index]),
        )
        for index, name in enumerate(decoder.header.names)
    ]


def _open(file_path: PathLike, verify: bool) -> Decoder:
    """Open a file even if it is damaged. Giving a tolerance makes the reader check every packet."""
    if verify:
        return Decoder(file_path, gap_tolerance_ms=0)
    try:
        return Decoder(file_path)
    except DamagedFileError:
        return Decoder(file_path, gap_tolerance_ms=0)


def _keeps_servo_steps(decoder: Decoder) -> bool:
    """Decoding takes the servo's steps out only in Mode-2, and only if the file has the servo's code."""
    chip = decoder.chip
    if chip is None or not chip.servo:
        return False
    return chip.mode != FULL_RATE_MODE or "servo" not in decoder.streams


def summarize(file_path: PathLike, verify: bool, progress_bar: bool = False) -> Summary:
    """Describe a file. With `verify`, every packet is checked and every channel is measured."""
    decoder = _open(file_path, verify)
    header, device, index = decoder.header, decoder.device, decoder.index
    rate_hz = device.frame_rate_hz
    last_segment = decoder.segments[-1]
    gaps = [
        GapSummary(start_s=gap.frame / rate_hz, duration_s=gap.num_frames / rate_hz, num_frames=gap.num_frames)
        for gap in index.gaps[:_MAX_LISTED_GAPS]
    ]
    summary = Summary(
        file=str(file_path),
        format_version=FORMAT_VERSION,
        front_end=device.name,
        chip=dataclasses.asdict(header.chip) if header.chip else None,
        simulated=header.simulated,
        start_time=header.start_time,
        num_channels=device.num_channels,
        sampling_rate_hz=rate_hz,
        num_frames=sum(segment.num_frames for segment in decoder.segments),
        duration_s=(last_segment.frame + last_segment.num_frames) / rate_hz,
        streams={stream.name: stream.bits for stream in device.streams},
        calibrated=header.calibration is not None,
        notes=header.notes,
        verified=verify,
        cut_bytes=index.cut_bytes,
        damage=dict(index.damage.counts),
        damage_examples=index.damage.examples,
        lost_frames=sum(gap.num_frames for gap in index.gaps),
        gaps=gaps,
        servo_steps_in_voltage=_keeps_servo_steps(decoder),
    )
    if verify:
        marker_times_s, _ = decoder.all_markers
        summary["num_markers"] = len(marker_times_s)
        summary["channels"] = _channel_health(decoder, progress_bar)
    return summary


def format_summary(summary: Summary) -> str:
    """The summary as labelled lines for a terminal."""
    signal = (
        f"{summary['num_channels']} channels, {summary['duration_s']:.3f} s at {summary['sampling_rate_hz']:.3f} Hz"
    )
    rows = [
        ("File", f"{summary['file']} (format {summary['format_version']})"),
        ("Front-end", _describe_front_end(summary)),
        ("Signal", signal),
        ("Streams", ", ".join(f"{name} ({bits} bits)" for name, bits in summary["streams"].items())),
        ("Start", summary["start_time"] or "not recorded"),
    ]
    if summary["notes"]:
        rows.append(("Notes", summary["notes"]))
    rows += _servo_rows(summary)
    rows += _damage_rows(summary)
    if summary["verified"]:
        rows += _verification_rows(summary)
    return "\n".join(f"{label:{_LABEL_CHARACTERS}} {printable(text)}" for label, text in rows)


def _describe_front_end(summary: Summary) -> str:
    text = summary["front_end"]
    if chip := summary["chip"]:
        text += f", Mode-{chip['mode']}, {chip['sensing']}"
        if chip["delta"]:
            text += ", delta-encoded"
        text += ", calibrated" if summary["calibrated"] else ", no calibration table"
    if summary["simulated"]:
        text += " (simulated)"
    return text


def _servo_rows(summary: Summary) -> list[tuple[str, str]]:
    chip = summary["chip"]
    if chip is None or not summary["servo_steps_in_voltage"]:
        return []
    finding = f"the voltage jumps by {chip['dac_step_uv']:g} µV wherever the servo stepped"
    if "servo" not in summary["streams"]:
        count = "--verify counts the steps"
        if "num_servo_steps" in summary:
            count = f"{summary['num_servo_steps']} steps were found"
        finding = f"its code is not in the file, so {finding}; {count}"
    return [("Servo", finding), ("", "`tdmfe clean` and `tdmfe convert` take the steps out with --undo-servo-steps.")]


def _damage_rows(summary: Summary) -> list[tuple[str, str]]:
    if summary["damage"]:
        totals = ", ".join(f"{count} × {kind}" for kind, count in summary["damage"].items())
        examples = [("", example) for example in summary["damage_examples"]]
        remedy = f"{summary['lost_frames']} frames are lost. Read the rest with --gap-tolerance-ms."
        return [("Damage", totals), *examples, ("", remedy)]
    if summary["verified"]:
        return [("Damage", "none")]
    return [("Damage", "none at the ends; --verify checks every packet")]


def _verification_rows(summary: Summary) -> list[tuple[str, str]]:
    channels = summary["channels"]
    shares = [channel["saturated_share"] for channel in channels]
    saturation = "none"
    if any(shares):
        worst = channels[np.argmax(shares)]
        saturation = f"{np.mean(shares):.3%} of samples; most on {worst['name']} ({worst['saturated_share']:.3%})"
    dead_names = ", ".join(channel["name"] for channel in channels if channel["dead"])
    return [("Markers", str(summary["num_markers"])), ("Saturated", saturation), ("Dead", dead_names or "none")]
