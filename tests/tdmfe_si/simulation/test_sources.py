"""The sources against their physics, and scenario files."""

import numpy as np
import probeinterface
import pytest
from scipy import signal
from support import constant, peak_uv, rms, uv

import tdmfe_si as ts


@pytest.fixture
def seen(tmp_path):
    """A simulation on an ideal recorder."""

    def run(artifacts, duration_s=0.01, rate_hz=1e6, truth=None, profile="ideal", **options):
        truth = truth or constant([0], duration_s)
        settings = {"rate_hz": rate_hz, "num_channels": truth.get_num_channels()} if profile == "ideal" else {}
        return ts.simulate(
            truth, tmp_path / "a.tdmfe", ts.get_front_end(profile, **settings), artifacts, overwrite=True, **options
        )

    return run


def pulse(**settings):
    return ts.Stimulator(**{"times_s": (0.0010005,), "polarisation": 0, "amplitude_mv": 1} | settings)


def test_a_pulse_has_its_phases_gap_and_mismatch(seen):
    trace = uv(seen([pulse(phase_us=100, gap_us=50, recharge_ratio=2, charge_mismatch=0.1)]).recording)[:, 0]
    np.testing.assert_allclose(
        trace[[1000, 1001, 1100, 1101, 1150, 1151, 1350, 1351]], [0, -1000, -1000, 0, 0, 450, 450, 0], atol=0.01
    )


def test_amplitude_falls_with_distance_on_the_probe(seen):
    truth = ts.generate_lfp(0.01, rms_uv=0, probe=probeinterface.generate_linear_probe(3, ypitch=1000))
    traces = uv(seen([pulse(amplitude_mv=None, position_um=(0, -1000))], truth=truth).recording)
    # 3 Ω·m x 100 µA / (4 pi x 1 mm)
    np.testing.assert_allclose(traces[1100], -23_873 / np.array([1, 2, 3]), rtol=1e-4)


def test_the_compliance_limit_cuts_the_current(seen):
    trace = uv(seen([pulse(compliance_v=0.6, shape="monophasic", phase_us=600, transfer_kohm=1e9)]).recording)[:, 0]
    # 0.5 V across the resistor leaves 0.1 V, which 100 µA puts on 100 nF in 100 µs. Then it decays with RC.
    np.testing.assert_allclose(trace[[1095, 1600]], [-1000, -1000 / np.e], rtol=2e-3)


def test_mismatch_ratchets_up_unless_the_electrode_is_discharged(seen):
    def levels_uv(discharge_ms):
        train = pulse(
            times_s=None,
            start_s=0.001,
            rate_hz=100,
            charge_mismatch=0.1,
            polarisation=1,
            transfer_kohm=1e9,
            discharge_ms=discharge_ms,
        )
        return uv(seen([train], 0.05, 1e4).recording)[95::100, 0]

    # Each pulse leaves 2 nC on 100 nF: 20 mV, which is 4% of the 0.5 V that shows as 1 mV.
    np.testing.assert_allclose(levels_uv(0), -40 * np.arange(1, 6), rtol=1e-3)
    assert np.abs(levels_uv(5)).max() < 0.01


def test_pulse_times_are_regular_jittered_in_bursts_or_irregular(seen):
    def times_s(**settings):
        return seen([ts.Stimulator(rate_hz=100, start_s=0.1, **settings)], 5, 100).pulse_times_s

    np.testing.assert_allclose(np.diff(times_s()), 0.01)
    assert np.std(times_s(jitter_us=50)[:480] - times_s()[:480]) == pytest.approx(50e-6, rel=0.15)
    np.testing.assert_allclose(times_s(on_s=0.03, off_s=0.97)[:5], [0.1, 0.11, 0.12, 1.1, 1.11])
    intervals_s = np.diff(times_s(irregular=True))
    assert (intervals_s.mean(), intervals_s.std()) == pytest.approx((0.01, 0.008), rel=0.2)


def test_common_mode_turns_differential_through_mismatched_electrodes(seen):
    def leak_uv(mismatch):
        electrodes = ts.Electrodes(
            series_kohm=1000, transfer_mohm=0, mismatch=mismatch, reference_ratio=1 / 8, noise=False
        )
        common = ts.Tone(frequency_hz=50, amplitude_mvpp=0, common_mode_mvpp=200)
        recording = seen([common, electrodes], truth=constant(np.zeros(8), 1), profile="tdm32").recording
        return rms([abs(peak_uv(recording, 50, channel)) for channel in range(8)])

    # 100 mV at 87 dB; then 100 mV x 20% x 1 MΩ / 100 MΩ.
    assert leak_uv(0) == pytest.approx(4.5, rel=0.2)
    assert leak_uv(0.2) == pytest.approx(200, rel=0.5)


def test_electrodes_have_thermal_noise(seen):
    electrodes = ts.Electrodes(series_kohm=100, transfer_mohm=0, mismatch=0, drift_uv_per_s=0)
    assert uv(seen([electrodes], 1, 25_000).recording).std() == pytest.approx(
        np.sqrt(4 * 1.38e-23 * 310 * 1e5 * 1e4) * 1e6, rel=0.05
    )


def test_lfp_has_its_size_slope_peaks_and_correlation():
    traces = uv(ts.generate_lfp(60, 4, correlation=0.7, oscillations_hz=(20,)))
    frequencies_hz, density = signal.welch(traces, 2000, nperseg=2000, axis=0)
    assert rms(traces) == pytest.approx(150, rel=0.1)
    assert np.corrcoef(traces.T)[0, 1:3] == pytest.approx([0.7, 0.49], abs=0.08)
    assert np.polyfit(np.log(frequencies_hz[40:300]), np.log(density[40:300, 0]), 1)[0] == pytest.approx(-2, abs=0.1)
    assert density[20].mean() > 2 * density[15].mean()


def test_responses_and_spikes_belong_to_the_truth(seen):
    simulation = seen([pulse()], 0.04, 1e4, neural=[ts.Evoked(latency_ms=3, variability=0)])
    assert not uv(simulation.truth)[:41].any()
    assert uv(simulation.truth).min() == pytest.approx(-200, rel=0.01)
    simulation = seen([], 1, 30_000, neural=[ts.Spikes(num_units=1)])
    troughs_uv = uv(simulation.truth)[simulation.sorting.to_spike_vector()["sample_index"], 0]
    assert len(troughs_uv) > 3
    assert (troughs_uv < -100).all()


SCENARIO = """
duration_s = 0.5
seed = 4
[front_end]
profile = "tdm32"
sensing = "bipolar"
[truth]
num_channels = 4
[[stimulator]]
rate_hz = 20
[[stimulator]]
times_s = [0.123]
[[replay]]
file = "artifact.npy"
sampling_rate_hz = 100
gain_to_uv = 1000
"""


def test_a_scenario_equals_the_same_calls(tmp_path):
    np.save(tmp_path / "artifact.npy", np.linspace(0, 9, 50))
    (tmp_path / "s.toml").write_text(SCENARIO)
    replayed = ts.open_recording(tmp_path / "artifact.npy", sampling_rate_hz=100, gain_to_uv=1000)
    artifacts = [ts.Stimulator(rate_hz=20), ts.Stimulator(times_s=[0.123]), replayed]
    ts.simulate(ts.generate_lfp(0.5, 4, seed=4), tmp_path / "a.tdmfe", "tdm32-bipolar", artifacts, 4)
    assert (
        ts.simulate_scenario(tmp_path / "s.toml", tmp_path / "b.tdmfe").file_path.read_bytes()
        == (tmp_path / "a.tdmfe").read_bytes()
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[[stimulator]]\nrate_hs = 1",
            r"s.toml: \[\[stimulator\]\] number 1: unknown key 'rate_hs'. Did you mean 'rate_hz'",
        ),
        ("[[stimulater]]", "Did you mean 'stimulator'"),
        ("[motion]\nspread = 3", "spread = 3 is outside 0 to 1. The nearest valid value is 1"),
        ("front_end = 'hermes96'", "Did you mean 'hermese96'"),
        ("[front_end]\nmode = 3", "Valid: 1, 2"),
        ("duration_s = 1,5", "decimals with a point"),
        ("[[evoked]]", "needs pulses"),
    ],
)
def test_a_scenarios_mistake_is_named_with_the_nearest_valid_value(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        ts.simulate_scenario(tmp_path / "s.toml", tmp_path / "a.tdmfe")
