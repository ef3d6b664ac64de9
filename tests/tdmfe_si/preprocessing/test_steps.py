"""The decoding steps and the host's filters."""

import numpy as np
import probeinterface
import pytest
import spikeinterface.core as si
import spikeinterface.preprocessing as spre
from support import CODINGS, RATE_HZ, constant, peak_uv, rms, uv

import tdmfe_si as ts
from tdmfe_neo import ChipConfig, Flag


def streams(simulation, *names):
    return [ts.read_tdmfe(simulation.file_path, name) for name in names]


def tone(path, front_end, frequency_hz, duration_s=1.0, mvpp=2.0):
    return ts.simulate(
        constant(np.zeros(32), duration_s), path, front_end, [ts.Tone(frequency_hz=frequency_hz, amplitude_mvpp=mvpp)]
    )


@pytest.mark.parametrize("coding", CODINGS)
def test_the_steps_over_the_raw_streams_give_the_voltage_exactly(simulations, coding):
    simulation, chip = simulations[coding], CODINGS[coding]
    composed = (
        ts.reconstruct_arl(*streams(simulation, "adc", "arl")) if chip.mode == 2 else streams(simulation, "words")[0]
    )
    composed = composed if coding == "mode2" else ts.decode_delta(composed)
    for read in (uv, lambda each: each.get_times(), lambda each: ts.get_flags(each).get_traces()):
        np.testing.assert_array_equal(read(composed), read(simulation.recording))


@pytest.mark.parametrize("sensing", ["", "-bipolar"])
def test_attenuate_artifacts_is_what_mode1_would_have_sent(simulations, sensing):
    ours = ts.attenuate_artifacts(*streams(simulations[f"mode2{sensing}"], "adc"))
    (sent,) = streams(simulations[f"mode1{sensing}"], "words")
    np.testing.assert_array_equal(ours.get_traces(), sent.get_traces())
    np.testing.assert_allclose(ours.get_times(), sent.get_times(), atol=1e-12)
    np.testing.assert_array_equal(ours.get_property("inter_sample_shift"), sent.get_property("inter_sample_shift"))


def test_steps_refuse_the_wrong_input(simulations):
    adc, arl, voltage = streams(simulations["mode2"], "adc", "arl", "voltage")
    (words,), (other_arl,) = streams(simulations["mode1-delta"], "words"), streams(simulations["mode2-bipolar"], "arl")
    for step, message in (
        (lambda: ts.reconstruct_arl(arl, adc), "needs the 'adc' stream"),
        (lambda: ts.reconstruct_arl(adc, other_arl), "different files"),
        (lambda: ts.reconstruct_arl(adc.frame_slice(0, 50), arl.frame_slice(1, 51)), "slice them alike"),
        (lambda: ts.reconstruct_arl(spre.scale(adc, 2), arl), "has changed them"),
        (lambda: ts.decode_delta(voltage), "decoded already"),
        (lambda: ts.decode_delta(words.select_channels(words.channel_ids[1:])), "chain"),
        (lambda: ts.decode_delta(words.select_channels(words.channel_ids[::-1])), "chain"),
        (lambda: ts.attenuate_artifacts(voltage), "decoded voltage"),
        (lambda: ts.correct_droop(voltage), "Mode-2"),
        (lambda: ts.correct_droop(ts.correct_droop(simulations["mode1"].recording)), "already"),
        (lambda: ts.remove_stim_artifacts(arl), "needs a voltage"),
        (lambda: ts.remove_motion_artifacts(simulations["mode1"].recording), "Mode-2"),
        (lambda: ts.read_tdmfe(simulations["mode1"].file_path, "adc"), "Valid: voltage, words"),
    ):
        with pytest.raises(ValueError, match=message):
            step()


def test_saturation_has_its_sign_and_is_carried_through_the_bipolar_sum(tmp_path):
    traces = np.zeros((6000, 32), np.float32)
    traces[:, 5] = -50e3 * np.exp(-(((np.arange(6000) - 3000) / 8) ** 2))
    for sensing, first, last in (("monopolar", 5, 5), ("bipolar", 5, 31)):
        chip = ChipConfig(sensing=sensing, auto_ranging=False)
        recording = ts.simulate(si.NumpyRecording(traces, RATE_HZ), tmp_path / f"{sensing}.tdmfe", chip).recording
        mask = ts.get_saturation_mask(recording).get_traces()
        assert np.flatnonzero(mask[3000]).tolist() == list(range(first, last + 1))
        assert mask[3000, 5] == -1


def test_flags_and_markers_survive_slices_and_other_peoples_steps(simulations):
    simulation = simulations["mode2"]
    part = simulation.recording.frame_slice(1000, 5000).select_channels(["7", "2"])
    processed = spre.bandpass_filter(part, 300, 2000, dtype="float32")
    expected = ts.get_flags(simulation.recording).get_traces()[1000:5000, [7, 2]]
    assert (expected & Flag.SATURATED).any()
    np.testing.assert_array_equal(ts.get_flags(processed).get_traces(), expected)
    times_s = simulation.pulse_times_s
    np.testing.assert_allclose(
        ts.get_stim_times(processed), times_s[(times_s > 1000 / RATE_HZ) & (times_s < 5000 / RATE_HZ)], atol=1e-8
    )


def test_phase_shift_lines_up_a_common_sine(tmp_path):
    recording = tone(tmp_path / "a.tdmfe", "tdm32", 200).recording
    np.testing.assert_allclose(recording.get_property("inter_sample_shift"), np.arange(32) / 32)
    aligned = uv(spre.phase_shift(recording, dtype="float32"))[500:-500]
    assert rms(aligned[:, 31] - aligned[:, 0]) < 10 < 100 < rms(np.diff(uv(recording)[:, [0, 31]]))


def test_align_shifts_bipolar_differences_before_their_sum(tmp_path):
    ramp = [
        ts.Tone(frequency_hz=200, amplitude_mvpp=0.1, channels=tuple(range(first, 32))) for first in range(0, 32, 2)
    ]
    simulation = ts.simulate(constant(np.zeros(32), 1), tmp_path / "a.tdmfe", "tdm32-bipolar", ramp)
    aligned = ts.decode_delta(ts.reconstruct_arl(*streams(simulation, "adc", "arl")), align=True)
    assert not aligned.get_property("inter_sample_shift").any()
    assert abs(peak_uv(aligned, 200, 31) - 800) < 12 < 50 < abs(peak_uv(simulation.recording, 200, 31) - 800)


def test_mode1_keeps_true_times_and_its_droop_can_be_corrected(tmp_path):
    recording = tone(tmp_path / "a.tdmfe", "tdm32-mode1", 120).recording
    assert recording.get_start_time() == pytest.approx(15 / RATE_HZ)
    assert peak_uv(recording, 120, 30) == pytest.approx(708, abs=5)
    assert peak_uv(ts.correct_droop(recording), 120, 30) == pytest.approx(1000, abs=8)


def test_the_hosts_filters_have_their_corners(tmp_path):
    times_s = np.arange(40_000) / 1000

    def gain(step, frequency_hz):
        recording = si.NumpyRecording(5 + np.sin(2 * np.pi * frequency_hz * times_s)[:, None], 1000.0)
        return abs(peak_uv(step(recording), frequency_hz, skip_s=20))

    for step, frequency_hz in ((ts.host_highpass, 0.5), (ts.host_bandpass, 0.5), (ts.host_bandpass, 200)):
        assert gain(step, frequency_hz) == pytest.approx(0.707, abs=0.12 if frequency_hz > 1 else 0.01)
    assert gain(lambda each: ts.host_notch(each, rate_hz=130), 260) < 1e-3
    assert gain(lambda each: ts.host_notch(each, rate_hz=130), 200) > 0.99


@pytest.mark.parametrize("stores_servo", [True, False])
@pytest.mark.parametrize("mode", [1, 2])
def test_servo_steps_are_undone_with_or_without_the_code(tmp_path, mode, stores_servo):
    truth = uv(ts.generate_lfp(14, rms_uv=30)) + np.outer(np.arange(28_000) / 2000, np.linspace(-350, 350, 32))
    model = ts.get_front_end("tdm32", mode=mode, stores_servo=stores_servo, auto_ranging=False)
    simulation = ts.simulate(si.NumpyRecording(truth, 2000.0), tmp_path / "a.tdmfe", model)
    assert rms(uv(ts.undo_servo_steps(simulation.recording)) - uv(simulation.truth)) < 25
    if (mode, stores_servo) != (2, True):
        assert rms(uv(simulation.recording) - uv(simulation.truth)) > 500


def test_a_table_estimated_from_the_recording_cuts_the_error_tenfold(tmp_path):
    model = ts.get_front_end("tdm32", dac_gain_error=0.01, calibrated=False)
    simulation = ts.simulate(ts.generate_lfp(8), tmp_path / "a.tdmfe", model, [ts.Motion(amplitude_mvpp=200)])
    adc, arl = streams(simulation, "adc", "arl")
    estimated = ts.reconstruct_arl(adc, arl, calibration=ts.estimate_calibration(adc, arl))
    inputs_uv = uv(simulation.truth) + uv(simulation.artifact)
    assert 10 * rms(uv(estimated) - inputs_uv) < rms(uv(simulation.recording) - inputs_uv)
    with pytest.raises(ValueError, match="too few steps"):
        ts.estimate_calibration(*streams(tone(tmp_path / "b.tdmfe", model, 10), "adc", "arl"))


def test_a_probe_is_attached_in_order(simulations):
    probe = probeinterface.generate_linear_probe(32, ypitch=50)
    recording = ts.read_tdmfe(simulations["mode2"].file_path, probe=probe)
    assert recording.get_channel_locations()[:, 1].tolist() == list(range(0, 1600, 50))
    with pytest.raises(ValueError, match="16 contacts"):
        ts.read_tdmfe(simulations["mode2"].file_path, probe=probeinterface.generate_linear_probe(16))


def test_the_quick_way_to_microvolts_equals_spikeinterfaces(simulations):
    recording = simulations["mode2"].recording
    np.testing.assert_array_equal(
        uv(recording), recording.get_traces(channel_ids=recording.channel_ids, return_in_uV=True)
    )
