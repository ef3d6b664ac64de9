"""Plot a recording before and after cleaning."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording

from tdmfe_neo import Flag
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.output import PathLike
from tdmfe_neo.support.progress import chunks
from tdmfe_neo.support.settings import check_number

from ..core import lineage
from ..core.recordings import (
    channel_index,
    channel_names,
    checked_segment_index,
    frames_to_times,
    read_uv,
    shape_of,
    times_to_frames,
)
from ..core.spectra import spectrum
from . import drawing

# The default window shows a few pulses, but stays short for slow trains and still shows a shape for fast ones.
_DEFAULT_WINDOW_INTERVALS = 8
_MAX_DEFAULT_WINDOW_S = 4
_MIN_DEFAULT_WINDOW_FRAMES = 100
# It opens this long before a pulse, so that the pulse's onset is in view.
_LEAD_INTERVALS = 0.4
# A line needs two points, and all channels of the window are held in memory at once.
_MIN_WINDOW_FRAMES = 2
_MAX_WINDOW_S = 600

# The spectra cover more than the window, to resolve lower frequencies than it could.
_SPECTRUM_S = 20.0
# All channels are cleaned for the sake of one, so a large probe gets no more frames than make this many values.
_SPECTRUM_VALUES = 1 << 24
# Their one channel is read in chunks, since each read brings all channels.
_CHUNK_FRAMES = 1 << 14
# A logarithmic axis cannot show the zeros of a flat channel.
_DENSITY_FLOOR_UV2_PER_HZ = 1e-12

_FIGURE_SIZE_INCHES = (9, 8)
_TRACE_WIDTH_PT = 0.9
_SPECTRUM_WIDTH_PT = 0.8


class _Window(NamedTuple):
    """The frames from `start` up to `stop` of one segment."""

    segment_index: int
    start: int
    stop: int


def _choose_window(
    cleaned: BaseRecording,
    segment_index: int,
    pulse_frames: np.ndarray,
    start_s: float | None,
    duration_s: float | None,
) -> _Window:
    """Choose the frames to draw. By default they hold a few pulses from the middle of the train."""
    rate_hz = cleaned.sampling_frequency
    segment_frames = cleaned.get_num_samples(segment_index)
    # Without a train, one second stands in for the interval between pulses.
    interval_frames = rate_hz
    if len(pulse_frames) > 1:
        interval_frames = float(np.median(np.diff(pulse_frames)))

    if duration_s is None:
        window_frames = min(_DEFAULT_WINDOW_INTERVALS * interval_frames, _MAX_DEFAULT_WINDOW_S * rate_hz)
        window_frames = max(window_frames, _MIN_DEFAULT_WINDOW_FRAMES)
    else:
        window_frames = check_number("duration_s", duration_s, _MIN_WINDOW_FRAMES / rate_hz, _MAX_WINDOW_S) * rate_hz

    if start_s is not None:
        limits_s = cleaned.get_start_time(segment_index), cleaned.get_end_time(segment_index)
        start_s = check_number("start_s", start_s, *limits_s)
        start = times_to_frames(cleaned, segment_index, np.array([start_s]))[0]
    elif len(pulse_frames):
        middle_pulse = pulse_frames[len(pulse_frames) // 2]
        start = middle_pulse - _LEAD_INTERVALS * interval_frames
        start = max(min(start, segment_frames - window_frames), 0)
    else:
        start = 0
    return _Window(segment_index, int(start), min(int(start + window_frames), segment_frames))


def _spectrum_window(cleaned: BaseRecording, shown: _Window) -> _Window:
    """Centre the frames for the spectra on the start of those shown, as far as the segment allows."""
    segment_frames = cleaned.get_num_samples(shown.segment_index)
    spectrum_frames = round(
        min(_SPECTRUM_S * cleaned.sampling_frequency, _SPECTRUM_VALUES / cleaned.get_num_channels())
    )
    start = shown.start - spectrum_frames // 2
    start = max(min(start, segment_frames - spectrum_frames), 0)
    return _Window(shown.segment_index, start, min(start + spectrum_frames, segment_frames))


def _choose_channel(recording: BaseRecording, channel_id: str | int | None, change_uv: np.ndarray) -> int:
    """Return the index of the channel that was asked for, or else of the one that changed most."""
    if channel_id is not None:
        return channel_index(recording, channel_id)
    return int(np.nan_to_num(change_uv).std(axis=0).argmax())


def _read_channel_uv(recording: BaseRecording, window: _Window, channel: int) -> np.ndarray:
    """Read one channel without holding all the others in memory."""
    parts = []
    for start, stop in chunks(window.stop - window.start, _CHUNK_FRAMES):
        traces_uv = read_uv(recording, window.segment_index, window.start + start, window.start + stop)
        # A view would keep the whole chunk alive.
        parts.append(traces_uv[:, channel].copy())
    return np.concatenate(parts)


def _estimated_frames(cleaned: BaseRecording, window: _Window, channel: int) -> np.ndarray:
    """Find the samples that cleaning replaced by estimates, counted from the window's start."""
    read_flags = lineage.side_reader(cleaned, "flags", window.segment_index)
    if read_flags is None:
        return np.empty(0, np.intp)
    flags = read_flags(window.start, window.stop)[:, channel]
    return np.flatnonzero(flags & int(Flag.ESTIMATED))


def _new_figure(in_pyplot: bool) -> Figure:
    """Make the figure. pyplot keeps its figures open, so one that is only saved stays out of it."""
    if not in_pyplot:
        return Figure(figsize=_FIGURE_SIZE_INCHES)
    from matplotlib import pyplot

    return pyplot.figure(figsize=_FIGURE_SIZE_INCHES)


def _mark_pulses(panel: Axes, cleaned: BaseRecording, window: _Window, pulse_frames: np.ndarray) -> None:
    """Mark the window's pulses along the top edge of a panel."""
    in_window = (pulse_frames >= window.start) & (pulse_frames < window.stop)
    times_s = frames_to_times(cleaned, window.segment_index, pulse_frames[in_window])
    if not len(times_s):
        return
    # In this transform, a height of 1 is the top edge.
    transform = panel.get_xaxis_transform()
    heights = np.ones(len(times_s))
    panel.plot(times_s, heights, "v", color=drawing.RED, label="pulse", clip_on=False, transform=transform)


def _draw_spectra(panel: Axes, recording: BaseRecording, cleaned: BaseRecording, window: _Window, channel: int) -> None:
    """Draw a channel's power spectral density before and after cleaning."""
    for source, label, colour in ((recording, "before", drawing.GREY), (cleaned, "after", drawing.BLUE)):
        frequencies_hz, density = spectrum(_read_channel_uv(source, window, channel), cleaned.sampling_frequency)
        density = density + _DENSITY_FLOOR_UV2_PER_HZ
        # The first bin is 0 Hz, which has no place on a logarithmic axis.
        panel.loglog(frequencies_hz[1:], density[1:], color=colour, linewidth=_SPECTRUM_WIDTH_PT, label=label)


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
    """Plot one channel before and after cleaning, in time and as a spectrum.

    The pulses and the estimated samples are marked. The spectra cover up to 20 s around the stretch that is shown.

    Parameters
    ----------
    recording : BaseRecording
        The recording before cleaning.
    cleaned : BaseRecording
        The same recording after cleaning.
    channel_id : str or int, optional
        The channel to show. By default, it is the one that changed most.
    segment_index : int, optional
        The segment to use, counted from 0. You may leave it out if there is only one.
    start_s : float, optional
        The time in seconds at which the stretch starts. By default, it starts just before the middle pulse, or at the
        segment's start if no pulses are known.
    duration_s : float, optional
        The stretch's length in seconds. By default, it holds about eight pulses, and lasts at most 4 s.
    file_path : path, optional
        An image file in which to save the figure. By default, the figure belongs to pyplot, so that
        `matplotlib.pyplot.show` displays it.
    overwrite : bool, default False
        Whether to replace the output if it exists. Otherwise an existing file is an error.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> stimulator = ts.Stimulator(rate_hz=20, amplitude_mv=2)
    >>> sim = ts.simulate(ts.generate_lfp(2, num_channels=4), "dbs.tdmfe", artifacts=[stimulator])
    >>> figure = ts.plot_cleaning(sim.recording, ts.remove_stim_artifacts(sim.recording), file_path="cleaning.png")
    """
    figure = draw_cleaning(
        recording, cleaned, channel_id, segment_index, start_s, duration_s, in_pyplot=file_path is None
    )
    if file_path is not None:
        drawing.save(figure, file_path, overwrite)
    return figure


def draw_cleaning(
    recording: BaseRecording,
    cleaned: BaseRecording,
    channel_id: str | int | None = None,
    segment_index: int | None = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    in_pyplot: bool = False,
) -> Figure:
    """The figure of `plot_cleaning`."""
    if segment_index is None:
        segments = range(cleaned.get_num_segments())
        segment_index = max(segments, key=lambda index: len(lineage.markers(cleaned, index).frames))
    segment_index = checked_segment_index(recording, segment_index)
    if shape_of(recording) != shape_of(cleaned):
        raise InputError("plot_cleaning needs the same channels and samples before and after. Slice both alike.")
    pulse_frames = lineage.markers(cleaned, segment_index).frames
    window = _choose_window(cleaned, segment_index, pulse_frames, start_s, duration_s)
    times_s = frames_to_times(cleaned, segment_index, np.arange(window.start, window.stop))
    before_uv = read_uv(recording, segment_index, window.start, window.stop)
    after_uv = read_uv(cleaned, segment_index, window.start, window.stop)
    channel = _choose_channel(cleaned, channel_id, before_uv - after_uv)

    figure = _new_figure(in_pyplot)
    before_panel, after_panel, spectrum_panel = drawing.add_panels(figure, rows=3)

    before_panel.plot(times_s, before_uv[:, channel], color=drawing.GREY, linewidth=_TRACE_WIDTH_PT)
    _mark_pulses(before_panel, cleaned, window, pulse_frames)
    drawing.label_panel(before_panel, f"Before: channel {channel_names(cleaned)[channel]}", "", "µV")

    after_panel.plot(times_s, after_uv[:, channel], linewidth=_TRACE_WIDTH_PT)
    after_panel.sharex(before_panel)
    estimated = _estimated_frames(cleaned, window, channel)
    if len(estimated):
        after_panel.plot(times_s[estimated], after_uv[estimated, channel], ".", color=drawing.ORANGE, label="estimated")
    drawing.label_panel(after_panel, "After", "Time (s)", "µV")

    _draw_spectra(spectrum_panel, recording, cleaned, _spectrum_window(cleaned, window), channel)
    drawing.label_panel(spectrum_panel, "Spectrum", "Frequency (Hz)", "µV²/Hz")
    return figure
