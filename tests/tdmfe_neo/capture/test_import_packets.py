"""Captures in packets, with sync words and counters."""

import numpy as np
import pytest
from captures import RADIO, assert_same, encode, imported

import tdmfe_si as ts
from tdmfe_neo import Flag, TdmfeWarning


def radio_packets(ports, names=None):
    data = encode(ports, RADIO, names)
    size = len(data) // 300
    return [b"\xa5\x5a" + bytes([(250 + k) % 256]) + data[k * size : (k + 1) * size] + b"\0" for k in range(300)]


def test_radio_accidents_keep_every_surviving_frame_at_its_time(ports, tmp_path):
    p = radio_packets(ports)
    wrong_counter = p[200][:2] + b"\x11" + p[200][3:]
    received = [
        p[0][9:],
        *p[1:4],
        *p[9:50],
        p[49],
        p[51],
        p[50],
        *p[52:99],
        p[99][:-9],
        *p[100:200],
        wrong_counter,
        *p[201:],
        b"\xa5",
    ]
    with pytest.warns(TdmfeWarning) as caught:
        found = imported(tmp_path, b"".join(received), RADIO, gap_tolerance_ms=10)
    report = " ".join(str(warning.message) for warning in caught)
    assert all(
        kind in report
        for kind in ("3 gaps", "1 repeated packet", "1 late packet", "1 corrupt stretch", "1 corrupt counter")
    )
    is_real = (
        ts.get_flags(ts.read_tdmfe(tmp_path / "a.tdmfe", gap_tolerance_ms=10)).get_traces()[:, 0] & Flag.FILLED == 0
    )
    assert (np.flatnonzero(~is_real)[::2] // 2 + 1).tolist() == [4, 5, 6, 7, 8, 99, 200]
    assert_same({name: codes[is_real] for name, codes in found.items()}, ports, 2 + np.flatnonzero(is_real))


def test_two_ports_are_paired_by_their_counters(ports, tmp_path):
    adc, arl = (radio_packets(ports, [name]) for name in ("adc", "arl"))
    with pytest.warns(TdmfeWarning):
        found = imported(
            tmp_path, [b"".join(adc[:70] + adc[71:]), b"".join(arl[:90] + arl[92:])], RADIO, gap_tolerance_ms=10
        )
    assert_same({name: codes[184:] for name, codes in found.items()}, ports, slice(184, None))


def test_a_wrong_packet_size_says_how_far_apart_the_sync_words_lie(ports, tmp_path):
    with pytest.raises(ValueError, match="155 bytes, but sync words mostly lie 156 apart"):
        imported(tmp_path, b"".join(radio_packets(ports)), RADIO | {"trailer_bytes": 0})
