"""Captures, encoded here with strings of bits so that they share no code with the importer."""

import contextlib
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CODINGS, RATE_HZ, uv

import tdmfe_si as ts
from tdmfe_neo import ChipConfig, Flag, TdmfeError, TdmfeWarning, import_capture
from tdmfe_si.cli.options import parse_settings


@pytest.fixture(scope="module")
def ports(simulations):
    """600 frames of Mode-2 with a busy loop, and 560 of Mode-1."""
    sources = {"adc": "mode2", "arl": "mode2", "words": "mode1"}
    return {
        name: ts.read_tdmfe(simulations[coding].file_path, name).get_traces()[:600].astype(int)
        for name, coding in sources.items()
    }


def bits_of(code, bits, coding):
    if coding == "sign-magnitude":
        return f"{int(code < 0)}{abs(code):0{bits - 1}b}"
    return f"{(code + (coding == 'offset-binary') * 2 ** (bits - 1)) % 2**bits:0{bits}b}"


def encode(ports, layout, names=None):
    get = {
        "packing": "padded",
        "word_bytes": 2,
        "byte_order": "little",
        "interleave": "word",
        "bit_order": "msb-first",
    } | layout
    names = names or (
        ["words"]
        if layout.get("chip", {}).get("mode") == 1
        else ["adc", "arl"][:: -1 if layout.get("arl_first") else 1]
    )
    step, columns = -1 if get["bit_order"] == "lsb-first" else 1, []
    for name in names:
        coding = layout.get("arl_coding" if name == "arl" else "coding", "twos-complement")
        codes = ports[name] * (layout.get("arl_sign", 1) if name == "arl" else 1)
        columns.append(
            [[bits_of(code, {"adc": 10, "arl": 9, "words": 14}[name], coding)[::step] for code in row] for row in codes]
        )
    words = np.array(columns, object)
    words = {"word": words.transpose(1, 2, 0), "frame": words.transpose(1, 0, 2), "joined": words.sum(axis=0)}[
        get["interleave"]
    ].ravel()
    if get["packing"] == "packed":
        stream = "".join(words)
        return bytes(int(stream[at : at + 8].ljust(8, "0")[::step], 2) for at in range(0, len(stream), 8))
    pad = str.ljust if layout.get("justify") == "left" else str.rjust
    return b"".join(
        int(pad(word, 8 * get["word_bytes"], "0"), 2).to_bytes(get["word_bytes"], get["byte_order"]) for word in words
    )


def imported(tmp_path, data, layout, name="capture.bin", gap_tolerance_ms=None, **options):
    paths = [tmp_path / f"{index}{name}" for index in range(len(data) if isinstance(data, list) else 1)]
    for path, content in zip(paths, data if isinstance(data, list) else [data], strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return codes_in(import_capture(paths, tmp_path / "a.tdmfe", layout, overwrite=True, **options), gap_tolerance_ms)


def codes_in(path, gap_tolerance_ms=None):
    names = ts.read_tdmfe(path, gap_tolerance_ms=gap_tolerance_ms).decoder.layout.streams
    return {name: ts.read_tdmfe(path, name, gap_tolerance_ms).get_traces() for name in names}


def assert_same(found, ports, rows=slice(None)):
    for name, codes in found.items():
        np.testing.assert_array_equal(codes, ports[name][rows])


MODE1 = {"chip": {"mode": 1}}
LAYOUTS = [
    {},
    {"coding": "offset-binary", "arl_coding": "sign-magnitude", "byte_order": "big"},
    {"justify": "left", "interleave": "frame", "arl_first": True, "arl_sign": -1},
    {"bit_order": "lsb-first", "word_bytes": 4},
    {"interleave": "joined", "word_bytes": 3, "arl_first": True},
    {"packing": "packed"},
    {"packing": "packed", "bit_order": "lsb-first", "interleave": "joined"},
    MODE1,
    MODE1 | {"coding": "offset-binary"},
    MODE1 | {"coding": "sign-magnitude", "justify": "left", "byte_order": "big"},
    MODE1 | {"justify": "left"},
    MODE1 | {"packing": "packed", "bit_order": "lsb-first"},
]


def test_words_worked_out_by_hand(tmp_path):
    # 14 bits from the top: 1, -1, 8191 and -8192.
    found = imported(tmp_path, bytes.fromhex("0007fff7ffe000") + bytes(49), "mode1-packed")
    assert found["words"][0, :5].tolist() == [1, -1, 8191, -8192, 0]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_each_layout_gives_the_codes_back(ports, tmp_path, layout):
    assert_same(imported(tmp_path, encode(ports, layout), layout), ports)


@pytest.mark.parametrize("truth", LAYOUTS[1:], ids=str)
def test_a_wrong_layout_is_refused_and_the_suggested_one_is_right(ports, tmp_path, truth):
    guess, data = MODE1 if "chip" in truth and truth != MODE1 else {}, encode(ports, truth)
    with pytest.raises(ValueError, match="This would fit") as caught:
        imported(tmp_path, data, guess)
    assert not (tmp_path / "a.tdmfe").exists()
    changes = str(caught.value).partition("This would fit: ")[2].partition(". To import")[0]
    assert_same(imported(tmp_path, data, guess | parse_settings(changes.split(", "))), ports)


def test_sign_extended_integers_two_files_and_a_code_out_of_range(ports, tmp_path):
    files = [ports[name].astype("<i2") for name in ("adc", "arl")]
    assert_same(imported(tmp_path, [each.tobytes() for each in files], "mode2"), ports)
    with pytest.raises(ValueError, match="arl_first = true"):
        imported(tmp_path, [each.tobytes() for each in files[::-1]], "mode2")
    files[0][500, 3] = 600
    with pytest.raises(ValueError, match="0x258 at frame 500, word 4"):
        imported(tmp_path, [each.tobytes() for each in files], "mode2")


def test_a_correction_sent_ahead_is_noticed_and_put_in_place(ports, tmp_path):
    data = encode({"adc": ports["adc"][:-1], "arl": ports["arl"][1:]}, {})
    with pytest.raises(ValueError, match=r"loop's law.*arl_delay_frames = 1"):
        imported(tmp_path, data, "mode2")
    with pytest.warns(TdmfeWarning, match="first 1 frame"):
        assert_same(imported(tmp_path, data, {"arl_delay_frames": 1}, stim_times_s=[0.05]), ports, slice(1, -1))
    assert ts.get_stim_times(ts.read_tdmfe(tmp_path / "a.tdmfe")) == pytest.approx([0.05 - 1 / RATE_HZ])


def test_a_wrong_sign_is_caught_wherever_the_loop_first_moves(tmp_path):
    pulse = ts.Stimulator(times_s=[1.4], amplitude_mv=8, position_um=(450, -9000))
    path = ts.simulate(ts.generate_lfp(1.5), tmp_path / "late.tdmfe", artifacts=[pulse]).file_path
    adc, arl = (ts.read_tdmfe(path, name).get_traces() for name in ("adc", "arl"))
    with pytest.raises(ValueError, match="arl_sign = -1"):
        imported(tmp_path, np.stack([adc, -arl], axis=2).tobytes(), "mode2")


def test_a_capture_may_start_within_a_frame(ports, tmp_path):
    with pytest.warns(TdmfeWarning, match="first 1 frame"):
        assert_same(imported(tmp_path, encode(ports, {})[4 * 5 :], {"first_channel": 6}), ports, slice(1, None))


def test_a_wrong_number_of_channels_and_random_bytes_are_refused(ports, tmp_path):
    with pytest.raises(ValueError, match="num_channels = 32"):
        imported(tmp_path, encode(ports, MODE1), {"chip": {"mode": 1, "num_channels": 20}})
    with pytest.raises(ValueError, match=r"random bits.*No common layout"):
        imported(tmp_path, np.random.default_rng(0).bytes(56 * 500), "mode1-packed")
    assert (
        len(imported(tmp_path, np.random.default_rng(0).bytes(56 * 500), "mode1-packed", check=False)["words"]) == 500
    )


RADIO = {"sync": "a5 5a", "counter_bytes": 1, "frames_per_packet": 2, "trailer_bytes": 1, "packing": "packed"}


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


def test_tables_of_frames_and_of_words(ports, tmp_path):
    adc, arl, words = ports["adc"], ports["arl"], ports["words"]
    header = ",".join(["time_s", *(f"{name}{k}" for k in range(32) for name in ("arl", "adc"))])
    by_name = [header, *(",".join(map(str, [n / 6e3, *np.column_stack([arl[n], adc[n]]).ravel()])) for n in range(600))]
    analyser = ["name,type,start_time,duration,mosi,miso"]
    for a, b in zip(adc.ravel(), arl.ravel(), strict=True):
        analyser += ['"SPI","enable",0.1,2e-09,,', f'"SPI","result",0.1,1e-06,0x{a % 1024:04X},0x{b % 512:04X}']
    for name, lines, layout in (
        ("a.csv", by_name, "mode2"),
        ("a.csv", analyser, "mode2"),
        ("a.tsv", ["\t".join(map(str, row)) for row in words], "mode1"),
        ("a.txt", [f"{word % 2**14:04x}" for word in words.ravel()], MODE1 | {"radix": 16}),
        (
            "a.csv",
            ["Time [s],Packet ID,MOSI,MISO", *(f"0.5,1,0,{word + 8192}" for word in words.ravel())],
            MODE1 | {"columns": ["miso"], "coding": "offset-binary"},
        ),
    ):
        assert_same(imported(tmp_path, "\n".join(lines), layout, name), ports)


def test_a_tables_frame_counter_shows_its_gaps(ports, tmp_path):
    lines = [",".join(map(str, [n, *row])) for n, row in enumerate(ports["words"]) if n != 70]
    with pytest.warns(TdmfeWarning, match="1 frame .* lost from frame 70"):
        found = imported(
            tmp_path, "\n".join([",".join(["frame", *(f"ch{k}" for k in range(32))]), *lines]), "mode1", "a.csv", 5
        )
    np.testing.assert_array_equal(found["words"][71:], ports["words"][71:])


def test_arrays(ports, tmp_path):
    adc, arl = ports["adc"], ports["arl"]
    np.save(tmp_path / "both.npy", np.stack([adc, arl], axis=2).astype(np.int16))
    np.save(tmp_path / "words.npy", ports["words"].T.astype(float))
    np.savez(tmp_path / "both.npz", adc=adc, arl=arl)
    scipy.io.savemat(tmp_path / "old.mat", {"ADC": adc, "ARL": arl, "fs": 6009.6, "note": "x"})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["adc"], file["arl"] = adc.T, arl.T
    for name in ("both.npy", "words.npy", "both.npz", "old.mat", "new.mat"):
        assert_same(
            codes_in(
                import_capture(tmp_path / name, tmp_path / f"{name}.tdmfe", "mode1" if "words" in name else "mode2")
            ),
            ports,
        )
    np.save(tmp_path / "uv.npy", ports["words"] * 0.82)
    with pytest.raises(ValueError, match="not µV"):
        import_capture(tmp_path / "uv.npy", tmp_path / "a.tdmfe", "mode1")


def test_a_table_and_events_beside_the_capture_reach_the_file(simulations, ports, tmp_path):
    source = simulations["mode2"].recording
    rows = [f"{code},{value}" for code, value in zip(range(-255, 256), source.decoder.header.calibration, strict=True)]
    (tmp_path / "dac.csv").write_text("\n".join(["code,adc_codes", *rows[::-1]]))
    (tmp_path / "events.tsv").write_text(
        "onset\tduration\ttrial_type\n0.01\tn/a\tleft\n0.02\t0\tlick\n0.03\t0\tright\n"
    )
    options = {"calibration": tmp_path / "dac.csv", "stim_times_s": tmp_path / "events.tsv"}
    with pytest.raises(ValueError, match="trial_types"):
        imported(tmp_path, encode(ports, {}), "mode2", **options)
    imported(tmp_path, encode(ports, {}), "mode2", trial_types=["left", "right"], **options)
    recording = ts.read_tdmfe(tmp_path / "a.tdmfe")
    np.testing.assert_array_equal(uv(recording), uv(source)[:600])
    assert ts.get_stim_times(recording) == pytest.approx([0.01, 0.03], abs=1e-8)
    with pytest.raises(ValueError, match="not samples"):
        imported(tmp_path, encode(ports, {}), "mode2", stim_times_s=[60, 120])


@settings(max_examples=120)
@given(st.data())
def test_fuzzed_captures_give_only_our_errors(ports, tmp_path_factory, data):
    folder, few = tmp_path_factory.mktemp("fuzz"), {name: codes[:12] for name, codes in ports.items()}
    np.save(folder / "a.npy", few["words"])
    scipy.io.savemat(folder / "a.mat", {"words": few["words"]})
    samples = {
        "a.bin": (b"".join(b"\xa5\x5a" + bytes([k]) + encode(few, RADIO)[:152] + b"\0" for k in range(6)), RADIO),
        "b.bin": (encode(few, {}), {"chip": ChipConfig(), "arl_delay_frames": -1, "first_channel": 3}),
        "a.csv": ("\n".join(["time,word", *(f"0.1,{word}" for word in few["words"].ravel())]).encode(), MODE1),
        **{name: ((folder / name).read_bytes(), MODE1) for name in ("a.npy", "a.mat")},
    }
    name = data.draw(st.sampled_from(sorted(samples)))
    content, layout = samples[name]
    for at, removed, inserted in data.draw(
        st.lists(st.tuples(st.integers(0, 400), st.integers(0, 2000) | st.just(1), st.binary(max_size=4)), max_size=3)
    ):
        content = content[:at] + inserted + content[at + removed :]
    with warnings.catch_warnings(action="ignore", category=TdmfeWarning), contextlib.suppress(TdmfeError):
        (folder / name).write_bytes(content)
        path = import_capture(folder / name, folder / "a.tdmfe", layout, check=data.draw(st.booleans()))
        assert ts.read_tdmfe(path, gap_tolerance_ms=0).get_total_samples() <= 13
    assert not list(folder.glob("*.part"))


def test_numbered_columns_may_be_sorted_as_text(ports, tmp_path):
    order = sorted(range(32), key=str)
    lines = [",".join(f"ch{k}" for k in order), *(",".join(map(str, row[order])) for row in ports["words"])]
    assert_same(imported(tmp_path, "\n".join(lines), "mode1", "a.csv"), ports)


@pytest.mark.parametrize("numbering", ["frame", "Packet ID"])
def test_a_table_of_words_keeps_its_channels_after_a_lost_word(ports, tmp_path, numbering):
    lines = [f"{at // 32},{word}" for at, word in enumerate(ports["words"].ravel()) if at != 32 * 300 + 7]
    with pytest.warns(TdmfeWarning, match="frame 300 has 31 rows"):
        found = imported(tmp_path, "\n".join([f"{numbering},word", *lines]), "mode1", "a.csv", 5)
    np.testing.assert_array_equal(found["words"][301:], ports["words"][301:])


def test_missing_values_and_jumps_in_time_do_not_pass_in_silence(ports, tmp_path):
    header = ",".join(["time", *(f"ch{k}" for k in range(32))])
    lines = [",".join(map(str, [(n + 9 * (n > 50)) / 375, *row])) for n, row in enumerate(ports["words"])]
    with pytest.warns(TdmfeWarning, match="jumps at line 53"):
        imported(tmp_path, "\n".join([header, *lines]), "mode1", "a.csv")
    for missing in ("0.5" + "," * 32, "#N/A," * 32):
        with pytest.raises(ValueError, match="line 302"):
            imported(tmp_path, "\n".join([header, *lines[:300], missing, *lines[300:]]), "mode1", "a.csv")
    np.savez(tmp_path / "a.npz", words=ports["words"][:100], frame=np.delete(np.arange(103), [50, 51, 52]))
    with pytest.warns(TdmfeWarning, match="3 frames"):
        import_capture(tmp_path / "a.npz", tmp_path / "b.tdmfe", "mode1")


def test_a_lost_word_and_a_transposed_dump_are_refused(tmp_path):
    quiet = ts.simulate(ts.generate_lfp(3), tmp_path / "quiet.tdmfe", "tdm32-mode1", [ts.Electrodes()])
    words = ts.read_tdmfe(quiet.file_path, "words").get_traces()
    with pytest.raises(ValueError, match=r"near frame (699|70[01]) .*words were lost"):
        imported(tmp_path, np.delete(words, 32 * 700 + 9).tobytes(), "mode1")
    with pytest.raises(ValueError, match="one channel after another"):
        imported(tmp_path, words.T.tobytes(), "mode1")


def test_the_advice_for_a_missing_port_or_a_wrong_mode(ports, tmp_path):
    with pytest.raises(ValueError, match="correction's file too"):
        imported(tmp_path, ports["adc"].astype("<i2").tobytes(), "mode2")
    with pytest.raises(ValueError, match=r"chip\.mode = 2"):
        imported(tmp_path, np.stack([ports["adc"], ports["arl"]], axis=2).astype("<i2").tobytes(), "mode1")


@pytest.mark.parametrize("coding", CODINGS)
def test_no_check_refuses_a_true_capture_under_artifacts(simulations, tmp_path, coding):
    names = ["adc", "arl"] if CODINGS[coding].mode == 2 else ["words"]
    codes = {name: ts.read_tdmfe(simulations[coding].file_path, name).get_traces() for name in names}
    assert_same(imported(tmp_path, np.stack(list(codes.values()), axis=2).tobytes(), {"chip": CODINGS[coding]}), codes)
