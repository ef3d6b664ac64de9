"""The container, against bytes that are put together here from docs/format.md alone."""

import json
import struct
from datetime import datetime

import numpy as np
import pytest
from by_hand import TINY, chip_document, header_bytes, opened, packed, packet, with_crc
from hypothesis import given
from hypothesis import strategies as st
from support import ADC_STEP_UV, CODINGS, RATE_HZ, counting_file, split_file, uv

import tdmfe_si as ts
from tdmfe_neo import ChipConfig, DeviceConfig, Stream, TdmfeError, TdmfeWriter


def test_the_worked_example_of_clause_7_reads_as_stated(tmp_path):
    start = bytes.fromhex("a55ac33c 00000000 0200 00 01 01000000 0080 0700 01 fc ff 1f 80")
    recording = opened(tmp_path, header_bytes(TINY), with_crc(start))
    assert recording.get_traces().tolist() == [[1, -1], [511, -512]]
    assert uv(recording).tolist() == [[2.0, -0.5], [1022.0, -256.0]]
    assert ts.get_stim_times(recording).tolist() == [0.0015]


@pytest.mark.parametrize("sensing", ["monopolar", "bipolar"])
def test_clause_5_mode2_restores_sign_and_range(tmp_path, sensing):
    # A DAC step is 560 µV, or 42.488 ADC codes, or 680 counts; three steps are 2039 counts.
    adc, arl = [10, -3, 4, 36] + [0] * 12, [0, 0, 1, -3] + [0] * 12
    document = chip_document({"adc": 10, "arl": 9}, sensing=sensing)
    counts = opened(tmp_path, header_bytes(document), packet(0, 1, packed(adc, 10) + packed(arl, 9))).get_traces()
    by_hand = [160, 48, 4 * 16 + 680, -(36 * 16 - 2039)]
    assert counts[0, :4].tolist() == (by_hand if sensing == "monopolar" else np.cumsum(by_hand).tolist())


def test_clause_5_mode1_deltas_wrap_and_still_decode(tmp_path):
    # Electrodes at +8000, -8000, +100 counts are converted as 8000, 8000, 100. 16000 wraps to -384.
    document = chip_document({"words": 14}, RATE_HZ / 16, mode=1, delta=True)
    words = [8000, -384, 8100, 100] + [0] * 12
    counts = opened(tmp_path, header_bytes(document), packet(0, 1, packed(words, 14))).get_traces()
    assert counts[0].tolist() == [8000, -8000, 100] + [0] * 13


def test_32_full_scale_differences_do_not_overflow(tmp_path):
    signs = np.tile([1, -1], 16)
    with TdmfeWriter(tmp_path / "a.tdmfe", ChipConfig(sensing="bipolar")) as writer:
        writer.write(adc=511 * signs[None], arl=255 * signs[None])
    each = 511 * 16 + round(255 * 560 / ADC_STEP_UV * 16)
    assert ts.read_tdmfe(tmp_path / "a.tdmfe").get_traces()[0].tolist() == [each * k for k in range(1, 33)]


def test_codes_are_signed_and_centred_on_zero(tmp_path):
    with TdmfeWriter(tmp_path / "a.tdmfe", ChipConfig()) as writer:
        writer.write(adc=np.tile([[-512], [0], [511]], 32), arl=np.zeros((3, 32), int))
    for stream in ("voltage", "adc"):
        volts = uv(ts.read_tdmfe(tmp_path / "a.tdmfe", stream))
        np.testing.assert_allclose(volts[:, :2] / ADC_STEP_UV, [[-512, 512], [0, 0], [511, -511]], rtol=1e-6)


def test_the_writer_lays_out_clause_4s_packet(tmp_path):
    with TdmfeWriter(
        tmp_path / "a.tdmfe", DeviceConfig("d", 1000.0, (Stream("adc", 1, 3),), (1.0,)), first_counter=9
    ) as writer:
        writer.add_markers([0.00125], 5)
        writer.write(adc=[[1], [-2], [3]])
    expected = packet(9, 3, packed([1, -2, 3] + [0] * 61, 3), struct.pack("<IHH", 10, 16384, 5), 1)
    assert (tmp_path / "a.tdmfe").read_bytes().endswith(expected)


@given(st.integers(2, 32), st.integers(1, 9), st.integers(1, 200), st.integers(1, 70), st.integers(0, 2**32 - 1))
def test_any_width_survives_any_chunking(tmp_path_factory, bits, channels, frames, step, first_counter):
    path = tmp_path_factory.mktemp("width") / "a.tdmfe"
    codes = np.random.default_rng(bits).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (frames, channels))
    config = DeviceConfig("d", 100.0, (Stream("adc", channels, bits),), (1.0,) * channels)
    with TdmfeWriter(path, config, first_counter=first_counter) as writer:
        for start in range(0, frames, step):
            writer.write(adc=codes[start : start + step])
    np.testing.assert_array_equal(ts.read_tdmfe(path).get_traces(), codes)


@pytest.mark.parametrize("coding", CODINGS)
def test_packets_are_within_a_tenth_of_the_chips_own_bits(simulations, coding):
    packets = split_file(simulations[coding].file_path)[1]
    bits_per_sample = {1: 14, 2: 10 + 9}[CODINGS[coding].mode]
    assert 8 * len(packets[0]) <= 1.1 * 64 * 32 * bits_per_sample


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"RIFF" + bytes(100), "tdmfe import"),
        (header_bytes(TINY, version=2), "Upgrade"),
        (header_bytes(TINY)[:-1] + b"?", "checksum"),
        (b"\x89TDMFE\r\n" + struct.pack("<II", 1, 2**31), "limit"),
        (header_bytes(TINY | {"notes": json.loads("[" * 30 + "]" * 30)}), "nested"),
        (header_bytes(TINY | {"device": TINY["device"] | {"gains_uv": [1.0] * 5000}}), "channels"),
        (
            header_bytes(
                {
                    "device": TINY["device"]
                    | {"streams": [{"name": "a", "num_channels": 1024, "bits": 32}], "gains_uv": [1] * 1024},
                    "frames_per_packet": 65535,
                }
            ),
            "limit",
        ),
        (header_bytes(chip_document({"adc": 10, "arl": 9}, rate_hz=1000)), "clause 3.3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_header_is_refused_with_its_cause(tmp_path, data, message):
    with pytest.raises(ValueError, match=message) as caught:
        opened(tmp_path, data)
    assert "by hand.tdmfe" in str(caught.value)


_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::tdmfe_neo.TdmfeWarning")
@given(st.data())
def test_fuzzed_headers_give_only_our_errors(tmp_path_factory, data):
    document = chip_document({"adc": 10, "arl": 9}) | dict.fromkeys(("calibration", "start_time", "positions_um"))
    table = data.draw(
        st.sampled_from([document, document["device"], document["chip"], document["device"]["streams"][0]])
    )
    table[data.draw(st.sampled_from(sorted(table)))] = data.draw(_JSON)
    try:
        traces = opened(tmp_path_factory.mktemp("fuzz"), header_bytes(document), packet(0, 1, bytes(38))).get_traces()
    except TdmfeError:
        return
    assert not traces.any()


def test_the_writer_refuses_what_it_cannot_store(tmp_path):
    zeros = np.zeros((4, 32), int)
    for streams, message in (
        ({"adc": zeros + 512, "arl": zeros}, "outside -512 to 511"),
        ({"adc": zeros + 0.5, "arl": zeros}, "integers"),
        ({"words": zeros}, "needs"),
        ({"adc": [[1], [1, 2]], "arl": zeros}, "rows of different lengths"),
    ):
        with pytest.raises(ValueError, match=message), TdmfeWriter(tmp_path / "a.tdmfe", ChipConfig()) as writer:
            writer.write(**streams)
    with pytest.raises(ValueError, match="time zone"):
        TdmfeWriter(tmp_path / "a.tdmfe", ChipConfig(), start_time=datetime(2024, 5, 17))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("times_s", "codes"),
    [
        *((times_s, 0) for times_s in (["a"], [[1], [2, 3]], {1: 2}, [1j], [10**400], [np.timedelta64(5, "ms")], [-1])),
        *(([1, 2], codes) for codes in (["a", "b"], [[1], [2, 3]], None, 0.5, 65536, [1, 2, 3])),
    ],
)
def test_markers_that_are_no_times_or_codes_get_our_error(tmp_path, times_s, codes):
    with (
        pytest.raises(TdmfeError, match=r"a\.tdmfe.*marker"),
        TdmfeWriter(tmp_path / "a.tdmfe", ChipConfig()) as writer,
    ):
        writer.add_markers(times_s, codes)


def test_a_file_appears_only_when_whole_and_is_not_overwritten(tmp_path):
    path = tmp_path / "a.tdmfe"
    with TdmfeWriter(path, ChipConfig(mode=1)) as writer:
        writer.write(words=np.zeros((500, 32), int))
        assert not path.exists()
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite"):
        counting_file(path, 10)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_channels": 200}, "nearest valid value is 128"),
        ({"num_channels": 17}, "nearest valid value is 18"),
        ({"oversampling": 12}, "power of two"),
        ({"delta": True}, "Mode-1"),
        ({"dead_zone_uv": 9000}, "between one DAC step"),
        ({"loop_scale": 1.0}, "never settle"),
        ({"sensing": "bipoler"}, "Did you mean 'bipolar'"),
    ],
)
def test_settings_are_checked_for_sense(settings, message):
    with pytest.raises(ValueError, match=message):
        ChipConfig(**settings)


def test_a_packet_of_markers_alone_may_follow_a_restart_or_be_repeated(tmp_path):
    def sent(counter, frames, boot, marker=None):
        prefix = b"\xa5\x5a\xc3\x3c" + struct.pack("<IHBB", counter, frames, boot, marker is not None)
        return with_crc(prefix + struct.pack("<IHH", marker or 0, 0, 0) + bytes(5))

    packets = [
        *(sent(n, 2, 0) for n in range(0, 40, 2)),
        sent(0, 0, 1, 2),
        sent(0, 0, 1, 2),
        sent(0, 2, 1),
        sent(2, 2, 1),
    ]
    (tmp_path / "a.tdmfe").write_bytes(header_bytes(TINY) + b"".join(packets))
    with pytest.warns(UserWarning, match="restarted"):
        recording = ts.read_tdmfe(tmp_path / "a.tdmfe", gap_tolerance_ms=0)
    assert ts.get_stim_times(recording, segment_index=1) == pytest.approx([0.042])
