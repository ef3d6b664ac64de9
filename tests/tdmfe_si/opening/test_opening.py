import numpy as np
import pytest
from support import fedele_path, rms, uv, write_brainvision

import tdmfe_si as ts


def test_brainvision_floats_get_their_resolution_and_unit(tmp_path):
    path = write_brainvision(tmp_path, np.full((10, 4), 5.0))
    for name in (path, path.with_suffix(".eeg")):
        np.testing.assert_allclose(uv(ts.open_recording(name))[0], [0.5, 10_000, 5, 5])


def test_real_ieeg_has_its_published_size():
    assert np.median(rms(uv(ts.open_recording(fedele_path())), axis=0)) == pytest.approx(153, abs=2)


def test_a_channel_that_is_not_in_volts_is_left_out_with_a_warning(tmp_path):
    path = write_brainvision(tmp_path, np.ones((10, 4)))
    path.write_text(path.read_text("utf-8").replace("2,mV", "2,kg"), "utf-8")
    with pytest.warns(UserWarning, match="not in volts"):
        assert ts.open_recording(path).get_property("channel_name").tolist() == ["a", "c", "d"]


def test_npy_needs_its_rate_and_unit_and_may_lie_either_way(tmp_path):
    values = np.arange(30.0).reshape(10, 3)
    for stored in (values, values.T):
        np.save(tmp_path / "a.npy", stored)
        np.testing.assert_array_equal(
            uv(ts.open_recording(tmp_path / "a.npy", sampling_rate_hz=10, gain_to_uv=1e3)), 1e3 * values
        )
    with pytest.raises(ValueError, match="gain_to_uv"):
        ts.open_recording(tmp_path / "a.npy", sampling_rate_hz=10)


@pytest.mark.parametrize("name", ["a.nwb", "a.rhd", "a.dat", "a.xyz", "a.tdmfe", "a.vhdr"])
def test_a_file_that_is_not_what_its_name_says_gives_our_error(tmp_path, name):
    with pytest.raises(FileNotFoundError, match="no such file"):
        ts.open_recording(tmp_path / name)
    (tmp_path / name).write_bytes(b"not a recording" * 100)
    with pytest.raises(ValueError, match=name):
        ts.open_recording(tmp_path / name)
