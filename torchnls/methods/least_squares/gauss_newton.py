"""Gauss–Newton with a line search. For as many equations as unknowns it is Newton–Raphson."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..line_search import Armijo, Bracket, LinePoint, LineSearch, Search, first_step, open_bracket
from ..linear_model import ScaledStep
from ..ops import Ops, Value, choose
from ..step_rule import Decision, Method, RuleSpec, searching
from .rule import SquaresIterate, SquaresTrial


@dataclass(frozen=True)
class GaussNewton(Method):
    """`method="gn"`: along the pseudoinverse step −J⁺r.

    Args:
        line_search: A name or an object. Each trial length counts as an iteration.
    """

    line_search: str | LineSearch = field(default_factory=Armijo)
    _name = "gn"

    def _rule(self) -> RuleSpec:
        return searching(_GaussNewtonRule, self.line_search, 0.9)


class _GaussNewtonRule(NamedTuple):
    search: Search

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> Bracket:
        one = ops.full_like(ops.sum(zeros), 1.0)
        return open_bracket(ops, first_step(self.search, one, one), -one, float("inf"), 0.0)

    def judge(self, ops: Ops, state: Bracket, trial: SquaresTrial) -> tuple[Decision, Bracket]:
        # The cost is measured in units that give the line the slope −1 at its start.
        unit, descends = state.step / (2 * trial.slope), trial.slope > 0
        found = LinePoint(state.step, -trial.decrease * unit, trial.end_slope * unit / state.step)
        outcome = self.search.update(ops, state, -1.0, found)
        # After a failure only a step of zero is left, which ends the solve.
        step = ops.where(descends, ops.where(outcome.failed, 0.0, outcome.bracket.step), 0.5 * state.step)
        return Decision.of(trial.first, outcome.accepted & descends), outcome.bracket._replace(step=step)

    def update(
        self, ops: Ops, state: Bracket, iterate: SquaresIterate, trial: SquaresTrial, decision: Decision
    ) -> Bracket:
        return choose(ops, trial.first | decision.accepted, self.begin(ops, iterate.at, resumed=False), state)

    def is_undamped(self, ops: Ops, state: Bracket) -> Value:
        return state.tries >= 0

    def propose(
        self, ops: Ops, state: Bracket, iterate: SquaresIterate, decision: Decision
    ) -> tuple[ScaledStep, Bracket]:
        newton = iterate.newton
        assert newton is not None
        slope = state.step * newton.slope
        return ScaledStep(
            state.step * newton.z, slope, abs(2 - state.step) * slope, ops.full_like(iterate.at, 0.0)
        ), state
