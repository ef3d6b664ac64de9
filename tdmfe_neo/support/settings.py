"""Frozen settings that check their own types and ranges, and are built from users' mappings."""

import dataclasses
import difflib
import functools
import math
import numbers
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from ..errors import InputError


def ranged(default: Any, low: float, high: float) -> Any:
    """A dataclass field whose numbers must lie in [low, high]."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def brief(value: object) -> str:
    """A value as it may stand in a message, however large it is."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def choose(kind: str, name: object, valid: Iterable[str]) -> str:
    """The valid name that `name` spells in any letter case, or an error with the nearest one."""
    spellings = {option.casefold(): option for option in valid}
    typed = str(name).strip().casefold()
    if typed in spellings:
        return spellings[typed]
    nearest = difflib.get_close_matches(typed[:100], spellings, n=1, cutoff=0.4)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    raise InputError(f"unknown {kind} {brief(name)}.{hint} Valid: {', '.join(spellings.values())}.")


def match_keys(mapping: object, valid: Iterable[str]) -> dict[str, Any]:
    """`mapping` with its keys in their valid spelling."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"expected a table of keys and values, found {brief(mapping)}.")
    valid = list(valid)
    matched: dict[str, Any] = {}
    for key, value in mapping.items():
        name = choose("key", key, valid)
        if name in matched:
            raise InputError(f"the key {name!r} is given twice, in different letter case. Keep one.")
        matched[name] = value
    return matched


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float, if it is a finite number in [low, high]."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not -1e300 < value < 1e300:
        raise InputError(f"{name} must be a finite number, found {brief(value)}.")
    if not low <= value <= high:
        raise InputError(
            f"{name} = {brief(value)} is outside {low:g} to {high:g}. "
            f"The nearest valid value is {min(max(value, low), high):g}."
        )
    return float(value)


def _convert(name: str, value: Any, hint: Any, bounds: tuple[float, float]) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(value, np.generic):
        value = value.item()
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _convert(name, value, arguments[0], bounds)
    if origin is Literal:
        options = {str(option): option for option in arguments}
        return options[choose(name, value, options)]
    if origin is tuple:
        if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
            raise InputError(f"{name} must be a list, found {brief(value)}.")
        if arguments[-1] is not Ellipsis and len(value) != len(arguments):
            raise InputError(f"{name} must have {len(arguments)} values, found {len(value)}.")
        return tuple(_convert(name, item, arguments[0], bounds) for item in value)
    if hint is float:
        return check_number(name, value, *bounds)
    if hint is int:
        if not check_number(name, value, *bounds).is_integer():
            raise InputError(f"{name} must be a whole number, found {value}. The nearest is {round(value)}.")
        return int(value)
    if hint in (bool, str, dict) or origin is dict:
        if not isinstance(value, origin or hint):
            wanted = {bool: "true or false", str: "text"}.get(hint, "a table of keys and values")
            raise InputError(f"{name} must be {wanted}, found {brief(value)}.")
    elif isinstance(hint, type) and issubclass(hint, Settings) and not isinstance(value, hint):
        return from_mapping(hint, value)
    return value


@functools.cache
def _hints(cls: type) -> dict[str, Any]:
    return typing.get_type_hints(cls)


@dataclasses.dataclass(frozen=True)
class Settings:
    """Base of frozen dataclasses whose fields are checked against their annotations."""

    def __post_init__(self) -> None:
        hints = _hints(type(self))  # type: ignore[arg-type]
        for field in dataclasses.fields(self):
            bounds = field.metadata.get("range", (-math.inf, math.inf))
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
        if field.name not in values and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"the key {field.name!r} is missing. Add it.")
    return kind(**values)
