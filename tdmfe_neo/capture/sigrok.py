"""The SPI annotations that sigrok-cli prints and PulseView exports, as a table with a row for each value."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from ..errors import InputError
from ..support.settings import brief, choose
from ..support.tables import MAX_LINE_CHARACTERS, Row, Table
from ..support.text import open_text
from .pieces import Losses

# As in "spi-1: 1F", "120-136 spi-1: 1F 03" and "120-136 SPI: MISO data: 1F".
_ANNOTATION = re.compile(
    r"((?P<start>\d+)-\d+\s+)?(:?spi[-\w]*|[^:,;]+(?=:\s*m[io]s[io]\s)):\s*"
    r"((?P<wire>miso|mosi)\s+(?P<kind>data|transfer|bit)s?:)?(?P<text>.*)"
)
_HEX_VALUES = re.compile(r"[\da-f\s]*")
_AROUND_A_LINE = "\ufeff\x1a \t\r\n,;"
# A file is told by so many lines, most of which must be annotations.
_SNIFFED_LINES = 20
# Enough annotations to meet each of the decoder's rows, and to see whether a wire is idle.
_SAMPLED_ANNOTATIONS = 512


class _Annotation(NamedTuple):
    line: int
    start_sample: str
    # Both are empty for sigrok-cli, which does not say what it prints.
    wire: str
    kind: str
    values: list[str]


def _lines(file: TextIO) -> Iterator[tuple[int, str]]:
    """Each filled line in lower case, with its number."""
    for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
        if len(line) == MAX_LINE_CHARACTERS:
            raise InputError(
                f"line {number} has over {MAX_LINE_CHARACTERS} characters. Give a row or a word a line; "
                "name a binary capture .bin."
            )
        if text := line.replace('"', "").strip(_AROUND_A_LINE):
            yield number, text.lower()


def is_sigrok(path: Path) -> bool:
    with open_text(path) as file:
        lines = [text for _, text in itertools.islice(_lines(file), _SNIFFED_LINES)]
    return sum(bool(_ANNOTATION.fullmatch(text)) for text in lines) > len(lines) / 2


def _annotations(file: TextIO, losses: Losses) -> Iterator[_Annotation]:
    """The annotations that hold words. Titles above them and comments are passed over."""
    has_begun = False
    for number, text in _lines(file):
        match = _ANNOTATION.fullmatch(text)
        if match is None and (not has_begun or text.startswith("#")):
            continue
        has_begun = True
        if "cs#" in text:
            losses.damage.add("analyser error", f"the decoder warns of chip select at line {number}")
        elif match is None or not _HEX_VALUES.fullmatch(match["text"]):
            raise InputError(f"line {number}: {brief(text)} is no SPI data in hex. Export only the data or transfers.")
        elif match["kind"] != "bit":
            values = match["text"].split()
            # The decoder writes a word with two digits or more.
            if any(len(value) == 1 for value in values):
                raise InputError(
                    f"line {number} holds a single bit or a value cut short. Print one kind of annotation, "
                    "as with -A spi=miso-transfer or -A spi=miso-data."
                )
            yield _Annotation(number, match["start"] or "", match["wire"] or "", match["kind"] or "", values)


def _data_wire(sample: list[_Annotation], columns: tuple[str, ...]) -> str:
    """The wire that carries the codes: the only one, the layout's, or the only one that is not idle."""
    wires = sorted({each.wire for each in sample})
    if len(wires) == 1:
        return wires[0]
    if len(columns) == 1:
        return choose("column", columns[0], wires)
    busy = [wire for wire in wires if len({value for each in sample if each.wire == wire for value in each.values}) > 1]
    if len(busy) != 1:
        raise InputError('it holds both MISO and MOSI. Set columns = ["miso"], or export a file for each port.')
    return busy[0]


@contextmanager
def open_sigrok(path: Path, columns: tuple[str, ...], losses: Losses) -> Iterator[Table]:
    """Each line is one transfer. Where a file has both words and transfers, the transfers are read."""
    with open_text(path) as file:
        annotations = _annotations(file, losses)
        sample = list(itertools.islice(annotations, _SAMPLED_ANNOTATIONS))
        if not sample:
            raise InputError("it holds no SPI words. Export the row of data or of transfers, not that of bits.")
        wire = _data_wire(sample, columns)
        kinds = {each.kind for each in sample if each.wire == wire}
        kind = "transfer" if "transfer" in kinds else kinds.pop()
        chosen = (each for each in itertools.chain(sample, annotations) if (each.wire, each.kind) == (wire, kind))

        def rows() -> Iterator[Row]:
            for each in chosen:
                yield Row(each.line, ["enable", "", ""])
                yield from (Row(each.line, ["result", each.start_sample, f"0x{value}"]) for value in each.values)

        names = ["type", "time", "miso"]
        yield Table(names, len(names), rows(), has_ambiguous_comma=False)
