"""What a release promises: its names, its files, and that it runs where it is installed."""

import dataclasses
import hashlib
import inspect
import json
import os
import shutil

import numpy as np
import pytest
import spikeinterface.core as si
import typer
from support import ROOT, run_python

import tdmfe_neo
import tdmfe_si as ts
from tdmfe_si import cli
from tdmfe_si.simulation.front_ends.profiles import PROFILES

V1 = ROOT / "tests" / "data" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


def signature(value):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values() if p.name != "self"
    ]
    return str(
        inspect.Signature([p.replace(default=...) if dataclasses.is_dataclass(p.default) else p for p in parameters])
    )


def interface():
    lines = []
    for package in (tdmfe_neo, ts):
        for name in package.__all__:
            value = getattr(package, name)
            is_plain = not callable(value) or (isinstance(value, type) and issubclass(value, Exception | int))
            lines.append(f"{package.__name__}.{name}{'' if is_plain else signature(value)}")
            members = vars(value).items() if isinstance(value, type) else ()
            lines += [
                f"{package.__name__}.{name}.{key}{signature(f)}"
                for key, f in members
                if inspect.isfunction(f) and key[0] != "_"
            ]
    lines += [f"Flag.{name} = {flag.value}" for name, flag in ts.Flag.__members__.items()]
    lines += [
        f"profile {name}: {' '.join(f.name for f in dataclasses.fields(model))}" for name, model in PROFILES.items()
    ]
    for name, command in typer.main.get_command(cli.app).commands.items():
        lines.append(f"tdmfe {name} {' '.join(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))}")
    return lines


def described(recording):
    """Everything that a reader gives of a file."""
    parts = (recording, ts.get_flags(recording))
    return {
        "sha256": [hashlib.sha256(part.get_traces().tobytes()).hexdigest()[:16] for part in parts],
        "numbers": [
            recording.sampling_frequency,
            recording.get_start_time(),
            *recording.get_channel_gains()[[0, -1]].tolist(),
            float(recording.get_property("inter_sample_shift")[-1]),
            *ts.get_stim_times(recording).tolist(),
        ],
    }


def test_the_public_interface_is_the_recorded_one():
    assert interface() == (ROOT / "tests" / "data" / "interface.txt").read_text().splitlines()


def test_the_docs_list_every_public_name():
    page = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in (*tdmfe_neo.__all__, *ts.__all__) if f"`{name}`" not in page] == ["__version__"]


# Profiles that came after these files have none among them.
@pytest.mark.parametrize("profile", [name for name in EXPECTED if (V1 / f"{name}.tdmfe").exists() and name != "train"])
def test_version_1_files_read_as_they_did(profile):
    found = described(ts.read_tdmfe(V1 / f"{profile}.tdmfe"))
    assert found["sha256"] == EXPECTED[profile]["sha256"]
    assert found["numbers"] == pytest.approx(EXPECTED[profile]["numbers"], rel=1e-12)


def test_every_released_profile_still_exists():
    assert {path.stem for path in V1.glob("*.tdmfe")} - set(PROFILES) == {"train"}


def test_a_stored_nwb_file_opens_and_gives_its_codes_back(tmp_path):
    restored = ts.read_tdmfe(ts.restore_tdmfe(V1 / "tdm32.nwb", tmp_path / "a.tdmfe"))
    for recording in (ts.open_recording(V1 / "tdm32.nwb"), restored):
        assert described(recording)["sha256"] == EXPECTED["tdm32"]["sha256"]


@pytest.mark.filterwarnings("ignore:Versions are not the same")
def test_stored_steps_load_with_their_fits():
    traces = si.load(V1 / "steps.json", base_folder=V1).get_traces()
    np.testing.assert_allclose(traces[:, 0], np.load(V1 / "steps.npy"), atol=0.5)


@pytest.mark.skipif(os.name != "posix", reason="HOME places the cache on POSIX only")
def test_kernels_run_and_are_cached_from_a_read_only_install(tmp_path):
    shutil.copytree(ROOT / "tdmfe_neo", tmp_path / "tdmfe_neo", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in its place blocks the cache folder even for root, whom permissions do not stop.
    (tmp_path / "tdmfe_neo" / "__pycache__").touch()
    (tmp_path / "no home").touch()
    code = "from tdmfe_neo.codec import next_correction as f; print(f(0, 511, 190, 32))"
    kept = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    for home in ("home", "no home"):
        assert run_python("-c", code, cwd=tmp_path, env=kept | {"HOME": str(tmp_path / home)}).stdout == "11\n"
    assert list((tmp_path / "home").rglob("*.nbc"))
