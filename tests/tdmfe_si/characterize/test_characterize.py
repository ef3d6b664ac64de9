import math
import re

import pytest
from support import ROOT

from tdmfe_si.characterize import comparison
from tdmfe_si.characterize.finding import Bound, Finding


@pytest.fixture(scope="module")
def rigs():
    return comparison.measure(["all"], 0, None)


@pytest.mark.xdist_group("characterize")
class TestFigures:
    def test_fitted_figures_hold_within_2_db(self, rigs):
        fitted = [finding for rig in rigs for finding in rig.findings if finding.basis == "fitted"]
        assert len(fitted) > 35
        assert [finding for finding in fitted if abs(finding.difference_db) > 2] == []

    def test_the_chips_noise_is_within_a_tenth_of_the_papers(self, rigs):
        ours = {finding.name: finding.ours for finding in rigs[0].findings}
        assert [ours["Noise, Mode-1, 0.5-200 Hz"], ours["Noise, Mode-2"]] == pytest.approx([1.4, 4.8], rel=0.1)

    def test_mechanisms_show(self, rigs):
        ours = {finding.name: finding.ours for rig in rigs for finding in rig.findings}
        assert ours["Noise grows as channel to the power, bipolar"] == pytest.approx(0.5, abs=0.1)
        assert ours["Noise grows as channel to the power, monopolar delta"] == pytest.approx(0, abs=0.05)
        assert ours["Channels locked in 3 s, gain ±4 dB"] == 100
        assert ours["The same, without the LMS"] == ours["The same, uncorrected loop"] == 0
        assert ours["Time saturated on a slow sine, small_code"] < ours["Time saturated on a slow sine, small_change"]
        drift = "Error under drift of 0.3 mV/s: "
        assert ours[drift + "tdm32-published"] > 10 * ours[drift + "steps undone"]
        assert ours["Total CMRR, channel 4 (Table 4.1)"] == pytest.approx(68.4, abs=0.2)

    def test_the_docs_explain_each_miss_and_give_the_counts(self, rigs):
        manual = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
        misses = [finding.name for rig in rigs for finding in rig.findings if finding.agrees is False]
        assert misses
        assert [text for text in (*misses, *comparison.counts(rigs)) if text not in manual] == []

    def test_the_report_is_self_contained(self, rigs, tmp_path):
        comparison.write_html(rigs[-2:], tmp_path / "a.html", overwrite=False)
        links = re.findall(r'(?:src|href)="(.{5})', (tmp_path / "a.html").read_text(encoding="utf-8"))
        assert {link[0] for link in links} == {"#", "d"}
        assert links.count("data:") >= 2


@pytest.mark.parametrize(
    ("paper", "scale", "near", "far"),
    [
        (99, "correlation", 98.9, 95),
        (60, "saving", 62, 54),
        (0.5, "exponent", 0.45, 0),
        (5, "level", 5.5, 0),
        (5, "level", 4.5, math.nan),
        (Bound("under", 1), "level", 0.9, 1.1),
    ],
)
def test_every_kind_of_score_can_fail(paper, scale, near, far):
    assert [Finding("a", "%", paper, ours, "predicted", scale).agrees for ours in (near, far)] == [True, False]
