"""The rules' vocabulary for one problem: a vector is an `(n, 1)` tensor, and a scalar a NumPy one.

Those cost a tenth of a microsecond, and unlike Python's floats they divide by zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from ..methods.minimize.secant import SHORT
from ..methods.ops import EngineValue, Value, iterated
from ..runtime.host import may_hold, on_host
from .pending import Pending, Readback, known_if_free, noted

T = TypeVar("T")


def scalar(value: float | np.generic) -> Value:
    return cast(Value, value if isinstance(value, np.generic) else np.float64(value))


def _lifted(value: Any) -> Any:
    return np.float64(value) if type(value) is float else value


def ops_for(like: Tensor) -> SingleOps:
    return SingleOps(like) if on_host(like) else DeviceOps(like)


class SingleOps:
    def __init__(self, like: Tensor) -> None:
        self.finfo = torch.finfo(like.dtype)
        self._short = on_host(like) and len(like) <= SHORT

    def scalar(self, values: Tensor) -> EngineValue:
        value = values.numpy(force=True).flat[0]
        return value if values.dtype == torch.bool else np.float64(value)

    def where(self, condition: EngineValue, a: EngineValue, b: EngineValue) -> EngineValue:
        if isinstance(condition, Tensor):
            return torch.where(condition, a, b)
        chosen, other = (a, b) if condition else (b, a)
        if isinstance(other, Tensor) and not isinstance(chosen, Tensor):
            return torch.full_like(other, float(chosen))
        return _lifted(chosen)

    def maximum(self, a: EngineValue, b: EngineValue) -> EngineValue:
        return a.clamp_min(b) if isinstance(a, Tensor) else _lifted(b if a < b else a)

    def minimum(self, a: EngineValue, b: EngineValue) -> EngineValue:
        return a.clamp_max(b) if isinstance(a, Tensor) else _lifted(b if a > b else a)

    def sqrt(self, a: EngineValue) -> EngineValue:
        return a.sqrt() if isinstance(a, Tensor) else np.sqrt(a)

    def full_like(self, a: EngineValue, fill: EngineValue) -> EngineValue:
        return torch.full_like(a, fill) if isinstance(a, Tensor) else np.float64(fill)

    def sum(self, vector: EngineValue) -> EngineValue:
        return self.scalar(vector.sum())

    def dot(self, a: EngineValue, b: EngineValue) -> EngineValue:
        if self._short:
            return np.float64(np.vdot(a.numpy(), b.numpy()))
        return self.scalar(torch.dot(a.view(-1), b.view(-1)))

    def max(self, vector: EngineValue) -> EngineValue:
        return self.scalar(vector.max())

    def max_abs(self, vector: EngineValue) -> EngineValue:
        """The largest absolute value."""
        if self._short:
            return np.float64(np.abs(vector.numpy()).max())
        low, high = vector.aminmax()
        return self.scalar(torch.maximum(-low, high))

    def all(self, vector: EngineValue) -> EngineValue:
        return self.scalar(vector.all())

    def along(self, x: EngineValue, step: EngineValue, direction: EngineValue) -> Tensor:
        return torch.add(x, direction, alpha=min(float(step), self.finfo.max))

    def argmax(self, vector: EngineValue) -> Value:
        return self.scalar(vector.argmax().to(vector.dtype))

    iterate = iterated

    def size(self, vector: EngineValue) -> int:
        return len(vector)

    def is_even(self, count: EngineValue) -> EngineValue:
        return np.bool_(count % 2 == 0)

    def divided(self, vector: EngineValue, scale: EngineValue) -> Tensor:
        return vector if scale == 1 else vector / scale

    def may_hold(self, condition: EngineValue) -> bool:
        return may_hold(condition) if isinstance(condition, Tensor) else bool(condition)

    def detach_where(self, condition: EngineValue, a: EngineValue) -> EngineValue:
        return a

    def when(self, condition: EngineValue, compute: Callable[[], T]) -> T:
        return compute()


class DeviceOps(SingleOps):
    """A reduction gives a `Pending` scalar, so that the scalars of an evaluation come in one readback."""

    def __init__(self, like: Tensor) -> None:
        super().__init__(like)
        self._readback = Readback(like)

    def scalar(self, values: Tensor) -> EngineValue:
        return self._readback.pending(values)

    def where(self, condition: EngineValue, a: EngineValue, b: EngineValue) -> EngineValue:
        condition = known_if_free(condition)
        if isinstance(condition, Pending | Tensor):
            return noted(super().where, torch.where, condition, a, b)
        return super().where(condition, a, b)

    def maximum(self, a: EngineValue, b: EngineValue) -> EngineValue:
        return noted(super().maximum, torch.clamp_min, a, b)

    def minimum(self, a: EngineValue, b: EngineValue) -> EngineValue:
        return noted(super().minimum, torch.clamp_max, a, b)

    def sqrt(self, a: EngineValue) -> EngineValue:
        return noted(super().sqrt, torch.sqrt, a)

    def is_even(self, count: EngineValue) -> EngineValue:
        return noted(super().is_even, lambda value: value % 2 == 0, count)

    def along(self, x: EngineValue, step: EngineValue, direction: EngineValue) -> Tensor:
        return torch.addcmul(x, direction, self._readback.tensor(self.minimum(step, self.finfo.max)))

    def divided(self, vector: EngineValue, scale: EngineValue) -> Tensor:
        scale = known_if_free(scale)
        return vector / scale if isinstance(scale, Pending) else super().divided(vector, scale)

    def may_hold(self, condition: EngineValue) -> bool:
        condition = known_if_free(condition)
        return isinstance(condition, Pending) or super().may_hold(condition)
