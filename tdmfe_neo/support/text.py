"""Text files as people save them, and the TOML, YAML and JSON in them."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import yaml

from ..errors import InputError, located, reading
from .output import PathLike
from .settings import check_toml_keys

# These three bound the memory and the recursion that a document can demand.
MAX_DOCUMENT_CHARACTERS = 1 << 20
MAX_DOCUMENT_VALUES = 1 << 20
MAX_NESTING = 16
# So many opening brackets in a row are refused before a parser recurses into them.
_RUN_OF_BRACKETS = re.compile(r"(?:[\[{]\s*){64}")
_VALUE_WITH_DECIMAL_COMMA = re.compile(r"[=:]\s*-?\d+,\d+\s*$", re.MULTILINE)
# A parser's own message is cut to this length, since it may quote the document.
_MAX_QUOTED_CHARACTERS = 300
_LANGUAGE_OF_SUFFIX = {".toml": "TOML", ".yaml": "YAML", ".yml": "YAML", ".json": "JSON"}

# The encoding is told from this much of a file's start.
_ENCODING_SAMPLE_BYTES = 256
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first bytes of files that are often given in place of text.
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word file",
    b"\x93NUMPY": "a .npy file",
    b"MATLAB 5.0 MAT": "a .mat file",
    b"MATLAB 7.3 MAT": "a .mat file",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b\x08": "a gzip archive",
    b"{\\rtf": "rich text",
}


def _refuse_other_formats(start: bytes) -> None:
    for signature, description in _SIGNATURES.items():
        if start.startswith(signature):
            raise InputError(f"this is {description}, where plain text is expected. Save its content as UTF-8 text.")


def _encoding(start: bytes) -> str:
    """The encoding of a file that begins with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every second byte.
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8-sig"


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open UTF-8, UTF-16 or UTF-32 with any line ends. InputErrors from the block get the file's name."""
    with reading(path), located(path):
        with path.open("rb") as file:
            start = file.read(_ENCODING_SAMPLE_BYTES)
        _refuse_other_formats(start)
        encoding = _encoding(start)
        try:
            with path.open(encoding=encoding) as text:
                yield text
        except UnicodeError as error:
            raise InputError(
                "the text is not UTF-8 or UTF-16, and a legacy code page cannot be told from its bytes. "
                "Save the file as UTF-8."
            ) from error


def printable(value: object) -> str:
    """Users' text for a terminal or a table: on one line, with no control characters."""
    return "".join(character if character.isprintable() else " " for character in str(value))


def storable(text: str) -> str:
    """Text as HDF5 can hold it, which is without NUL and without a lone surrogate."""
    return text.replace("\0", "").encode("utf-8", "replace").decode()


def _too_deep() -> InputError:
    return InputError(f"values are nested more than {MAX_NESTING} deep. Flatten them.")


def _check_size(document: object) -> None:
    """Bound the depth, and the size after YAML's aliases are expanded."""
    level = [document]
    num_values = 0
    for _ in range(MAX_NESTING + 1):
        next_level: list[object] = []
        for value in level:
            if isinstance(value, dict | list):
                num_values += len(value)
                if num_values > MAX_DOCUMENT_VALUES:
                    raise InputError("the document expands to over a million values. Remove its aliases.")
                next_level += value.values() if isinstance(value, dict) else value
        level = next_level
    if level:
        raise _too_deep()


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """The pairs as a dict. The parsers would silently keep the last value of a repeated key."""
    mapping: dict[str, object] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"the key {key!r} is given twice. Keep one.")
        mapping[key] = value
    return mapping


class _TextLoader(yaml.BaseLoader):
    """Keeps every scalar as typed: YAML would read the id 007 as 7, and the name No as false."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        _unique_keys([(str(key.value), None) for key, _ in node.value])
        return super().construct_mapping(node, deep)


def _load(text: str, language: str) -> object:
    if language == "JSON":
        return json.loads(text, object_pairs_hook=_unique_keys)
    if _RUN_OF_BRACKETS.search(text):
        raise _too_deep()
    if language == "TOML":
        check_toml_keys(text)
        return tomllib.loads(text)
    return yaml.load(text, _TextLoader)


def _syntax_error(text: str, language: str, error: Exception) -> InputError:
    """A parser's complaint on one line, with a remedy."""
    cause = " ".join(str(error).split())[:_MAX_QUOTED_CHARACTERS]
    remedy = "Correct it."
    if comma := _VALUE_WITH_DECIMAL_COMMA.search(text):
        remedy = f"Write decimals with a point, not as in {comma[0].strip('=: ')!r}."
    elif "\N{NO-BREAK SPACE}" in text:
        line = text.partition("\N{NO-BREAK SPACE}")[0].count("\n") + 1
        remedy = f"Correct it, and replace the no-break space in line {line} with a plain one."
    return InputError(f"not valid {language}: {cause}. {remedy}")


def _parse(text: str, language: str) -> object:
    """The document in `text`, if it is valid and within the limits."""
    try:
        document = _load(text, language)
    except InputError:
        raise
    except RecursionError as error:
        raise _too_deep() from error
    except (ValueError, yaml.YAMLError) as error:
        raise _syntax_error(text, language, error) from error
    _check_size(document)
    return document


def parse_json(text: str) -> object:
    return _parse(text, "JSON")


def read_document(file_path: PathLike, default_language: str | None = None) -> dict[str, object]:
    """The top-level table of a TOML, YAML or JSON file. YAML's scalars all stay text."""
    path = Path(file_path)
    language = default_language or _LANGUAGE_OF_SUFFIX.get(path.suffix.lower())
    with open_text(path) as file:
        if language is None:
            raise InputError(f"unknown kind of file. End its name with one of {', '.join(_LANGUAGE_OF_SUFFIX)}.")
        text = file.read(MAX_DOCUMENT_CHARACTERS + 1)
        if len(text) > MAX_DOCUMENT_CHARACTERS:
            raise InputError(f"over the limit of {MAX_DOCUMENT_CHARACTERS} characters. Is it the right file?")
        document = _parse(text.replace("\N{BYTE ORDER MARK}", ""), language)
        if not isinstance(document, dict):
            raise InputError("expected keys and values at the top level. See the examples in the docs.")
        return document
