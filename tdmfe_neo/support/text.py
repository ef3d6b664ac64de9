"""Text files as people save them, and the TOML, YAML and JSON in them."""

import codecs
import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import yaml

from ..errors import InputError, located, reading
from .output import PathLike

MAX_DOCUMENT_BYTES = 1 << 20
MAX_NESTING = 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every second byte.
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return "utf-8-sig"


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open UTF-8, UTF-16 or UTF-32 with any line ends. InputErrors from the block get the file's name."""
    with reading(path), located(path):
        with path.open("rb") as file:
            encoding = _encoding(file.read(256))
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


def _too_deep() -> InputError:
    return InputError(f"values are nested more than {MAX_NESTING} deep. Flatten them.")


def _check_size(document: Any) -> Any:
    """Bound the depth, and the size after YAML's aliases are expanded."""
    level, total = [document], 0
    for _ in range(MAX_NESTING + 1):
        children: list[Any] = []
        for value in level:
            if isinstance(value, dict | list):
                total += len(value)
                if total > MAX_DOCUMENT_BYTES:
                    raise InputError("the document expands to over a million values. Remove its aliases.")
                children += value.values() if isinstance(value, dict) else value
        level = children
    if level:
        raise _too_deep()
    return document


def _unique_keys(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    mapping: dict[Any, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise InputError(f"the key {key!r} is given twice. Keep one.")
        mapping[key] = value
    return mapping


class _TextLoader(yaml.BaseLoader):
    """Keeps every scalar as typed: YAML would read the id 007 as 7, and the name No as false."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        _unique_keys([(str(key.value), None) for key, _ in node.value])
        return super().construct_mapping(node, deep)


def _parse(text: str, language: str) -> Any:
    try:
        if language == "JSON":
            return _check_size(json.loads(text, object_pairs_hook=_unique_keys))
        if re.search(r"(?:[\[{]\s*){64}", text):
            raise _too_deep()
        return _check_size(tomllib.loads(text) if language == "TOML" else yaml.load(text, _TextLoader))
    except InputError:
        raise
    except RecursionError as error:
        raise _too_deep() from error
    except (ValueError, yaml.YAMLError) as error:
        comma = re.search(r"[=:]\s*-?\d+,\d+\s*$", text, re.MULTILINE)
        hint = f"Write decimals with a point, not as in {comma[0].strip('=: ')!r}." if comma else "Correct it."
        raise InputError(f"not valid {language}: {' '.join(str(error).split())[:300]}. {hint}") from error


def parse_json(text: str) -> Any:
    return _parse(text, "JSON")


def read_document(file_path: PathLike, default_language: str | None = None) -> dict[str, Any]:
    """The top-level table of a TOML, YAML or JSON file. YAML's scalars all stay text."""
    path = Path(file_path)
    languages = {".toml": "TOML", ".yaml": "YAML", ".yml": "YAML", ".json": "JSON"}
    language = default_language or languages.get(path.suffix.lower())
    with open_text(path) as file:
        if language is None:
            raise InputError(f"unknown kind of file. End its name with one of {', '.join(languages)}.")
        text = file.read(MAX_DOCUMENT_BYTES + 1)
        if len(text) > MAX_DOCUMENT_BYTES:
            raise InputError(f"over the limit of {MAX_DOCUMENT_BYTES} characters. Is it the right file?")
        document = _parse(text.replace("\ufeff", ""), language)
        if not isinstance(document, dict):
            raise InputError("expected keys and values at the top level. See the examples in the docs.")
        return document
