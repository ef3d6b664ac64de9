"""Frozen settings that check their own types and ranges, and are built from users' mappings."""

import dataclasses
import difflib
import functools
import math
import numbers
import re
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from ..errors import InputError

# A message quotes no more of a value than this, so that its remedy stays in sight.
_MAX_QUOTED_CHARACTERS = 60
_ELLIPSIS = "..."
# Longer integers are not printed at all, since repr() refuses those of thousands of digits.
_MAX_QUOTED_BITS = 128
# difflib is slow on long text, so only the start of a name is compared.
_MAX_COMPARED_CHARACTERS = 100
# A valid name is suggested if difflib rates it at least this similar, on a scale of 0 to 1.
_MIN_SUGGESTED_SIMILARITY = 0.4
# Comparing with this refuses NaN, infinity and integers too large for a float, and cannot itself overflow.
_FINITE_LIMIT = 1e300
_UNBOUNDED = (-math.inf, math.inf)

# No setting lies deeper than this, and tomllib's memory grows with the square of a key's parts.
_MAX_KEY_PARTS = 16
# Closing quotes are optional and nothing backtracks, so that broken text takes no longer than valid text.
_TOML_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
_TOML_TOKEN = re.compile(
    "|".join(
        (
            # Comments and strings of several lines are matched only to step over their dots.
            r"#[^\n]*+",
            r'"{3}(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}',
            r"'{3}(?:[^']|'(?!''))*+'{0,5}",
            rf"(?P<long_key>{_TOML_KEY_PART}(?:[ \t]*+\.[ \t]*+{_TOML_KEY_PART}){{{_MAX_KEY_PARTS}}})",
            _TOML_KEY_PART,
        )
    )
)


def ranged(default: object, low: float, high: float) -> Any:
    """A dataclass field whose numbers must lie in [low, high]."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def brief(value: object) -> str:
    """A value as it may stand in a message, however large it is."""
    if isinstance(value, int) and value.bit_length() > _MAX_QUOTED_BITS:
        return "a huge number"
    text = repr(value)
    if len(text) <= _MAX_QUOTED_CHARACTERS:
        return text
    return text[: _MAX_QUOTED_CHARACTERS - len(_ELLIPSIS)] + _ELLIPSIS


def choose(kind: str, name: object, valid: Iterable[str]) -> str:
    """The valid name that `name` spells in any letter case, or an error with the nearest one."""
    spellings = {option.casefold(): option for option in valid}
    typed = str(name).strip().casefold()
    if typed in spellings:
        return spellings[typed]
    nearest = difflib.get_close_matches(
        typed[:_MAX_COMPARED_CHARACTERS], spellings, n=1, cutoff=_MIN_SUGGESTED_SIMILARITY
    )
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    raise InputError(f"unknown {kind} {brief(name)}.{hint} Valid: {', '.join(spellings.values())}.")


def match_keys(mapping: object, valid: Iterable[str]) -> dict[str, Any]:
    """`mapping` with its keys in their valid spelling."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"expected a table of keys and values, found {brief(mapping)}.")
    valid = list(valid)
    matched: dict[str, object] = {}
    for key, value in mapping.items():
        name = choose("key", key, valid)
        if name in matched:
            raise InputError(f"the key {name!r} is given twice, in different letter case. Keep one.")
        matched[name] = value
    return matched


def check_toml_keys(text: str) -> None:
    """Refuse TOML with a dotted key so long that parsing it could exhaust the memory."""
    for token in _TOML_TOKEN.finditer(text):
        if token["long_key"]:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(
                f"line {line}: the key that starts with {brief(token[0])} is nested more than "
                f"{_MAX_KEY_PARTS} deep. Flatten it."
            )


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float, if it is a finite number in [low, high]."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not -_FINITE_LIMIT < value < _FINITE_LIMIT:
        raise InputError(f"{name} must be a finite number, found {brief(value)}.")
    if not low <= value <= high:
        raise InputError(
            f"{name} = {brief(value)} is outside {low:g} to {high:g}. "
            f"The nearest valid value is {min(max(value, low), high):g}."
        )
    return float(value)


def _convert(name: str, value: object, hint: object, bounds: tuple[float, float]) -> object:
    """`value` as the type that the annotation `hint` asks for, with every number in it within `bounds`."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(value, np.generic):
        value = value.item()
    if origin in (types.UnionType, typing.Union):
        # The only unions among settings have the form `X | None`.
        if value is None:
            return None
        return _convert(name, value, arguments[0], bounds)
    if origin is Literal:
        options = {str(option): option for option in arguments}
        return options[choose(name, value, options)]
    if origin is tuple:
        return _as_tuple(name, value, arguments, bounds)
    if hint is float:
        return check_number(name, value, *bounds)
    if hint is int:
        return _as_int(name, value, bounds)
    if isinstance(hint, type) and issubclass(hint, Settings) and not isinstance(value, hint):
        return from_mapping(hint, value)
    _check_plain_type(name, value, origin or hint)
    return value


def _as_tuple(name: str, value: object, item_hints: tuple[object, ...], bounds: tuple[float, float]) -> tuple:
    """A list or array as a tuple. All of its items have the first hint's type."""
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        raise InputError(f"{name} must be a list, found {brief(value)}.")
    has_fixed_length = item_hints[-1] is not Ellipsis
    if has_fixed_length and len(value) != len(item_hints):
        raise InputError(f"{name} must have {len(item_hints)} values, found {len(value)}.")
    return tuple(_convert(name, item, item_hints[0], bounds) for item in value)


def _as_int(name: str, value: Any, bounds: tuple[float, float]) -> int:
    if not check_number(name, value, *bounds).is_integer():
        raise InputError(f"{name} must be a whole number, found {value}. The nearest is {round(value)}.")
    return int(value)


def _check_plain_type(name: str, value: object, wanted: object) -> None:
    """Refuse a value of another type where a bool, a str or a dict is wanted."""
    for kind, description in ((bool, "true or false"), (str, "text"), (dict, "a table of keys and values")):
        if wanted is kind and not isinstance(value, kind):
            raise InputError(f"{name} must be {description}, found {brief(value)}.")


@functools.cache
def _hints(cls: type) -> dict[str, object]:
    return typing.get_type_hints(cls)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Base of frozen dataclasses whose fields are checked against their annotations."""

    def __post_init__(self) -> None:
        hints = _hints(type(self))  # type: ignore[arg-type]
        for field in dataclasses.fields(self):
            bounds = field.metadata.get("range", _UNBOUNDED)
            value = _convert(field.name, getattr(self, field.name), hints[field.name], bounds)
            object.__setattr__(self, field.name, value)
        self._check()

    def _check(self) -> None:
        """Refuse values that are valid alone but not together."""


SettingsKind = typing.TypeVar("SettingsKind", bound=Settings)


def from_mapping(kind: type[SettingsKind], mapping: object) -> SettingsKind:
    """Settings of this kind from a user's table of keys and values."""
    fields = dataclasses.fields(kind)
    values = match_keys(mapping, [field.name for field in fields])
    for field in fields:
        is_required = field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
        if is_required and field.name not in values:
            raise InputError(f"the key {field.name!r} is missing. Add it.")
    return kind(**values)
