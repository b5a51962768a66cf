"""The rules' vocabulary on tensors: a scalar is `(problems,)`, a vector `(n, problems)`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..geometry.chart import Chart
from ..methods.box import Box
from ..methods.ops import FLAT, EngineValue, Space, iterated
from ..problem.problem import Problem
from ..runtime.host import may_hold

T = TypeVar("T")


class TensorOps:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.finfo = torch.finfo(dtype)
        self.wanted: Tensor | None = None  # inside `when`: the problems for which the result counts

    def where(self, condition: EngineValue, a: EngineValue, b: EngineValue) -> Tensor:
        if not isinstance(a, Tensor) and not isinstance(b, Tensor):
            a = torch.full_like(condition, a, dtype=self.dtype)
        return torch.where(condition, a, b)

    def maximum(self, a: EngineValue, b: EngineValue) -> Tensor:
        return a.clamp_min(b)

    def minimum(self, a: EngineValue, b: EngineValue) -> Tensor:
        return a.clamp_max(b)

    def sqrt(self, a: EngineValue) -> Tensor:
        return a.sqrt()

    def full_like(self, a: EngineValue, fill: EngineValue) -> Tensor:
        return torch.full_like(a, fill)

    def sum(self, vector: EngineValue) -> Tensor:
        return vector.sum(0)

    def dot(self, a: EngineValue, b: EngineValue) -> Tensor:
        return (a * b).sum(0)

    def divided(self, vector: EngineValue, scale: EngineValue) -> Tensor:
        return vector / scale

    def max(self, vector: EngineValue) -> Tensor:
        return vector.amax(0)

    def argmax(self, vector: EngineValue) -> Tensor:
        return vector.argmax(0).to(self.dtype)

    def all(self, vector: EngineValue) -> Tensor:
        return vector.all(0)

    def size(self, vector: EngineValue) -> int:
        return len(vector)

    def is_even(self, count: EngineValue) -> Tensor:
        return count % 2 == 0

    def scalar(self, values: EngineValue) -> Tensor:
        return values.reshape(-1)

    def may_hold(self, condition: EngineValue) -> bool:
        return may_hold(condition)

    def detach_where(self, condition: EngineValue, a: EngineValue) -> Tensor:
        return torch.where(condition, a.detach(), a) if torch.is_grad_enabled() else a

    def when(self, condition: EngineValue, compute: Callable[[], T]) -> T:
        # Asking whether any problem needs it would be a host synchronisation.
        outer, self.wanted = self.wanted, condition if self.wanted is None else condition & self.wanted
        try:
            return compute()
        finally:
            self.wanted = outer

    iterate = iterated


class _Curved(NamedTuple):
    chart: Chart

    def coordinates(self, x: Tensor) -> Tensor:
        return self.chart.tangent_coordinates(x.T).T

    def move(self, x: Tensor, step: Tensor, landing: Tensor) -> Tensor:
        return self.chart.moved(x.T, step.T, landing.T).T


def space_of(problem: Problem) -> Space:
    return FLAT if problem.chart.flat else _Curved(problem.chart)


def box_of(problem: Problem, rows: Tensor) -> Box | None:
    return None if problem.bounds is None else Box(*(side.T for side in problem.bounds.of(rows)))


def moved_within_bounds(problem: Problem, rows: Tensor, x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """x ⊕ step, and the step as the bounds left it. Problems first."""
    space, box = space_of(problem), box_of(problem, rows)
    at = space.coordinates(x.T)
    landing = at + step.T if box is None else box.clip(TensorOps(x.dtype), at + step.T)
    return space.move(x.T, landing - at, landing).T, (landing - at).T


def wiggle(at: Tensor) -> Tensor:
    """A step as large as `at`, problems first, in a direction that no symmetry favours."""
    return torch.arange(1, at.shape[1] + 1, device=at.device).to(at.dtype).sin() * torch.where(at == 0, 1.0, at.abs())
