"""One iteration of a minimisation: judge the trial, decide whether to stop, and choose the next trial.

The loop around it is flat, with one evaluation each time round. A `CostRule` supplies the method: a
direction with a line search, or a trust region.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..box import Box
from ..linear_model import Point
from ..ops import FLAT, EngineValue, Ops, Space, Value, choose, is_finite, nonzero
from ..settings import Limits
from ..status import RUNNING, Ending
from ..step_rule import Decision
from ..stopping.minimum import CostSituation, Record, cost_status
from .rule import CostIterate, CostRule, CostStep, CostTrial, Sample, resolved_change

_INF = float("inf")
_UNITS_KEPT = 0.8  # from one point to the next
_UNITS_KEPT_BY_NEWTON = 0.3  # after Newton's step
_MOST_WIDENING = 1000


class _Met(NamedTuple):
    """The curvature that recent steps have met. It gives the unknowns their units where the Hessian has none."""

    units: Value
    certain: Value  # 1 if the next step is most of that of a positive definite Hessian, and needs no such help


class CostState(NamedTuple):
    x: Value
    sample: Sample  # at x; its cost is inf until the start has been evaluated
    trial: Value
    moved: Value
    met: _Met
    record: Record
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
        sample = Sample(far, zeros, zeros, zeros, zeros)
        record = Record.empty(self.ops, zeros, iterations, self.rule.uses_hessian)
        met = _Met(zeros if self.rule.uses_hessian else zero, zero)
        return CostState(x, sample, x, zeros, met, record, iterations, running, Ending(zero, zero), rule_state)

    def advance(self, state: CostState, sample: Sample, adopt: AdoptHessian) -> CostState:
        """Given the `sample` at `state.trial`."""
        ops, rule, old, peak = self.ops, self.rule, state.sample, state.record.peak
        sample, cornered = self._within_box(sample, state.trial, old)

        # Accept or reject the trial.
        finite = (
            is_finite(sample.cost)
            & ops.all(is_finite(sample.gradient) & is_finite(sample.units))
            & ops.all(is_finite(state.trial))
        )
        first = ~is_finite(old.cost)
        change, hidden = resolved_change(ops, old, sample, self.space.coordinates(state.x), state.moved, peak)
        trial = CostTrial(first, ops.where(finite, change, float("nan")), state.moved, old.gradient, sample.gradient)
        decision, rule_state = rule.judge(ops, state.rule_state, trial)
        taken, met = first | decision.accepted, state.met
        if rule.uses_hessian:
            met = met._replace(units=self._units_met(met, trial, decision, hidden))
            sample = sample._replace(
                units=ops.maximum(sample.units, ops.minimum(met.units, _MOST_WIDENING * sample.units))
            )
        x = ops.where(taken, state.trial, state.x)
        iterate = self._iterate_at(x, choose(ops, taken, sample, old), taken, adopt)
        rule_state = rule.update(ops, rule_state, iterate, trial, decision)

        # Compute the next step.
        step, rule_state = rule.propose(ops, rule_state, iterate, decision)

        # Test for convergence.
        iterations = ops.where(decision.finished, state.iterations + 1, state.iterations)
        now = CostSituation(iterate, trial, decision, step.forecast, old, sample, hidden, finite, cornered, iterations)
        status, ending, record = cost_status(ops, self.limits, state.record, now, rule.uses_hessian, self.final)
        if rule.uses_hessian:
            whole = ops.dot(iterate.gradient, step.direction - 0.5 * step.forecast.remaining) <= 0
            certain = ops.where(step.forecast.certain & whole, 1.0, 0.0)
            met = met._replace(certain=ops.where(first | decision.finished, certain, met.certain))
        state = CostState(
            x, iterate.sample, state.trial, state.moved, met, record, iterations, status, ending, rule_state
        )
        return self._with_trial(state, iterate.at, step)

    def repropose(self, state: CostState, sample: Sample, adopt: AdoptHessian) -> CostState:
        """Choose the same trial again, from the `sample` at `state.x`. This lets autograd see it."""
        first = state.iterations <= 0
        sample = self._within_box(sample, state.x, state.sample)[0]
        sample = sample._replace(
            units=self.ops.where(state.sample.units > sample.units, state.sample.units, sample.units)
        )
        iterate = self._iterate_at(state.x, sample, state.iterations >= 0, adopt)
        step, rule_state = self.rule.propose(self.ops, state.rule_state, iterate, Decision.of(first, ~first))
        return self._with_trial(state._replace(sample=iterate.sample, rule_state=rule_state), iterate.at, step)

    def _within_box(self, sample: Sample, x: Value, old: Sample) -> tuple[Sample, Value]:
        """The sample without derivatives that a bound makes useless, and whether all that are not finite are on one.

        Those by a fixed unknown may be infinite. Of an infinite one that presses against a bound only the sign counts.
        """
        ops, box = self.ops, self.box
        if box is None:
            return sample, sample.cost < -_INF
        sample = Sample(sample.cost, *(ops.where(box.fixed(), 0.0, part) for part in sample[1:]))
        at, gradient = self.space.coordinates(x), sample.gradient
        lowest, highest = at <= box.lower, at >= box.upper
        steep = (lowest & (gradient >= _INF)) | (highest & (gradient <= -_INF))
        if ops.may_hold(steep):
            slope = nonzero(ops, abs(old.gradient) + sample.terms)
            sample = sample._replace(
                gradient=ops.where(steep, ops.where(lowest, slope, -slope), gradient),
                units=ops.where(steep, nonzero(ops, sample.units), sample.units),
            )
        return sample, is_finite(sample.cost) & ops.all(is_finite(at) & (is_finite(gradient) | lowest | highest))

    def _units_met(self, met: _Met, trial: CostTrial, decision: Decision, hidden: Value) -> Value:
        """`met.units` after this trial."""
        ops, trusted = self.ops, decision.accepted & (met.certain > 0)
        kept = ops.where(trusted, _UNITS_KEPT_BY_NEWTON, ops.where(decision.accepted, _UNITS_KEPT, 1.0)) * met.units

        def by_secant() -> Value:
            # yᵢ²/sᵀy is the least that the mean of Hᵢᵢ along the step s can be.
            turn = trial.after - trial.before
            secant = abs(turn) * (1 / ops.sqrt(ops.dot(trial.moved, turn)))
            return ops.where(is_finite(secant) & (secant > kept), secant, kept)

        due = ~(trusted | trial.first | hidden)
        return ops.where(due, ops.when(due, by_secant), kept) if ops.may_hold(due) else kept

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
