"""What logic analysers export, and columns that count frames under other names."""

import numpy as np
import pytest
from captures import MODE1, assert_same, encode, imported

import tdmfe_si as ts
from tdmfe_neo import TdmfeWarning

NUM_FRAMES = 16
PERIOD_S = 1 / 375.6


@pytest.fixture
def few(ports):
    return {name: codes[:NUM_FRAMES] for name, codes in ports.items()}


def transfers_of(few, dtype=">u2", unit=">u2"):
    return [np.frombuffer(row.astype(dtype).tobytes(), unit).tolist() for row in few["words"]]


def logic_2(transfers):
    """An export with chip select around each transfer, and MOSI idle. None stands for a transfer in error."""
    lines = ["name,type,start_time,duration,mosi,miso"]
    for index, values in enumerate(transfers):
        start_s = index * PERIOD_S
        if values is None:
            lines.append(f"SPI,error,{start_s},1e-3,,")
            continue
        lines.append(f"SPI,enable,{start_s},1e-8,,")
        lines += [f"SPI,result,{start_s + at * 1e-5},8e-6,0x00,{value:#04x}" for at, value in enumerate(values)]
        lines.append(f"SPI,disable,{start_s + 1e-3},1e-8,,")
    return "\n".join(lines)


def assert_gap(found, few, start, stop):
    kept = np.r_[:start, stop:NUM_FRAMES]
    assert len(found["words"]) == NUM_FRAMES
    np.testing.assert_array_equal(found["words"][kept], few["words"][kept])


@pytest.mark.parametrize("unit", [">u2", "u1"])
def test_chip_select_frames_an_export_that_starts_and_ends_within_a_frame(few, tmp_path, unit):
    first, *middle, last = transfers_of(few, unit=unit)
    with pytest.warns(TdmfeWarning):
        found = imported(tmp_path, logic_2([first[7:], *middle, last[:7]]), "mode1", "a.csv", stim_times_s=[0.02])
    assert_same(found, few, slice(1, -1))
    assert ts.get_stim_times(ts.read_tdmfe(tmp_path / "a.tdmfe")) == pytest.approx([0.02 - PERIOD_S], abs=1e-6)


def test_a_late_start_that_the_layout_states_is_not_made_up_for_twice(few, tmp_path):
    first, *rest = transfers_of(few)
    with pytest.warns(TdmfeWarning):
        found = imported(tmp_path, logic_2([first[7:], *rest]), MODE1 | {"first_channel": 8}, "a.csv")
    assert_same(found, few, slice(1, None))


@pytest.mark.parametrize("spoilt", [None, [], [300] * 31], ids=["error", "empty", "short"])
def test_a_spoilt_transfer_is_a_gap(few, tmp_path, spoilt):
    transfers = transfers_of(few)
    transfers[12] = spoilt
    with pytest.warns(TdmfeWarning, match="1 frame .* lost from frame 12"):
        assert_gap(imported(tmp_path, logic_2(transfers), "mode1", "a.csv", 5), few, 12, 13)


def test_glitches_of_chip_select_lose_no_frame(few, tmp_path):
    lines = logic_2(transfers_of(few)).split("\n")
    lines[110:110] = ["SPI,disable,0,0,,", "SPI,enable,0,0,,"]
    lines.insert(69, "SPI,error,0.005,1e-8,,")
    with pytest.warns(TdmfeWarning, match="line 70 is an error"):
        assert_same(imported(tmp_path, "\n".join(lines), "mode1", "a.csv"), few)


@pytest.mark.parametrize("dtype", [">u2", "<u2"])
def test_bytes_make_words_in_either_order(few, tmp_path, dtype):
    text = logic_2(transfers_of(few, dtype, "u1"))
    assert_same(imported(tmp_path, text, "mode1", "a.csv"), few)


def test_logic_1_bytes_with_a_wire_for_each_port(few, tmp_path):
    adc, arl = (few[name].astype(">i2").tobytes() for name in ("adc", "arl"))
    rows = [f"{at * 1e-6},{at // 64},{adc[at]},{arl[at]}" for at in range(3, len(adc))]
    with pytest.warns(TdmfeWarning):
        found = imported(tmp_path, "\n".join(["Time [s],Packet ID,MOSI,MISO", *rows]), "mode2", "a.csv")
    assert_same(found, few, slice(1, None))


def test_sigrok_and_pulseview(few, tmp_path):
    words = np.ravel(transfers_of(few))
    both_wires = "{0}-{1} SPI: MOSI data: 00\n{0}-{1} SPI: MISO bits: 1\n{0}-{1} SPI: MISO data: {2:02X}"
    for lines, layout in (
        ([f"spi-1: {word:02X}" for word in words], "mode1"),
        ([f"spi-1: {bytes(octets).hex(' ')}" for octets in transfers_of(few, unit="u1")], "mode1"),
        ([f"spi-1: {octet:02X}" for octet in encode(few, MODE1 | {"packing": "packed"})], "mode1-packed"),
        ([both_wires.format(20 * at, 20 * at + 16, word) for at, word in enumerate(words)], "mode1"),
    ):
        assert_same(imported(tmp_path, "\n".join(lines), layout, "a.txt"), few)
    with pytest.raises(ValueError, match="-A spi=miso"):
        imported(tmp_path, "spi-1: 1\nspi-1: 0\nspi-1: 80", "mode1", "a.txt")
    late_start = [f"spi-1: {octet:02X}" for octet in few["words"].astype(">i2").tobytes()[1:]]
    with pytest.raises(ValueError, match="within a word"):
        imported(tmp_path, "\n".join(late_start), "mode1", "a.txt")


def counted_table(name, values, words):
    rows = (",".join(map(str, [value, *row])) for value, row in zip(values, words, strict=True))
    return "\n".join([",".join([name, *(f"ch{k}" for k in range(32))]), *rows])


@pytest.mark.parametrize(
    ("name", "value_of"),
    [("t", lambda n: n * PERIOD_S), ("sample", lambda n: 16 * n), ("packet", lambda n: (n + 250) % 256)],
)
def test_a_jump_in_a_counting_column_is_a_gap(ports, tmp_path, name, value_of):
    frames = np.r_[:40, 45:60]
    with pytest.warns(TdmfeWarning, match="5 frames .* lost from frame 40"):
        found = imported(tmp_path, counted_table(name, value_of(frames), ports["words"][frames]), "mode1", "a.csv", 50)
    np.testing.assert_array_equal(found["words"][frames], ports["words"][frames])


def test_a_host_that_stalls_and_catches_up_makes_no_gap(ports, tmp_path):
    ticks = np.arange(80.0)
    ticks[50:53] = 52, 52.01, 52.02
    with pytest.warns(TdmfeWarning, match="t column jumps at line 52"):
        found = imported(tmp_path, counted_table("t", ticks * PERIOD_S, ports["words"][:80]), "mode1", "a.csv")
    assert_same(found, ports, slice(80))


def test_a_bad_cell_in_a_counting_column_is_noted_and_hides_no_other_gap(ports, tmp_path):
    values = [*range(10), "n/a", *range(11, 20), *range(22, 30)]
    with pytest.warns(TdmfeWarning) as caught:
        found = imported(tmp_path, counted_table("sample", values, ports["words"][:28]), "mode1", "a.csv", 50)
    assert "jumps at line 12" in str(caught[0].message)
    assert len(found["words"]) == 30
