import numpy as np
import pytest
from spikeinterface.core import NumpyRecording

from tdmfe_si.benchmark import peers


def test_pyparrm_filters_at_the_period_that_it_is_given():
    """The period goes in through a private attribute, which a release of PyPARRM could rename or ignore."""
    pytest.importorskip("pyparrm")
    rate_hz = 1000.0
    artifact_uv = 100 * np.sin(2 * np.pi * 130 * np.arange(4000) / rate_hz)
    recording = NumpyRecording(artifact_uv[:, None].astype(np.float32), rate_hz)

    def left_uv(told_hz):
        return peers.pyparrm(recording, [told_hz], phase_frames=0.05, reach_s=1.0)[1000:-1000].std()

    assert left_uv(told_hz=130) < 1
    # A period that is slightly off is taken as it is, and leaves much of the artifact.
    assert left_uv(told_hz=129) > 10
