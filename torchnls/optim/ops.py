"""The rules' vocabulary for one problem: a vector is an `(n, 1)` tensor, and a scalar a NumPy one.

Those cost a tenth of a microsecond, and unlike Python's floats they divide by zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..methods.secant import SHORT

T = TypeVar("T")


def _lifted(value: Any) -> Any:
    return np.float64(value) if type(value) is float else value


class SingleOps:
    def __init__(self, like: Tensor) -> None:
        self.finfo = torch.finfo(like.dtype)
        self._short = like.is_cpu and len(like) <= SHORT

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        if isinstance(condition, Tensor):
            return torch.where(condition, a, b)
        return _lifted(a if condition else b)

    def maximum(self, a: Any, b: Any) -> Any:
        return a.clamp_min(b) if isinstance(a, Tensor) else _lifted(b if a < b else a)

    def minimum(self, a: Any, b: Any) -> Any:
        return a.clamp_max(b) if isinstance(a, Tensor) else _lifted(b if a > b else a)

    def sqrt(self, a: Any) -> Any:
        return a.sqrt() if isinstance(a, Tensor) else np.sqrt(a)

    def full_like(self, a: Any, fill: float) -> Any:
        return torch.full_like(a, fill) if isinstance(a, Tensor) else np.float64(fill)

    def sum(self, vector: Tensor) -> np.float64:
        return np.float64(vector.sum().item())

    def dot(self, a: Tensor, b: Tensor) -> np.float64:
        if self._short:
            return np.float64(np.vdot(a.numpy(), b.numpy()))
        return np.float64(torch.dot(a.view(-1), b.view(-1)).item())

    def max(self, vector: Tensor) -> np.float64:
        return np.float64(vector.max().item())

    def peak(self, vector: Tensor) -> np.float64:
        """The largest absolute value."""
        if self._short:
            return np.float64(np.abs(vector.numpy()).max())
        low, high = vector.aminmax()
        return np.maximum(-low.item(), high.item())

    def all(self, vector: Tensor) -> np.bool_:
        return np.bool_(vector.all().item())

    def size(self, vector: Tensor) -> int:
        return len(vector)

    def is_even(self, count: np.float64) -> np.bool_:
        return count % 2 == 0

    def scalar(self, values: Tensor) -> Any:
        return np.array(values.item())[()]

    def gauged(self, vector: Tensor, gauge: np.float64) -> Tensor:
        return vector if gauge == 1 else vector / gauge

    def may_hold(self, condition: Any) -> bool:
        return bool(condition)

    def steady(self, condition: Any, a: Any) -> Any:
        return a

    def when(self, condition: Any, compute: Callable[[], T]) -> T:
        return compute()
