"""`blank_spans` replaces and flags what its rules pick, and nothing else."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from protocols import as_recording
from stimulation import quiet_uv
from support import rms, uv

import tdmfe_si as ts
from tdmfe_neo import TdmfeError

TRUTH_UV = np.float32(quiet_uv(1000, 2))


def replaced(blanked, recording, segment=0):
    is_flagged = ts.get_flags(blanked).get_traces(segment) & ts.Flag.ESTIMATED > 0
    np.testing.assert_array_equal(blanked.get_traces(segment)[~is_flagged], recording.get_traces(segment)[~is_flagged])
    return is_flagged


@given(
    spans=st.lists(st.tuples(st.integers(0, 1999), st.integers(1, 80)), min_size=1, max_size=5),
    margin=st.integers(0, 9),
)
def test_intervals_are_blanked_to_the_sample(spans, margin):
    recording, expected = as_recording(TRUTH_UV, 1000), np.zeros(2000, bool)
    recording.shift_times(7)
    for start, length in spans:
        expected[max(start - margin, 0) : start + length] = True
    intervals_s = [(7 + start / 1000, 7 + (start + length) / 1000) for start, length in spans]
    is_replaced = replaced(ts.blank_spans(recording, intervals_s, before_ms=margin), recording)
    np.testing.assert_array_equal(is_replaced, np.column_stack([expected] * 2))


def test_a_threshold_counts_from_each_channels_level_and_a_bridge_beats_that_level():
    traces_uv = TRUTH_UV + np.float32([0, 9000])
    traces_uv[500:503, 0] = 4000
    traces_uv[900:904, 1] = 0
    recording, errors_uv = as_recording(traces_uv, 1000), []
    for fill in ("bridge", "level"):
        blanked = ts.blank_spans(recording, threshold_uv=1000, after_ms=1, fill=fill)
        is_replaced = replaced(blanked, recording)
        assert np.argwhere(is_replaced).tolist() == [[at, 0] for at in range(500, 504)] + [
            [at, 1] for at in range(900, 905)
        ]
        errors_uv.append(rms((uv(blanked) - TRUTH_UV - [0, 9000])[is_replaced]))
    assert errors_uv[0] < 30 < errors_uv[1] < 200


def test_saturation_comes_from_flags_or_from_rails(simulations):
    chip = simulations["mode2"].recording
    is_saturated = ts.get_saturation_mask(chip).get_traces() != 0
    assert is_saturated.any()
    np.testing.assert_array_equal(replaced(ts.blank_spans(chip, flags=ts.Flag.SATURATED), chip), is_saturated)
    clipped = as_recording(np.clip(TRUTH_UV, -130, 130), 1000)
    is_replaced = replaced(ts.blank_spans(clipped, flags=ts.Flag.SATURATED), clipped)
    np.testing.assert_array_equal(is_replaced, np.abs(TRUTH_UV) >= 130)


def test_each_segment_can_have_intervals_of_its_own():
    recording = as_recording([TRUTH_UV, TRUTH_UV], 1000)
    blanked = ts.blank_spans(recording, {1: [(1.5, np.inf)]}).clone()
    assert [replaced(blanked, recording, segment)[:, 0].sum() for segment in (0, 1)] == [0, 500]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "not told what to blank"),
        ({"flags": "saturated"}, "must be a Flag"),
        ({"intervals_s": [(1, 0.5)]}, "ends before it starts"),
        ({"intervals_s": [0.1, 0.2, 0.3]}, "intervals_s"),
        ({"intervals_s": [(500, 600)]}, "outside"),
        ({"threshold_uv": -1}, "threshold_uv"),
        ({"threshold_uv": 500, "fill": "zeros"}, "bridge"),
        ({"threshold_uv": 500, "before_ms": -1}, "before_ms"),
    ],
    ids=str,
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(TdmfeError, match=words):
        ts.blank_spans(as_recording(TRUTH_UV, 1000), **arguments)
