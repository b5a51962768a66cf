"""One iteration of a minimisation: judge the trial, decide whether to stop, and choose the next trial.

The loop around it is flat, with one evaluation each time round. A `CostRule` supplies the method: a
direction with a line search, or a trust region.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..box import Box
from ..linear_model import Point
from ..ops import FLAT, EngineValue, Ops, Space, Value, choose, is_finite
from ..settings import Limits
from ..status import RUNNING, Ending
from ..step_rule import Decision
from ..stopping.minimum import CostSituation, cost_status
from .rule import CostIterate, CostRule, CostStep, CostTrial, Sample, resolved_change

_INF = float("inf")


class CostState(NamedTuple):
    x: Value
    sample: Sample  # at x; its cost is inf until the start has been evaluated
    reach: Value  # the largest |x| so far
    trial: Value
    moved: Value
    peak: Value  # the largest |cost| so far
    first_slope: Value
    lowest_cost: Value
    lowest_slope: Value
    idle: Value
    iterations: Value
    status: Value
    ending: Ending
    rule_state: Any

    @property
    def cost(self) -> Value:
        return self.sample.cost

    @property
    def gradient(self) -> Value:
        return self.sample.gradient


# `adopt(taken, x, point, held)` makes the trial's Hessian the current one where `taken`, and returns that.
# For a method that forms none, it returns a way to products with the derivatives at x.
AdoptHessian = Callable[[EngineValue, EngineValue, Point | None, EngineValue], Any]


class CostIteration(NamedTuple):
    """`final` says that no second attempt will follow."""

    ops: Ops
    rule: CostRule[Any]
    limits: Limits
    final: bool
    space: Space = FLAT
    box: Box | None = None

    def begin(self, x: Value, iterations: Value) -> CostState:
        zeros = self.ops.full_like(self.space.coordinates(x), 0.0)
        zero, far, running = (self.ops.full_like(iterations, value) for value in (0.0, _INF, RUNNING))
        rule_state = self.rule.begin(self.ops, zeros, resumed=False)
        return CostState(
            x,
            Sample(far, zeros, zeros, zeros),
            zeros,
            x,
            zeros,
            zero,
            zero,
            far,
            far,
            zero,
            iterations,
            running,
            Ending(zero, zero),
            rule_state,
        )

    def advance(self, state: CostState, sample: Sample, adopt: AdoptHessian) -> CostState:
        """Given the `sample` at `state.trial`."""
        ops, rule, old, sample = self.ops, self.rule, state.sample, self._without_fixed(sample)

        # Accept or reject the trial.
        finite = (
            is_finite(sample.cost)
            & ops.all(is_finite(sample.gradient) & is_finite(sample.units))
            & ops.all(is_finite(state.trial))
        )
        first = ~is_finite(old.cost)
        change, hidden = resolved_change(ops, old, sample, self.space.coordinates(state.x), state.moved, state.peak)
        trial = CostTrial(first, ops.where(finite, change, float("nan")), state.moved, old.gradient, sample.gradient)
        decision, rule_state = rule.judge(ops, state.rule_state, trial)
        taken = first | decision.accepted
        x = ops.where(taken, state.trial, state.x)
        iterate = self._iterate_at(x, choose(ops, taken, sample, old), taken, adopt)
        rule_state = rule.update(ops, rule_state, iterate, trial, decision)

        # Compute the next step.
        step, rule_state = rule.propose(ops, rule_state, iterate, decision)

        # Test for convergence.
        cost, slope = iterate.sample.cost, ops.max(abs(iterate.gradient))
        progressed = (cost < state.lowest_cost) | (slope < state.lowest_slope)
        state = state._replace(
            x=x,
            sample=iterate.sample,
            reach=ops.maximum(state.reach, abs(iterate.at)),
            peak=ops.maximum(state.peak, abs(cost)),
            first_slope=ops.where(first, slope, state.first_slope),
            lowest_cost=ops.minimum(state.lowest_cost, cost),
            lowest_slope=ops.minimum(state.lowest_slope, slope),
            idle=ops.where(progressed, 0.0, ops.where(decision.finished & hidden, state.idle + 1, state.idle)),
            iterations=ops.where(decision.finished, state.iterations + 1, state.iterations),
            rule_state=rule_state,
        )
        history = state.reach, state.peak, state.first_slope, state.idle, state.iterations
        now = CostSituation(iterate, trial, decision, step.forecast, *history, finite)
        status, ending = cost_status(ops, self.limits, now, rule.uses_hessian, self.final)
        return self._with_trial(state._replace(status=status, ending=ending), iterate.at, step)

    def repropose(self, state: CostState, sample: Sample, adopt: AdoptHessian) -> CostState:
        """Choose the same trial again, from the `sample` at `state.x`. This lets autograd see it."""
        first = state.iterations <= 0
        iterate = self._iterate_at(state.x, self._without_fixed(sample), state.iterations >= 0, adopt)
        step, rule_state = self.rule.propose(self.ops, state.rule_state, iterate, Decision.of(first, ~first))
        return self._with_trial(state._replace(sample=iterate.sample, rule_state=rule_state), iterate.at, step)

    def _without_fixed(self, sample: Sample) -> Sample:
        """The derivatives by a fixed unknown may be infinite, and are of no use."""
        if self.box is None:
            return sample
        return Sample(sample.cost, *(self.ops.where(self.box.fixed(), 0.0, part) for part in sample[1:]))

    def _iterate_at(self, x: Value, sample: Sample, taken: Value, adopt: AdoptHessian) -> CostIterate:
        ops, at = self.ops, self.space.coordinates(x)
        held, gradient = None, sample.gradient
        if self.box is not None:
            held = self.box.presses(at, gradient)
            gradient = ops.where(held, 0.0, gradient)
        if not self.rule.uses_hessian:
            return CostIterate(at, sample, gradient, held, self.box, adopt(taken, x, None, None))
        absent = sample.units <= 0 if held is None else held | (sample.units <= 0)
        return CostIterate(at, sample, gradient, held, self.box, adopt(taken, x, sample.as_point(ops, held), absent))

    def _with_trial(self, state: CostState, at: Value, step: CostStep) -> CostState:
        landing = at + (step.direction if step.multiple is None else step.multiple * step.direction)
        landing = landing if self.box is None else self.box.snap(self.ops, at, landing)
        moved = landing - at
        return state._replace(trial=self.space.move(state.x, moved, landing), moved=moved)
