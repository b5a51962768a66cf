"""Checks on the numbers that configure a method."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any


def check_number(name: str, value: Any, wanted: str, valid: Callable[[Any], bool]) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}; got {value!r}.")
    if not (math.isfinite(value) and valid(value)):
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")
