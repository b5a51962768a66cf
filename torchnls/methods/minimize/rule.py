"""What a step rule for minimisation is told, and what it answers."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from ...runtime import thresholds
from ..box import Box
from ..linear_model import Point
from ..ops import EngineValue, Operand, Ops, Value, is_finite, nonzero
from ..step_rule import State, StepRule, is_hidden_by_rounding


class Sample(NamedTuple):
    """What an evaluation found. The last three fields are zero unless the method uses the Hessian H."""

    cost: EngineValue
    gradient: EngineValue
    units: EngineValue  # about √|diag H|
    terms: EngineValue  # |H||x|, the size of what makes up the gradient
    diagonal: EngineValue = 0.0  # of H

    def as_point(self, ops: Ops, held: Value | None = None) -> Point:
        """In the form that a `LinearModel` takes, whose matrix is then the scaled H."""
        cosines = self.gradient / nonzero(ops, self.units)
        return Point(
            ops.full_like(self.cost, 1.0),
            self.units,
            cosines if held is None else ops.where(held, 0.0, cosines),
        )


def curvature_units(
    ops: Ops, diagonal: Value, terms: Value, gradient: Value, at: Value, cost: Operand = 0.0
) -> EngineValue:
    """Units in which H has entries of about 1.

    Where the diagonal is near zero, a curvature stands in with which the slope would last as far as x, or the cost.
    """
    slope = ops.where(is_finite(gradient), abs(gradient), 0.0) + terms
    work = ops.sum(slope * abs(at)) + abs(cost)
    units = ops.maximum(ops.sqrt(abs(diagonal)), ops.where(work > 0, 0.5 * slope / ops.sqrt(nonzero(ops, work)), 0.0))
    return ops.where(units > 0, units, ops.sqrt(slope))


class CostTrial(NamedTuple):
    first: Value  # there was no step: this is the start
    change: Value  # of the cost; NaN if the trial is of no use
    moved: Value  # the step
    before: Value  # the gradient
    after: Value


class CostIterate(NamedTuple):
    at: Value  # the coordinates of x
    sample: Sample
    gradient: EngineValue  # zero where a bound holds the unknown
    held: Value | None
    box: Box | None
    model: Any  # the Hessian, as a `LinearModel` that also has a `spectrum()`; or a way to products with it


class Forecast(NamedTuple):
    """For the stopping test. It counts only at the start, and where an iteration has finished."""

    remaining: Value  # the best guess at the way to the minimum
    certain: Value  # it is the Newton step of a positive definite Hessian
    escaping: Value  # the next step follows negative curvature


class CostStep(NamedTuple):
    """The step is `multiple` times `direction`."""

    multiple: Value | None  # None for 1
    direction: Value
    forecast: Forecast


class CostRule(StepRule[State, CostTrial, CostIterate, CostStep], Protocol[State]):
    @property
    def uses_hessian(self) -> bool: ...


def resolved_change(ops: Ops, old: Sample, new: Sample, at: Value, moved: Value, peak: Operand) -> tuple[Value, Value]:
    """The change of the cost along the step `moved` from `at`, and whether rounding hides it.

    After a tiny step the cost's terms may be as large as it has ever been, which is `peak`.
    """
    measured, noise = new.cost - old.cost, 16 * ops.finfo.eps
    slight = abs(measured) <= noise * peak
    if not ops.may_hold(slight):
        return measured, slight
    inferred = 0.5 * ops.sum((old.gradient + new.gradient) * moved)
    tiny = ops.all(abs(moved) <= thresholds.STEP_UNSEEN_BY_COST(ops.finfo.eps) * abs(at))
    hidden = is_hidden_by_rounding(measured, abs(inferred) / 64, noise * abs(old.cost))
    hidden = slight & (hidden | (abs(measured) <= 0) | tiny)
    return ops.where(hidden, inferred, measured), hidden
