import re

import pytest
from support import ROOT

from tdmfe_si.characterize import comparison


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
        assert ours["Channels locked in 1 s: ±50 mV drifting, gain ±4 dB"] == 100 > ours["The same, uncorrected loop"]
        assert ours["Total CMRR, channel 4 (Table 4.1)"] == pytest.approx(68.4, abs=0.2)

    def test_the_docs_explain_each_difference_of_over_3_db(self, rigs):
        manual = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
        large = [finding.name for rig in rigs for finding in rig.findings if abs(finding.difference_db or 0) > 3]
        assert large
        assert [name for name in large if name not in manual] == []

    def test_the_report_is_self_contained(self, rigs, tmp_path):
        comparison.write_html(rigs, tmp_path / "a.html", overwrite=False)
        links = re.findall(r'(?:src|href)="(.{5})', (tmp_path / "a.html").read_text(encoding="utf-8"))
        assert {link[0] for link in links} == {"#", "d"}
        assert links.count("data:") > 20
