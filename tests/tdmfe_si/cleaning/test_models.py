"""Each model by itself, given the true pulses."""

import numpy as np
import pytest
from protocols import as_recording, irregular, steady
from stimulation import brief, quiet_uv, signals_of
from support import rms

from tdmfe_si.cleaning.body import find_body
from tdmfe_si.cleaning.models.cycle.fit import fit_cycle
from tdmfe_si.cleaning.models.pulses.fit import as_bridge, fit_pulses
from tdmfe_si.cleaning.timing.pulse_set import PulseSet
from tdmfe_si.core.timeline import Stretch


def fitted(experiment, max_artifact_frames=None):
    signals, protocol = signals_of(experiment.recording), experiment.protocol
    pulses = PulseSet.of_trains([protocol.times_s * protocol.rate_hz])
    body = find_body(signals, pulses.frames, pulses.kinds)
    return signals, fit_pulses(signals, pulses, body, max_artifact_frames, False).model, body


def output(model, signals):
    """Also checks that the model gives the same from its arrays, and on a subset of its channels."""
    whole = Stretch(0, 0, signals.timeline.lengths[0])
    cleaned, last = model.clean(signals, whole), np.array([signals.num_channels - 1])
    copy = type(model).from_arrays(model.kind, model.to_arrays()).select(last)
    np.testing.assert_allclose(copy.clean(signals.select(last), whole).traces, cleaned.traces[last], atol=0.05)
    return cleaned


def test_a_template_beats_a_bridge_which_flags_all_that_it_replaces():
    experiment = brief(tail_share=0.01)
    signals, template, body = fitted(experiment)
    subtracted, bridged = output(template, signals), output(as_bridge(template, body), signals)
    errors_uv = [experiment.error_uv(each) for each in (subtracted.traces.T, bridged.traces.T, experiment.raw_uv)]
    assert 2 * errors_uv[0] < errors_uv[1] < errors_uv[2]
    assert subtracted.is_estimated.mean() < 0.02 < bridged.is_estimated.mean() < 0.2
    assert np.abs(bridged.traces.T - experiment.raw_uv)[~bridged.is_estimated.T].max() < 10


@pytest.mark.parametrize("response_uv", [0, 300])
def test_a_template_parts_a_passive_tail_from_a_response(response_uv):
    experiment = brief(steady(5, 0.2, 9.7), duration_s=10, tail_share=0.3, tail_ms=(3, 12), response_uv=response_uv)
    signals, template, _ = fitted(experiment)
    assert template.response.any(axis=(0, 2)).tolist() == [response_uv > 0] * 2
    assert experiment.error_uv(output(template, signals).traces.T) < 0.15 * experiment.error_uv(experiment.raw_uv)


def test_a_bounded_template_changes_nothing_after_its_end():
    experiment = brief(steady(9, 0.2, 4.7), tail_share=0.3, tail_ms=(5, 8))
    signals, template, _ = fitted(experiment, max_artifact_frames=20)
    changes_uv = output(template, signals).traces.T - experiment.raw_uv
    starts = np.ceil(experiment.protocol.times_s * 4000).astype(int)[:, None]
    assert np.abs(changes_uv[starts + np.arange(22, 400)]).max() < 0.01
    assert np.abs(changes_uv[starts + np.arange(10, 16)]).max(axis=2).min() > 20


def test_a_cycle_follows_a_waveform_that_drifts():
    truth_uv, turns = quiet_uv(500, 40), np.arange(20_000)[:, None] * 11.3 / 500
    wave_uv = 5000 * (np.sin(2 * np.pi * turns) + 0.05 * np.sin(14 * np.pi * turns)) * (1 + turns / 4000) * [1, -0.4]
    signals = signals_of(as_recording(truth_uv + wave_uv, 500))
    cleaned = output(fit_cycle(signals, np.arange(452) * 500 / 11.3), signals)
    assert rms(cleaned.traces.T - truth_uv) < 0.2 * rms(truth_uv)
    assert not cleaned.is_estimated.any()


def test_irregular_pulses_of_other_kinds_are_no_part_of_a_body():
    rng = np.random.default_rng(0)
    times_s = irregular(rng, 90, 0.003, 0.2, 4.8)
    signals, frames = signals_of(brief(times_s).recording), times_s * 4000
    body = find_body(signals, frames, rng.integers(40, size=len(frames)))
    assert -4 <= body.first_lag < body.end_lag <= 14
