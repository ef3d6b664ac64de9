"""What MNE does not pass on of an EDF or BDF header: each signal's own unit and rate."""

import itertools
from pathlib import Path
from typing import NamedTuple

_FIXED_BYTES = 256
_RESERVED, _RECORD_SECONDS, _NUM_SIGNALS = slice(192, 236), slice(244, 252), slice(252, 256)
# The header has each field for all signals in turn. These are the bytes of one signal's fields, in their order.
_FIELD_BYTES = {"label": 16, "transducer": 80, "unit": 8, "ranges": 32, "filters": 80, "samples": 8}
_SAMPLE_BYTES = {".edf": 2, ".bdf": 3}
_END_OF_TIME = b"\x14"
_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")


class EdfHeader(NamedTuple):
    # For each signal but the annotations.
    units: list[str]
    rates_hz: list[float]
    # Whether its last record starts later than the others' durations add up to.
    has_pauses: bool


def read_edf_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        fixed = file.read(_FIXED_BYTES).decode("latin-1")
        count = int(fixed[_NUM_SIGNALS].strip("\0"))
        fields = {name: [_text(file.read(size)) for _ in range(count)] for name, size in _FIELD_BYTES.items()}
    is_signal = [label not in _ANNOTATION_LABELS for label in fields["label"]]
    record_s, samples = float(fixed[_RECORD_SECONDS].strip("\0")) or 1.0, [int(each) for each in fields["samples"]]
    is_discontinuous = fixed[_RESERVED].startswith(("EDF+D", "BDF+D")) and not all(is_signal)
    return EdfHeader(
        list(itertools.compress(fields["unit"], is_signal)),
        [each / record_s for each in itertools.compress(samples, is_signal)],
        is_discontinuous and _has_pauses(path, samples, is_signal.index(False), record_s),
    )


def _has_pauses(path: Path, samples: list[int], annotations: int, record_s: float) -> bool:
    """Each record's annotations open with its own start. Many files are marked as discontinuous and are not."""
    sample_bytes = _SAMPLE_BYTES[path.suffix.lower()]
    header_bytes, record_bytes = _FIXED_BYTES * (1 + len(samples)), sample_bytes * sum(samples)
    last_record = (path.stat().st_size - header_bytes) // record_bytes - 1
    starts_s = []
    with path.open("rb") as file:
        for record in (0, max(last_record, 0)):
            file.seek(header_bytes + record * record_bytes + sample_bytes * sum(samples[:annotations]))
            starts_s.append(float(file.read(sample_bytes * samples[annotations]).partition(_END_OF_TIME)[0]))
    return abs(starts_s[1] - starts_s[0] - last_record * record_s) > record_s / max(samples)


def _text(field: bytes) -> str:
    """The standard asks for ASCII, but a micro sign comes in UTF-8, Latin-1 or Shift JIS."""
    for micro in ("µ".encode(), "\u03bc".encode(), "\u03bc".encode("shift_jis"), "µ".encode("latin-1")):
        field = field.replace(micro, b"u")
    return field.decode("latin-1").strip("\0 ")
