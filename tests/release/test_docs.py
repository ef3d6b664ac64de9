"""The docs' code and the examples run, and the docs' links lead somewhere."""

import re
import runpy
import shlex
import sys
import types

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tdmfe, tmp_path, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for language, code in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    ):
        if language == "python":
            exec(code, vars(module))
        elif language in ("toml", "yaml"):
            (tmp_path / code.split()[1]).write_text(code, encoding="utf-8")
        for line in code.splitlines() if language in ("sh", "console") else ():
            arguments = shlex.split(line)[1:]
            if language == "sh":
                status, output = tdmfe(*arguments)
                assert status == 0, output
            elif line.startswith("tdmfe"):
                flags = {argument for argument in arguments if argument.startswith("--")}
                assert flags <= set(re.findall(r"--[\w-]+", tdmfe(arguments[0], "--help")[1]))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / path).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("load_into_spikeinterface", r"385 pulses"),
        ("capture_to_nwb", r"session\.nwb"),
        ("compare_my_method", r"1 +tdmfe"),
        ("spikes_under_stimulation", r"raw: .*precision 0\.[0-4].*\ncleaned: recall (0\.9|1).*precision (0\.9|1)"),
        ("live_beta_power", r"raw: .*\d{3}%\ncleaned: .* \d%"),
        ("with_neuroconv", r"differs by 0\.000"),
    ],
)
def test_an_example_runs(name, expected, tmp_path, monkeypatch, capsys):
    if "neuroconv" in name:
        pytest.importorskip("neuroconv", reason="neuroconv needs an environment of its own")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert re.search(expected, capsys.readouterr().out)
