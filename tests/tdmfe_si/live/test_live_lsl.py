"""liblsl multicasts, so it runs only in another process, whose one network is loopback."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

IN_NAMESPACE = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
# The tuning shortens waits that are sized for a real network.
SETTINGS = """[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[tuning]
MulticastMinRTT = 0.05
UnicastMinRTT = 0.05
TimeProbeInterval = 0.005
TimeProbeMaxRTT = 0.05
"""


def test_a_stream_goes_from_mne_lsl_through_the_record_and_back(tmp_path):
    if not all(importlib.util.find_spec(name) for name in ("pylsl", "mne_lsl")):
        pytest.skip("pylsl and mne-lsl are not both installed")
    if not shutil.which("unshare") or subprocess.run([*IN_NAMESPACE, "true"], capture_output=True).returncode:
        pytest.skip("no network namespace can be made here, and liblsl would multicast")
    (tmp_path / "lsl_api.cfg").write_text(SETTINGS)
    result = subprocess.run(
        [*IN_NAMESPACE, sys.executable, Path(__file__).with_name("lsl_round_trip.py")],
        cwd=tmp_path,
        env=os.environ | {"LSLAPICFG": str(tmp_path / "lsl_api.cfg")},
        capture_output=True,
        encoding="utf-8",
        timeout=120,
    )
    if "only interface" in result.stderr:
        pytest.skip("a new network namespace has interfaces other than lo here")
    assert result.returncode == 0, result.stderr
