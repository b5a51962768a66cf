"""How far to go along a direction."""

from __future__ import annotations

from dataclasses import dataclass

from .ops import Value
from .settings import check_number


@dataclass(frozen=True)
class Armijo:
    """`line_search="armijo"`: shorten the step until the cost falls by enough.

    Args:
        c: The share of the decrease promised by the slope that a step must deliver.
        shrink: What a failed step is multiplied by.
    """

    c: float = 1e-4
    shrink: float = 0.5

    def __post_init__(self) -> None:
        for name in ("c", "shrink"):
            check_number(name, getattr(self, name), "between 0 and 1", lambda v: 0 < v < 1)


def sufficient_decrease(c: Value, decrease: Value, promised: Value) -> Value:
    """Armijo's condition. It is false for NaN, so a step that leaves the domain is shortened too."""
    return decrease > c * promised
