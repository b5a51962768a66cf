"""The rules' vocabulary on tensors: a scalar is `(problems,)`, a vector `(n, problems)`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class TensorOps:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.finfo = torch.finfo(dtype)

    def where(self, condition: Tensor, a: Tensor | float, b: Tensor | float) -> Tensor:
        if not isinstance(a, Tensor) and not isinstance(b, Tensor):
            a = torch.full_like(condition, a, dtype=self.dtype)
        return torch.where(condition, a, b)

    def maximum(self, a: Tensor, b: Tensor | float) -> Tensor:
        return a.clamp_min(b)

    def minimum(self, a: Tensor, b: Tensor | float) -> Tensor:
        return a.clamp_max(b)

    def sqrt(self, a: Tensor) -> Tensor:
        return a.sqrt()

    def full_like(self, a: Tensor, fill: float) -> Tensor:
        return torch.full_like(a, fill)

    def sum(self, vector: Tensor) -> Tensor:
        return vector.sum(0)

    def max(self, vector: Tensor) -> Tensor:
        return vector.amax(0)

    def all(self, vector: Tensor) -> Tensor:
        return vector.all(0)

    def when(self, condition: Tensor, compute: Callable[[], T]) -> T:
        return compute()  # asking whether any problem needs it would make the host wait for the device
