"""`run_live`: a source, its record and its consumers, from start to stop."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

from spikeinterface.core import BaseRecording

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike, check_output, check_suffix
from tdmfe_neo.support.settings import brief, check_number

from .blocks import LiveBlock
from .delivery import Consumers, Delivery
from .intake import Intake
from .lsl import load_pylsl
from .record import Record
from .sources import Source, SourceOptions
from .status import Status, StatusLine


def run_live(
    source: PathLike | BaseRecording,
    *,
    record: PathLike | None = None,
    clean: bool = False,
    lsl: str | None = None,
    on_block: Callable[[LiveBlock], object] | None = None,
    duration_s: float | None = None,
    timeout_s: float | None = None,
    header: PathLike | None = None,
    layout: PathLike | Mapping[str, object] | None = None,
    calibration: PathLike | None = None,
    baud: int | None = None,
    lsl_markers: str | None = None,
    gain_to_uv: float | None = None,
    speed: float | None = None,
    max_latency_ms: float = 2.0,
    rate_hz: float | None = None,
    overwrite: bool = False,
    status_line: bool = False,
) -> Status:
    """Record, clean and publish a running stream, until it ends or Ctrl-C is pressed.

    Lost frames are filled and flagged, so that frame n lies n / sampling rate after the first.

    Parameters
    ----------
    source
        "serial:PORT", "tcp://HOST:PORT", "-" for standard input, "follow:FILE" for a growing file, "lsl:NAME" for
        a Lab Streaming Layer stream, or a recording or its path, which is replayed.
    record
        A .tdmfe file for the raw data. It is written before anything else is done, and opens even after a crash.
    clean
        Whether to remove stimulation artifacts with `LiveCleaner`. The stream's markers are its pulse times.
    lsl
        A name under which to publish signal and markers. Anyone on the local network can read them.
    on_block
        Called in the caller's thread with each block of frames. A block has `first_frame`; `traces_uv` and `raw_uv`,
        (frames, channels) in µV after and before cleaning; their `flags`; the `pulse_times_s` that came with it, in
        seconds from frame 0; `sampling_rate_hz`; and `channel_names`. It may raise KeyboardInterrupt to stop.
    duration_s
        Stop after so many seconds of signal.
    timeout_s
        Stop once the source has been silent for so many seconds. By default, wait and reconnect for ever.
    header
        A .tdmfe file with the sender's settings, for joining packets after their header has passed.
    layout, calibration
        For the chip's bare words: a layout as in `import_capture`, and a CSV file of the DAC's table.
    baud
        A serial port's rate in bits a second.
    lsl_markers
        For an LSL source, the name of the stream whose markers are the pulses.
    gain_to_uv
        For an LSL source, the µV of one unit. It overrides the units that the stream states.
    speed
        How many times faster than real time to replay. By default 1; `math.inf` does not wait at all.
    max_latency_ms, rate_hz
        The longest delay in ms that cleaning may add, and the nominal pulse rate in Hz if there are no markers.
    overwrite
        Whether `record` may replace a file.
    status_line
        Whether to show the rate, losses, saturation and delay on standard error.

    Returns
    -------
    Status
        The run's `num_frames` and `duration_s`, gaps included; `num_lost_frames`, which never came;
        `num_skipped_frames`, which were recorded but filled for a consumer that fell behind; `saturated_share` of
        the samples; `num_restarts`; `num_reconnections`; `num_late_pulses`, which came too late for the cleaner;
        and the last `delay_ms`.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> blocks = []
    >>> status = ts.run_live(ts.generate_lfp(0.2), record="copy.tdmfe", on_block=blocks.append)
    >>> status.num_lost_frames, blocks[0].first_frame
    (0, 0)
    """
    options = SourceOptions(
        header=header,
        layout=layout,
        calibration=calibration,
        baud=baud,
        lsl_markers=lsl_markers,
        gain_to_uv=gain_to_uv,
        speed=speed,
        timeout_s=timeout_s,
    )
    origin = Source(source, options)
    consumers = Consumers(clean, max_latency_ms, rate_hz, lsl, on_block)
    _check_consumers(consumers, origin)
    limit_s = math.inf if duration_s is None else check_number("duration_s", duration_s, 0)
    record_path = None if record is None else Path(record)
    if record_path is not None:
        check_suffix(record_path, ".tdmfe")
        check_output(record_path, overwrite, origin.input_paths)

    status = Status()
    line = StatusLine(status) if status_line else None
    intake = Intake(origin, Record(record_path, overwrite), status, limit_s)
    try:
        _consume(intake, consumers, status, line)
    finally:
        intake.close()
        if line is not None:
            line.close()
    if intake.error is not None:
        raise intake.error
    _warn_of_shortfalls(status, origin)
    return status


def _check_consumers(consumers: Consumers, source: Source) -> None:
    if consumers.on_block is not None and not callable(consumers.on_block):
        raise InputError(f"on_block must be a function that takes a block, found {brief(consumers.on_block)}.")
    check_number("max_latency_ms", consumers.max_latency_ms, 0)
    if consumers.rate_hz is not None and not consumers.clean:
        raise InputError("rate_hz is the pulse rate for the cleaner. Pass clean=True (--clean), or leave it out.")
    if consumers.lsl is None:
        return
    if not isinstance(consumers.lsl, str) or not consumers.lsl.strip():
        raise InputError(f"lsl must be the name of the stream to publish, found {brief(consumers.lsl)}.")
    if (source.kind, source.address) == ("lsl", consumers.lsl):
        raise InputError(f"the source is named {consumers.lsl!r} too. Publish under another name.")
    load_pylsl()


def _consume(intake: Intake, consumers: Consumers, status: Status, line: StatusLine | None) -> None:
    """Ctrl-C is the usual end of a run, and so is no error."""
    delivery = None
    with contextlib.ExitStack() as resources, contextlib.suppress(KeyboardInterrupt):
        while not intake.is_done:
            if (arrival := intake.take()) is not None:
                if delivery is None:
                    delivery = resources.enter_context(contextlib.closing(Delivery(arrival.header, consumers, status)))
                delivery.deliver(arrival)
            if line is not None:
                line.update()
        if delivery is not None:
            delivery.flush()


def _warn_of_shortfalls(status: Status, source: Source) -> None:
    messages = []
    if not status.num_frames:
        messages.append(f"No frame came from {source.name}. Check that the sender is running.")
    if status.num_skipped_frames:
        messages.append(
            f"The consumers fell behind, so {status.num_skipped_frames} frames were filled for them. A record has all."
        )
    if status.num_late_pulses:
        messages.append(
            f"{status.num_late_pulses} markers came after their frames, too late for the cleaner. Send them sooner."
        )
    for message in messages:
        warnings.warn(message, TdmfeWarning, stacklevel=3)
