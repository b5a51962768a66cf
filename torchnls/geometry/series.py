"""Power series, for the places where a closed form divides zero by zero."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor


def polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    """Σ coefficients[k] xᵏ, for two coefficients or more."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
