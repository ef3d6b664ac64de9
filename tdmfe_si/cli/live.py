"""The command `tdmfe live`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def live(
    source: Annotated[
        str,
        Argument(help="serial:PORT, tcp://HOST:PORT, - for standard input, follow:FILE, lsl:NAME, or a recording."),
    ],
    record: Annotated[Path | None, Option(help="Keep the raw data in this .tdmfe file.")] = None,
    clean: Annotated[bool, Option("--clean", help="Remove stimulation artifacts from what is published.")] = False,
    lsl: Annotated[str | None, Option(help="Publish under this name. Anyone on the network can read it.")] = None,
    duration_s: Annotated[float | None, Option(help="Stop after this much signal.")] = None,
    timeout_s: Annotated[float | None, Option(help="Stop once the source has been silent this long.")] = None,
    header: Annotated[Path | None, Option(help="A .tdmfe file with the sender's settings, to join midway.")] = None,
    layout: Annotated[str | None, Option(help="For bare words: a TOML file or a preset, as in import.")] = None,
    settings: Annotated[list[str] | None, Option("--set", help="A key of the layout. Repeatable.")] = None,
    calibration: Annotated[Path | None, Option(help="For bare words: the DAC's table as CSV.")] = None,
    baud: Annotated[int | None, Option(help="A serial port's bits a second.")] = None,
    lsl_markers: Annotated[str | None, Option(help="For an LSL source: the stream that marks the pulses.")] = None,
    gain_to_uv: Annotated[float | None, Option(help="For an LSL source: the µV of one unit.")] = None,
    speed: Annotated[float | None, Option(help="Replay so many times faster than real time; inf for no wait.")] = None,
    max_latency_ms: Annotated[float, Option(help="The longest delay that cleaning may add.")] = 2.0,
    rate_hz: Annotated[float | None, Option(help="The nominal pulse rate, if there are no markers.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Record, clean and publish a running stream. Ctrl-C ends it."""
    import dataclasses

    from tdmfe_neo.capture.layout import read_layout
    from tdmfe_neo.errors import InputError
    from tdmfe_neo.support.output import check_outputs

    from ..live.run import run_live

    layout_keys = None
    if layout is not None:
        check_outputs([record], overwrite, [layout])
        layout_keys = dataclasses.asdict(read_layout(layout, options.parse_settings(settings)))
    elif settings:
        raise InputError("--set changes a layout. Give one with --layout.")
    status = run_live(
        source,
        record=record,
        clean=clean,
        lsl=lsl,
        duration_s=duration_s,
        timeout_s=timeout_s,
        header=header,
        layout=layout_keys,
        calibration=calibration,
        baud=baud,
        lsl_markers=lsl_markers,
        gain_to_uv=gain_to_uv,
        speed=speed,
        max_latency_ms=max_latency_ms,
        rate_hz=rate_hz,
        overwrite=overwrite,
        status_line=True,
    )
    if record is not None and status.num_frames:
        print(f"Wrote {record}")
        if status.num_lost_frames or status.num_restarts:
            print("It has gaps, so open it with gap_tolerance_ms (--gap-tolerance-ms).")
