"""Cut, lost, repeated, reordered and corrupt packets. What survives keeps its true time."""

import struct
import warnings
import zlib

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import RATE_HZ, counting_file, frame_numbers, split_file, without_packets

import tdmfe_si as ts
from tdmfe_neo import (
    ChipConfig,
    DamagedFileError,
    DeviceConfig,
    Flag,
    Stream,
    TdmfeError,
    TdmfeRawIO,
    TdmfeWarning,
    TdmfeWriter,
)


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    return counting_file(tmp_path_factory.mktemp("damage") / "intact.tdmfe", 640)


def surviving_frames(path, tolerance_ms):
    """The numbers of the frames that were read, after checking each one's time."""
    recording, found = ts.read_tdmfe(path, "adc", tolerance_ms), []
    for index in range(recording.get_num_segments()):
        is_real = ts.get_flags(recording).get_traces(index)[:, 0] & Flag.FILLED == 0
        found.append(frame_numbers(recording.get_traces(index))[is_real])
        np.testing.assert_allclose(recording.get_times(index)[is_real] * RATE_HZ, found[-1], atol=1e-6)
    return np.concatenate(found).tolist()


def test_a_cut_at_any_byte_gives_all_whole_packets_or_our_error(tmp_path):
    path, codes = tmp_path / "a.tdmfe", np.arange(192)[:, None] % 7
    with TdmfeWriter(path, DeviceConfig("d", 100.0, (Stream("adc", 1, 4),), (1.0,))) as writer:
        writer.write(adc=codes)
    data, size = path.read_bytes(), 12 + 8 + 32 + 4
    for length in range(len(data)):
        path.write_bytes(data[:length])
        packets, rest = divmod(length - (len(data) - 3 * size), size)
        if packets < 1:
            with pytest.raises(TdmfeError, match=r"a\.tdmfe"):
                TdmfeRawIO(path).parse_header()
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            np.testing.assert_array_equal(ts.read_tdmfe(path).get_traces(), codes[: 64 * packets])
        assert [f"last {rest} bytes" in str(warning.message) for warning in caught] == [True] * bool(rest)


@pytest.mark.parametrize("dropped", [0, 1, 8])
def test_a_gap_raises_with_count_place_size_and_a_remedy_that_works(intact, tmp_path, dropped):
    path = without_packets(intact, tmp_path / "a.tdmfe", [dropped])
    with pytest.raises(
        DamagedFileError, match=rf"(?s)1 gap.*64 frames \(10.650 ms\) lost from frame {64 * dropped} .*gap_tolerance_ms"
    ):
        ts.read_tdmfe(path)
    for tolerance_ms, num_segments in ((0, 2), (10.6, 2), (10.7, 1)):
        assert surviving_frames(path, tolerance_ms) == [n for n in range(640) if n // 64 != dropped]
        assert ts.read_tdmfe(path, gap_tolerance_ms=tolerance_ms).get_num_segments() == (num_segments if dropped else 1)


def _flipped(packet):
    return packet[:99] + bytes([packet[99] ^ 4]) + packet[100:]


ACCIDENTS = {
    "repeated packet": (lambda p: [*p[:4], p[2], *p[4:]], []),
    "reordered packet": (lambda p: [*p[:3], p[5], p[3], p[4], *p[6:]], []),
    "corrupt stretch: a flipped bit": (lambda p: [*p[:3], _flipped(p[3]), *p[4:]], [3]),
    "corrupt stretch: the last packet": (lambda p: [*p[:9], _flipped(p[9])], [9]),
    "corrupt stretch: bytes between packets": (lambda p: [*p[:3], b"noise", *p[3:]], []),
    "corrupt stretch: bytes within a packet": (lambda p: [*p[:3], p[3][:50] + b"xy" + p[3][50:], *p[4:]], [3]),
    "corrupt stretch: missing bytes": (lambda p: [*p[:3], p[3][:-7], *p[4:]], [3]),
}


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_each_accident_is_noticed_and_salvaged(intact, tmp_path, accident):
    (header, packets), (change, lost) = split_file(intact), ACCIDENTS[accident]
    path = tmp_path / "a.tdmfe"
    path.write_bytes(header + b"".join(change(packets)))
    with pytest.raises(DamagedFileError, match=f"(?s){accident.partition(':')[0]}.*gap_tolerance_ms"):
        ts.read_tdmfe(path).get_traces()
    assert surviving_frames(path, 100) == [n for n in range(640) if n // 64 not in lost]


@pytest.mark.filterwarnings("ignore::tdmfe_neo.TdmfeWarning")
@given(st.lists(st.tuples(st.integers(0, 24_000), st.integers(0, 3000), st.binary(max_size=20)), max_size=4))
def test_fuzzed_packets_are_never_served_wrong(intact, tmp_path_factory, edits):
    header, packets = split_file(intact)
    body = b"".join(packets)
    for at, removed, inserted in edits:
        body = body[:at] + inserted + body[at + removed :]
    path = tmp_path_factory.mktemp("fuzz") / "a.tdmfe"
    path.write_bytes(header + body)
    assert surviving_frames(path, 15) == [
        64 * k + n for k, packet in enumerate(packets) if packet in body for n in range(64)
    ]


@pytest.mark.parametrize("first_counter", [2**31 - 100, 2**32 - 100])
def test_a_counter_wrap_is_no_gap_and_a_loss_across_it_counts_exactly(tmp_path, first_counter):
    path = counting_file(tmp_path / "a.tdmfe", 640, first_counter=first_counter)
    reader = TdmfeRawIO(path)
    reader.parse_header()
    assert reader.get_frame_counters().tolist() == [(first_counter + n) % 2**32 for n in range(640)]
    with pytest.raises(DamagedFileError, match="128 frames"):
        ts.read_tdmfe(without_packets(path, tmp_path / "b.tdmfe", [1, 2]))


def test_a_thousand_lost_frames_load_as_one_segment_and_markers_keep_their_time(tmp_path):
    path = tmp_path / "a.tdmfe"
    with TdmfeWriter(path, ChipConfig(mode=1, num_channels=16)) as writer:
        writer.add_markers([10.0])
        for index in range(1001):
            writer.skip(min(index, 1))
            writer.write(words=np.ones((3, 16), int))
    with pytest.raises(DamagedFileError, match="1000 gaps") as caught:
        ts.read_tdmfe(path)
    max_message_characters = 1500
    assert len(str(caught.value)) < max_message_characters
    recording = ts.read_tdmfe(path, gap_tolerance_ms=3)
    filled = ts.get_spans(recording, Flag.FILLED)
    assert filled["start_frame"][filled["channel_index"] == 0].tolist() == list(range(3, 4000, 4))
    assert ts.get_stim_times(recording) == pytest.approx([10.0], abs=1e-7)


def test_a_restart_starts_a_segment_and_says_that_its_time_is_unknown(tmp_path):
    with TdmfeWriter(tmp_path / "b.tdmfe", ChipConfig(mode=1)) as writer:
        for value in (1, 2):
            writer.write(words=np.full((100, 32), value))
            writer.restart()
    with pytest.raises(DamagedFileError, match="restart"):
        ts.read_tdmfe(tmp_path / "b.tdmfe")
    with pytest.warns(TdmfeWarning, match="restarted"):
        recording = ts.read_tdmfe(tmp_path / "b.tdmfe", "words", np.inf)
    assert [np.unique(recording.get_traces(index)).tolist() for index in range(2)] == [[1], [2]]


def test_reading_beyond_4_gib_with_32_bit_bounds(intact, tmp_path):
    header, packets = split_file(intact)
    last = 2**32 // len(packets[0]) + 10
    moved = packets[1][:4] + struct.pack("<I", 64 * last) + packets[1][8:-4]
    with (tmp_path / "sparse.tdmfe").open("wb") as file:
        file.write(header + packets[0])
        file.seek(len(header) + last * len(packets[0]))
        file.write(moved + struct.pack("<I", zlib.crc32(moved)))
    reader = TdmfeRawIO(tmp_path / "sparse.tdmfe")
    reader.parse_header()
    for kind in (np.int32, np.uint32):
        adc = reader.get_analogsignal_chunk(0, 0, kind(64 * last), kind(64 * last + 64), stream_index=1)
        assert frame_numbers(adc).tolist() == list(range(64, 128))


def test_no_file_stays_open_or_mapped(intact):
    num_recordings = 20
    kept = [(recording := ts.read_tdmfe(intact), recording.get_traces()) for _ in range(num_recordings)]
    process = psutil.Process()
    assert len(kept) == num_recordings
    assert not [each for each in (*process.open_files(), *process.memory_maps()) if each.path == str(intact)]
