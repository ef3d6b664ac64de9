"""The edges of trigger channels, digital and analogue."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from protocols import as_recording
from scipy import ndimage

import tdmfe_si as ts
from tdmfe_neo import TdmfeError
from tdmfe_si.opening.events import lines
from tdmfe_si.opening.events.lines import Changes, current_pulses

RATE_HZ = 10_000


def edges(trace):
    return ts.find_triggers(as_recording(np.reshape(trace, (-1, 1)), RATE_HZ), 0) * RATE_HZ


@given(
    gaps=st.lists(st.integers(60, 900), min_size=3, max_size=30),
    width=st.integers(1, 25),
    height=st.sampled_from([-3.3e6, -200, 150, 5e6]),
    level=st.floats(-1e4, 1e4),
    noise=st.sampled_from([0, 0.01]),
    block=st.integers(50, 5000),
)
def test_every_pulse_is_found_once_however_the_blocks_fall(gaps, width, height, level, noise, block):
    onsets, trace = np.cumsum(gaps), np.zeros(sum(gaps) + 100)
    trace[np.add.outer(onsets, np.arange(width))] = 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "_CHUNK_VALUES", block)
        found = edges(level + height * (trace + np.random.default_rng(0).normal(0, noise, len(trace))))
    assert found == pytest.approx(onsets)


def test_a_slow_edge_is_timed_between_samples_and_a_glitch_does_not_hide_it():
    onsets = 500.3 + 777.7 * np.arange(20)
    trace = np.clip(np.arange(17_000)[:, None] - onsets + 0.5, 0, 1) - (np.arange(17_000)[:, None] > onsets + 40)
    trace = ndimage.gaussian_filter1d(trace.sum(axis=1), 2) + np.random.default_rng(0).normal(0, 0.002, 17_000)
    trace[16_500] = 6
    assert edges(trace)[:20] == pytest.approx(onsets, abs=0.06)


def test_both_phases_of_a_monitor_are_one_pulse_and_every_code_of_a_word_is_one():
    trace = np.zeros(3000)
    trace[[500, 501, 1504, 1505]], trace[[504, 505, 1500, 1501]] = 1, -1
    assert edges(trace).tolist() == [500, 1500]
    trace = np.zeros(3000)
    trace[100:110], trace[900:910], trace[2000:2010] = 1, 255, 16
    assert edges(trace).tolist() == [100, 900, 2000]


def test_a_gate_that_is_mostly_open_starts_from_where_the_recording_does():
    assert edges(np.arange(4000) % 1000 >= 300).tolist() == [300, 1300, 2300, 3300]


def test_noise_is_no_trigger_and_a_still_channel_has_none():
    assert len(edges(np.ones(1000))) == 0
    with pytest.raises(TdmfeError, match="no pulses that stand out"):
        edges(np.random.default_rng(0).normal(size=10_000))


def test_segments_whose_clocks_overlap_are_asked_for_one_by_one():
    recording = as_recording([np.eye(100)[:, [40]], np.eye(100)[:, [70]]], 100)
    with pytest.raises(TdmfeError, match="segment_index"):
        ts.find_triggers(recording, 0)
    assert ts.find_triggers(recording, 0, segment_index=1) == [0.7]


@pytest.mark.parametrize("pulse", [[-2, -2, 2, 2], [-4, 0, 0, 1, 1, 1, 1], [-1, 0, 2, 0, -1], [3]])
def test_a_stimulators_phases_are_one_pulse_even_in_a_fast_train(pulse):
    currents = np.tile([0, 0, 0, *pulse, 0, 0], 4)
    frames = np.flatnonzero(np.diff(currents)) + 1
    firsts, sizes = current_pulses(Changes(frames, currents[frames - 1], currents[frames]), 20_000)
    assert firsts.tolist() == [3 + (len(pulse) + 5) * number for number in range(4)]
    assert set(sizes) == {pulse[0]}
