"""Each private name of SpikeInterface that we use still means what we take it to mean."""

import pickle

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.preprocessing as spre

from tdmfe_si.core import spikeinterface_private as private


@pytest.fixture
def recording():
    return si.generate_recording(num_channels=4, durations=[0.01, 0.02, 0.03], seed=0)


def test_stored_arguments_are_those_that_spikeinterface_saves(recording):
    scaled = spre.scale(recording, gain=2.0)
    arguments = private.stored_arguments(scaled)
    assert arguments["recording"] is recording
    assert arguments.keys() == scaled.to_dict()["kwargs"].keys()
    np.testing.assert_array_equal(type(scaled)(**arguments).get_traces(0), scaled.get_traces(0))


def test_spikeinterface_rebuilds_a_recording_from_the_arguments_that_we_store(recording, tmp_path):
    scaled = spre.scale(recording, gain=2.0)
    private.store_arguments(scaled, recording=recording, gain=4.0)
    scaled.dump_to_json(tmp_path / "scaled.json")
    for copy in (scaled.clone(), pickle.loads(pickle.dumps(scaled)), si.load(tmp_path / "scaled.json")):
        np.testing.assert_array_equal(copy.get_traces(0), 4 * recording.get_traces(0))


def test_parent_channel_indices_are_the_columns_that_a_renaming_slice_reads(recording):
    ids = recording.channel_ids
    channel_slice = si.ChannelSliceRecording(recording, channel_ids=ids[[3, 1]], renamed_channel_ids=ids[[0, 2]])
    indices = private.parent_channel_indices(channel_slice)
    assert indices.tolist() == [3, 1]
    np.testing.assert_array_equal(channel_slice.get_traces(0), recording.get_traces(0)[:, indices])


@pytest.mark.parametrize(("selected", "expected"), [([2, 0], [2, 0]), (1, [1])])
def test_parent_segment_index_is_the_segment_that_a_selection_reads(recording, selected, expected):
    selection = recording.select_segments(selected)
    for index, parent_index in enumerate(expected):
        assert private.parent_segment_index(selection, index) == parent_index
        np.testing.assert_array_equal(selection.get_traces(index), recording.get_traces(parent_index))


@pytest.mark.parametrize(
    ("keeps_fits", "expected"), [(True, {"setting": 1, "fitted": 2}), (False, {"setting": 1})], ids=["kept", "dropped"]
)
def test_a_pipeline_drops_declared_fits_when_told_to(recording, monkeypatch, keeps_fits, expected):
    received = {}

    def step(recording, **arguments):
        received.update(arguments)
        return recording

    private.declare_fitted_arguments(step, ["fitted"])
    monkeypatch.setitem(spre.PreprocessingPipeline.function_names_to_functions, "step", step)
    pipeline = spre.PreprocessingPipeline({"step": {"setting": 1, "fitted": 2}})
    spre.apply_preprocessing_pipeline(recording, pipeline, apply_precomputed_kwargs=keeps_fits)
    assert received == expected
