"""What every recording class owes SpikeInterface."""

import multiprocessing
import pickle
import shutil
from operator import methodcaller

import numpy as np
import pytest
import spikeinterface.core as si
from spikeinterface.preprocessing import (
    PreprocessingPipeline,
    apply_preprocessing_pipeline,
    get_preprocessing_list_from_file,
)
from support import recording_classes, run_python, write_brainvision

import tdmfe_si as ts
from tdmfe_si.core.lineage import ancestry
from tdmfe_si.opening.gaps import FilledGapsRecording
from tdmfe_si.opening.neo_formats import NeoRecording


@pytest.fixture(scope="module")
def recordings(simulations, tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("contract"), ts.generate_lfp(2.0, 4, seed=3)

    def raw(coding, stream):
        return ts.read_tdmfe(simulations[coding].file_path, stream, gap_tolerance_ms=1.0)

    def stream_of(profile, *streams, **settings):
        path = folder / f"{profile}.tdmfe"
        ts.simulate(truth, path, ts.get_front_end(profile, **settings), [ts.Electrodes(drift_uv_per_s=3000)])
        return [ts.read_tdmfe(path, stream) for stream in streams]

    mode2, values = simulations["mode2"], np.random.default_rng(0).normal(size=(900, 4))
    np.save(folder / "a.npy", values)
    return {
        "read_tdmfe": raw("mode1-delta", "voltage"),
        "reconstruct_arl": ts.reconstruct_arl(
            raw("mode2", "adc"), raw("mode2", "arl"), calibration=np.arange(-255, 256) * 42.0
        ),
        "decode_delta": ts.decode_delta(raw("mode1-bipolar", "words"), align=True),
        "attenuate_artifacts": ts.attenuate_artifacts(raw("mode2", "adc")),
        "correct_droop": ts.correct_droop(raw("mode1", "voltage")),
        "undo_servo_steps": ts.undo_servo_steps(
            *stream_of("tdm32", "voltage", stores_servo=False, servo_period_words=64)
        ),
        "host_highpass": ts.host_highpass(mode2.recording, corner_hz=0.01),
        "host_bandpass": ts.host_bandpass(mode2.recording, low_hz=5, high_hz=150),
        "host_notch": ts.host_notch(raw("mode1", "voltage"), rate_hz=37, width_hz=1),
        "host_fir_suppression": ts.host_fir_suppression(*stream_of("tdm32-prototype", "ranged"), corner_hz=300),
        "join_bands": ts.join_bands(*stream_of("lms16", "spike", "lfp")),
        "remove_stim_artifacts": ts.remove_stim_artifacts(
            raw("mode2-bipolar", "voltage"), rate_hz=37, max_artifact_ms=9
        ),
        "remove_motion_artifacts": ts.remove_motion_artifacts(mode2.recording, threshold_uv=800),
        "fill_masked_samples": ts.fill_masked_samples(mode2.recording, ts.get_saturation_mask(mode2.recording)),
        "blank_spans": ts.blank_spans(mode2.recording, [(0.2, 0.23)], flags=ts.Flag.SATURATED, after_ms=1),
        "get_saturation_mask": ts.get_saturation_mask(raw("mode2-bipolar", "voltage")),
        "generate_lfp": truth,
        "truth": mode2.truth,
        "artifact": mode2.artifact,
        "npy": ts.open_recording(folder / "a.npy", sampling_rate_hz=500, gain_to_uv=2),
        "nwb": ts.open_recording(ts.write_nwb(raw("mode1", "voltage"), folder / "a.nwb")),
        "brainvision": ts.open_recording(write_brainvision(folder, values)),
        "neo": NeoRecording(folder / "a.vhdr", "BrainVisionRawIO"),
        "gaps": FilledGapsRecording(
            si.append_recordings([truth.frame_slice(0, 900), truth.frame_slice(950, 2000)]), 50
        ),
    }


def test_every_recording_class_is_held_to_the_contract(recordings):
    classes = {cls.__name__ for cls in recording_classes()}
    assert classes == {type(recording).__name__ for recording in recordings.values()}


def test_any_slice_or_subset_equals_the_full_read(recordings):
    rng = np.random.default_rng(0)
    for name, recording in recordings.items():
        whole, fresh = recording.get_traces(), recording.clone()
        assert (whole.dtype, whole.shape) == (
            recording.get_dtype(),
            (recording.get_num_samples(), recording.get_num_channels()),
        ), name
        spans = [(len(whole) - 1, len(whole)), (0, 1), (5, 5), *np.sort(rng.integers(len(whole), size=(6, 2))).tolist()]
        for start, stop in spans:
            channels = rng.permutation(whole.shape[1])[:3]
            part = fresh.get_traces(0, start, stop, recording.channel_ids[channels])
            np.testing.assert_array_equal(part, whole[start:stop, channels], err_msg=name)


def test_json_and_pickle_round_trips(recordings, tmp_path):
    for name, recording in recordings.items():
        recording.dump_to_json(tmp_path / f"{name}.json")
        for copy in (si.load(tmp_path / f"{name}.json"), pickle.loads(pickle.dumps(recording))):
            np.testing.assert_array_equal(copy.get_traces(), recording.get_traces(), err_msg=name)
            np.testing.assert_array_equal(copy.get_times(), recording.get_times(), err_msg=name)
            np.testing.assert_array_equal(copy.get_channel_gains(), recording.get_channel_gains(), err_msg=name)


def test_two_spawned_workers_read_the_same(recordings):
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for name, recording in recordings.items():
            middle = recording.get_num_samples() // 2
            halves = [
                pool.apply_async(methodcaller("get_traces", 0, *span), [recording])
                for span in ((0, middle), (middle, None))
            ]
            np.testing.assert_array_equal(
                np.concatenate([half.get(200) for half in halves]), recording.get_traces(), err_msg=name
            )


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_chunked_parallel_save_equals_the_whole(recordings, tmp_path):
    recording = ts.host_highpass(recordings["remove_stim_artifacts"], corner_hz=0.01)
    saved = recording.save(folder=tmp_path / "saved", n_jobs=2, mp_context="spawn", chunk_size=777, progress_bar=False)
    np.testing.assert_array_equal(saved.get_traces(), recording.get_traces())


def test_a_reload_does_not_fit_again(recordings, monkeypatch):
    monkeypatch.setattr("tdmfe_si.preprocessing.remove_stim_artifacts._fit", None)
    recording = recordings["remove_stim_artifacts"]
    np.testing.assert_array_equal(ts.get_stim_times(recording.clone()), ts.get_stim_times(recording))


def test_a_project_can_move(simulations, tmp_path):
    first, second = tmp_path / "my données", tmp_path / "移動 2"
    first.mkdir()
    recording = ts.host_highpass(ts.read_tdmfe(shutil.copy(simulations["mode2"].file_path, first / "rät 1.tdmfe")))
    expected = recording.get_traces()
    recording.dump_to_json(first / "steps.json", relative_to=first)
    first.rename(second)
    np.testing.assert_array_equal(si.load(second / "steps.json", base_folder=second).get_traces(), expected)


def test_steps_work_in_a_pipeline_and_are_recovered_from_one(simulations, tmp_path):
    recording = simulations["mode2"].recording
    pipeline = PreprocessingPipeline({"remove_stim_artifacts": {"rate_hz": 37}, "host_highpass": {"corner_hz": 2.0}})
    result = apply_preprocessing_pipeline(recording, pipeline)
    expected = ts.host_highpass(ts.remove_stim_artifacts(recording, rate_hz=37), corner_hz=2.0).get_traces()
    np.testing.assert_array_equal(result.get_traces(), expected)
    result.dump_to_json(tmp_path / "steps.json")
    recovered = apply_preprocessing_pipeline(recording, get_preprocessing_list_from_file(tmp_path / "steps.json"))
    assert len(list(ancestry(recovered))) == 3
    np.testing.assert_array_equal(recovered.get_traces(), expected)


def test_importing_tdmfe_si_first_is_enough_for_neo_and_for_pipelines():
    code = "import tdmfe_si, neo, spikeinterface.preprocessing as p; p.PreprocessingPipeline({'decode_delta': {}})"
    code += "; print(neo.io.io_by_extension['tdmfe'])"
    assert "TdmfeIO" in run_python("-c", code).stdout
