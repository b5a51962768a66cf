"""Gauss–Newton with a backtracking search."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from .line_search import Armijo, sufficient_decrease
from .linear_model import LinearModel, Point, Step
from .ops import Ops, Value
from .rule import Method, Proposal, Trial


@dataclass(frozen=True)
class GaussNewton(Method):
    """`method="gn"`: the pseudoinverse step −J⁺r, shortened until the cost falls.

    Args:
        line_search: The settings of the backtracking. Each trial length counts as an iteration.
    """

    line_search: Armijo = field(default_factory=Armijo)

    def __post_init__(self) -> None:
        if not isinstance(self.line_search, Armijo):
            raise TypeError(f"line_search must be a torchnls.Armijo; got {self.line_search!r}.")

    def _rule(self) -> tuple[type, tuple[float, ...]]:
        return _Rule, (self.line_search.c, self.line_search.shrink)


class _Memory(NamedTuple):
    share: Value  # of the full step


class _Rule(NamedTuple):
    c: Value
    shrink: Value

    def begin(self, ops: Ops, at: Value, resumed: bool) -> _Memory:
        return _Memory(ops.full_like(ops.sum(at), 1.0))

    def accepts(self, decrease: Value, slope: Value, predicted: Value) -> Value:
        return sufficient_decrease(self.c, decrease, 2 * slope)

    def learn(self, ops: Ops, memory: _Memory, trial: Trial, at: Value, point: Point) -> _Memory:
        return _Memory(ops.where(trial.first | trial.accepted, 1.0, memory.share * self.shrink))

    def is_undamped(self, ops: Ops, memory: _Memory) -> Value:
        return memory.share >= 0

    def propose(
        self,
        ops: Ops,
        memory: _Memory,
        at: Value,
        point: Point,
        model: LinearModel,
        newton: Step,
        first: Value,
    ) -> Proposal:
        slope = memory.share * newton.slope
        return Proposal(memory.share * newton.z, slope, (2 - memory.share) * slope, ops.full_like(at, 0.0))
