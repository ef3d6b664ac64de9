"""NWB files that other programs wrote, and what is kept of a source."""

from datetime import UTC, datetime

import h5py
import numpy as np
import probeinterface
import pynwb
import pytest
from protocols import as_recording
from pynwb.event import EventsTable
from stimulation import brief, quiet_uv
from support import METADATA, dandi_faults, uv

import tdmfe_si as ts
from tdmfe_neo import TdmfeError, TdmfeWarning


def foreign_file(path, positions=None, add=lambda nwb: None, **timing):
    nwb = pynwb.NWBFile("A session.", "7", datetime(2024, 5, 1, tzinfo=UTC))
    device = nwb.create_device(name="Cerebus", description="A rack.", serial_number="12")
    group = nwb.create_electrode_group("shank", "Tungsten wires.", "CA1", device)
    for row in range(3):
        nwb.add_electrode(group=group, location="CA1", **{key: own[row] for key, own in (positions or {}).items()})
    electrodes = nwb.create_electrode_table_region([0, 1, 2], "All.")
    data = np.random.default_rng(0).normal(0, 30, (3000, 3))
    timing = timing or {"rate": 3e4}
    nwb.add_acquisition(
        pynwb.ecephys.ElectricalSeries(name="raw", data=data, conversion=1e-6, electrodes=electrodes, **timing)
    )
    add(nwb)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    return path


def add_events(nwb):
    table = EventsTable(name="stimulation", description="Mine.")
    table.add_column("current_ma", "The current.")
    for time_s in (0.02, 0.07):
        table.add_row(timestamp=time_s, current_ma=100 * time_s)
    nwb.add_events_table(table)
    nwb.add_trial(0.01, 0.03)
    trigger = np.float32(np.arange(100) % 40 == 30)
    nwb.add_stimulus(pynwb.TimeSeries(name="ttl", data=trigger, unit="volts", rate=1e3, starting_time=0.005))


def test_places_hardware_and_events_carry_over_and_the_rest_is_named(tmp_path):
    places = {"rel_x": [0.0] * 3, "rel_y": [1.0] * 3, "rel_z": [5.0, 6.0, 7.0]}
    source = foreign_file(tmp_path / "a.nwb", places, add_events)
    assert {name: list(own) for name, own in ts.read_events(source).items()} == {
        "stimulation": [0.02, 0.07],
        "trials": [0.01],
    }
    assert ts.find_triggers(ts.open_recording(source), "ttl") == pytest.approx([0.035, 0.075])
    with pytest.warns(TdmfeWarning, match="lacks intervals/trials, stimulus/presentation/ttl of"):
        path = ts.write_nwb(ts.open_recording(source).frame_slice(1500, 3000), tmp_path / "b.nwb")
    with pynwb.NWBHDF5IO(path) as io:
        nwb = io.read()
        assert nwb.electrodes["rel_z"][:].tolist() == places["rel_z"]
        group = nwb.electrode_groups["shank"]
        assert (group.location, group.description) == ("CA1", "Tungsten wires.")
        assert (group.device.name, group.device.description, group.device.serial_number) == ("Cerebus", "A rack.", "12")
        assert nwb.events["stimulation"].to_dataframe().to_numpy() == pytest.approx(np.array([[0.07, 7]]))


def test_positions_that_are_all_zero_are_no_probe(tmp_path):
    assert not ts.open_recording(foreign_file(tmp_path / "a.nwb", {"rel_x": [0.0] * 3, "rel_y": [0.0] * 3})).has_probe()


def test_rounded_timestamps_give_the_true_rate_and_can_be_sliced(tmp_path):
    times_s = np.round(np.arange(3000) / 3e4 + 2 * (np.arange(3000) >= 2000), 6)
    recording = ts.open_recording(foreign_file(tmp_path / "a.nwb", timestamps=times_s))
    assert recording.sampling_frequency == 30_000
    part = ts.host_highpass(recording.frame_slice(1990, 2100))
    np.testing.assert_array_equal(
        ts.open_recording(ts.write_nwb(part, tmp_path / "b.nwb")).get_times(), times_s[1990:2100]
    )
    with pytest.raises(TdmfeError, match="stray from its rate"):
        ts.to_mne(part)
    times_s[17] = np.nan
    with pytest.raises(TdmfeError, match=r"timestamps\[17\] is nan"):
        ts.open_recording(foreign_file(tmp_path / "c.nwb", timestamps=times_s))


def test_a_probe_in_millimetres_and_odd_text_are_written(tmp_path):
    recording, probe = as_recording(quiet_uv(1000, 1), 1000), probeinterface.Probe(si_units="mm")
    probe.set_contacts([[0, 0], [0, 0.4]], shape_params={"radius": 0.05})
    probe.set_device_channel_indices([1, 0])
    recording.set_probe(probe)
    recording.set_property("channel_name", ["a\0old", "b\ud800"])
    with h5py.File(ts.write_nwb(recording, tmp_path / "a.nwb")) as file:
        electrodes = file["general/extracellular_ephys/electrodes"]
        assert electrodes["rel_y"][:].tolist() == [400, 0]
        assert electrodes["label"].asstr()[:].tolist() == ["a", "b?"]


def test_a_cleaned_series_says_so_and_can_lie_beside_the_raw_one(tmp_path):
    recording = brief().recording
    cleaned = ts.remove_stim_artifacts(recording)
    alone, both = (ts.write_nwb(cleaned, tmp_path / f"{each}.nwb", METADATA, with_raw=each) for each in (False, True))
    with h5py.File(alone) as first, h5py.File(both) as second:
        assert "is cleaned" in first["acquisition/ElectricalSeries"].attrs["description"]
        assert "is cleaned" not in second["acquisition/ElectricalSeries"].attrs["description"]
        assert "is cleaned" in second["processing/ecephys/FilteredEphys/CleanedElectricalSeries"].attrs["description"]
    assert dandi_faults(both) == []
    opened = ts.open_recording(both)
    np.testing.assert_allclose(uv(opened), uv(cleaned), atol=1e-3)
    np.testing.assert_allclose(ts.get_stim_times(opened), ts.get_stim_times(cleaned))
    np.testing.assert_allclose(uv(ts.open_recording(both, stream_name="ElectricalSeries")), uv(recording), atol=1e-3)
    with pytest.raises(TdmfeError, match="needs a cleaned recording"):
        ts.write_nwb(recording, tmp_path / "a.nwb", with_raw=True)


@pytest.mark.parametrize(
    "command",
    [
        ("convert", "a.tdmfe", "b.edf"),
        ("clean", "a.tdmfe", "b.npy"),
        ("clean", "a.tdmfe", "--report", "b.pdf"),
        ("simulate", "b.nwb"),
    ],
)
def test_an_output_with_another_formats_suffix_is_refused(tdmfe, tmp_path, command):
    ts.simulate(ts.generate_lfp(0.1), tmp_path / "a.tdmfe")
    assert "End its name in" in tdmfe(*command)[0]
    assert [path.name for path in tmp_path.iterdir()] == ["a.tdmfe"]
