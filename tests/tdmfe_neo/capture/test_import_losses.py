"""Lost words, bytes and packets, and captures read with the wrong number of ports or channels."""

import numpy as np
import pytest
import scipy.signal
from captures import MODE1, imported
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tdmfe_neo import TdmfeWarning
from tdmfe_neo.capture.counters import Packets, in_order
from tdmfe_neo.capture.pieces import Losses
from tdmfe_neo.capture.slips import find_slip


def noisy_levels(num_frames, offset_codes=300, noise_codes=10):
    rng = np.random.default_rng(0)
    return np.rint(rng.normal(0, offset_codes, 32) + rng.normal(0, noise_codes, (num_frames, 32))).astype("<i2")


def without_words(words, at, num_lost):
    return np.delete(words, at + np.arange(num_lost))[: words.size - 32].reshape(-1, 32)


@settings(max_examples=40, derandomize=True)
@given(st.integers(1, 31), st.integers(32 * 10, 32 * 90))
def test_every_rotation_is_found_where_it_begins(num_lost, at):
    slip = find_slip(without_words(noisy_levels(100), at, num_lost).astype(int), is_decimated=True)
    assert slip.num_channels == num_lost
    assert abs(slip.row - at // 32) <= 2


def test_channels_without_offsets_are_told_apart_by_their_noise():
    noise = noisy_levels(400, 0, np.random.default_rng(1).uniform(10, 40, 32))
    words = scipy.signal.lfilter([1], [1, -0.8], noise, axis=0).astype(int)
    assert find_slip(words, is_decimated=True) is None
    slipped = without_words(words, 32 * 200, 8)
    assert find_slip(slipped, is_decimated=False) is None
    assert find_slip(slipped, is_decimated=True).num_channels == 8


def test_a_loss_where_two_pieces_meet_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"near frame 409\d every signal moves 13 channel"):
        imported(tmp_path, without_words(noisy_levels(4200), 32 * 4096, 13).tobytes(), "mode1")


def test_mode_2_is_taken_neither_for_mode_1_nor_for_twice_the_channels(tmp_path):
    adc = noisy_levels(300, 20, 1)
    with pytest.raises(ValueError, match=r"law of Mode-2.*chip\.mode = 2"):
        imported(tmp_path, np.stack([adc, 0 * adc], axis=2).tobytes(), {"chip": {"mode": 1, "num_channels": 64}})
    with pytest.raises(ValueError, match="num_channels = 32"):
        imported(tmp_path, np.stack([adc, 0 * adc], axis=2).tobytes(), {"chip": {"num_channels": 64}})


def test_lost_bytes_do_not_make_a_rival_of_one_packet_win(ports, tmp_path):
    words = ports["words"][:60]
    data = b"".join(b"\xa5\x5a" + bytes([k, 0]) + row.astype("<i2").tobytes() for k, row in enumerate(words))
    at = 68 * 30 + 20
    with pytest.warns(TdmfeWarning, match="lost from frame 30"):
        found = imported(tmp_path, data[:at] + data[at + 8 :], MODE1 | {"sync": "a55a", "counter_bytes": 2}, "a.bin", 5)
    np.testing.assert_array_equal(found["words"][31:], words[31:])


@settings(max_examples=40, derandomize=True)
@given(st.integers(2, 300), st.integers(1, 255), st.integers(20, 400))
@example(100, 245, 400)
@example(100, 255, 101)
@example(3, 245, 400)
def test_any_loss_shorter_than_a_one_byte_counters_period_keeps_the_times(at, num_lost, batch_size):
    numbers = np.r_[:at, at + num_lost : at + num_lost + 40]
    packets = Packets(numbers % 256, np.outer(numbers, np.ones(8, int)))
    batches = (packets.rows(slice(start, start + batch_size)) for start in range(0, len(numbers), batch_size))
    losses = Losses()
    found = [batch.numbers for batch in in_order(batches, losses, period=256, step=1, frames_per_packet=1)]
    np.testing.assert_array_equal(np.concatenate(found), numbers)
    assert any("longer by a multiple" in note for note in losses.notes) == (num_lost >= 16)


def test_without_checks_only_wrong_padding_brings_advice_on_padding(tmp_path):
    with pytest.raises(ValueError, match="ignore_padding"):
        imported(tmp_path, b"\x55" * 640, "mode1", check=False)
    with pytest.raises(ValueError, match="does not recur") as caught:
        imported(tmp_path, bytes(640), MODE1 | {"sync": "a55a"}, check=False)
    assert "ignore_padding" not in str(caught.value)
