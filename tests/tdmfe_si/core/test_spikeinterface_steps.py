"""Flags, pulses, events and traces stay together through whatever SpikeInterface does to a recording."""

import inspect

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.preprocessing as sp
from support import uv

import tdmfe_si as ts


def shifted(recording):
    recording.shift_times(10.02)
    return recording


def timed(recording):
    recording.set_times(3 + np.arange(recording.get_num_samples()) / recording.sampling_frequency)
    return recording


def halves(recording):
    return [recording.frame_slice(0, 1000), recording.frame_slice(1000, None)]


def groups(recording):
    recording.set_channel_groups([0, 1] * 16)
    return recording.split_by("group")


def resampled(recording):
    return sp.resample(sp.astype(recording, "float32"), 2000)


STEPS = {
    "aggregate_channels": lambda r: si.aggregate_channels(list(groups(r).values())),
    "aggregate_channels of a dict": lambda r: si.aggregate_channels(groups(r)),
    "aggregate_channels after a step on each group": lambda r: si.aggregate_channels(ts.host_highpass(groups(r))),
    "append_recordings": lambda r: si.append_recordings(halves(r)),
    "concatenate_recordings": lambda r: si.concatenate_recordings(halves(r)[::-1]),
    "select_segment_recording": lambda r: si.select_segment_recording(si.append_recordings(halves(r)), [1]),
    "split_recording": lambda r: si.split_recording(si.append_recordings(halves(r)))[1],
    "frame_slice": lambda r: r.frame_slice(700, 2500),
    "time_slice": lambda r: r.time_slice(0.1, 0.4),
    "select_channels": lambda r: r.select_channels(r.channel_ids[::-3]),
    "remove_channels": lambda r: r.remove_channels(r.channel_ids[:5]),
    "rename_channels": lambda r: r.rename_channels(r.channel_ids[::-1]),
    "decimate": lambda r: sp.decimate(r, 2, antialias=False),
    "decimate with an offset": lambda r: sp.decimate(ts.host_highpass(r), 3, decimation_offset=2, antialias=False),
    "decimate with a filter": lambda r: sp.decimate(sp.astype(r, "float32"), 2, antialias=True),
    "resample": resampled,
    "shift_times": shifted,
    "set_times": timed,
    "shift_times after resample": lambda r: shifted(resampled(r)),
    "set_times after resample": lambda r: timed(resampled(r)),
    "shift_times before resample": lambda r: resampled(shifted(r)),
    "shift_times after a step of ours": lambda r: shifted(ts.host_highpass(r)),
    "set_times after a step of ours": lambda r: timed(ts.host_highpass(r)),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Wide pulses that saturate, so that each leaves a mark in the traces and the flags."""
    pulses = ts.Stimulator(rate_hz=11, amplitude_mv=900, phase_us=1500, shape="monophasic", double_layer_nf=1e4)
    path = tmp_path_factory.mktemp("steps") / "a.tdmfe"
    ts.simulate(ts.generate_lfp(0.5), path, artifacts=[pulses])
    return path


def test_every_function_that_rearranges_is_tried():
    names = [name for name, value in vars(si).items() if inspect.isfunction(value)]
    rearranging = {name for name in names if name.endswith(("_recording", "_recordings", "_channels"))}
    making = {name for name in rearranging if name.startswith(("generate", "read", "write", "get_", "create"))}
    assert rearranging - making <= set(STEPS)


@pytest.mark.parametrize("name", STEPS)
def test_each_pulse_lies_on_its_artifact_and_its_flags(path, tmp_path, name):
    recording = STEPS[name](ts.read_tdmfe(path))
    stored = ts.open_recording(ts.write_nwb(recording, tmp_path / "a.nwb"))
    num_pulses, reach = 0, round(0.002 * recording.sampling_frequency)
    for segment in range(recording.get_num_segments()):
        times_s, pulse_times_s = recording.get_times(segment), ts.get_stim_times(recording, segment_index=segment)
        flags = ts.get_flags(recording).get_traces(segment)
        frames = np.searchsorted(times_s, pulse_times_s)
        steps_uv = np.abs(np.diff(uv(recording, segment), axis=0)).max(axis=1)
        for marks in (flags.any(axis=1), steps_uv > 5000):
            assert all(
                marks[frame - 1 : frame + reach].any() and not marks[frame - 9 * reach : frame - 3 * reach].any()
                for frame in frames
            )
        np.testing.assert_array_equal(ts.get_flags(stored).get_traces(segment), flags)
        np.testing.assert_allclose(stored.get_times(segment), times_s, atol=1e-9)
        np.testing.assert_allclose(ts.get_stim_times(stored, segment_index=segment), pulse_times_s, atol=1e-9)
        num_pulses += len(frames)
    assert num_pulses >= 3
    assert recording.get_start_time(0) >= 3 or "_times" not in name
