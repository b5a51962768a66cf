"""The element-wise vocabulary in which the solver's rules are written.

A value is a scalar or a vector of *one* problem. The eager engine backs it with a tensor whose last
axis runs over problems, and the fused engine with IR nodes. Both support Python's arithmetic,
ordering and `& | ~` operators, and `abs`; a scalar broadcasts against a vector.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import torch

T = TypeVar("T")


class Value(Protocol):
    """There is no `==`, and no truth value: a rule must not branch on one problem."""

    def __add__(self, other: Any, /) -> Value: ...
    def __radd__(self, other: Any, /) -> Value: ...
    def __sub__(self, other: Any, /) -> Value: ...
    def __rsub__(self, other: Any, /) -> Value: ...
    def __mul__(self, other: Any, /) -> Value: ...
    def __rmul__(self, other: Any, /) -> Value: ...
    def __truediv__(self, other: Any, /) -> Value: ...
    def __rtruediv__(self, other: Any, /) -> Value: ...
    def __lt__(self, other: Any, /) -> Value: ...
    def __le__(self, other: Any, /) -> Value: ...
    def __gt__(self, other: Any, /) -> Value: ...
    def __ge__(self, other: Any, /) -> Value: ...
    def __and__(self, other: Any, /) -> Value: ...
    def __or__(self, other: Any, /) -> Value: ...
    def __neg__(self) -> Value: ...
    def __abs__(self) -> Value: ...
    def __invert__(self) -> Value: ...


Operand = Value | float
V = TypeVar("V", bound=Value)
# In the records that pass between a rule and an engine: a `Value` to the one, a tensor or an IR node to the other.
EngineValue = Any


class Ops(Protocol):
    finfo: torch.finfo

    def where(self, condition: Value, a: Operand, b: Operand) -> Value: ...

    def maximum(self, a: Operand, b: Operand) -> Value:
        """Unspecified where an operand is NaN, as is `minimum`."""

    def minimum(self, a: Operand, b: Operand) -> Value: ...

    def sqrt(self, a: Value) -> Value: ...

    def full_like(self, a: Value, fill: Operand) -> Value: ...

    def sum(self, vector: Value) -> Value: ...

    def dot(self, a: Value, b: Value) -> Value: ...

    def divided(self, vector: Value, scale: Value) -> Value:
        """`vector / scale`"""

    def max(self, vector: Value) -> Value: ...

    def argmax(self, vector: Value) -> Value:
        """As a float."""

    def all(self, vector: Value) -> Value: ...

    def size(self, vector: Value) -> int: ...

    def is_even(self, count: Value) -> Value: ...

    def scalar(self, values: torch.Tensor) -> Value:
        """From a tensor with an entry for each problem. Not on IR nodes."""

    def may_hold(self, condition: Value) -> bool:
        """False only if it is known at no cost that the condition holds for no problem."""

    def detach_where(self, condition: Value, a: Value) -> Value:
        """`a`, but a constant to autograd where `condition` holds."""

    def when(self, condition: Value, compute: Callable[[], T]) -> T:
        """`compute()`, whose result is meaningful only where `condition` holds."""

    def iterate(self, step: Callable[[T], tuple[T, Value]], state: T, most: int) -> T:
        """Apply `step`, which also says whether to go on: at least once, and at `most` that often."""


def _operator(fn: Callable[..., Any], swap: bool = False) -> Callable[..., Any]:
    return lambda *operands: operands[0].combined(fn, *(operands[::-1] if swap else operands))


class Operators:
    """Those that the rules use, for a kind of value that has none of its own."""

    @staticmethod
    def combined(fn: Callable[..., Any], *operands: Any) -> Any:
        raise NotImplementedError

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, swap=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, swap=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, swap=True)
    __lt__, __le__ = _operator(operator.lt), _operator(operator.le)
    __gt__, __ge__ = _operator(operator.gt), _operator(operator.ge)
    __and__ = __rand__ = _operator(operator.and_)
    __or__ = __ror__ = _operator(operator.or_)
    __neg__, __invert__, __abs__ = _operator(operator.neg), _operator(operator.invert), _operator(abs)


def as_tensor(value: Value) -> torch.Tensor:
    """For the rules that run only on tensors."""
    return cast(torch.Tensor, value)


def as_float(value: Operand) -> float:
    """For the optimizers, which have one problem. On a device it may be a host synchronisation."""
    return float(cast(float, value))


def is_finite(a: Value) -> EngineValue:
    return abs(a) < float("inf")


def length(ops: Ops, vector: Value) -> Value:
    return ops.sqrt(ops.sum(vector * vector))


def nonzero(ops: Ops, size: V) -> V:
    """A non-negative size, with 1 in place of 0 so that it can divide."""
    return cast(V, ops.where(size > 0, size, 1.0))


def reciprocal(ops: Ops, size: Value) -> Value:
    """Of `nonzero`. In a kernel all its uses share one division."""
    return 1 / nonzero(ops, size)


def choose(ops: Ops, condition: Value, a: T, b: T) -> T:
    """`where` over the fields of two tuples, nested or not."""
    if not isinstance(a, tuple) or isinstance(condition, np.bool_):
        return ops.where(condition, a, b)  # type: ignore[arg-type, return-value]
    parts = [choose(ops, condition, u, v) for u, v in zip(a, b, strict=True)]  # type: ignore[call-overload]
    return getattr(a, "_make", tuple)(parts)  # type: ignore[return-value]


def iterated(ops: Ops, step: Callable[[T], tuple[T, Value]], state: T, most: int) -> T:
    """`Ops.iterate` by a loop in Python."""
    state, going = step(state)
    for _ in range(most - 1):
        if not ops.may_hold(going):
            break
        following, onward = step(state)
        state, going = choose(ops, going, following, state), going & onward
    return state


class Space(Protocol):
    """On a manifold, x is longer than a step."""

    def coordinates(self, x: EngineValue) -> EngineValue:
        """For each entry of a step: the unknown's value, or on a manifold the size that goes with it."""

    def move(self, x: EngineValue, step: EngineValue, landing: EngineValue) -> EngineValue:
        """x ⊕ step. `landing` is where that takes the unknowns that are on no manifold."""


class FlatSpace:
    def coordinates(self, x: EngineValue) -> EngineValue:
        return x

    def move(self, x: EngineValue, step: EngineValue, landing: EngineValue) -> EngineValue:
        return landing


FLAT = FlatSpace()
