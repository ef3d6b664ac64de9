import json

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording
from support import uv

import tdmfe_si as ts
from tdmfe_si.cli.clean import clean
from tdmfe_si.cli.convert import convert
from tdmfe_si.cli.info import info


@pytest.fixture(scope="module")
def drifting(tmp_path_factory):
    """The same drift in Mode-1 without the servo's code, and with it."""
    folder = tmp_path_factory.mktemp("servo")
    truth = NumpyRecording(np.outer(np.arange(800) / 100, [350, -350]).astype(np.float32), 100.0)
    models = [ts.get_front_end(name, mode=1, num_channels=16) for name in ("tdm32-published", "tdm32")]
    return [ts.simulate(truth, folder / f"{index}.tdmfe", model).file_path for index, model in enumerate(models)]


def test_info_counts_the_steps_that_the_servo_took(drifting, capsys):
    published, with_code = drifting
    info(published)
    assert "--undo-servo-steps" in capsys.readouterr().out
    info(published, verify=True, as_json=True)
    num_steps = np.count_nonzero(np.diff(ts.read_tdmfe(with_code, "servo").get_traces(), axis=0))
    assert json.loads(capsys.readouterr().out)["num_servo_steps"] == num_steps > 0


@pytest.mark.parametrize("command", [convert, clean])
def test_both_commands_undo_the_steps(drifting, tmp_path, command):
    command(drifting[0], tmp_path / "a.nwb", undo_servo_steps=True)
    raw_uv, undone_uv = (uv(ts.open_recording(path))[:-20, 0] for path in (drifting[0], tmp_path / "a.nwb"))
    assert np.abs(np.diff(undone_uv)).max() < 50 < np.abs(np.diff(raw_uv)).max()


def test_the_flag_is_refused_where_it_would_do_nothing(drifting):
    with pytest.raises(ValueError, match="one at a time"):
        convert(drifting[0].parent, undo_servo_steps=True)
