"""Write a capture's codes, with its calibration and stimulation times, to a .tdmfe file."""

import itertools
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, TdmfeWarning, reading
from ..format.header import MAGIC, parse_start_time
from ..format.packets import COUNTER_PERIOD
from ..format.writer import TdmfeWriter
from ..support.output import PathLike, check_output
from ..support.progress import track
from .checked_codes import CheckedCodes, check_start
from .layout import read_layout
from .pieces import UNKNOWN_GAP_PACKETS, Losses, Piece
from .sidecars import read_calibration, read_stim_times

# A file's counter cannot tell a gap of half its period from a step back, so such a gap is stored as a restart.
_MIN_RESTART_GAP_FRAMES = COUNTER_PERIOD // 2


def _check_not_tdmfe(path: Path) -> None:
    with reading(path), path.open("rb") as file:
        if file.read(len(MAGIC)) == MAGIC:
            raise InputError(f"{path} is a .tdmfe file already. Open it as it is.")


def _pulse_trains(stim_times_s: PathLike | ArrayLike | None, trial_types: Sequence[str]) -> list[np.ndarray]:
    """The pulse times in seconds of each stimulator, from a file or as they were given."""
    if stim_times_s is None:
        return []
    if not isinstance(stim_times_s, str | os.PathLike):
        return [np.atleast_1d(np.asarray(stim_times_s, np.float64))]
    if isinstance(trial_types, str):
        trial_types = [trial_types]
    return read_stim_times(stim_times_s, trial_types)


def _start_delay_s(source: CheckedCodes, first_whole_frame: int, rate_hz: float) -> float:
    """How far into the capture its first whole frame lies, which is time 0 of the file. A delay is noted."""
    delay_frames = (first_whole_frame - source.first_frame) % UNKNOWN_GAP_PACKETS
    delay_s = delay_frames / rate_hz
    if delay_frames:
        source.losses.notes.append(
            f"The first {delay_frames} frame(s) lack words, so time 0 is {delay_s:.6f} s into the capture."
        )
    return delay_s


def unbroken_runs(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Cut pieces at their gaps."""
    for piece in pieces:
        rows_after_gaps = np.flatnonzero(np.diff(piece.frames) != 1) + 1
        for start, stop in itertools.pairwise([0, *rows_after_gaps, len(piece.frames)]):
            yield piece.rows(slice(start, stop))


def _write(writer: TdmfeWriter, pieces: Iterable[Piece], first_frame: int, rate_hz: float, losses: Losses) -> int:
    """Write the codes with their gaps and restarts. Returns the length of the recording in frames, gaps included."""
    expected_frame = first_frame
    num_frames = 0
    for run in unbroken_runs(pieces):
        gap_frames = int(run.frames[0]) - expected_frame
        if gap_frames >= _MIN_RESTART_GAP_FRAMES:
            writer.restart()
        elif gap_frames:
            losses.damage.add_gap(num_frames, gap_frames, rate_hz)
            writer.skip(gap_frames)
            num_frames += gap_frames
        writer.write(**run.ports)
        expected_frame = int(run.frames[-1]) + 1
        num_frames += len(run.frames)
    return num_frames


def _check_times(trains: list[np.ndarray], duration_s: float, losses: Losses) -> None:
    """Note pulses that lie outside the capture. If most do, they are probably in another unit, and are refused."""
    times_s = np.concatenate([np.empty(0), *trains])
    num_outside = np.count_nonzero((times_s < 0) | (times_s > duration_s))
    message = f"{num_outside} of {len(times_s)} stimulation times lie outside the capture's {duration_s:g} s"
    if num_outside > len(times_s) / 2:
        raise InputError(f"{message}. Give seconds from its first frame, not samples or milliseconds.")
    if num_outside:
        losses.notes.append(f"{message}; those before its start are left out.")


def _warning_texts(losses: Losses) -> list[str]:
    """Each note once, and then the damage."""
    texts = list(dict.fromkeys(losses.notes))
    if losses.damage:
        texts.append(
            f"The capture is damaged: {losses.damage.report()}\nOpen a file that has gaps with gap_tolerance_ms."
        )
    return texts


def import_capture(
    capture: PathLike | Sequence[PathLike],
    file_path: PathLike,
    layout: PathLike | Mapping[str, object],
    *,
    calibration: PathLike | ArrayLike | None = None,
    stim_times_s: PathLike | ArrayLike | None = None,
    trial_types: Sequence[str] = (),
    start_time: datetime | str | None = None,
    check: bool = True,
    overwrite: bool = False,
    progress_bar: bool = False,
) -> Path:
    """Turn a raw capture of the chip's codes into a .tdmfe file.

    A capture is what a microcontroller or a logic analyser saved of the chip's output. Any part of it that has to be
    left out gives a warning.

    Parameters
    ----------
    capture : path or sequence of path
        A .csv, .tsv, .txt, .npy, .npz or .mat table, or else a binary file. For Mode-2 it may be a pair of files: first
        the codes of the converter (ADC), then those of the correction.
    file_path : path
        The .tdmfe file to write.
    layout : path or mapping
        How the codes are arranged: the name of a preset such as "mode1" or "mode2", a TOML file, or a mapping with the
        same keys. The manual's page on importing lists the presets and keys.
    calibration : path or array_like, optional
        How many ADC codes each of the correction codes -255 to 255 subtracts, or a CSV file of that table. By default,
        the correction's steps are taken to be ideal.
    stim_times_s : path or array_like, optional
        The onsets of stimulation pulses in seconds from the capture's first frame, or a CSV or BIDS events.tsv file of
        them. By default, no pulses are marked.
    trial_types : sequence of str, optional
        Which kinds of event in that file are pulses, by name.
    start_time : datetime or str, optional
        The date and time of the first frame, with its zone, such as "2024-05-17T09:30:00+02:00". By default, it is left
        unknown.
    check : bool, default True
        Whether to refuse codes that the chip's feedback loop could not have produced, or that fit another layout much
        better.
    overwrite : bool, default False
        Whether to replace the output if it exists. Otherwise an existing file is an error.
    progress_bar : bool, default False
        Whether to show the progress on a terminal.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import tdmfe_neo
    >>> import tdmfe_si as ts
    >>> sim = ts.simulate(ts.generate_lfp(1), "source.tdmfe", "tdm32-mode1")
    >>> ts.read_tdmfe(sim.file_path, "words").get_traces().astype("<i2").tofile("capture.bin")
    >>> tdmfe_neo.import_capture("capture.bin", "rat.tdmfe", "mode1").name
    'rat.tdmfe'
    """
    if isinstance(capture, str | os.PathLike):
        capture = [capture]
    paths = [Path(path) for path in capture]
    other_inputs = [each for each in (layout, calibration, stim_times_s) if isinstance(each, str | os.PathLike)]
    check_output(Path(file_path), overwrite, [*paths, *other_inputs])
    for path in paths:
        _check_not_tdmfe(path)
    capture_layout = read_layout(layout)
    chip = capture_layout.chip
    trains = _pulse_trains(stim_times_s, trial_types)
    if isinstance(calibration, str | os.PathLike):
        calibration = read_calibration(calibration, chip)
    started_at = None if start_time is None else parse_start_time(start_time)
    if check and paths:
        check_start(paths, capture_layout)

    source = CheckedCodes(paths, capture_layout, check)
    pieces = iter(track(source, "Importing", progress_bar))
    first_piece = next(pieces, None)
    if first_piece is None:
        raise InputError(f"{paths[0]} holds no whole frame in this layout. Check the file and the layout.")
    first_frame = int(first_piece.frames[0])
    rate_hz = chip.frame_rate_hz
    delay_s = _start_delay_s(source, first_frame, rate_hz)
    if started_at is not None:
        started_at += timedelta(seconds=delay_s)

    with TdmfeWriter(
        file_path,
        chip,
        calibration=calibration,
        start_time=started_at,
        first_counter=first_frame % COUNTER_PERIOD,
        notes=f"Imported from {', '.join(path.name for path in paths)}.",
        overwrite=overwrite,
    ) as writer:
        for stimulator, times_s in enumerate(trains):
            # A time that is not a number stays in, for the writer to refuse.
            is_before_start = times_s < delay_s
            writer.add_markers(times_s[~is_before_start] - delay_s, stimulator)
        num_frames = _write(writer, itertools.chain([first_piece], pieces), first_frame, rate_hz, source.losses)
        _check_times(trains, num_frames / rate_hz + delay_s, source.losses)
    for text in _warning_texts(source.losses):
        warnings.warn(f"{paths[0]}: {text}", TdmfeWarning, stacklevel=2)
    return Path(file_path)
