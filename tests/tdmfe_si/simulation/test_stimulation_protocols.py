"""Several kinds of pulse, the electrodes' own tails, continuous waveforms and the clinical recorder."""

import numpy as np
import pytest
from support import constant, uv

import tdmfe_si as ts
from tdmfe_neo import TdmfeError
from tdmfe_si.simulation.simulate import pulse_kinds

RATE_HZ = 20_000
# Pulses start between two samples, 400 samples apart.
TRAIN = {"rate_hz": 50, "start_s": 0.5 / RATE_HZ, "polarisation": 0, "amplitude_mv": 1}


@pytest.fixture
def record(tmp_path):
    def run(source, duration_s=0.16, profile="ideal", rate_hz=RATE_HZ, **options):
        model = ts.get_front_end(profile, rate_hz=rate_hz, num_channels=4)
        return ts.simulate(
            constant([0] * 4, duration_s), tmp_path / "a.tdmfe", model, [source], overwrite=True, **options
        )

    return run


def test_pulses_take_each_site_current_width_and_polarity_in_turn(record):
    kinds = {"sites_um": ((-300, 0), (1200, 0)), "currents_ua": (-100, -50), "phases_us": (200, 400)}
    simulation = record(ts.Stimulator(**TRAIN, **kinds, alternate_polarity=True))
    epochs_uv = uv(simulation.recording).reshape(8, 400, 4)
    assert np.abs(epochs_uv[:, 1]).argmax(axis=1).tolist() == [0, 3] * 4
    nearest_uv = epochs_uv[np.arange(8), :, [0, 3] * 4]
    np.testing.assert_allclose(nearest_uv[:, 1], [-1000, 1000, -500, 500] * 2, atol=0.01)
    assert np.count_nonzero(nearest_uv, axis=1).tolist() == [8] * 4 + [16] * 4
    assert len(set(pulse_kinds(simulation)[0])) == 8


def test_a_step_of_amplitude_can_be_a_ramp(record):
    stimulator = ts.Stimulator(**TRAIN, amplitude_steps=((0.02, 0.2),), amplitude_ramp_s=0.08)
    sizes_uv = -uv(record(stimulator).recording)[1::400, 0]
    np.testing.assert_allclose(sizes_uv, [1000, 1000, 800, 600, 400, 200, 200, 200], atol=1)


@pytest.mark.parametrize(("spread", "variability"), [(0, 0), (0.5, 0), (0, 0.2)])
def test_tails_differ_between_electrodes_and_between_pulses_as_set(record, spread, variability):
    tails = {"electrode_tail_ms": 1, "electrode_tail_spread": spread, "electrode_tail_variability": variability}
    epochs_uv = uv(record(ts.Stimulator(**TRAIN, **tails, electrode_tail_share=1)).artifact).reshape(8, 400, 4)
    time_constants_ms = 0.5 / np.log(epochs_uv[:, 10] / epochs_uv[:, 20])
    assert (time_constants_ms.std(axis=0).max() > 0.05) == bool(variability)
    assert (time_constants_ms.std(axis=1).max() > 0.05) == bool(spread or variability)
    assert np.median(time_constants_ms) == pytest.approx(1, abs=0.01 + spread + variability)


@pytest.mark.parametrize(
    "source",
    [
        ts.Stimulator(sites_um=((0, 90), (700, 90)), phases_us=(90, 200), random_order=True, electrode_tail_share=0.1),
        ts.ContinuousStimulator(ramp_s=0.05, stop_s=0.15, body_modulation=0.1, envelope_depth=0.5),
    ],
)
def test_the_chunk_size_changes_no_byte(record, source):
    assert record(source).file_path.read_bytes() == record(source, chunk_duration_s=0.0137).file_path.read_bytes()


def test_a_continuous_waveform_has_its_size_and_harmonics(record):
    source = ts.ContinuousStimulator(frequency_hz=50, amplitude_mvpp=2, distortion=0.01, spread=0)
    trace_uv = uv(record(source).recording)[400:, 0]
    peaks_uv = 2 * np.abs(np.fft.rfft(trace_uv)) / len(trace_uv)
    np.testing.assert_allclose(peaks_uv[[7, 14, 21, 28]], [1000, 10, 10, 0], atol=0.1)


def test_the_clinical_recorder_filters_clips_and_recovers_slowly(record):
    def clinical(source):
        return record(source, profile="clinical", rate_hz=2048).recording

    assert uv(clinical(ts.Tone(frequency_hz=1900)))[100:].std() < 0.03 * uv(clinical(ts.Tone(frequency_hz=148))).std()
    pulse = TRAIN | {"rate_hz": 1, "start_s": 0.01, "phase_us": 2000}
    assert np.abs(uv(clinical(ts.Stimulator(**pulse | {"amplitude_mv": 5})))[60:, 0]).max() < 10
    overloaded = clinical(ts.Stimulator(**pulse | {"amplitude_mv": 100}))
    assert ts.get_saturation_mask(overloaded).get_traces()[:, 0].any()
    # 61 samples are one time constant.
    assert uv(overloaded)[121, 0] / uv(overloaded)[60, 0] == pytest.approx(1 / np.e, abs=0.02)


def test_settings_that_make_no_stimulation_are_refused():
    with pytest.raises(TdmfeError, match="x, y"):
        ts.Stimulator(sites_um=((1,),))
    with pytest.raises(TdmfeError, match="no pulse"):
        ts.Stimulator(currents_ua=(10, 0))
    with pytest.raises(TdmfeError, match="after start_s"):
        ts.ContinuousStimulator(start_s=2, stop_s=1)
