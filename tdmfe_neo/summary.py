"""What `tdmfe info` says of a file."""

import dataclasses
from typing import Any

import numpy as np

from .decoder import Decoder
from .errors import DamagedFileError
from .flags import Flag
from .format.header import FORMAT_VERSION
from .support.output import PathLike
from .support.progress import chunks
from .support.text import printable

_CHUNK_FRAMES = 1 << 13
_MAX_LISTED_GAPS = 1000
# A channel is dead if its signal is this far below that of the livelier quarter of the channels.
_DEAD_RATIO = 0.1


def _channel_health(decoder: Decoder, progress_bar: bool) -> list[dict[str, Any]]:
    count = decoder.device.num_channels
    saturated, squares, num_frames = np.zeros(count), np.zeros(count), 0
    for index, segment in enumerate(decoder.segments):
        for start, stop in chunks(segment.num_frames, _CHUNK_FRAMES, "Verifying", progress_bar):
            variances = decoder.samples("voltage", index, start, stop).var(axis=0)
            saturated += np.count_nonzero(decoder.flags(index, start, stop) & int(Flag.SATURATED), axis=0)
            squares, num_frames = squares + variances * (stop - start), num_frames + stop - start
    rms_uv, shares = np.sqrt(squares / num_frames) * decoder.device.gains_uv, saturated / num_frames
    is_dead = (rms_uv <= _DEAD_RATIO * np.percentile(rms_uv, 75)) | (shares > 0.9)
    return [
        {
            "id": str(index),
            "name": name,
            "rms_uv": round(float(rms_uv[index]), 3),
            "saturated_share": float(shares[index]),
            "dead": bool(is_dead[index]),
        }
        for index, name in enumerate(decoder.header.names)
    ]


def _open(file_path: PathLike, verify: bool) -> Decoder:
    """With every gap a segment's end, if there is damage or it is to be looked for."""
    try:
        return Decoder(file_path, 0 if verify else None)
    except DamagedFileError:
        return Decoder(file_path, 0)


def summarize(file_path: PathLike, verify: bool, progress_bar: bool = False) -> dict[str, Any]:
    decoder = _open(file_path, verify)
    header, device, index = decoder.header, decoder.device, decoder.index
    rate_hz, last = device.frame_rate_hz, decoder.segments[-1]
    summary = {
        "file": str(file_path),
        "format_version": FORMAT_VERSION,
        "front_end": device.name,
        "chip": header.chip and dataclasses.asdict(header.chip),
        "simulated": header.simulated,
        "start_time": header.start_time,
        "num_channels": device.num_channels,
        "sampling_rate_hz": rate_hz,
        "num_frames": sum(segment.num_frames for segment in decoder.segments),
        "duration_s": (last.frame + last.num_frames) / rate_hz,
        "streams": {stream.name: stream.bits for stream in device.streams},
        "calibrated": header.calibration is not None,
        "notes": header.notes,
        "verified": verify,
        "cut_bytes": index.cut_bytes,
        "damage": dict(index.damage.counts),
        "damage_examples": index.damage.examples,
        "lost_frames": sum(frames for _, frames in index.gaps),
        "gaps": [
            {"start_s": first / rate_hz, "duration_s": frames / rate_hz, "num_frames": frames}
            for first, frames in index.gaps[:_MAX_LISTED_GAPS]
        ],
    }
    if verify:
        summary |= {"num_markers": len(decoder.all_markers[0]), "channels": _channel_health(decoder, progress_bar)}
    return summary


def _names(channels: list[dict[str, Any]]) -> str:
    return ", ".join(channel["name"] for channel in channels) or "none"


def format_summary(summary: dict[str, Any]) -> str:
    chip, front_end = summary["chip"], summary["front_end"]
    if chip:
        front_end += f", Mode-{chip['mode']}, {chip['sensing']}" + ", delta-encoded" * chip["delta"]
        front_end += ", calibrated" if summary["calibrated"] else ", no calibration table"
    damage = ", ".join(f"{count} × {kind}" for kind, count in summary["damage"].items())
    rows = [
        ("File", f"{summary['file']} (format {summary['format_version']})"),
        ("Front-end", front_end + " (simulated)" * summary["simulated"]),
        (
            "Signal",
            "{num_channels} channels, {duration_s:.3f} s at {sampling_rate_hz:.3f} Hz".format(**summary),
        ),
        ("Streams", ", ".join(f"{name} ({bits} bits)" for name, bits in summary["streams"].items())),
        ("Start", summary["start_time"] or "not recorded"),
        *[("Notes", summary["notes"])] * bool(summary["notes"]),
        ("Damage", damage or ("none" if summary["verified"] else "none at the ends; --verify checks every packet")),
        *(("", example) for example in summary["damage_examples"]),
        *[("", f"{summary['lost_frames']} frames are lost. Read the rest with --gap-tolerance-ms.")] * bool(damage),
    ]
    if summary["verified"]:
        channels = summary["channels"]
        shares = [channel["saturated_share"] for channel in channels]
        worst = f"{np.mean(shares):.3%} of samples; most on {channels[np.argmax(shares)]['name']} ({max(shares):.3%})"
        rows += [
            ("Markers", summary["num_markers"]),
            ("Saturated", worst if any(shares) else "none"),
            ("Dead", _names([channel for channel in channels if channel["dead"]])),
        ]
    return "\n".join(f"{label:10} {printable(text)}" for label, text in rows)
