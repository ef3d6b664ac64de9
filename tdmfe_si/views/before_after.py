"""A recording before and after cleaning."""

import numpy as np
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.progress import chunks
from tdmfe_neo.support.settings import check_number, choose

from ..core import lineage
from ..core.recordings import frames_to_times, one_segment, read_uv, shape_of, times_to_frames
from ..core.spectra import spectrum
from . import drawing

_SPECTRUM_S = 20.0


def _one_channel(recording: BaseRecording, segment_index: int, start: int, stop: int, channel: int) -> np.ndarray:
    ranges = chunks(stop - start, 1 << 14)
    return np.concatenate(
        [read_uv(recording, segment_index, start + a, start + b)[:, channel].copy() for a, b in ranges]
    )


def _window(
    cleaned: BaseRecording, segment_index: int, pulses: np.ndarray, start_s: float | None, duration_s: float | None
) -> tuple[int, int]:
    """By default, a few pulses from the middle of the train."""
    rate_hz, length = cleaned.sampling_frequency, cleaned.get_num_samples(segment_index)
    interval = float(np.median(np.diff(pulses))) if len(pulses) > 1 else rate_hz
    size = max(min(8 * interval, 4 * rate_hz), 100)
    if duration_s is not None:
        size = check_number("duration_s", duration_s, 2 / rate_hz, 600) * rate_hz
    start = max(min(pulses[len(pulses) // 2] - 0.4 * interval if len(pulses) else 0, length - size), 0)
    if start_s is not None:
        limits_s = cleaned.get_start_time(segment_index), cleaned.get_end_time(segment_index)
        start = times_to_frames(cleaned, segment_index, np.array([check_number("start_s", start_s, *limits_s)]))[0]
    return int(start), min(int(start + size), length)


def plot_cleaning(
    recording: BaseRecording,
    cleaned: BaseRecording,
    *,
    channel_id: str | int | None = None,
    segment_index: int | None = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    file_path: PathLike | None = None,
    overwrite: bool = False,
) -> Figure:
    """Plot a channel before and after cleaning, in time and spectrum, with the pulses and estimated samples.

    By default it shows the channel that changed most, around the middle of the train. The spectra cover
    20 s around there. With `file_path` the figure is saved; without, it belongs to pyplot.
    """
    if segment_index is None:
        segments = range(cleaned.get_num_segments())
        segment_index = max(segments, key=lambda index: len(lineage.markers(cleaned, index).frames))
    segment_index = one_segment(recording, segment_index)
    if shape_of(recording) != shape_of(cleaned):
        raise InputError("plot_cleaning needs the same channels and samples before and after. Slice both alike.")
    pulses, rate_hz = lineage.markers(cleaned, segment_index).frames, cleaned.sampling_frequency
    start, stop = _window(cleaned, segment_index, pulses, start_s, duration_s)
    before, after = (read_uv(each, segment_index, start, stop) for each in (recording, cleaned))
    ids = [str(each) for each in cleaned.channel_ids]
    channel = int(np.nan_to_num(before - after).std(axis=0).argmax())
    if channel_id is not None:
        channel = ids.index(choose("channel_id", channel_id, ids))

    figure = Figure(figsize=(9, 8))
    if file_path is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(9, 8))
    top, middle, bottom = drawing.add_panels(figure, 3)
    times_s = frames_to_times(cleaned, segment_index, np.arange(start, stop))
    top.plot(times_s, before[:, channel], color=drawing.GREY, linewidth=0.9)
    shown_s = frames_to_times(cleaned, segment_index, pulses[(pulses >= start) & (pulses < stop)])
    if len(shown_s):
        top.plot(
            shown_s,
            np.ones(len(shown_s)),
            "v",
            color=drawing.RED,
            label="pulse",
            clip_on=False,
            transform=top.get_xaxis_transform(),
        )
    middle.plot(times_s, after[:, channel], linewidth=0.9)
    middle.sharex(top)
    read_flags = lineage.side_reader(cleaned, "flags", segment_index)
    estimated = np.flatnonzero(read_flags(start, stop)[:, channel] & int(Flag.ESTIMATED) if read_flags else [])
    if len(estimated):
        middle.plot(times_s[estimated], after[estimated, channel], ".", color=drawing.ORANGE, label="estimated")

    length, size = cleaned.get_num_samples(segment_index), round(_SPECTRUM_S * rate_hz)
    first = max(min(start - size // 2, length - size), 0)
    for each, label, colour in ((recording, "before", drawing.GREY), (cleaned, "after", drawing.BLUE)):
        trace_uv = _one_channel(each, segment_index, first, min(first + size, length), channel)
        frequencies_hz, density = spectrum(trace_uv, rate_hz)
        bottom.loglog(frequencies_hz[1:], density[1:] + 1e-12, color=colour, linewidth=0.8, label=label)
    drawing.describe(top, f"Before: channel {ids[channel]}", "", "µV")
    drawing.describe(middle, "After", "Time (s)", "µV")
    drawing.describe(bottom, "Spectrum", "Frequency (Hz)", "µV²/Hz")
    if file_path is not None:
        drawing.save(figure, file_path, overwrite)
    return figure
