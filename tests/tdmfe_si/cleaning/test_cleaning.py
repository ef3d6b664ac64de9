"""Artifact removal against the truth. benchmarks/accuracy.py compares it with the peers on real LFP."""

import numpy as np
import pytest
import spikeinterface.core as si
from scipy import signal
from stimulation import clean_quietly
from support import RATE_HZ, band_error_uv, real_data, rms, uv, without_packets

import tdmfe_si as ts
from tdmfe_neo import Flag, TdmfeWarning

NOISY = {"amplitude_mv": 20, "amplitude_noise": 0.005, "amplitude_drift": 0.02}


class Case:
    """An ideal recorder of another make: no flags, no markers, and 3 µV of noise that counts as signal."""

    def __init__(
        self, folder, *stimulators, rate_hz=RATE_HZ, duration_s=8, neural=(), change=lambda traces: traces, truth=None
    ):
        front_end = ts.get_front_end("ideal", rate_hz=rate_hz, num_channels=4)
        truth = truth or ts.generate_lfp(duration_s, 4, seed=11)
        self.simulation = ts.simulate(
            truth, folder / "a.tdmfe", front_end, stimulators, 12, neural=neural, overwrite=True
        )
        noise_uv = np.random.default_rng(13).normal(0, 3, (self.simulation.truth.get_num_samples(), 4))
        self.truth_uv, self.rate_hz = uv(self.simulation.truth) + noise_uv, rate_hz
        self.recording = si.NumpyRecording(change(uv(self.simulation.recording) + noise_uv).astype(np.float32), rate_hz)
        self.times_s = self.simulation.pulse_times_s

    def error_uv(self, *arguments, **options):
        self.cleaned = ts.remove_stim_artifacts(self.recording, *arguments, **options)
        return band_error_uv(uv(self.cleaned), self.truth_uv, self.rate_hz)


@pytest.mark.parametrize(
    ("settings", "limit_uv"),
    [
        ({"jitter_us": 2}, 1.5),
        ({"rate_hz": 146.9, "phase_us": 135, "gap_us": 30, "recharge_ratio": 2}, 1.5),
        ({"clock_wander_ppm": 200, "missed_fraction": 0.05}, 1.5),
        ({"on_s": 1.03, "off_s": 0.71}, 1.5),
        ({"amplitude_steps": [(3, 0.5), (6, 1.4)]}, 2),
        ({"irregular": True, "rate_hz": 50}, 2.5),
        ({"shape": "monophasic", "double_layer_nf": 500, "amplitude_mv": 5}, 4),
    ],
    ids=str,
)
def test_told_nothing_it_finds_every_pulse_and_removes_it(tmp_path, settings, limit_uv):
    case = Case(tmp_path, ts.Stimulator(**NOISY | settings))
    assert case.error_uv() < limit_uv
    found_s, true_s = (times_s[times_s < 7.99] for times_s in (ts.get_stim_times(case.cleaned), case.times_s))
    assert len(found_s) == len(true_s)
    assert np.percentile(np.abs(found_s - true_s), 90) * RATE_HZ < 0.6


def test_two_rates_at_once(tmp_path):
    case = Case(
        tmp_path,
        ts.Stimulator(**NOISY),
        ts.Stimulator(rate_hz=47, amplitude_mv=10, phase_us=120, position_um=(1500, 0)),
    )
    assert case.error_uv(rate_hz=[130, 47]) < 2
    assert [round(1 / np.median(np.diff(times_s))) for times_s in ts.find_stim_pulses(case.recording)] == [130, 47]


@pytest.mark.parametrize(("scenario", "limit_uv"), [("two-rates", 5), ("charge-imbalance", 50)])
def test_colliding_trains_and_ratcheting_tails_through_the_chip(tmp_path, scenario, limit_uv):
    simulation = ts.simulate_scenario(scenario, tmp_path / "a.tdmfe", ground_truth=ts.generate_lfp(4, 4))
    cleaned, _ = clean_quietly(simulation.recording.select_channels(simulation.recording.channel_ids[:4]))
    assert band_error_uv(uv(cleaned), uv(simulation.truth)[:, :4], RATE_HZ) < limit_uv


def test_needless_labels_do_no_harm_behind_a_multiplexer(tmp_path):
    simulation = ts.simulate_scenario("dbs", tmp_path / "a.tdmfe", ground_truth=ts.generate_lfp(3, 4))
    recording = simulation.recording.select_channels(simulation.recording.channel_ids[:4])
    times_s = simulation.pulse_times_s
    cleaned = [ts.remove_stim_artifacts(recording, times_s, pulse_labels=each) for each in (None, times_s.astype(int))]
    plain_uv, labelled_uv = (band_error_uv(uv(each), uv(simulation.truth)[:, :4], RATE_HZ) for each in cleaned)
    assert labelled_uv < 1.3 * plain_uv


def test_times_rounded_to_samples_are_refined_at_30_khz(tmp_path):
    case = Case(tmp_path, ts.Stimulator(rate_hz=127.3, **NOISY), rate_hz=30_000.0, duration_s=3)
    assert case.error_uv(np.round(case.times_s * 3e4) / 3e4) < 1.5
    assert np.std(ts.get_stim_times(case.cleaned) - case.times_s) * 3e4 < 0.1


def test_it_finds_another_recorders_rails(tmp_path):
    case = Case(
        tmp_path, ts.Stimulator(**NOISY | {"amplitude_mv": 60}), change=lambda traces: np.clip(traces, -3000, 3000)
    )
    assert case.error_uv() < 4


@pytest.mark.parametrize(("rate_hz", "limit_uv"), [(250, 15), (1000, 8), (4000, 3)])
def test_a_ringing_anti_alias_filter_at_slow_rates(tmp_path, rate_hz, limit_uv):
    # Pulse edges on the fine grid, which sampling it then does not move.
    case = Case(
        tmp_path,
        ts.Stimulator(times_s=np.arange(7, 192_000, 221) / 24_000 + 1e-6, phase_us=250, amplitude_mv=20),
        rate_hz=24_000.0,
    )
    raw_uv, truth_uv = (
        signal.resample_poly(each, 1, 24_000 // rate_hz, axis=0) for each in (uv(case.recording), case.truth_uv)
    )
    cleaned = ts.remove_stim_artifacts(si.NumpyRecording(raw_uv, float(rate_hz)), rate_hz=108)
    assert band_error_uv(uv(cleaned), truth_uv, rate_hz) < limit_uv < band_error_uv(raw_uv, truth_uv, rate_hz) / 5


@pytest.mark.parametrize(
    ("profile", "amplitude_mv", "limit"), [("tdm32", 20, 1.5), ("tdm32", 100, 2), ("tdm32-bipolar", 20, 1.5)]
)
def test_through_the_chip_it_stays_near_the_chips_own_error(tmp_path, profile, amplitude_mv, limit):
    trace = np.load(real_data("rat_lfp/hippocampus.npy")).ravel()[:80_000].astype(np.float32)
    truth = si.NumpyRecording(((trace - trace.mean()) * 150 / trace.std()).reshape(8, -1).T.copy(), 1000.0)
    pulses = ts.Stimulator(rate_hz=119.7, phase_us=170, gap_us=40, **NOISY | {"amplitude_mv": amplitude_mv})
    errors_uv = []
    for artifacts in ([pulses], []):
        simulation = ts.simulate(truth, tmp_path / "a.tdmfe", profile, artifacts, 21, overwrite=True)
        cleaned = ts.remove_stim_artifacts(simulation.recording.select_channels(simulation.recording.channel_ids[:8]))
        errors_uv.append(band_error_uv(uv(cleaned), uv(simulation.truth)[:, :8], RATE_HZ))
    assert errors_uv[0] < limit * errors_uv[1]


def test_a_bounded_artifact_keeps_the_evoked_response(tmp_path):
    case = Case(tmp_path, ts.Stimulator(rate_hz=10, double_layer_nf=25, **NOISY), neural=[ts.Evoked(latency_ms=3)])
    case.error_uv(max_artifact_ms=3)
    after = (case.times_s[:-1] * RATE_HZ).astype(int)[:, None] + np.arange(18, 138)
    assert np.ptp(uv(case.cleaned)[after].mean(axis=0), axis=0) == pytest.approx(
        np.ptp(case.truth_uv[after].mean(axis=0), axis=0), rel=0.05
    )


@pytest.mark.parametrize("rate_hz", [500.0, RATE_HZ, 30_000.0])
def test_mains_rhythms_and_spikes_are_not_taken_for_stimulation(tmp_path, rate_hz):
    for sources in (
        [],
        [ts.Mains(amplitude_mvpp=5)],
        [ts.Tone(frequency_hz=130, amplitude_mvpp=2)],
        [ts.Spikes(amplitude_uv=400, firing_rate_hz=30)],
    ):
        case = Case(tmp_path, neural=sources, rate_hz=rate_hz, duration_s=3)
        np.testing.assert_array_equal(clean_quietly(case.recording)[0].get_traces(), case.recording.get_traces())


def test_a_pulse_may_lie_on_any_chunk_edge_and_on_either_end(tmp_path):
    case = Case(
        tmp_path, ts.Stimulator(times_s=[0, *np.arange(0.01, 2.99, 0.0077), 2.99965], amplitude_mv=20), duration_s=3
    )
    cleaned = ts.remove_stim_artifacts(case.recording, case.times_s)
    whole, pulse = cleaned.get_traces(), round(case.times_s[260] * RATE_HZ)
    assert np.abs(whole - case.truth_uv).max() < 150
    for edge in range(pulse - 6, pulse + 6):
        np.testing.assert_array_equal(np.vstack([cleaned.get_traces(0, 0, edge), cleaned.get_traces(0, edge)]), whole)


def test_filled_gaps_and_segments_do_not_disturb_it(tmp_path):
    simulation = ts.simulate(
        ts.generate_lfp(5, 16), tmp_path / "a.tdmfe", ts.get_front_end(num_channels=16), [ts.Stimulator(**NOISY)]
    )
    damaged = without_packets(simulation.file_path, tmp_path / "b.tdmfe", [30, 77, 150, 151, *range(200, 230), 300])
    cleaned = ts.remove_stim_artifacts(ts.read_tdmfe(damaged, gap_tolerance_ms=30))
    for index, first in enumerate((0, 230 * 64)):
        is_measured = ts.get_flags(cleaned).get_traces(index) & Flag.FILLED == 0
        errors_uv = uv(cleaned, index) - uv(simulation.truth)[first : first + len(is_measured)]
        assert rms(errors_uv[is_measured]) < 6.5


def test_masked_samples_are_filled_and_flagged_and_no_other_changes():
    truth = ts.generate_lfp(3, 2)
    mask = (np.arange(6000) % 50 < 2)[:, None]
    holed = si.NumpyRecording(np.where(mask, 1e4, truth.get_traces()), 2000.0)
    filled = ts.fill_masked_samples(holed, si.NumpyRecording(mask.astype(np.uint8), 2000.0))
    errors_uv = uv(filled) - uv(truth)
    assert not errors_uv[~mask[:, 0]].any()
    assert rms(errors_uv[mask[:, 0]]) < 3
    np.testing.assert_array_equal(ts.get_flags(filled).get_traces(), np.tile(mask, 2) * Flag.ESTIMATED)
    with_nan = si.NumpyRecording(np.where(mask, np.nan, truth.get_traces()), 2000.0)
    np.testing.assert_array_equal(uv(ts.fill_masked_samples(with_nan)), uv(filled))


@pytest.mark.parametrize("profile", ["tdm32", "tdm32-bipolar"])
def test_motion_is_removed_and_a_still_recording_is_unchanged(tmp_path, profile):
    moving, still = (ts.simulate(ts.generate_lfp(9), tmp_path / f"{len(a)}", profile, a) for a in ([ts.Motion()], []))
    assert band_error_uv(uv(ts.remove_motion_artifacts(moving.recording)), uv(moving.truth), RATE_HZ) < 60
    np.testing.assert_array_equal(uv(ts.remove_motion_artifacts(still.recording)), uv(still.recording))


def test_one_call_plots_before_and_after(tmp_path):
    case = Case(tmp_path, ts.Stimulator(**NOISY), duration_s=2)
    figure = ts.plot_cleaning(case.recording, ts.remove_stim_artifacts(case.recording), file_path=tmp_path / "a.png")
    before, after, _ = (panel.lines[0].get_ydata() for panel in figure.axes)
    assert np.ptp(before) > 20 * np.ptp(after)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_late_or_incomplete_times_do_no_harm(tmp_path):
    case = Case(tmp_path, ts.Stimulator(rate_hz=40, irregular=True, **NOISY), duration_s=4)
    assert case.error_uv(case.times_s + 0.01) < 1.5
    with pytest.warns(TdmfeWarning, match="10 pulses are not in pulse_times_s"):
        assert case.error_uv(case.times_s[:-10]) < 3
    np.testing.assert_allclose(ts.get_stim_times(case.cleaned)[:-10], case.times_s[:-10], atol=1e-9)


def test_three_pulses_are_enough(tmp_path):
    case = Case(tmp_path, ts.Stimulator(times_s=1.00007 + 0.50013 * np.arange(3), **NOISY), duration_s=3)
    assert np.abs(uv(ts.remove_stim_artifacts(case.recording, case.times_s)) - case.truth_uv).max() < 200


def test_exact_times_work_where_ringing_fills_the_period(tmp_path):
    times_s = np.arange(1207, 143_000, 185) / 24_000
    case = Case(
        tmp_path, ts.Stimulator(times_s=times_s + 1e-6, phase_us=250, amplitude_mv=20), rate_hz=24e3, duration_s=6
    )
    raw_uv, truth_uv = (signal.resample_poly(each, 1, 12, axis=0) for each in (uv(case.recording), case.truth_uv))
    assert band_error_uv(uv(ts.remove_stim_artifacts(si.NumpyRecording(raw_uv, 2000.0), times_s)), truth_uv, 2000) < 6


@pytest.mark.parametrize("rate_hz", [256.0, 1000.0, 20_000.0])
def test_steps_and_epileptic_spikes_are_not_taken_for_stimulation(tmp_path, rate_hz):
    case = Case(tmp_path, rate_hz=rate_hz, duration_s=5)
    times_s, uneven_s = case.recording.get_times()[:, None], np.cumsum(np.random.default_rng(0).uniform(0.2, 0.5, 12))
    steps = np.sum((times_s > uneven_s) * (-1.0) ** np.arange(12), axis=1)
    spikes = [np.exp(-0.5 * ((times_s - at_s) / 0.003) ** 2).sum(axis=1) for at_s in (uneven_s, np.arange(14) / 3)]
    for shape in (steps, *spikes):
        recording = si.NumpyRecording(np.float32(uv(case.recording) - 3000 * shape[:, None]), rate_hz)
        np.testing.assert_array_equal(clean_quietly(recording)[0].get_traces(), recording.get_traces())


def test_a_long_gap_is_not_filled_with_zeros_or_in_part(tmp_path):
    case = Case(tmp_path, ts.Stimulator(**NOISY))
    traces = np.float32(case.truth_uv + 50e3)
    traces[2000:40_000] = np.nan
    assert np.abs(uv(ts.fill_masked_samples(si.NumpyRecording(traces, RATE_HZ))) - 50e3).max() < 1000
    traces = case.recording.get_traces().copy()
    traces[9000:21_000] = np.nan
    cleaned = ts.remove_stim_artifacts(si.NumpyRecording(traces, RATE_HZ))
    np.testing.assert_array_equal(np.isnan(cleaned.get_traces()), np.isnan(traces))


def test_an_offset_between_segments_is_no_motion():
    traces = ts.generate_lfp(5, 4).get_traces()
    recording = si.NumpyRecording([traces, traces + np.float32(20e3)], 2000.0)
    np.testing.assert_array_equal(ts.remove_motion_artifacts(recording).get_traces(1), recording.get_traces(1))


@pytest.mark.parametrize("profile", ["ideal", "tdm32-mode1"])
def test_the_fit_stays_stable_without_noise_and_where_no_template_fits(tmp_path, profile):
    simulation = ts.simulate_scenario(
        "dbs", tmp_path / "a.tdmfe", front_end=profile, ground_truth=ts.generate_lfp(4, 4)
    )
    raw_uv, truth_uv = (uv(each)[:, :4] for each in (simulation.recording, simulation.truth))
    rate_hz = simulation.recording.sampling_frequency
    cleaned = ts.remove_stim_artifacts(
        si.NumpyRecording(np.float32(raw_uv), rate_hz), rate_hz=130 if profile == "ideal" else None
    )
    limit_uv = 3 if profile == "ideal" else 1.05 * band_error_uv(raw_uv, truth_uv, rate_hz)
    assert band_error_uv(uv(cleaned), truth_uv, rate_hz) < limit_uv
