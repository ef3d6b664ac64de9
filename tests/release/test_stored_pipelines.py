"""Pipelines that a release saved load in every later one, and give the same values."""

import json

import numpy as np
import pytest
import spikeinterface.core as si
from support import ROOT, recording_classes

DATA = ROOT / "tests" / "data"
PIPELINES = sorted(DATA.glob("v*/pipelines/*.json"))


@pytest.mark.filterwarnings("ignore:Versions are not the same")
@pytest.mark.parametrize("path", PIPELINES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_pipeline_gives_the_values_that_it_gave(path):
    recording = si.load(path, base_folder=path.parents[1])
    traces = recording.get_traces(return_in_uV=recording.has_scaleable_traces())
    with np.load(path.parent / "expected.npz") as expected:
        first_and_last_channel = expected[path.stem]
    # Another processor sums float32 in another order.
    np.testing.assert_allclose(traces[:, [0, -1]], first_and_last_channel, atol=1e-3 * first_and_last_channel.std())


def test_every_recording_class_has_a_stored_pipeline():
    stored = {json.loads(path.read_text())["class"] for path in PIPELINES}
    assert stored == {f"{cls.__module__}.{cls.__name__}" for cls in recording_classes()}
