"""Small files in recorders' layouts, whose every value is known."""

import json
import struct

import numpy as np

# 2024-03-09 14:05:06 UTC
UNIX_START_S = 1_709_993_106


def codes(num_frames, num_channels, seed=0):
    return np.random.default_rng(seed).integers(-300, 300, (num_frames, num_channels)).astype("<i2")


def pulse_line(num_frames, onsets, width=3):
    line = np.zeros(num_frames, np.int64)
    line[np.add.outer(onsets, np.arange(width))] = 1
    return line


def _qt_text(text):
    return struct.pack("<I", 2 * len(text)) + text.encode("utf-16-le")


def _rhs_group(name, prefix, channel_names, signal_type):
    counts = struct.pack("<3h", 1, len(channel_names), len(channel_names) * (signal_type == 0))
    channels = [
        2 * _qt_text(channel) + struct.pack("<11h2f", order, order, signal_type, 1, order, 0, 0, 0, 0, 0, 0, 5e4, 0)
        for order, channel in enumerate(channel_names)
    ]
    return _qt_text(name) + _qt_text(prefix) + counts + b"".join(channels)


def intan_rhs(path, signed_codes, currents, analog_codes, digital_word):
    """20 kHz, two channels on each of two ports, steps of 0.195 µV and 10 µA, and three other inputs."""
    header = struct.pack("<I2hfh8fh2f2h3f", 0xD69127AC, 3, 2, 20e3, 0, *[1] * 8, 0, 1e3, 1e3, 0, 0, 1e-5, 1e-6, 0)
    header += 3 * _qt_text("") + struct.pack("<2h", 0, 14) + _qt_text("n/a") + struct.pack("<h", 4)
    header += _rhs_group("Port A", "A", ["A-000", "A-001"], 0) + _rhs_group("Port B", "B", ["B-000", "B-001"], 0)
    header += _rhs_group("Analog In Ports", "ANALOG-IN", ["ANALOG-IN-1"], 3)
    header += _rhs_group("Digital In Ports", "DIGITAL-IN", ["DIGITAL-IN-01", "DIGITAL-IN-02"], 5)
    stim_words = np.abs(currents) + 256 * (currents < 0)
    words = np.column_stack([signed_codes + np.int32(32768), stim_words, analog_codes + 32768, digital_word])
    blocks = [
        np.arange(start, start + 128, dtype="<i4").tobytes() + words[start : start + 128].T.astype("<u2").tobytes()
        for start in range(0, len(words), 128)
    ]
    path.write_bytes(header + b"".join(blocks))
    return path


def blackrock_nsx(path, values, period, labels):
    """Steps of 0.25 µV, at 30 kHz over `period`."""
    count, date = values.shape[1], (2024, 3, 6, 9, 14, 5, 6, 0)
    header = struct.pack(
        "<8s2BI16s256s2I8HI", b"NEURALCD", 2, 3, 314 + 66 * count, b"", b"", period, 30000, *date, count
    )
    for number, label in enumerate(labels, 1):
        header += struct.pack(
            "<2sH16s2B4h16s", b"CC", number, label, 1, number, -8000, 8000, -2000, 2000, b"uV"
        ) + bytes(20)
    path.write_bytes(header + struct.pack("<B2I", 1, 0, len(values)) + values.tobytes())
    return path


def _neuralynx_header(*lines):
    opening = ["######## Neuralynx Data File Header", '-ApplicationName Cheetah "6.4.1 "']
    times = ["-TimeCreated 2024/03/09 14:05:06", "-TimeClosed 2024/03/09 14:06:00"]
    return "\r\n".join([*opening, *times, *lines]).encode().ljust(16384, b"\0")


def neuralynx(folder, values, lost_records=(), event_times_s=()):
    """2 kHz in records of 512, with steps of 0.5 µV. The clock starts at 7 s."""
    folder.mkdir()
    for channel, trace in enumerate(values.T):
        content = _neuralynx_header(
            *("-FileType NCS", "-FileVersion 3.4", "-RecordSize 1044", "-AcquisitionSystem AcqSystem1 DigitalLynxSX"),
            *(f"-AcqEntName CSC{channel + 1}", f"-ADChannel {channel}", "-NumADChannels 1", "-SamplingFrequency 2000"),
            *("-ADBitVolts 0.0000005", "-InputRange 16384", "-InputInverted False", "-ADMaxValue 32767"),
        )
        for number, record in enumerate(trace.reshape(-1, 512)):
            if number not in lost_records:
                content += struct.pack("<Q3I", 7_000_000 + 256_000 * number, channel, 2000, 512) + record.tobytes()
        (folder / f"CSC{channel + 1}.ncs").write_bytes(content)
    events = [
        struct.pack("<3hQ5h32x128s", 0, 0, 2, round(7e6 + 1e6 * at), 11, 1, 0, 0, 0, b"TTL") for at in event_times_s
    ]
    if events:
        (folder / "Events.nev").write_bytes(_neuralynx_header("-FileType Event", "-RecordSize 184") + b"".join(events))
    return folder


def tdt_block(folder, volts, strobes=(), start_s=0):
    """A store Wav1 at 4 kHz, and a store Stim of (time, value) strobes."""
    folder.mkdir(parents=True)
    stem, count, start_s = folder / f"{folder.parent.name}_{folder.name}", volts.shape[1], UNIX_START_S + start_s
    record = struct.Struct("<2i4s2Hd8sif").pack
    index = [record(10, 0, b"", 0, 0, 0, b"", 0, 0), record(10, 0x8801, b"\1", 0, 0, start_s, b"", 0, 0)]
    pieces = volts.astype("<f4").reshape(-1, 64, count).swapaxes(1, 2)
    for number in range(len(pieces) * count):
        time_s, offset = start_s + number // count * 64 / 4e3, struct.pack("<q", number * 256)
        index.append(record(74, 0x8101, b"Wav1", number % count + 1, 0, time_s, offset, 0, 4e3))
    index += [record(10, 0x101, b"Stim", 0, 0, start_s + at, struct.pack("<d", value), 4, 0) for at, value in strobes]
    index.append(record(10, 0x8801, b"\2", 0, 0, start_s + len(volts) / 4e3, b"", 0, 0))
    notes = ""
    for name, channels, kind, points in (("Wav1", count, 0x8101, 64), ("Stim", 1, 0x101, 0)):
        fields = {"StoreName": name, "HeadName": name, "Enabled": 1, "CircType": 1, "NumChan": channels}
        fields |= {"StrobeMode": 0, "TankEvType": kind, "NumPoints": points, "DataFormat": 0, "SampleFreq": 4e3}
        notes += "[STOREHDRITEM]" + "".join(f"NAME={key};TYPE=T;VALUE={value};\n" for key, value in fields.items())
    for suffix, content in {
        ".Tbk": notes.encode(),
        ".tsq": b"".join(index),
        ".tev": pieces.tobytes(),
        ".Tdx": b"",
    }.items():
        stem.with_suffix(suffix).write_bytes(content)
    return folder


def open_ephys(session, values, experiment=1, ttl_frames=()):
    """10 kHz, with steps of 0.2 µV. The first sample is number 25,000, and line 2 rises at `ttl_frames`."""
    folder, stream = session / f"Record Node 101/experiment{experiment}/recording1", "Board-100.Rhythm"
    signals, lines = folder / "continuous" / stream, folder / "events" / stream / "TTL"
    edges = 25_000 + np.ravel([(frame, frame + 5) for frame in ttl_frames]).astype(np.int64)
    for place, numbers in ((signals, 25_000 + np.arange(len(values))), (lines, edges)):
        place.mkdir(parents=True)
        np.save(place / "sample_numbers.npy", numbers)
        np.save(place / "timestamps.npy", numbers / 1e4)
    values.tofile(signals / "continuous.dat")
    np.save(lines / "states.npy", np.tile(np.int16([2, -2]), len(ttl_frames)))
    channels = [{"channel_name": f"CH{at + 1}", "bit_volts": 0.2, "units": "uV"} for at in range(values.shape[1])]
    structure = {
        "GUI version": "0.6.7",
        "continuous": [
            {"folder_name": f"{stream}/", "sample_rate": 1e4, "num_channels": len(channels), "channels": channels}
        ],
        "events": [{"folder_name": f"{stream}/TTL/", "channel_name": "TTL Input", "sample_rate": 1e4, "type": "int16"}],
    }
    (folder / "structure.oebin").write_text(json.dumps(structure))
    (folder / "sync_messages.txt").write_text(
        f"Software Time (milliseconds since midnight Jan 1st 1970 UTC): {UNIX_START_S}000"
    )
    return folder


def spikeglx_lines(run, digital_word, first_sample):
    """The National Instruments stream of a run, at 10 kHz, with one analogue channel and one word of lines."""
    run.mkdir(exist_ok=True)
    path = run / f"{run.name}_t0.nidq.bin"
    np.column_stack([0 * digital_word, digital_word]).astype("<i2").tofile(path)
    meta = {"fileName": path.as_posix(), "fileSizeBytes": 4 * len(digital_word), "firstSample": first_sample}
    meta |= {"nSavedChans": 2, "niSampRate": 10000, "niAiRangeMax": 5, "niMNGain": 1, "niMAGain": 1, "typeThis": "nidq"}
    meta |= {"snsMnMaXaDw": "0,0,1,1", "niXDChans1": "0:7", "~snsChanMap": "(0,0,1,1,1)(XA0;0:0)(XD0;1:1)"}
    path.with_suffix(".meta").write_text("".join(f"{key}={value}\n" for key, value in meta.items()))
