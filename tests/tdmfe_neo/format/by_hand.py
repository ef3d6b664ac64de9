"""Files put together from docs/format.md alone, without our writer."""

import json
import struct
import zlib

from support import ADC_STEP_UV, RATE_HZ

import tdmfe_si as ts


def with_crc(data):
    return data + struct.pack("<I", zlib.crc32(data))


def header_bytes(document, version=1):
    body = json.dumps(document).encode()
    return with_crc(b"\x89TDMFE\r\n" + struct.pack("<II", version, len(body)) + body)


def packed(codes, bits):
    number = sum(code % 2**bits << bits * index for index, code in enumerate(codes))
    return number.to_bytes(-(-len(codes) * bits // 8), "little")


def packet(counter, frames, payload, markers=b"", num_markers=0, boot=0):
    return with_crc(b"\xa5\x5a\xc3\x3c" + struct.pack("<IHBB", counter, frames, boot, num_markers) + markers + payload)


def chip_document(streams, rate_hz=RATE_HZ, **chip):
    device = {
        "name": "tdm32",
        "frame_rate_hz": rate_hz,
        "streams": [{"name": name, "num_channels": 16, "bits": bits} for name, bits in streams.items()],
        "gains_uv": [ADC_STEP_UV / 16] * 16,
        "bipolar": chip.get("sensing") == "bipolar",
    }
    return {"device": device, "chip": {"num_channels": 16, **chip}, "frames_per_packet": 1}


def opened(tmp_path, *parts, **options):
    (tmp_path / "by hand.tdmfe").write_bytes(b"".join(parts))
    return ts.read_tdmfe(tmp_path / "by hand.tdmfe", **options)


TINY = {
    "device": {
        "name": "tiny",
        "frame_rate_hz": 1000,
        "streams": [{"name": "adc", "num_channels": 2, "bits": 10}],
        "gains_uv": [2.0, 0.5],
    },
    "frames_per_packet": 2,
    "markers_per_packet": 1,
}
