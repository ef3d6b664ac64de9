"""`tdmfe clean` says what it found, and stores that."""

import numpy as np
import pynwb
import pytest
from protocols import steady
from stimulation import brief
from support import uv

import tdmfe_si as ts

SOURCE = ("a.npy", "--sampling-rate-hz", 4000, "--gain-to-uv", 1)


@pytest.fixture
def experiment(tmp_path):
    times_s = steady(20, 0.2, 2.8)
    sites = np.arange(len(times_s)) // 26
    experiment = brief(times_s, sites=sites, num_channels=4, duration_s=3)
    np.save(tmp_path / "a.npy", experiment.raw_uv)
    rows = [f"{time_s}\t0\tA{site}-A{site + 1}\n" for time_s, site in zip(times_s, sites, strict=True)]
    (tmp_path / "events.tsv").write_text("".join(["onset\tduration\tsite\n", *rows]))
    return experiment


def test_labels_and_the_verdict_reach_nwb(tdmfe, experiment, tmp_path):
    status, output = tdmfe("clean", *SOURCE, "--stim-times", "events.tsv", "--label-column", "site")
    assert status == 0, output
    for words in ("52 pulses at 20.00", "2 kinds", "a template of the pulse", "Verdict: clean"):
        assert words in output
    assert "Verdict: clean" in (tmp_path / "a_clean_report.html").read_text(encoding="utf-8")
    reopened = ts.open_recording(tmp_path / "a_clean.nwb")
    assert experiment.error_uv(uv(reopened)) < 1.5
    for path in (tmp_path / "a_clean.nwb", ts.write_nwb(reopened, tmp_path / "again.nwb")):
        with pynwb.NWBHDF5IO(path) as io:
            file = io.read()
            assert list(file.events["stimulation"]["label"][:]) == ["A0-A1"] * 26 + ["A1-A2"] * 26
            assert any("Verdict: clean" in getattr(each, "comments", "") for each in file.objects.values())


def test_a_failed_cleaning_exits_with_3_and_names_the_rate(tdmfe, experiment, tmp_path):
    status, output = tdmfe("clean", *SOURCE, "--stim-rate-hz", 130)
    assert status == 3
    assert "There is a train at 20.00" in output
    assert "Verdict: failed" in (tmp_path / "a_clean_report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--label-column", "site"), "Give that as --stim-times"),
        (("--stim-times", "events.tsv", "--label-column", "sites"), "Did you mean 'site'"),
        (("--channel", "9"), "channel '9'"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(tdmfe, experiment, tmp_path, flags, words):
    assert words in tdmfe("clean", *SOURCE, *flags)[0]
    assert not list(tmp_path.glob("a_clean*"))
