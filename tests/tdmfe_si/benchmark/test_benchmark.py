import csv
import os
import shutil
import subprocess

import numpy as np
import pytest

import tdmfe_si as ts
from tdmfe_si.benchmark import methods, results_page, scores
from tdmfe_si.benchmark.trial import Trial
from tdmfe_si.simulation.scenario import BUILT_IN, override, read_scenario

QUICK = {"duration_s": 2, "num_channels": 2, "seeds": [0], "n_jobs": 1}


def by_method(results):
    return {row["method"]: row for row in results.rows}


def test_every_method_runs_and_ours_halves_the_best_peers_error(tmp_path, monkeypatch):
    for name, method in methods.BUILT_IN.items():
        # Two values of each setting show that tuning works, in a fraction of the time.
        fewer = {setting: values[:2] for setting, values in (method.choices or {}).items()}
        monkeypatch.setitem(methods.BUILT_IN, name, method._replace(choices=fewer))
    rows = by_method(ts.run_benchmark(tmp_path, scenarios=["dbs"], **QUICK))
    assert {name: row["status"] for name, row in rows.items()} == dict.fromkeys(methods.BUILT_IN, "ok")
    peers_uv = [row["error_uv"] for name, row in rows.items() if not name.startswith("tdmfe")]
    assert rows["tdmfe"]["error_uv"] < 0.5 * min(peers_uv)
    assert rows["mne-linear"]["error_uv"] < 0.1 * rows["none"]["error_uv"]
    assert 0.03 < rows["tdmfe"]["estimated_share"] < 0.15


def test_scores_have_the_values_of_known_errors():
    trial = Trial(override(read_scenario("evoked"), "ideal", None, 4), 0, 2)
    halved = scores.score(0.5 * trial.truth_uv + 1e4, trial)
    assert [halved[key] for key in ("signal_kept", "evoked_error", "spectral_distortion_db")] == pytest.approx(
        [0.5, 0.5, 6.02], abs=0.02
    )
    times_s = np.arange(len(trial.truth_uv))[:, None] / trial.rate_hz
    hum = scores.score(
        trial.truth_uv + 2**0.5 * (3 * np.sin(2 * np.pi * 50 * times_s) + 4 * np.sin(2 * np.pi * 2000 * times_s)), trial
    )
    assert [hum["error_uv"], hum["broadband_error_uv"]] == pytest.approx([3, 5], abs=0.02)


def test_spike_scores_tell_a_clean_recording_from_a_dirty_one():
    trial = Trial(override(read_scenario("microstimulation"), None, None, 2), 0, 2)
    clean, dirty = (scores.score(each, trial) for each in (trial.artifact_free_uv, trial.raw_uv))
    assert min(clean["spike_recall"], clean["spike_precision"]) > 0.9 > 0.7 > dirty["spike_precision"]


def test_users_methods_scenarios_and_truth_and_a_failure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "lab_methods.py").write_text(
        "def blank(recording, pulse_times_s):\n    return 0 * recording.get_traces() + len(pulse_times_s)\n"
    )
    (tmp_path / "=mine.toml").write_text(
        'description = "<script>alert(1)</script> $x^$"\n[[stimulator]]\nrate_hz = 5\n'
    )

    def broken(recording):
        raise RuntimeError("<b>no luck</b>")

    options = {
        "scenarios": ["=mine.toml"],
        "methods": ["lab_methods:blank", broken],
        "ground_truth": ts.generate_lfp(2, 2, rms_uv=0),
    }
    results = ts.run_benchmark("out", front_ends=["ideal"], **options, **QUICK)
    rows, page = by_method(results), results.html_path.read_text(encoding="utf-8")
    assert rows["lab_methods:blank"]["error_uv"] < 1e-6
    assert (rows["broken"]["status"], rows["broken"]["message"]) == ("failed", "RuntimeError: <b>no luck</b>")
    assert "no luck" in str(results)
    assert ("<script" in page, "<b>" in page, "&lt;b&gt;no luck" in page) == (False, False, True)
    with results.csv_path.open(encoding="utf-8", newline="") as file:
        assert [row["scenario"] for row in csv.DictReader(file)] == ["'=mine"] * 2


def test_an_interrupted_sweep_resumes_and_another_does_not_replace_it(tmp_path):
    log = tmp_path / "calls"

    def interrupted_once(recording):
        log.write_text(log.read_text() + "x" if log.exists() else "x")
        if log.read_text() == "xxx":
            raise KeyboardInterrupt
        return recording

    options = QUICK | {"scenarios": ["no-artifact"], "methods": [interrupted_once], "seeds": range(4)}
    with pytest.raises(KeyboardInterrupt):
        ts.run_benchmark(tmp_path / "out", **options)
    assert len(ts.run_benchmark(tmp_path / "out", **options).rows) == 4
    assert log.read_text() == "xxxxx"
    with pytest.raises(FileExistsError):
        ts.run_benchmark(tmp_path / "out", **options | {"seeds": [9]})


def test_every_scenario_and_front_end_runs_and_a_browser_draws_the_report(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        # Pictures would take most of the time, so only the last sweep draws them.
        patch.setattr(results_page, "draw_best_methods", lambda rows: None)
        rows = ts.run_benchmark(tmp_path / "scenarios", methods=["none"], **QUICK).rows
        results = ts.run_benchmark(tmp_path / "all", scenarios="evoked", front_ends="all", methods="none", **QUICK)
    assert {row["scenario"] for row in rows if row["status"] == "ok"} == set(BUILT_IN)
    rows = {row["front_end"]: row for row in results.rows}
    assert {row["status"] for row in rows.values()} == {"ok"}
    assert rows["ideal"]["saturated_share"] == 0 < rows["tdm32"]["saturated_share"]
    assert rows["hermese96"]["bits_per_s_per_channel"] == 312_500
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("no Chromium is installed")
    results = ts.run_benchmark(tmp_path / "one", scenarios="evoked", methods=["none", "zeros"], **QUICK)
    count = "[...document.images].filter(image => image.naturalWidth > 500).length"
    count += " + ' and ' + [...document.querySelectorAll('polyline')].filter(line => line.points.length > 9).length"
    probe = f"<script>onload = () => document.title = {count} + ' drawn'</script>"
    (tmp_path / "probe.html").write_text(results.html_path.read_text(encoding="utf-8") + probe, encoding="utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [
        browser,
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "probe.html").as_uri(),
    ]
    assert "<title>1 and 6 drawn" in subprocess.run(command, capture_output=True, encoding="utf-8", timeout=90).stdout
