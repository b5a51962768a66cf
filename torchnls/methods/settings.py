"""Checks on the values that configure a method."""

from __future__ import annotations

import difflib
import functools
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch

from .ops import EngineValue


def check_number(name: str, value: Any, wanted: str, valid: Callable[[Any], bool]) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}; got {value!r}.")
    if not (math.isfinite(value) and valid(value)):
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_count(name: str, value: object) -> None:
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


def check_choice(name: str, value: object, choices: Collection[str], other: str | None = None) -> None:
    if isinstance(value, str) and value in choices:
        return
    allowed = ", ".join(map(repr, choices)) + (f", or {other}" if other else "")
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    raise ValueError(
        f"Unknown {name}={value!r}. Use one of {allowed}." + (f" Did you mean {close[0]!r}?" if close else "")
    )


class Limits(NamedTuple):
    """When a solve stops. In a kernel these are inputs, so that another tolerance needs no compile."""

    max_iter: EngineValue
    ftol: EngineValue
    xtol: EngineValue
    gtol: EngineValue
    root_ftol: EngineValue = 0.0  # a residual this much smaller than the first counts as zero
    # What the undamped step may still promise at a stop by ftol, as a multiple of that. Above 1, x need not settle.
    promise: EngineValue = 0.01
    patience: EngineValue = math.inf  # iterations without progress, after which the driver tries another method
    rounding: EngineValue = 0.0  # the machine epsilon of the data, if the solve has gone on in a higher precision


def limits_for(dtype: torch.dtype, max_iter: int, ftol: float | None, xtol: float | None, gtol: float | None) -> Limits:
    """The user's limits, with the dtype's defaults for least squares for the rest."""
    defaults = (1e-6, 1e-6, 1e-6) if dtype == torch.float32 else (0.0, 1e-11, 1e-11)
    ftol, xtol, gtol = (float(d if v is None else v) for v, d in zip((ftol, xtol, gtol), defaults, strict=True))
    eps = torch.finfo(dtype).eps
    # Iterations are counted in the solve's dtype, and a change of under 8 ulp cannot be measured.
    return Limits(min(float(max_iter), 1 / eps), ftol if ftol >= 8 * eps else 0.0, xtol, gtol)
