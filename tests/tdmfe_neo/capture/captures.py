"""Make captures with strings of bits, so that they share no code with the importer."""

import numpy as np

import tdmfe_si as ts
from tdmfe_neo import import_capture

PORT_BITS = {"adc": 10, "arl": 9, "words": 14}
DEFAULTS = {
    "packing": "padded",
    "word_bytes": 2,
    "justify": "right",
    "byte_order": "little",
    "bit_order": "msb-first",
    "interleave": "word",
    "coding": "twos-complement",
    "arl_coding": "twos-complement",
    "arl_sign": 1,
}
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
RADIO = {"sync": "a5 5a", "counter_bytes": 1, "frames_per_packet": 2, "trailer_bytes": 1, "packing": "packed"}


def bits_of(code, bits, coding):
    if coding == "sign-magnitude":
        return f"{int(code < 0)}{abs(code):0{bits - 1}b}"
    return f"{(code + (coding == 'offset-binary') * 2 ** (bits - 1)) % 2**bits:0{bits}b}"


def stored_ports(layout):
    if layout.get("chip", {}).get("mode") == 1:
        return ["words"]
    if layout.get("arl_first"):
        return ["arl", "adc"]
    return ["adc", "arl"]


def port_fields(ports, name, layout):
    """A port's codes as strings of bits, with the top bit first."""
    codes = ports[name]
    coding = layout["coding"]
    if name == "arl":
        codes = codes * layout["arl_sign"]
        coding = layout["arl_coding"]
    return [[bits_of(code, PORT_BITS[name], coding) for code in row] for row in codes]


def encode(ports, layout, names=None):
    """The bytes of a dump of these ports, without packets."""
    layout = DEFAULTS | layout
    bit_step = -1 if layout["bit_order"] == "lsb-first" else 1
    # The axes are port, frame and channel.
    fields = np.array(
        [
            [[field[::bit_step] for field in row] for row in port_fields(ports, name, layout)]
            for name in names or stored_ports(layout)
        ],
        object,
    )
    orders = {"word": fields.transpose(1, 2, 0), "frame": fields.transpose(1, 0, 2), "joined": fields.sum(axis=0)}
    words = orders[layout["interleave"]].ravel()
    if layout["packing"] == "packed":
        stream = "".join(words)
        return bytes(int(stream[at : at + 8].ljust(8, "0")[::bit_step], 2) for at in range(0, len(stream), 8))
    pad = str.ljust if layout["justify"] == "left" else str.rjust
    word_bytes = layout["word_bytes"]
    return b"".join(int(pad(word, 8 * word_bytes, "0"), 2).to_bytes(word_bytes, layout["byte_order"]) for word in words)


def imported(tmp_path, data, layout, name="capture.bin", gap_tolerance_ms=None, **options):
    """Save text or bytes, or a list with a file's for each port; import them; and read the codes back."""
    contents = data if isinstance(data, list) else [data]
    paths = [tmp_path / f"{index}{name}" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return codes_in(import_capture(paths, tmp_path / "a.tdmfe", layout, overwrite=True, **options), gap_tolerance_ms)


def codes_in(path, gap_tolerance_ms=None):
    names = ts.read_tdmfe(path, gap_tolerance_ms=gap_tolerance_ms).decoder.layout.streams
    return {name: ts.read_tdmfe(path, name, gap_tolerance_ms).get_traces() for name in names}


def assert_same(found, ports, rows=slice(None)):
    for name, codes in found.items():
        np.testing.assert_array_equal(codes, ports[name][rows])
