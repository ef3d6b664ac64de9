"""Import a capture."""

import itertools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, TdmfeWarning, reading
from ..format.header import MAGIC, parse_start_time
from ..format.packets import COUNTER_PERIOD
from ..format.writer import TdmfeWriter
from ..support.output import PathLike, check_output
from ..support.progress import track
from .layout import read_layout
from .sidecars import read_calibration, read_stim_times
from .source import CheckedCodes, check_start
from .words import UNKNOWN_PACKET_GAP, Losses, Piece


def _pulse_trains(stim_times_s: PathLike | ArrayLike | None, trial_types: Sequence[str]) -> list[np.ndarray]:
    if isinstance(stim_times_s, str | os.PathLike):
        return read_stim_times(stim_times_s, [trial_types] if isinstance(trial_types, str) else trial_types)
    return [] if stim_times_s is None else [np.atleast_1d(np.asarray(stim_times_s, np.float64))]


def _write(writer: TdmfeWriter, pieces: Iterator[Piece], first_frame: int, rate_hz: float, losses: Losses) -> int:
    """Returns the length of the recording in frames, gaps included."""
    expected, length = first_frame, 0
    for piece in pieces:
        edges = [0, *(np.flatnonzero(np.diff(piece.frames) != 1) + 1), len(piece.frames)]
        for run in (piece.rows(slice(*pair)) for pair in itertools.pairwise(edges)):
            lost = int(run.frames[0]) - expected
            if lost >= COUNTER_PERIOD // 2:
                writer.restart()
            elif lost:
                losses.damage.add_gap(length, lost, rate_hz)
                writer.skip(lost)
                length += lost
            writer.write(**run.ports)
            expected, length = int(run.frames[-1]) + 1, length + len(run.frames)
    return length


def _check_times(trains: list[np.ndarray], duration_s: float, losses: Losses) -> None:
    times_s = np.concatenate([np.empty(0), *trains])
    num_outside = np.count_nonzero((times_s < 0) | (times_s > duration_s))
    message = f"{num_outside} of {len(times_s)} stimulation times lie outside the capture's {duration_s:g} s"
    if 2 * num_outside > len(times_s):
        raise InputError(f"{message}. Give seconds from its first frame, not samples or milliseconds.")
    if num_outside:
        losses.notes.append(f"{message}; those before its start are left out.")


def import_capture(
    capture: PathLike | Sequence[PathLike],
    file_path: PathLike,
    layout: PathLike | Mapping[str, Any],
    *,
    calibration: PathLike | ArrayLike | None = None,
    stim_times_s: PathLike | ArrayLike | None = None,
    trial_types: Sequence[str] = (),
    start_time: datetime | str | None = None,
    check: bool = True,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> Path:
    """Turn a dump or a table of the chip's codes into a .tdmfe file. Whatever is left out gives a warning.

    Parameters
    ----------
    capture
        A .csv, .tsv, .txt, .npy, .npz or .mat table, or else a binary file. For Mode-2 it may be a pair:
        the ADC's port, then the correction's.
    layout
        A preset's name, a TOML file, or a mapping of the same keys. docs/importing.md lists them.
    calibration
        The DAC's table, or a CSV file of it.
    stim_times_s, trial_types
        Pulse onsets from the capture's first frame, or a CSV or BIDS events.tsv file of them; and which of
        its kinds of events are pulses.
    start_time
        The wall-clock time of the capture's first frame, with its zone.
    check
        Whether to refuse codes that break the loop's law, or that fit another layout much better.
    """
    paths = [Path(capture)] if isinstance(capture, str | os.PathLike) else [Path(path) for path in capture]
    beside = [each for each in (layout, calibration, stim_times_s) if isinstance(each, str | os.PathLike)]
    check_output(Path(file_path), overwrite, [*paths, *beside])
    for path in paths:
        with reading(path), path.open("rb") as file:
            if file.read(len(MAGIC)) == MAGIC:
                raise InputError(f"{path} is a .tdmfe file already. Open it as it is.")
    plan, trains = read_layout(layout), _pulse_trains(stim_times_s, trial_types)
    table = read_calibration(calibration, plan.chip) if isinstance(calibration, str | os.PathLike) else calibration
    started_at = None if start_time is None else parse_start_time(start_time)
    if check and paths:
        check_start(paths, plan)
    source = CheckedCodes(paths, plan, check)
    pieces = iter(track(source, "Importing", progress_bar))
    first = next(pieces, None)
    if first is None:
        raise InputError(f"{paths[0]} holds no whole frame in this layout. Check the file and the layout.")
    first_frame, rate_hz = int(first.frames[0]), plan.chip.frame_rate_hz
    late_s = (first_frame - source.first_frame) % UNKNOWN_PACKET_GAP / rate_hz
    if late_s:
        source.losses.notes.append(
            f"The first {late_s * rate_hz:.0f} frame(s) lack words, so time 0 is {late_s:.6f} s into the capture."
        )
    with TdmfeWriter(
        file_path,
        plan.chip,
        calibration=table,
        start_time=started_at and started_at + timedelta(seconds=late_s),
        first_counter=first_frame % COUNTER_PERIOD,
        notes=f"Imported from {', '.join(path.name for path in paths)}.",
        overwrite=overwrite,
    ) as writer:
        for code, times_s in enumerate(trains):
            writer.add_markers(times_s[~(times_s < late_s)] - late_s, code)
        length = _write(writer, itertools.chain([first], pieces), first_frame, rate_hz, source.losses)
        _check_times(trains, length / rate_hz + late_s, source.losses)
    notes, damage = list(dict.fromkeys(source.losses.notes)), source.losses.damage
    if damage:
        notes.append(f"The capture is damaged: {damage.report()}\nOpen a file that has gaps with gap_tolerance_ms.")
    for note in notes:
        warnings.warn(f"{paths[0]}: {note}", TdmfeWarning, stacklevel=2)
    return Path(file_path)
