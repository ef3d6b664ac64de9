"""Plain dumps, the files beside them, and fuzzed captures."""

import contextlib
import warnings

import numpy as np
import pytest
import scipy.io
from captures import LAYOUTS, MODE1, RADIO, assert_same, encode, imported
from hypothesis import given, settings
from hypothesis import strategies as st
from support import uv

import tdmfe_si as ts
from tdmfe_neo import ChipConfig, TdmfeError, TdmfeWarning, import_capture


def test_words_worked_out_by_hand(tmp_path):
    # 14 bits from the top: 1, -1, 8191 and -8192.
    found = imported(tmp_path, bytes.fromhex("0007fff7ffe000") + bytes(49), "mode1-packed")
    assert found["words"][0, :5].tolist() == [1, -1, 8191, -8192, 0]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_each_layout_gives_the_codes_back(ports, tmp_path, layout):
    assert_same(imported(tmp_path, encode(ports, layout), layout), ports)


def test_sign_extended_integers_two_files_and_a_code_out_of_range(ports, tmp_path):
    files = [ports[name].astype("<i2") for name in ("adc", "arl")]
    assert_same(imported(tmp_path, [each.tobytes() for each in files], "mode2"), ports)
    with pytest.raises(ValueError, match="arl_first = true"):
        imported(tmp_path, [each.tobytes() for each in files[::-1]], "mode2")
    files[0][500, 3] = 600
    with pytest.raises(ValueError, match="0x258 at frame 500, word 4"):
        imported(tmp_path, [each.tobytes() for each in files], "mode2")


def test_a_capture_may_start_within_a_frame(ports, tmp_path):
    with pytest.warns(TdmfeWarning, match="first 1 frame"):
        assert_same(imported(tmp_path, encode(ports, {})[4 * 5 :], {"first_channel": 6}), ports, slice(1, None))


def test_a_table_and_events_beside_the_capture_reach_the_file(simulations, ports, tmp_path):
    source = simulations["mode2"].recording
    rows = [f"{code},{value}" for code, value in zip(range(-255, 256), source.decoder.header.calibration, strict=True)]
    (tmp_path / "dac.csv").write_text("\n".join(["code,adc_codes", *rows[::-1]]))
    (tmp_path / "events.tsv").write_text(
        "onset\tduration\ttrial_type\n0.01\tn/a\tleft\n0.02\t0\tlick\n0.03\t0\tright\n"
    )
    options = {"calibration": tmp_path / "dac.csv", "stim_times_s": tmp_path / "events.tsv"}
    with pytest.raises(ValueError, match="trial_types"):
        imported(tmp_path, encode(ports, {}), "mode2", **options)
    imported(tmp_path, encode(ports, {}), "mode2", trial_types=["left", "right"], **options)
    recording = ts.read_tdmfe(tmp_path / "a.tdmfe")
    np.testing.assert_array_equal(uv(recording), uv(source)[:600])
    assert ts.get_stim_times(recording) == pytest.approx([0.01, 0.03], abs=1e-8)
    with pytest.raises(ValueError, match="not samples"):
        imported(tmp_path, encode(ports, {}), "mode2", stim_times_s=[60, 120])


@settings(max_examples=120)
@given(st.data())
def test_fuzzed_captures_give_only_our_errors(ports, tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("fuzz")
    num_frames = 12
    few = {name: codes[:num_frames] for name, codes in ports.items()}
    np.save(folder / "a.npy", few["words"])
    scipy.io.savemat(folder / "a.mat", {"words": few["words"]})
    samples = {
        "a.bin": (b"".join(b"\xa5\x5a" + bytes([k]) + encode(few, RADIO)[:152] + b"\0" for k in range(6)), RADIO),
        "b.bin": (encode(few, {}), {"chip": ChipConfig(), "arl_delay_frames": -1, "first_channel": 3}),
        "a.csv": ("\n".join(["time,word", *(f"0.1,{word}" for word in few["words"].ravel())]).encode(), MODE1),
        **{name: ((folder / name).read_bytes(), MODE1) for name in ("a.npy", "a.mat")},
    }
    name = data.draw(st.sampled_from(sorted(samples)))
    content, layout = samples[name]
    for at, removed, inserted in data.draw(
        st.lists(st.tuples(st.integers(0, 400), st.integers(0, 2000) | st.just(1), st.binary(max_size=4)), max_size=3)
    ):
        content = content[:at] + inserted + content[at + removed :]
    with warnings.catch_warnings(action="ignore", category=TdmfeWarning), contextlib.suppress(TdmfeError):
        (folder / name).write_bytes(content)
        path = import_capture(folder / name, folder / "a.tdmfe", layout, check=data.draw(st.booleans()))
        assert ts.read_tdmfe(path, gap_tolerance_ms=0).get_total_samples() <= num_frames + 1
    assert not list(folder.glob("*.part"))
