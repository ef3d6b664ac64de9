"""Each recorder's files give the µV, times, probe, events and date that were written into them."""

import re
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import pytest
import recorder_files as files
import spikeinterface.core as si
import spikeinterface.extractors as se
from support import METADATA, dandi_faults, real_data, uv

import tdmfe_si as ts
from tdmfe_neo import TdmfeError, TdmfeWarning

START = datetime.fromtimestamp(files.UNIX_START_S, UTC)


def started(nwb_path, key="session_start_time"):
    with h5py.File(nwb_path) as file:
        return datetime.fromisoformat(file[key].asstr()[()])


def assert_events(path, expected, **options):
    found = ts.read_events(path, **options)
    assert list(found) == list(expected)
    for name, times_s in expected.items():
        np.testing.assert_allclose(found[name], times_s, atol=1e-6)


class TestIntan:
    ONSETS = np.arange(300, 6000, 470)

    @pytest.fixture
    def path(self, tmp_path):
        """Pulses on B-000 with a pause between their phases, which the analogue input and the second line mirror."""
        values, line = files.codes(6400, 4) // 8, files.pulse_line(6400, self.ONSETS)
        currents = np.outer(np.roll(line, 5) - line, [0, 0, 4, 0])
        values += np.outer(currents[:, 2], [900, 700, 2000, 500]).astype(np.int16)
        self.values = values
        return files.intan_rhs(
            tmp_path / "rat_240309_150506.rhs", values, currents, 9000 * line + values[::-1, 1] // 99, 2 * line
        )

    def test_the_amplifier_opens_by_default_with_its_groups(self, path):
        recording = ts.open_recording(path)
        np.testing.assert_allclose(uv(recording), 0.195 * self.values, atol=2e-3)
        assert recording.get_channel_groups().tolist() == [0, 0, 1, 1]

    def test_pulses_come_from_the_stimulation_stream_and_from_any_input(self, path):
        assert_events(path, {"B-000_STIM": self.ONSETS / 2e4, "DIGITAL-IN-02": self.ONSETS / 2e4})
        part = ts.open_recording(path).frame_slice(500, 6000)
        for name in ("ANALOG-IN-1", "DIGITAL-IN-02"):
            np.testing.assert_allclose(ts.find_triggers(part, name), self.ONSETS[1:] / 2e4, atol=1e-9)
        with pytest.raises(TdmfeError, match="Did you mean 'ANALOG-IN-1'"):
            ts.find_triggers(part, "ANALOG-IN1")

    def test_cleaned_unsigned_codes_are_centred_with_the_same_microvolts(self, path):
        recording = ts.open_recording(path)
        cleaned = ts.remove_stim_artifacts(recording, self.ONSETS / 2e4)
        assert np.abs(cleaned.get_traces()).max() < 100
        np.testing.assert_allclose(uv(cleaned)[:280], uv(recording)[:280], atol=2e-3)
        assert ts.assess_cleaning(recording, cleaned.clone()).verdict == "clean"

    def test_a_date_without_a_zone_needs_one(self, path, tmp_path):
        with pytest.warns(TdmfeWarning, match="2024-03-09 15:05:06 .* Pass time_zone"):
            assert started(ts.write_nwb(path, tmp_path / "a.nwb")).year == 1970
        for index, zone in enumerate(("Europe/Berlin", "+01:00")):
            assert started(ts.write_nwb(path, tmp_path / f"{index}.nwb", time_zone=zone)) == START
        with pytest.raises(TdmfeError, match="time_zone must be like"):
            ts.write_nwb(path, tmp_path / "b.nwb", time_zone="Berlin")

    @pytest.mark.parametrize("flag", [("--events", "*_STIM"), ("--trigger-channel", "ANALOG-IN-1")])
    def test_the_command_cleans_at_the_files_own_times(self, path, tdmfe, flag):
        status, output = tdmfe("clean", path, "out.nwb", *flag, "--time-zone", "UTC", "--with-raw")
        assert not status, output
        assert "13 pulses" in output
        assert "at the given times" in output
        np.testing.assert_allclose(
            uv(ts.open_recording("out.nwb", stream_name="ElectricalSeries")), uv(ts.open_recording(path))
        )
        assert np.abs(uv(ts.open_recording("out.nwb"))).max() < 20
        assert ts.read_events("out.nwb")["B-000_STIM"] == pytest.approx(self.ONSETS / 2e4)
        with h5py.File("out.nwb") as file:
            assert set(file["events/annotations/value"].asstr()[:]) == {"", "-40 µA"}
            assert list(file["general/devices/models"]) == ["Intan"]

    def test_info_lists_streams_and_events(self, path, tdmfe):
        status, output = tdmfe("info", path)
        assert not status
        assert re.search(r"RHS2000 amplifier channel \(default\) +4 +20000 +0.32 .* A-000, A-001", output)
        assert re.search(r"DIGITAL-IN-02 +13 +0.015000", output)
        assert "unknown event 'TTL'" in tdmfe("clean", path, "--events", "TTL")[0]


def test_blackrock_opens_the_file_that_was_named(tmp_path):
    fast, slow = files.codes(900, 2), files.codes(30, 2, seed=1)
    files.blackrock_nsx(tmp_path / "a.ns2", slow, 30, [b"lfp1", b"lfp2"])
    path = files.blackrock_nsx(tmp_path / "a.ns5", fast, 1, [b"e1\0old", b"e2"])
    recording = ts.open_recording(path)
    np.testing.assert_allclose(uv(recording), 0.25 * fast)
    assert recording.get_property("channel_name").tolist() == ["e1", "e2"]
    for other in (ts.open_recording(tmp_path / "a.ns2"), ts.open_recording(path, stream_name="nsx2")):
        np.testing.assert_allclose(uv(other), 0.25 * slow)
    assert started(ts.write_nwb(path, tmp_path / "a.nwb")) == START


class TestNeuralynx:
    VALUES = files.codes(512 * 8, 2)

    def test_one_file_is_one_channel(self, tmp_path):
        folder = files.neuralynx(tmp_path / "day", self.VALUES)
        np.testing.assert_allclose(uv(ts.open_recording(folder)), 0.5 * self.VALUES)
        np.testing.assert_allclose(uv(ts.open_recording(folder / "CSC2.ncs")), 0.5 * self.VALUES[:, 1:])
        assert started(ts.write_nwb(folder, tmp_path / "a.nwb", time_zone="UTC")) == START

    def test_every_sample_and_event_after_a_gap_keeps_its_time(self, tmp_path):
        folder = files.neuralynx(tmp_path / "day", self.VALUES, lost_records=(1, 4, 5), event_times_s=(0.1, 0.3, 1.9))
        with pytest.raises(TdmfeError, match="--gap-tolerance-ms"):
            ts.open_recording(folder)
        recording = ts.open_recording(folder, gap_tolerance_ms=300)
        assert [recording.get_start_time(index) for index in (0, 1)] == pytest.approx([0, 6 * 0.256])
        expected = self.VALUES[:2048].copy()
        expected[512:1024] = expected[511]
        np.testing.assert_allclose(uv(recording, 0), 0.5 * expected)
        assert ts.get_spans(recording, ts.Flag.FILLED, segment_index=0).tolist() == [(0, 512, 1024), (1, 512, 1024)]
        (times_s,) = ts.read_events(folder, gap_tolerance_ms=300).values()
        assert times_s == pytest.approx([0.1, 0.3, 1.9])


class TestTdt:
    VOLTS = files.codes(1280, 3) * 1e-6

    def test_a_block_its_index_and_its_tank_all_give_microvolts(self, tmp_path):
        block = files.tdt_block(tmp_path / "Tank/Block-1", self.VOLTS, strobes=[(0.05, 20), (0.25, 40)])
        (tmp_path / "Tank/notes.txt").write_text("Rat 7")
        for path in (block, block / "Tank_Block-1.tsq", block.parent):
            np.testing.assert_allclose(uv(ts.open_recording(path)), 1e6 * self.VOLTS, atol=1e-3)
        np.testing.assert_allclose(uv(ts.open_recording(block, gain_to_uv=2e6)), 2e6 * self.VOLTS, atol=1e-3)
        assert_events(block, {"Stim": [0.05, 0.25]})
        nwb_path = ts.write_nwb(block, tmp_path / "a.nwb", {"Subject": METADATA["Subject"]})
        assert started(nwb_path) == START
        assert dandi_faults(nwb_path) == []

    def test_a_tanks_blocks_are_segments_unless_one_is_chosen(self, tmp_path):
        for number in (1, 2):
            files.tdt_block(tmp_path / f"Tank/Block-{number}", number * self.VOLTS, [(0.1, 1)], start_s=60 * number)
        assert ts.open_recording(tmp_path / "Tank").get_start_time(1) == pytest.approx(60)
        assert_events(tmp_path / "Tank", {"Stim": [0.1, 60.1]})
        np.testing.assert_allclose(uv(ts.open_recording(tmp_path / "Tank", experiment=2)), 2e6 * self.VOLTS, atol=1e-3)


class TestOpenEphys:
    VALUES = files.codes(1000, 2)

    def test_a_session_opens_from_any_of_its_folders(self, tmp_path, tdmfe):
        folder = files.open_ephys(tmp_path / "session", self.VALUES, ttl_frames=(100, 400))
        for path in (*list(folder.parents)[:3], folder, folder / "structure.oebin", next(folder.rglob("*.dat"))):
            recording = ts.open_recording(path)
            np.testing.assert_allclose(uv(recording), 0.2 * self.VALUES, atol=1e-4)
            assert recording.get_start_time() == 2.5
        assert_events(tmp_path / "session", {"TTL Input/2": [2.51, 2.54]})
        assert not tdmfe("convert", "session")[0]
        assert started("session.nwb") == START
        assert started("session.nwb", "timestamps_reference_time") == START - timedelta(seconds=2.5)

    def test_an_experiment_can_be_chosen(self, tmp_path):
        for number in (1, 2):
            files.open_ephys(tmp_path, number * self.VALUES, number, ttl_frames=(10,))
        with pytest.raises(TdmfeError, match=r"experiment1.*experiment2.*--experiment"):
            ts.open_recording(tmp_path)
        for name in (2, "experiment2"):
            np.testing.assert_allclose(uv(ts.open_recording(tmp_path, experiment=name)), 0.4 * self.VALUES, atol=1e-4)


def test_a_spikeglx_run_keeps_its_probe_and_its_lines_through_to_nwb(tmp_path):
    meta = real_data("formats/NP2_4_shanks.imec0.ap.meta").read_text()
    folder, values = tmp_path / "a_g0/a_g0_imec0", files.codes(3000, 385)
    values[:, -1] = 0
    folder.mkdir(parents=True)
    values.tofile(path := folder / "a_g0_t0.imec0.ap.bin")
    for key, value in {"fileSizeBytes": values.nbytes, "fileName": path.as_posix(), "firstSample": 30000}.items():
        meta = re.sub(f"{key}=.*", f"{key}={value}", meta)
    path.with_suffix(".meta").write_text(meta)
    files.spikeglx_lines(folder.parent, 8 * files.pulse_line(1000, [200, 700]), first_sample=10000)
    theirs = se.read_spikeglx(folder, stream_name="imec0.ap")
    nwb_path = ts.write_nwb(path, tmp_path / "a.nwb", time_zone="UTC")
    for ours in map(ts.open_recording, (folder.parent, folder, path, nwb_path)):
        np.testing.assert_allclose(uv(ours), uv(theirs), rtol=1e-6)
        np.testing.assert_allclose(ours.get_channel_locations(), theirs.get_channel_locations())
        np.testing.assert_allclose(ours.get_property("inter_sample_shift"), theirs.get_property("inter_sample_shift"))
        assert ours.get_channel_groups().astype(int).tolist() == theirs.get_channel_groups().tolist()
    for source in (folder, nwb_path):
        assert_events(source, {"XD0/3": [1.02, 1.07]})


@pytest.mark.parametrize(("kind", "name"), [("binary", "saved"), ("zarr", "saved.zarr")])
def test_a_folder_that_spikeinterface_saved_opens(tmp_path, kind, name):
    recording = si.generate_recording(3, 2000, [0.2], seed=0)
    recording.save(folder=tmp_path / name, format=kind, progress_bar=False)
    opened = ts.open_recording(tmp_path / name)
    np.testing.assert_allclose(uv(opened), recording.get_traces())
    np.testing.assert_allclose(opened.get_channel_locations(), recording.get_channel_locations())
