"""Clause 3 of docs/format.md: what a header may leave out, and each limit that it must keep."""

import json

import h5py
import numpy as np
import pytest
from by_hand import TINY, chip_document, header_bytes, opened, packed, packet
from support import ADC_STEP_UV, METADATA, RATE_HZ, uv

import tdmfe_si as ts
from tdmfe_neo import TdmfeError, TdmfeRawIO
from tdmfe_neo.format.header import Header


def mode1_document():
    return chip_document({"words": 14}, RATE_HZ / 16, mode=1)


def test_a_mode1_header_without_delay_or_shifts_gets_the_chips(tmp_path):
    recording = opened(tmp_path, header_bytes(mode1_document()), packet(0, 1, bytes(28)))
    # The delay is 15 conversions of 166.4 µs.
    assert recording.get_times()[0] == pytest.approx(0.002496)
    assert recording.get_property("inter_sample_shift").tolist() == [k / 256 for k in range(16)]


def test_a_mode2_header_without_weights_or_sensing_gets_the_chips(tmp_path):
    document = chip_document({"adc": 10, "arl": 9}, sensing="bipolar")
    del document["device"]["bipolar"]
    parts = header_bytes(document), packet(0, 1, packed([1] * 16, 10) + bytes(18))
    assert uv(opened(tmp_path, *parts, stream_name="adc"))[0, :2] == pytest.approx([13.18, -13.18], abs=0.001)
    assert opened(tmp_path, *parts).get_traces()[0, :3].tolist() == [16, 0, 16]


def test_shifts_and_delay_printed_with_six_decimals_agree_with_the_chip():
    document = chip_document({"words": 14}, 7000 / 16, mode=1, channel_rate_hz=7000)
    document["device"] |= {"delay_s": 0.002143, "shifts": [round(k / 256, 6) for k in range(16)]}
    assert Header.from_json(json.dumps(document)).device.delay_s == 0.002143


def test_an_archive_whose_header_has_defaults_for_the_chips_timing_is_restored(tmp_path):
    recording = opened(tmp_path, header_bytes(mode1_document()), packet(0, 1, packed([5] * 16, 14)))
    ts.write_nwb(recording, tmp_path / "a.nwb", metadata=METADATA)
    document = mode1_document()
    document["device"] |= {"delay_s": 0.0, "shifts": [0.0] * 16}
    with h5py.File(tmp_path / "a.nwb", "r+") as file:
        file["processing/ecephys/recorder_runs"].attrs["description"] = f"Runs.\n{json.dumps(document)}"
    restored = ts.read_tdmfe(ts.restore_tdmfe(tmp_path / "a.nwb", tmp_path / "b.tdmfe"))
    assert restored.get_traces().tolist() == [[5, -5] * 8]
    assert restored.get_times()[0] == pytest.approx(0.002496)


def changed(document, place, changes):
    document = json.loads(json.dumps(document))
    tables = {"top": document, "device": document["device"], "stream": document["device"]["streams"][0]}
    (tables | {"chip": document.get("chip")})[place].update(changes)
    return json.dumps(document)


def ideal_table(error_at_code_0_steps):
    steps = np.arange(-255.0, 256)
    steps[255] += error_at_code_0_steps
    return (steps * 560 / ADC_STEP_UV).tolist()


@pytest.mark.parametrize(
    ("place", "valid", "invalid", "message"),
    [
        ("device", {"delay_s": 0.0024965}, {"delay_s": 0}, "delay_s = 0.0, but.*0.002496"),
        ("device", {"shifts": None}, {"shifts": [0] * 16}, r"shifts\[1\]"),
        ("device", {"bipolar": False}, {"bipolar": True}, "bipolar"),
        ("device", {}, {"gains_uv": [ADC_STEP_UV] * 16}, r"gains_uv\[0\]"),
        ("stream", {"weight": 1}, {"weight": 16}, "words.weight"),
        ("chip", {"delta": True}, {"delta": True, "sensing": "bipolar"}, "monopolar"),
        ("chip", {}, {"num_channels": 14}, "16 to 128"),
        ("chip", {}, {"oversampling": 128}, "4 to 64"),
        ("chip", {"dead_zone_uv": 570}, {"dead_zone_uv": 550}, "one DAC step"),
        ("chip", {"loop_scale": 1 / 16}, {"loop_scale": 1 / 8}, "never settle"),
        ("top", {"calibration": ideal_table(1.9)}, {"calibration": ideal_table(2.1)}, "DAC code 0"),
    ],
)
def test_the_limits_of_a_chips_header(place, valid, invalid, message):
    Header.from_json(changed(mode1_document(), place, valid))
    with pytest.raises(TdmfeError, match=message):
        Header.from_json(changed(mode1_document(), place, invalid))


@pytest.mark.parametrize(
    ("place", "key", "valid", "invalid"),
    [
        ("top", "first_counter", 2**32 - 1, 2**32),
        ("top", "positions_um", [[0, 0], [0, 1]], [[0, 0], [0, 1, 0]]),
        ("device", "frame_rate_hz", 1e8, 2e8),
        ("device", "gains_uv", [1e-12, 1e12], [1, -1]),
        ("device", "shifts", [0, 1], [0, 1.1]),
        ("device", "delay_s", -1000, -1001),
        ("stream", "weight", -(2**22), 2**22 + 1),
        ("stream", "weight", 1, 0),
        ("stream", "frames_per_sample", 2, 3),
    ],
)
def test_the_limits_of_any_header(place, key, valid, invalid):
    Header.from_json(changed(TINY, place, {key: valid}))
    with pytest.raises(TdmfeError):
        Header.from_json(changed(TINY, place, {key: invalid}))


def test_a_negative_weight_inverts_the_voltage_even_at_the_lowest_code_and_neo_keeps_the_codes(tmp_path):
    document = json.loads(changed(TINY, "stream", {"bits": 32, "weight": -1}))
    codes = [3, -4, -(2**31), 2**31 - 1]
    recording = opened(tmp_path, header_bytes(document), packet(0, 2, packed(codes, 32), bytes(8)))
    assert recording.get_traces().ravel().tolist() == [-3, 4, 2**31 - 1, 1 - 2**31]
    reader = TdmfeRawIO(tmp_path / "by hand.tdmfe")
    reader.parse_header()
    raw = reader.get_analogsignal_chunk(stream_index=1)
    assert raw.ravel().tolist() == codes
    assert reader.rescale_signal_raw_to_float(raw, stream_index=1)[0].tolist() == [-6, 2]


def test_a_negative_weight_leaves_a_recordings_raw_codes_alone(tmp_path):
    document = json.loads(changed(TINY, "stream", {"bits": 16, "weight": -2}))
    codes = [3, -4, -32768, 32767]
    recording = opened(tmp_path, header_bytes(document), packet(0, 2, packed(codes, 16), bytes(8)), stream_name="adc")
    assert recording.get_traces().ravel().tolist() == codes
    assert uv(recording).ravel().tolist() == [-12, 4, 131072, -32767]
    assert recording.get_property("gain_to_physical_unit").tolist() == [-4, -1]
