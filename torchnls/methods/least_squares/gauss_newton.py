"""Gauss–Newton with a line search. For as many equations as unknowns it is Newton–Raphson."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..line_search import Armijo, Bracket, LineSearch, Probe, Search, first_step, open_bracket
from ..linear_model import LinearModel, Point, Step
from ..ops import Ops, Value, choose
from ..step_rule import Evidence, Method, Proposal, Trial, searching


@dataclass(frozen=True)
class GaussNewton(Method):
    """`method="gn"`: along the pseudoinverse step −J⁺r.

    Args:
        line_search: A name or an object. Each trial length counts as an iteration.
    """

    line_search: str | LineSearch = field(default_factory=Armijo)
    _name = "gn"

    def _rule(self) -> tuple[Any, tuple[float, ...]]:
        return searching(_Rule, self.line_search, 0.9)


class _Rule(NamedTuple):
    search: Search

    def begin(self, ops: Ops, at: Value, resumed: bool) -> Bracket:
        one = ops.full_like(ops.sum(at), 1.0)
        return open_bracket(ops, first_step(self.search, one, one), -one, float("inf"), 0.0)

    def judge(self, ops: Ops, memory: Bracket, found: Evidence) -> tuple[Value, Bracket]:
        # The cost is measured in units that give the line the slope −1 at its start.
        unit = memory.step / (2 * found.slope)
        probe = Probe(memory.step, -found.decrease * unit, found.end_slope * unit / memory.step)
        outcome = self.search.update(ops, memory, -1.0, probe)
        # After a failure only a step of zero is left, which ends the solve.
        bracket = outcome.bracket._replace(step=ops.where(outcome.failed, 0.0, outcome.bracket.step))
        return outcome.accepted & (found.slope > 0), bracket._replace(
            step=ops.where(found.slope > 0, bracket.step, 0.5 * memory.step)
        )

    def learn(self, ops: Ops, memory: Bracket, trial: Trial, at: Value, point: Point) -> Bracket:
        return choose(ops, trial.first | trial.accepted, self.begin(ops, at, resumed=False), memory)

    def is_undamped(self, ops: Ops, memory: Bracket) -> Value:
        return memory.tries >= 0

    def propose(
        self,
        ops: Ops,
        memory: Bracket,
        at: Value,
        point: Point,
        model: LinearModel,
        newton: Step,
        first: Value,
    ) -> Proposal:
        slope = memory.step * newton.slope
        return Proposal(memory.step * newton.z, slope, abs(2 - memory.step) * slope, ops.full_like(at, 0.0))
