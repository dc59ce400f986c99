"""Checks on options, which reach the library untyped from configs and command lines."""

import difflib
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from hybrid_recon.errors import SettingError

T = TypeVar("T")
_made_with: WeakKeyDictionary[object, dict[str, Any]] = WeakKeyDictionary()


def suggestion(word: object, known: Iterable[str]) -> str:
    """What to tell someone who typed `word` where one of `known` was wanted."""
    names = list(known)
    nearest = difflib.get_close_matches(str(word), names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"


def choose(what: str, name: object, options: Mapping[str, T]) -> T:
    """The entry of `options` called `name`."""
    if not isinstance(name, str) or name not in options:
        raise SettingError(f"unknown {what} '{name}'; {suggestion(name, options)}")
    return options[name]


def as_flag(name: str, value: object) -> bool:
    """A truth value; MONAI's command line hands over `false` as a string."""
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    if str(value).lower() not in words:
        raise SettingError(f"{name} must be true or false, not '{value}'")
    return words[str(value).lower()]


def as_number(name: str, value: object, low: float = 0.0, high: float = math.inf) -> float:
    """A finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not (low <= value <= high and value < math.inf):
        bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise SettingError(f"{name} must be a number {bounds}, not '{value}'")
    return float(value)


def as_count(name: str, value: object, low: int = 1) -> int:
    """A whole number of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, int) or value < low:
        raise SettingError(f"{name} must be a whole number of at least {low}, not '{value}'")
    return value


def as_list(value: object) -> list[Any]:
    """A list, from a sequence or from its only item."""
    return list(value) if isinstance(value, list | tuple) else [value]


def construct(what: str, name: object, options: Mapping[str, Any], like: object = None, **arguments: Any) -> Any:
    """Calls the entry of `options` called `name`, so that the others cost nothing. It may also be built already.

    `like` is an object that this function made. Its arguments are the defaults, so one override reaches both.
    """
    entry = choose(what, name, options)
    if not isinstance(entry, type | partial | FunctionType):
        return entry
    arguments = ({} if like is None else _made_with.get(like, {})) | arguments
    made = entry(**arguments)
    with suppress(TypeError):  # Plain values cannot be remembered, and are no models for others.
        _made_with[made] = arguments
    return made
