"""Clauses 4 and 6 of docs/format.md: the time of late packets, and of a slow stream's samples."""

import struct

import numpy as np
import pytest
from by_hand import header_bytes, opened, packed, packet
from support import METADATA

import tdmfe_si as ts
from tdmfe_neo import DeviceConfig, Stream, TdmfeWriter
from tdmfe_neo.decoder import Decoder

pytestmark = pytest.mark.filterwarnings("ignore:.*restarted:tdmfe_neo.TdmfeWarning")

ADC = {"name": "adc", "num_channels": 1, "bits": 16}
DEVICE = {"name": "d", "frame_rate_hz": 1000, "gains_uv": [1], "streams": [ADC]}


def frames(counters, boot=0, offset=0):
    """Packets of one frame, whose code is its counter plus `offset`."""
    return [packet(counter % 2**32, 1, packed([counter + offset], 16), bytes(8), boot=boot) for counter in counters]


def marker(counter, at_counter, boot=0):
    return packet(counter, 0, bytes(2), struct.pack("<IHH", at_counter, 0, 0), 1, boot)


def salvaged(tmp_path, packets, **keys):
    """The first frame and the codes of each segment, the kinds of damage, and the markers' times."""
    document = {"device": DEVICE, "frames_per_packet": 1, "markers_per_packet": 1, **keys}
    (tmp_path / "a.tdmfe").write_bytes(header_bytes(document) + b"".join(packets))
    decoder = Decoder(tmp_path / "a.tdmfe", gap_tolerance_ms=0)
    segments = [
        (segment.frame, decoder.samples("adc", index, 0, segment.num_frames).ravel().tolist())
        for index, segment in enumerate(decoder.segments)
    ]
    return segments, set(decoder.index.damage.counts), decoder.markers()[0].tolist()


@pytest.mark.parametrize(
    "order",
    [
        [*range(10), *range(11, 311), 10, *range(311, 700)],
        [*range(10), *range(11, 700), 10],
        [*range(1, 400), 0, *range(400, 700)],
        [*range(10), *range(13, 400), 11, 12, 10, *range(400, 700)],
        [*range(300, 600), *range(300), *range(600, 700)],
        [*range(10), 600, *range(10, 600), *range(601, 700)],
    ],
    ids=["300 late", "last in the file", "the first", "three shuffled", "blocks swapped", "590 early"],
)
def test_a_packet_takes_its_place_however_late_it_is(tmp_path, order):
    assert salvaged(tmp_path, frames(order))[:2] == ([(0, list(range(700)))], {"reordered packet"})


def test_a_late_packet_from_before_time_0_invents_no_gap(tmp_path):
    assert salvaged(tmp_path, frames([0, 1, 2, -1, 3]))[:2] == ([(0, [0, 1, 2, 3])], {"stray packet"})


@pytest.mark.parametrize(
    ("late", "kind", "before"),
    [
        (1, "reordered packet", [(0, [0, 1, 2])]),
        (2, "repeated packet", [(0, [0]), (2, [2])]),
        (3, "stray packet", [(0, [0]), (2, [2])]),
    ],
)
def test_a_packet_of_the_boot_before_is_no_second_restart(tmp_path, late, kind, before):
    packets = frames([0, 2]) + frames([0, 1], 1, 50) + frames([late]) + frames([2], 1, 50)
    segments, damage, _ = salvaged(tmp_path, packets)
    assert segments == [*before, (3, [50, 51, 52])]
    assert kind in damage


def test_a_late_marker_of_the_boot_before_keeps_its_time(tmp_path):
    packets = [*frames(range(5)), *frames([0, 1], 1), marker(5, 3), *frames([2], 1)]
    assert salvaged(tmp_path, packets)[2] == [0.003]


@pytest.mark.parametrize("length", [3, 500])
def test_a_restarted_counter_does_not_fill_the_hole_at_the_files_start(tmp_path, length):
    segments, damage, _ = salvaged(tmp_path, frames([400, 401]) + frames(range(length), offset=1000))
    assert segments == [(400, [400, 401]), (402, list(range(1000, 1000 + length)))]
    assert damage == {"gap", "restart"}


def test_two_boot_numbers_by_turns_lose_no_frame(tmp_path):
    packets = frames([0, 1]) + frames([2, 3], 1) + frames([4, 5]) + frames([6, 7], 1)
    assert salvaged(tmp_path, packets)[0] == [(n, [n, n + 1]) for n in (0, 2, 4, 6)]


def test_a_first_packet_after_first_counter_is_a_gap_and_one_before_it_a_restart(tmp_path):
    assert salvaged(tmp_path, frames([7, 8]), first_counter=5)[:2] == ([(2, [7, 8])], {"gap"})
    assert salvaged(tmp_path, frames([3, 4]), first_counter=5)[:2] == ([(0, [3, 4])], {"restart"})


@pytest.mark.parametrize("counter", [0, 2, 9999])
def test_an_empty_packets_counter_is_neither_a_loss_nor_a_restart(tmp_path, counter):
    packets = [*frames([0, 1]), marker(counter, 1), *frames([2])]
    assert salvaged(tmp_path, packets) == ([(0, [0, 1, 2])], set(), [0.001])


def slow_file(first_length, second_counter):
    """Two packets, whose slow stream has the samples 10 and 11, and then 20 and 21."""
    slow = ADC | {"name": "slow", "frames_per_sample": 4}
    return (
        header_bytes({"device": DEVICE | {"streams": [ADC, slow]}, "frames_per_packet": 8}),
        packet(0, first_length, bytes(16) + packed([10, 11], 16)),
        packet(second_counter, 8, bytes(16) + packed([20, 21], 16)),
    )


def onsets_ms(recording):
    """When each code first shows."""
    codes, rows = np.unique(recording.get_traces(), return_index=True)
    return dict(zip(codes.tolist(), np.round(1000 * recording.get_times()[rows], 6).tolist(), strict=True))


@pytest.mark.parametrize(
    ("first_length", "second_counter", "rate_hz", "expected"),
    [
        (3, 3, 1000, {10: 0, 20: 3, 21: 7}),
        (8, 10, 1000, {10: 0, 11: 4, 20: 10, 21: 14}),
        (4, 4, 250, {10: 0, 20: 4, 21: 8}),
    ],
    ids=["a short packet", "a filled gap", "a short packet in rhythm"],
)
def test_a_slow_streams_samples_keep_their_frames(tmp_path, first_length, second_counter, rate_hz, expected):
    recording = opened(tmp_path, *slow_file(first_length, second_counter), stream_name="slow", gap_tolerance_ms=5)
    assert recording.sampling_frequency == rate_hz
    assert onsets_ms(recording) == expected


def test_a_slow_stream_out_of_rhythm_comes_back_from_nwb(tmp_path):
    ts.write_nwb(opened(tmp_path, *slow_file(3, 3)), tmp_path / "a.nwb", metadata=METADATA)
    restored = ts.restore_tdmfe(tmp_path / "a.nwb", tmp_path / "b.tdmfe")
    assert onsets_ms(ts.read_tdmfe(restored, "slow")) == {10: 0, 20: 3, 21: 7}


@pytest.mark.parametrize("frames_per_write", [8, 160])
def test_the_writer_keeps_slow_samples_at_their_frames_when_a_held_stream_changes(tmp_path, frames_per_write):
    steps = {"half": 2, "eighth": 8}
    slow = [Stream(name, 1, 9, frames_per_sample=step) for name, step in steps.items()]
    held = Stream("gain", 1, 9, weight=0, frames_per_sample=64, held=True)
    numbers = np.arange(160)[:, None]
    gains = np.searchsorted([3, 5, 23, 130], numbers, side="right")
    with TdmfeWriter(tmp_path / "a.tdmfe", DeviceConfig("d", 1000.0, (*slow, held), (1.0,))) as writer:
        for start in range(0, 160, frames_per_write):
            part = slice(start, start + frames_per_write)
            writer.write(gain=gains[part], **{name: numbers[part][::step] for name, step in steps.items()})
    np.testing.assert_array_equal(ts.read_tdmfe(tmp_path / "a.tdmfe", "gain").get_traces(), gains)
    for name, step in steps.items():
        assert onsets_ms(ts.read_tdmfe(tmp_path / "a.tdmfe", name)) == {n: n for n in range(0, 160, step)}
