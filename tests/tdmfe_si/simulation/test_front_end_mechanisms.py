import numpy as np
import pytest
from support import constant, peak_uv

import tdmfe_si as ts


def spike_gain_at_the_split(path, **settings):
    tone = ts.Tone(frequency_hz=300, amplitude_mvpp=1)
    ts.simulate(constant([0], 0.1), path, ts.get_front_end("lms16", num_channels=1, **settings), [tone], overwrite=True)
    return abs(peak_uv(ts.read_tdmfe(path, "spike"), 300, skip_s=0.02)) / 500


@pytest.mark.parametrize("gain_error_db", [-6, 6])
def test_the_lms_holds_the_band_split_whatever_the_dies_gain(tmp_path, gain_error_db):
    adapted, fixed = (
        spike_gain_at_the_split(tmp_path / "a.tdmfe", gain_error_db=gain_error_db, lms=lms) for lms in (True, False)
    )
    assert adapted == pytest.approx(0.74, abs=0.03)
    assert abs(fixed - 0.74) > 0.15


def test_a_capacitive_input_does_not_load_slow_signals(tmp_path):
    model = ts.get_front_end("reconfigurable-lfp", num_channels=1)
    tone = ts.Tone(frequency_hz=3, amplitude_mvpp=1)
    electrodes = ts.Electrodes(offset_mv=0, drift_uv_per_s=0, noise=False)
    bare, loaded = (
        abs(peak_uv(ts.simulate(constant([0], 1), tmp_path / name, model, sources).recording, 3))
        for name, sources in (("a", [tone]), ("b", [tone, electrodes]))
    )
    assert loaded == pytest.approx(bare, rel=0.002)


def test_the_chips_power_depends_on_its_mode():
    powers_uw = [ts.get_front_end(name).power_uw_per_channel for name in ("tdm32-mode1", "tdm32")]
    np.testing.assert_allclose(powers_uw, [1.5, 2.56], atol=0.005)
