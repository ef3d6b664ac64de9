"""Local processes, and a real Dask scheduler with two workers on loopback."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support import counting_file

import tdmfe_si as ts
from tdmfe_neo.support.parallel import run_jobs

pytestmark = pytest.mark.xdist_group("parallel")
_CLUSTER = """
import sys, distributed
if __name__ == "__main__":
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.LocalCluster(2, threads_per_worker=1, **loopback) as cluster:
        print(cluster.scheduler_address, flush=True)
        sys.stdin.read()
"""
SWEEP = {"scenarios": ["evoked"], "seeds": [0, 1], "duration_s": 2, "num_channels": 2}


@pytest.fixture(scope="module")
def scheduler():
    pytest.importorskip("distributed")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", _CLUSTER], text=True, **pipes) as cluster:
        yield cluster.stdout.readline().strip()


@pytest.fixture(params=["processes", "dask"])
def where(request):
    return {"n_jobs": 2} if request.param == "processes" else {"scheduler": request.getfixturevalue("scheduler")}


def test_a_job_whose_worker_is_killed_is_tried_again(tmp_path, where):
    mark = str(tmp_path / "killed")

    def kills_its_worker_once(job):
        if job == 2 and not os.path.exists(mark):  # noqa: PTH110
            os.close(os.open(mark, os.O_CREAT))
            os._exit(1)
        return 10 * job

    results = dict(run_jobs(kills_its_worker_once, [1, 2, 3], where.get("n_jobs"), where.get("scheduler")))
    assert (tmp_path / "killed").exists()
    assert results == {1: 10, 2: 20, 3: 30}


def test_a_sweep_equals_the_serial_one(tmp_path, where):
    def unchanged(recording):
        return recording

    # Tuning starts local workers a second time, which takes long. A cluster's stay.
    methods = ["spikeinterface-zeros" if "scheduler" in where else "none", unchanged]
    serial, spread = (
        ts.run_benchmark(tmp_path / name, methods=methods, **SWEEP, **how).rows
        for name, how in (("a", {"n_jobs": 1}), ("b", where))
    )
    assert {row["status"] for row in spread} == {"ok"}
    assert [row | {"time_s": 0} for row in spread] == [row | {"time_s": 0} for row in serial]


def test_one_bad_file_does_not_stop_a_batch_and_a_second_call_resumes(tmp_path, where):
    (tmp_path / "in" / "day 2").mkdir(parents=True)
    good = [
        counting_file(tmp_path / "in" / name, frames) for name, frames in (("a.tdmfe", 100), ("day 2/a.tdmfe", 200))
    ]
    (tmp_path / "in" / "bad.tdmfe").write_bytes(b"nonsense")
    (tmp_path / "in" / "a.toml").write_text("[Subject]\nsubject_id = 'own'")
    results = ts.convert_folder(tmp_path / "in", tmp_path / "out", {"Subject": {"subject_id": "shared"}}, **where)
    assert [result.status for result in results] == ["converted", "failed", "converted"]
    assert "not a .tdmfe file" in results[1].message
    for source, result, subject in zip(good, results[::2], ("own", "shared"), strict=True):
        np.testing.assert_array_equal(
            ts.open_recording(result.nwb_path).get_traces(), ts.read_tdmfe(source).get_traces()
        )
        assert ts.nwb.metadata.stored_metadata(result.nwb_path).subject == {"subject_id": subject}
    assert [result.status for result in ts.convert_folder(tmp_path / "in", tmp_path / "out", n_jobs=1)] == [
        "skipped",
        "failed",
        "skipped",
    ]
