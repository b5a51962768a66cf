"""The element-wise vocabulary in which the solver's rules are written.

A value is a scalar or a vector of *one* problem. The eager engine backs it with a tensor whose last
axis runs over problems, and the fused engine with IR nodes. Both support Python's arithmetic,
ordering and `& | ~` operators, and `abs`; a scalar broadcasts against a vector.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
import torch

Value = Any
T = TypeVar("T")


class Ops(Protocol):
    finfo: torch.finfo

    def where(self, condition: Value, a: Value, b: Value) -> Value: ...

    def maximum(self, a: Value, b: Value) -> Value:
        """Unspecified where an operand is NaN, as is `minimum`."""

    def minimum(self, a: Value, b: Value) -> Value: ...

    def sqrt(self, a: Value) -> Value: ...

    def full_like(self, a: Value, fill: Value) -> Value: ...

    def sum(self, vector: Value) -> Value: ...

    def dot(self, a: Value, b: Value) -> Value: ...

    def gauged(self, vector: Value, gauge: Value) -> Value:
        """`vector / gauge`"""

    def max(self, vector: Value) -> Value: ...

    def all(self, vector: Value) -> Value: ...

    def size(self, vector: Value) -> int: ...

    def is_even(self, count: Value) -> Value: ...

    def scalar(self, values: torch.Tensor) -> Value:
        """From a tensor with an entry for each problem. Not on IR nodes."""

    def may_hold(self, condition: Value) -> bool:
        """False only if it is known at no cost that the condition holds for no problem."""

    def steady(self, condition: Value, a: Value) -> Value:
        """`a`, but a constant to autograd where `condition` holds."""

    def when(self, condition: Value, compute: Callable[[], T]) -> T:
        """`compute()`, whose result is meaningful only where `condition` holds."""


def is_finite(a: Value) -> Value:
    return abs(a) < float("inf")


def length(ops: Ops, vector: Value) -> Value:
    return ops.sqrt(ops.sum(vector * vector))


def nonzero(ops: Ops, size: Value) -> Value:
    """A non-negative size, with 1 in place of 0 so that it can divide."""
    return ops.where(size > 0, size, 1.0)


def choose(ops: Ops, condition: Value, a: Any, b: Any) -> Any:
    """`where` over the fields of two named tuples, nested or not."""
    if not isinstance(a, tuple) or isinstance(condition, np.bool_):
        return ops.where(condition, a, b)
    return type(a)(*(choose(ops, condition, u, v) for u, v in zip(a, b, strict=True)))
