"""Real stimulation. CONTRIBUTING.md credits each recording."""

from importlib import resources

import numpy as np
import pytest
from protocols import as_recording
from real_recordings import RESPONSES_MS, largest_step_uv, read_sweeps, response_kept
from scipy import signal
from stimulation import clean_quietly
from support import fedele_path, real_data, uv

import tdmfe_si as ts
from tdmfe_neo import TdmfeWarning


def real_sweeps(name):
    return read_sweeps(real_data(f"stimulation/{name}.npz"))


@pytest.fixture(scope="module")
def dbs():
    path = resources.files("pyparrm") / "data" / "example_data" / "ecog_lfp_data.npy"
    return as_recording(1e3 * np.load(path).T, 1000)


def test_deep_brain_stimulation_told_only_130_hz(dbs):
    cleaned = ts.remove_stim_artifacts(dbs, rate_hz=130)
    assert 1 / np.diff(ts.get_stim_times(cleaned)).mean() == pytest.approx(129.159, abs=0.002)
    (frequencies_hz, before), (_, after) = (
        signal.welch(uv(each), 1000, ("kaiser", 18), 4000, axis=0) for each in (dbs, cleaned)
    )
    distances_hz = np.abs(frequencies_hz - 129.159 * np.arange(1, 4)[:, None])
    for distance_hz in distances_hz:
        left = after[distance_hz < 0.3].mean(axis=0) / np.median(after[(distance_hz > 2) & (distance_hz < 6)], axis=0)
        assert np.abs(10 * np.log10(left)).max() < 3
    assert np.abs(10 * np.log10(after / before)[distances_hz.min(axis=0) > 2]).max() < 1


@pytest.mark.parametrize("rate_hz", [125, 145, 180])
def test_deep_brain_stimulation_told_a_wrong_rate(dbs, rate_hz):
    with pytest.warns(TdmfeWarning, match=r"There is a train at 129\.16 Hz"):
        cleaned = ts.remove_stim_artifacts(dbs, rate_hz=rate_hz)
    np.testing.assert_array_equal(cleaned.get_traces(), dbs.get_traces())


def test_deep_brain_stimulation_in_the_stimulated_nucleus():
    recording, _ = real_sweeps("dbs_stn")
    assert uv(clean_quietly(recording, rate_hz=130)[0])[:, 1].std() < 59


def test_a_muscles_rhythm_under_spinal_stimulation_is_reported():
    with pytest.warns(TdmfeWarning, match="either artifact or response"):
        ts.remove_stim_artifacts(real_sweeps("spinal_emg")[0])


def test_recordings_without_stimulation_come_back_unchanged():
    rat = as_recording(np.load(real_data("rat_lfp/hippocampus.npy")).reshape(-1, 1), 1000)
    human = ts.open_recording(fedele_path())
    for recording in (human, rat, real_sweeps("fast_spiking_off")[0], real_sweeps("spinal_emg_off")[0]):
        cleaned = ts.remove_stim_artifacts(recording)
        for segment in range(recording.get_num_segments()):
            np.testing.assert_array_equal(cleaned.get_traces(segment), recording.get_traces(segment))
    with pytest.warns(TdmfeWarning, match="near 50 Hz, so the recording is unchanged"):
        ts.remove_stim_artifacts(human, rate_hz=50)


@pytest.mark.parametrize("name", RESPONSES_MS)
def test_an_evoked_response_is_kept_and_its_pulse_is_removed(name):
    recording, times_s = real_sweeps(name)
    cleaned = ts.remove_stim_artifacts(recording, times_s)
    assert response_kept(recording, cleaned, times_s, RESPONSES_MS[name]) > 0.8
    assert largest_step_uv(cleaned, times_s) < 0.15 * largest_step_uv(recording, times_s)
