"""Captures as text tables and arrays."""

import h5py
import numpy as np
import pytest
import scipy.io
from captures import MODE1, assert_same, codes_in, imported

from tdmfe_neo import TdmfeWarning, import_capture


def test_tables_of_frames_and_of_words(ports, tmp_path):
    adc, arl, words = ports["adc"], ports["arl"], ports["words"]
    header = ",".join(["time_s", *(f"{name}{k}" for k in range(32) for name in ("arl", "adc"))])
    by_name = [header, *(",".join(map(str, [n / 6e3, *np.column_stack([arl[n], adc[n]]).ravel()])) for n in range(600))]
    analyser = ["name,type,start_time,duration,mosi,miso"]
    for a, b in zip(adc.ravel(), arl.ravel(), strict=True):
        analyser += ['"SPI","enable",0.1,2e-09,,', f'"SPI","result",0.1,1e-06,0x{a % 1024:04X},0x{b % 512:04X}']
    for name, lines, layout in (
        ("a.csv", by_name, "mode2"),
        ("a.csv", analyser, "mode2"),
        ("a.tsv", ["\t".join(map(str, row)) for row in words], "mode1"),
        ("a.txt", [f"{word % 2**14:04x}" for word in words.ravel()], MODE1 | {"radix": 16}),
        (
            "a.csv",
            ["Time [s],Packet ID,MOSI,MISO", *(f"0.5,1,0,{word + 8192}" for word in words.ravel())],
            MODE1 | {"columns": ["miso"], "coding": "offset-binary"},
        ),
    ):
        assert_same(imported(tmp_path, "\n".join(lines), layout, name), ports)


def test_a_tables_frame_counter_shows_its_gaps(ports, tmp_path):
    lines = [",".join(map(str, [n, *row])) for n, row in enumerate(ports["words"])]
    del lines[70]
    with pytest.warns(TdmfeWarning, match="1 frame .* lost from frame 70"):
        found = imported(
            tmp_path, "\n".join([",".join(["frame", *(f"ch{k}" for k in range(32))]), *lines]), "mode1", "a.csv", 5
        )
    np.testing.assert_array_equal(found["words"][71:], ports["words"][71:])


def test_arrays(ports, tmp_path):
    adc, arl = ports["adc"], ports["arl"]
    np.save(tmp_path / "both.npy", np.stack([adc, arl], axis=2).astype(np.int16))
    np.save(tmp_path / "words.npy", ports["words"].T.astype(float))
    np.savez(tmp_path / "both.npz", adc=adc, arl=arl)
    scipy.io.savemat(tmp_path / "old.mat", {"ADC": adc, "ARL": arl, "fs": 6009.6, "note": "x"})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["adc"], file["arl"] = adc.T, arl.T
    for name in ("both.npy", "words.npy", "both.npz", "old.mat", "new.mat"):
        assert_same(
            codes_in(
                import_capture(tmp_path / name, tmp_path / f"{name}.tdmfe", "mode1" if "words" in name else "mode2")
            ),
            ports,
        )
    np.save(tmp_path / "uv.npy", ports["words"] * 0.82)
    with pytest.raises(ValueError, match="not µV"):
        import_capture(tmp_path / "uv.npy", tmp_path / "a.tdmfe", "mode1")


def test_numbered_columns_may_be_sorted_as_text(ports, tmp_path):
    order = sorted(range(32), key=str)
    lines = [",".join(f"ch{k}" for k in order), *(",".join(map(str, row[order])) for row in ports["words"])]
    assert_same(imported(tmp_path, "\n".join(lines), "mode1", "a.csv"), ports)


@pytest.mark.parametrize("numbering", ["frame", "Packet ID"])
def test_a_table_of_words_keeps_its_channels_after_a_lost_word(ports, tmp_path, numbering):
    lines = [f"{at // 32},{word}" for at, word in enumerate(ports["words"].ravel()) if at != 32 * 300 + 7]
    with pytest.warns(TdmfeWarning, match="frame 300 has 31 rows"):
        found = imported(tmp_path, "\n".join([f"{numbering},word", *lines]), "mode1", "a.csv", 5)
    np.testing.assert_array_equal(found["words"][301:], ports["words"][301:])


def test_missing_values_and_jumps_in_time_do_not_pass_in_silence(ports, tmp_path):
    header = ",".join(["time", *(f"ch{k}" for k in range(32))])
    last_before_jump = 50
    lines = [",".join(map(str, [(n + 9 * (n > last_before_jump)) / 375, *row])) for n, row in enumerate(ports["words"])]
    with pytest.warns(TdmfeWarning, match="jumps at line 53"):
        imported(tmp_path, "\n".join([header, *lines]), "mode1", "a.csv")
    for missing in ("0.5" + "," * 32, "#N/A," * 32):
        with pytest.raises(ValueError, match="line 302"):
            imported(tmp_path, "\n".join([header, *lines[:300], missing, *lines[300:]]), "mode1", "a.csv")
    np.savez(tmp_path / "a.npz", words=ports["words"][:100], frame=np.delete(np.arange(103), [50, 51, 52]))
    with pytest.warns(TdmfeWarning, match="3 frames"):
        import_capture(tmp_path / "a.npz", tmp_path / "b.tdmfe", "mode1")
