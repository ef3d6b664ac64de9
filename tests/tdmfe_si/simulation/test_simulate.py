"""The chip's model, and the road from a truth to a file."""

import numpy as np
import pytest
import spikeinterface.core as si
from support import ADC_STEP_UV, RATE_HZ, constant, fedele_path, peak_uv, rms, uv

import tdmfe_si as ts
from tdmfe_neo import ChipConfig
from tdmfe_si.simulation.front_ends.profiles import PROFILES

PERFECT = {
    "white_noise_uv": 0,
    "low_frequency_noise_uv": 0,
    "distortion_db": -300,
    "crosstalk_db": -300,
    "dac_mismatch": 0,
    "dac_gain_error": 0,
}


def codes(simulation, stream):
    return ts.read_tdmfe(simulation.file_path, stream).get_traces()


@pytest.mark.parametrize("profile", PROFILES)
def test_the_same_seed_gives_the_same_bytes_at_any_chunk_size(tmp_path, profile):
    artifacts = [
        ts.Stimulator(common_mode_mv=50, jitter_us=5),
        ts.Motion(amplitude_mvpp=5),
        ts.Mains(),
        ts.Electrodes(),
    ]

    def run(name, seed, chunk_duration_s=None):
        options = {"neural": [ts.Evoked(), ts.Spikes(num_units=2)], "chunk_duration_s": chunk_duration_s}
        return ts.simulate(ts.generate_lfp(0.2, 4), tmp_path / name, profile, artifacts, seed, **options)

    first = run("a", 1)
    assert first.file_path.read_bytes() == run("b", 1, 0.0137).file_path.read_bytes()
    assert not np.array_equal(first.recording.get_traces(), run("c", 2).recording.get_traces())


@pytest.mark.parametrize("profile", PROFILES)
def test_every_front_end_reads_back_in_microvolts_at_the_electrode(tmp_path, profile):
    frequency_hz = {"reconfigurable-ap": 1000, "reconfigurable-fr": 380, "hermese96": 2100}.get(profile, 17)
    tone = ts.Tone(frequency_hz=frequency_hz, amplitude_mvpp=0.5, channels=(1,))
    recording = ts.simulate(constant([0, 0, 0], 0.6), tmp_path / "a.tdmfe", profile, [tone]).recording
    assert peak_uv(recording, frequency_hz, 1, skip_s=0.1) == pytest.approx(250, abs=15)
    assert abs(peak_uv(recording, frequency_hz, 2, skip_s=0.1)) < 6
    restored = ts.restore_tdmfe(ts.write_nwb(recording, tmp_path / "a.nwb"), tmp_path / "b.tdmfe")
    assert restored.read_bytes() == (tmp_path / "a.tdmfe").read_bytes()


def test_the_loop_follows_a_step_as_worked_out_by_hand(tmp_path):
    step = ts.Stimulator(
        times_s=(0.0101,),
        current_ua=1,
        shape="monophasic",
        phase_us=5000,
        polarisation=0,
        amplitude_mv=10,
        position_um=(150, 500),
    )
    simulation = ts.simulate(constant([0, 0], 0.02), tmp_path / "a.tdmfe", ts.get_front_end("tdm32", **PERFECT), [step])
    # 10 mV is 758.7 codes, and a DAC step 42.49. The excess over 190 codes, over 32 and rounded up, is added.
    assert codes(simulation, "adc")[60:66, 0].tolist() == [0, 511, 291, 121, 121, 121]
    assert codes(simulation, "arl")[60:66, 0].tolist() == [0, 0, 11, 15, 15, 15]
    assert codes(simulation, "adc")[60:66, 1].tolist() == [0, -512, -291, -121, -121, -121]
    # Afterwards the correction comes back only until the code is inside the dead zone, and holds there.
    assert (codes(simulation, "adc")[-1, 0], codes(simulation, "arl")[-1, 0]) == (-170, 4)
    assert not codes(simulation, "adc")[:, 2:].any()


def test_each_channel_is_sampled_at_its_own_instant_with_no_anti_alias_filter(tmp_path):
    truth = si.NumpyRecording(
        np.tile(1000 * np.sin(2 * np.pi * 4000 * np.arange(6000) / 30_000)[:, None], 32), 30_000.0
    )
    simulation = ts.simulate(truth, tmp_path / "a.tdmfe", ts.get_front_end("tdm32", **PERFECT))
    times_s = np.add.outer(np.arange(10, 1100), np.arange(32) / 32) / RATE_HZ
    expected_uv = 1000 * np.sin(2 * np.pi * 4000 * times_s)
    assert np.abs(uv(simulation.truth)[10:1100] - expected_uv).max() < 0.3
    # Rounding, not truncation: within half a code, and without bias.
    errors_uv = uv(simulation.recording)[10:1100] - expected_uv
    assert np.abs(errors_uv).max() < ADC_STEP_UV / 2 + 0.3
    assert abs(errors_uv[:, 0].mean()) < 0.4


def test_the_adc_clips_and_never_wraps(tmp_path):
    simulation = ts.simulate(constant([1e6, 1e6], 0.05), tmp_path / "a.tdmfe")
    assert np.unique(codes(simulation, "adc")[:, :2], axis=0).tolist() == [[511, -512]]


def test_a_cold_start_searches_for_the_offset_with_the_loop_held_off(tmp_path):
    model = ts.get_front_end("tdm32", cold_start=True, servo_period_words=64, **PERFECT)
    simulation = ts.simulate(constant([100_100, 37_000], 2.0), tmp_path / "a.tdmfe", model)
    assert codes(simulation, "servo")[512::1024, 0].tolist()[:10] == [0, 128, 192, 160, 176, 184, 180, 178, 179, 178]
    assert not codes(simulation, "arl")[: 9 * 1024].any()
    np.testing.assert_allclose(uv(simulation.recording)[-1, :2], [100_100, 37_000], atol=15)


def test_only_the_measured_calibration_reaches_the_file(tmp_path):
    errors_uv = {}
    for calibrated in (True, False):
        model = ts.get_front_end("tdm32", dac_gain_error=0.01, calibrated=calibrated)
        simulation = ts.simulate(ts.generate_lfp(3), tmp_path / f"{calibrated}", model, [ts.Motion(amplitude_mvpp=200)])
        errors_uv[calibrated] = rms(uv(simulation.recording) - uv(simulation.truth) - uv(simulation.artifact))
        assert b"dac_gain_error" not in simulation.file_path.read_bytes()
    assert errors_uv[True] < 6 < 200 < errors_uv[False]


@pytest.mark.parametrize("num_channels", [16, 128])
def test_other_chip_settings_still_follow_the_input(tmp_path, num_channels):
    chip = ChipConfig(
        num_channels=num_channels, channel_rate_hz=10_000, oversampling=8, dead_zone_uv=1500, loop_scale=1 / 64
    )
    simulation = ts.simulate(
        ts.generate_lfp(0.5, num_channels), tmp_path / "a.tdmfe", chip, [ts.Tone(amplitude_mvpp=50)]
    )
    assert rms(uv(simulation.recording) - uv(simulation.truth) - uv(simulation.artifact)) < 6


@pytest.mark.parametrize(
    "artifacts", [[], [ts.Motion(amplitude_mvpp=200)], [ts.Tone(frequency_hz=1, amplitude_mvpp=200)]]
)
def test_real_lfp_through_mode2_is_within_6_microvolts(tmp_path, artifacts):
    truth = ts.open_recording(fedele_path())
    simulation = ts.simulate(truth.select_channels(truth.channel_ids[:32]), tmp_path / "a.tdmfe", artifacts=artifacts)
    assert rms(uv(simulation.recording) - uv(simulation.truth) - uv(simulation.artifact)) < 6


def test_mode1_decodes_alike_with_and_without_delta(simulations):
    np.testing.assert_array_equal(uv(simulations["mode1"].recording), uv(simulations["mode1-delta"].recording))
    assert not np.array_equal(codes(simulations["mode1"], "words"), codes(simulations["mode1-delta"], "words"))


def test_a_truth_that_cannot_be_used_is_refused_and_leaves_nothing(tmp_path):
    with_nan = np.zeros((5000, 2), np.float32)
    with_nan[4000, 1] = np.nan
    for truth, message in (
        (ts.generate_lfp(1, 40), "select_channels"),
        (si.NumpyRecording(with_nan, 1000.0), "nan at sample 4000 of channel 1"),
        (si.NumpyRecording(np.zeros((100, 2), np.int16), 1000.0), "no gain"),
        (np.zeros((100, 2)), "NumpyRecording"),
    ):
        with pytest.raises(ValueError, match=message):
            ts.simulate(truth, tmp_path / "a.tdmfe")
    assert not list(tmp_path.iterdir())
