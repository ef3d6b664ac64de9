"""The formats that MNE reads, and the exchange with MNE."""

import pickle
import warnings
from datetime import UTC, datetime

import edfio
import h5py
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from stimulation import brief
from support import real_data, uv, write_brainvision

import tdmfe_si as ts
from tdmfe_neo import TdmfeError, TdmfeWarning

START = datetime(2024, 3, 9, 14, 5, 6, tzinfo=UTC)


def make_raw(traces_uv, rate_hz=1000.0):
    """Depth electrodes with places, and a trigger channel."""
    names = [f"LH{number}" for number in range(traces_uv.shape[1])]
    trigger = np.zeros(len(traces_uv))
    trigger[[100, 101, 600]] = 5, 5, 2
    info = mne.create_info([*names, "STI"], rate_hz, ["seeg"] * len(names) + ["stim"])
    raw = mne.io.RawArray(np.vstack([traces_uv.T / 1e6, trigger]), info, verbose="error")
    for number, channel in enumerate(raw.info["chs"][:-1]):
        channel["loc"][:3] = 0.01, 0.02, 0.003 * number
    return raw.set_meas_date(START).set_annotations(mne.Annotations([0.25, 0.5], [0, 0.125], ["pulse", "sleep"]))


@pytest.fixture
def raw():
    return make_raw(np.random.default_rng(0).normal(0, 50, (2000, 3)))


@pytest.mark.parametrize(
    "name",
    [
        "test.vhdr",
        "test_old_layout_latin1_software_filter.vhdr",
        "duplicate_channel_labels.edf",
        "test_edf_stim_channel.edf",
        "test_bdf_stim_channel.bdf",
        "test_bin_raw.fif",
    ],
)
def test_public_files_read_as_mne_reads_them(name):
    path = real_data(f"formats/{name}")
    theirs = mne.io.read_raw(path, verbose="error")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* not in volts")
        ours = ts.open_recording(path)
    assert ours.get_property("channel_name").tolist() == theirs.copy().pick("eeg").ch_names
    np.testing.assert_allclose(uv(ours), theirs.get_data("eeg").T * 1e6, rtol=1e-6, atol=1e-4)
    np.testing.assert_allclose(ours.get_times(), theirs.times)
    expected_s = list(theirs.annotations.onset)
    if "stim" in theirs:
        expected_s += list(
            mne.find_events(theirs, mask=0xFFFF, shortest_event=1, verbose="error")[:, 0] / ours.sampling_frequency
        )
    assert sorted(np.concatenate([[], *ts.read_events(path).values()])) == pytest.approx(sorted(expected_s))


def test_brainvision_keeps_its_codes_and_reads_in_either_order(tmp_path):
    values = np.arange(40, dtype="<i2").reshape(10, 4)
    path = write_brainvision(tmp_path, values)
    header = path.read_text("utf-8").replace("IEEE_FLOAT_32", "INT_16").replace("MULTIPLEXED", "VECTORIZED")
    path.write_text(header.replace("[Common Infos]", "[Common infos]\nCodepage=ANSI"), "latin-1")
    values.T.tofile(tmp_path / "a.eeg")
    recording = ts.open_recording(path)
    np.testing.assert_array_equal(recording.get_traces(), values, strict=True)
    np.testing.assert_allclose(uv(recording), values * [0.1, 2000, 1, 1], rtol=1e-6)


def test_edf_units_and_rates_are_each_signals_own(tmp_path):
    ramp = np.linspace(-100, 100, 400)
    signals = [
        edfio.EdfSignal(ramp[::step], 200 / step, label=label, physical_dimension=unit)
        for label, unit, step in (("a", "uV", 1), ("b", "mV", 1), ("c", "nV", 1), ("heat", "degC", 1), ("d", "uv", 4))
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(0.5, None, "Stim ä")]).write(path := tmp_path / "a.edf")
    with (
        pytest.warns(TdmfeWarning, match=r"\['heat'\] are not in volts"),
        pytest.warns(TdmfeWarning, match="200 Hz, 50 Hz"),
    ):
        np.testing.assert_allclose(uv(ts.open_recording(path)) / [1, 1e3, 1e-3], np.tile(ramp, (3, 1)).T, atol=0.01)
    slow = ts.open_recording(path, stream_name="50 Hz")
    np.testing.assert_allclose(uv(slow)[:, 0], ramp[::4], atol=0.01)
    assert ts.read_events(path, stream_name="50 Hz") == {"Stim ä": [0.5]}


def test_a_pause_in_an_edf_file_is_warned_of(tmp_path):
    signal = edfio.EdfSignal(np.arange(300.0), 100, label="a", physical_dimension="uV")
    content = edfio.Edf([signal], annotations=[]).to_bytes().replace(b"EDF+C", b"EDF+D")
    (path := tmp_path / "a.edf").write_bytes(content)
    ts.open_recording(path)
    path.write_bytes(content.replace(b"+2\x14\x14", b"+7\x14\x14"))
    with pytest.warns(TdmfeWarning, match="was paused"):
        ts.open_recording(path)


def test_eeglab_opens(raw, tmp_path):
    raw.pick("seeg").export(tmp_path / "a.set", verbose="error")
    np.testing.assert_allclose(uv(ts.open_recording(tmp_path / "a.set")), raw.get_data().T * 1e6, atol=1e-4)
    assert ts.read_events(tmp_path / "a.set") == {"pulse": [0.25], "sleep": [0.5]}


def test_a_cropped_fif_keeps_its_events_places_and_date_through_to_nwb(raw, tmp_path):
    raw.crop(0.05).save(path := tmp_path / "a_raw.fif", verbose="error")
    expected = {"STI/2": [0.55], "STI/5": [0.05], "pulse": [0.2], "sleep": [0.45]}
    for source in (path, ts.write_nwb(path, tmp_path / "a.nwb")):
        assert {name: list(times_s.round(6)) for name, times_s in ts.read_events(source).items()} == expected
        assert ts.open_recording(source).get_channel_locations(axes="xyz")[2] == pytest.approx([1e4, 2e4, 6e3])
    assert ts.find_triggers(ts.open_recording(path), "STI") == pytest.approx([0.05, 0.55])
    with h5py.File(tmp_path / "a.nwb") as file:
        assert file["session_start_time"].asstr()[()].startswith("2024-03-09T14:05:06.05")


def test_a_raw_goes_through_cleaning_and_back(tmp_path):
    experiment = brief()
    raw = make_raw(experiment.raw_uv, 4000.0)
    raw.info["bads"] = ["LH1"]
    cleaned = ts.remove_stim_artifacts(ts.from_mne(raw))
    back = ts.to_mne(pickle.loads(pickle.dumps(cleaned)))
    assert not back.preload
    assert experiment.error_uv(back.copy().get_data().T * 1e6) < 1.5
    assert (back.ch_names, back.info["bads"], back.info["meas_date"]) == (["LH0", "LH1"], ["LH1"], START)
    notes = back.annotations
    assert notes.onset[notes.description == "stimulation"] == pytest.approx(ts.get_stim_times(cleaned), abs=1e-6)
    assert notes.duration[notes.description == "sleep"] == [0.125]
    assert "stimulation" not in ts.to_mne(cleaned, with_pulses=False).annotations.description
    back.save(tmp_path / "back_raw.fif", verbose="error")
    referenced = back.copy().set_channel_types({"LH0": "eeg", "LH1": "eeg"}).pick(["LH1", "LH0"]).crop(1, 2)
    np.testing.assert_allclose(referenced.get_data()[::-1].T * 1e6, uv(cleaned)[4000:8001], atol=1e-3)


def test_the_browser_reads_only_the_page_that_it_shows(raw, monkeypatch):
    recording, stops = ts.from_mne(raw), []
    read = recording.get_traces
    monkeypatch.setattr(recording, "get_traces", lambda *span: stops.append(span[2]) or read(*span))
    figure = ts.to_mne(recording).plot(duration=0.2, show=False, verbose="error")
    plt.close(figure)
    assert 0 < max(stops) < 500


def test_a_raw_that_has_changed_is_not_read_wrongly(raw):
    recording = ts.from_mne(raw)
    raw.crop(0.5)
    with pytest.raises(TdmfeError, match="cropped"):
        recording.get_traces()
    with pytest.raises(TdmfeError, match="needs a Raw"):
        ts.from_mne(raw.get_data())
