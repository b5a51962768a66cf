"""Checks on the values that configure a method."""

from __future__ import annotations

import difflib
import functools
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any


def check_number(name: str, value: Any, wanted: str, valid: Callable[[Any], bool]) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}; got {value!r}.")
    if not (math.isfinite(value) and valid(value)):
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_count(name: str, value: Any) -> None:
    if value is not None:
        check_number(name, value, "a whole number, 1 or more", lambda v: v >= 1 and v % 1 == 0)


@functools.cache
def _default(kind: type) -> Any:
    return kind()


def named(name: str, value: Any, classes: Mapping[str, Any]) -> Any:
    """The object that a name stands for, or the object itself."""
    if isinstance(value, str) and value in classes:
        return _default(classes[value])
    if isinstance(value, tuple(classes.values())):
        return value
    check_choice(
        name,
        value,
        classes,
        "an instance of " + ", ".join(dict.fromkeys(c.__name__ for c in classes.values())),
    )
    return classes[value]()


def check_choice(name: str, value: Any, choices: Collection[str], other: str | None = None) -> None:
    if isinstance(value, str) and value in choices:
        return
    allowed = ", ".join(map(repr, choices)) + (f", or {other}" if other else "")
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    raise ValueError(
        f"Unknown {name}={value!r}. Use one of {allowed}." + (f" Did you mean {close[0]!r}?" if close else "")
    )
