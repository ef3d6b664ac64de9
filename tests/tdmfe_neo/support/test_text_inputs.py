"""Text files as people save them."""

import json

import numpy as np
import pytest

import tdmfe_si as ts
from tdmfe_neo import ChipConfig, import_capture
from tdmfe_neo.capture.layout import read_layout
from tdmfe_neo.capture.sidecars import read_calibration, read_stim_times
from tdmfe_si.nwb.metadata import read_metadata
from tdmfe_si.simulation.scenario import read_scenario

ANY_TEXT = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
}
ANY_TABLE = ANY_TEXT | {
    "upper case": lambda text: text.upper().encode(),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "quotes": lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.splitlines()).encode(),
    "a title": lambda text: f"Rat 7, session 3\nExported,2024\n\n{text}".encode(),
    "spare cells": lambda text: (text.replace("\n", ",,\n") + ",,,\n").encode(),
    "excel's sep line": lambda text: f"sep=,\n{text}".encode(),
}


def saved(tmp_path, name, text, variant):
    (tmp_path / name).write_bytes(ANY_TABLE[variant](text))
    return tmp_path / name


@pytest.mark.parametrize("variant", ANY_TABLE)
def test_tables(tmp_path, variant):
    for text in ("onset,duration\n0.125,0.5\n1,0.5\n2.5,0.5\n", "time_ms\n125\n1000.0\n2500.0\n"):
        assert read_stim_times(saved(tmp_path, "t.csv", text, variant))[0].tolist() == [0.125, 1, 2.5]
    table = "code,value\n" + "".join(f"{code},{42.5 * code}\n" for code in range(-255, 256))
    assert read_calibration(saved(tmp_path, "c.csv", table, variant), ChipConfig()).tolist() == [
        42.5 * c for c in range(-255, 256)
    ]
    words = np.add.outer(np.arange(5), np.arange(-16, 16))
    codes = "".join(
        ",".join(map(str, row)) + "\n"
        for row in [["time", *(f"ch{k}" for k in range(32))], *([0.5, *row] for row in words)]
    )
    path = import_capture(saved(tmp_path, "w.csv", codes, variant), tmp_path / "a.tdmfe", "mode1")
    np.testing.assert_array_equal(ts.read_tdmfe(path, "words").get_traces(), words)


@pytest.mark.parametrize("variant", ANY_TEXT)
def test_documents(tmp_path, variant):
    layout = read_layout(saved(tmp_path, "l.toml", 'Coding = "Offset-Binary"\n[CHIP]\nMode = 1\n', variant))
    assert (layout.coding, layout.chip.mode) == ("offset-binary", 1)
    rate_hz = 7.5
    scenario = read_scenario(saved(tmp_path, "s.toml", f"[[Stimulator]]\nRate_Hz = {rate_hz}\n", variant))
    assert scenario.artifacts[0].rate_hz == rate_hz
    for name, text in (
        ("m.yaml", "subject:\n  Subject_ID: 007\n  description: Müller's rat\n"),
        ("m.toml", "[subject]\nSubject_ID = '007'\ndescription = \"Müller's rat\"\n"),
        ("m.JSON", json.dumps({"SUBJECT": {"subject_id": "007", "description": "Müller's rat"}}, ensure_ascii=False)),
    ):
        assert read_metadata(saved(tmp_path, name, text, variant)).subject == {
            "subject_id": "007",
            "description": "Müller's rat",
        }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"0,125\n1,5\n", "decimal commas"),
        (b"onset;duration\n1.234,5;1\n", "line 2"),
        (b"0.1O\n0.2\n", "line 1"),
        (b"onset\n0.1\nabc\n0.3\n", "line 3"),
        (b'time_ms\n125\n"1,250"\n', "thousands separator"),
        (b"time_ms\nn/a\n1\n2\n", "line 2"),
        (b"onset\n1\n#DIV/0!\n2\n", "line 3"),
        (b"sample\n100\n200\n", "counts samples"),
        (b"a,b\n1.5,2.5\n", "Name it 'onset'"),
        ("Zeit in µs\n5\n".encode("cp1252"), "Save the file as UTF-8"),
        (b"1" * 100_000, "line 1"),
        (b"1\n2\n3\0\n", "binary data"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_ambiguous_or_broken_table_names_the_cause(tmp_path, content, message):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"t.csv.*{message}"):
        read_stim_times(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 5000, "nested"),
        ("a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12)), "aliases"),
        ("#" * 2_000_000, "limit"),
        ("Subject:\n  sex: M\n  sex: F\n", "twice"),
        ("Subject:\n  sex:\xa0M\n  age: P9D\n", "no-break space in line 2"),
    ],
    ids=lambda value: value[:8],
)
def test_documents_past_the_limits_are_refused(tmp_path, text, message):
    (tmp_path / "m.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_metadata(tmp_path / "m.yaml")


@pytest.mark.parametrize("header", ["timeMs,kind", "Onset [msecs],kind", "time,kind\nms,-"])
def test_a_unit_in_the_header_is_used(tmp_path, header):
    (tmp_path / "t.csv").write_text(f"{header}\n250,1\n1500,1\n")
    assert read_stim_times(tmp_path / "t.csv")[0].tolist() == [0.25, 1.5]


def test_a_calibration_with_two_columns_of_values_is_refused(tmp_path):
    (tmp_path / "c.csv").write_text(
        "code,measured,ideal\n" + "".join(f"{c},{43 * c},{42.5 * c}\n" for c in range(-255, 256))
    )
    with pytest.raises(ValueError, match="2 of its columns"):
        read_calibration(tmp_path / "c.csv", ChipConfig())
