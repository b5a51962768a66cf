"""Levenberg–Marquardt."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ...runtime import thresholds
from ..linear_model import LinearModel, Point, Step, smallest_eigenvalue
from ..ops import Ops, Value, length, nonzero
from ..settings import check_choice, check_number
from ..step_rule import Evidence, Method, Proposal, Trial
from ..trust import SURPLUS, first_bound, gains_enough, shrinkage

_LONGEST_LEAP = 0.05  # as a share of the residual


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """`method="lm"`: Gauss–Newton steps, damped by how well the last one was predicted.

    Args:
        damping: The first damping, relative to the diagonal of JᵀJ.
        scaling: `"jacobian"` damps each unknown by the largest that its entry of that diagonal has been, so that
            units do not matter. `"current"` takes the entry as it is, which lets an unknown run far off, as a
            distant point must. `"identity"` damps all by the largest entry, for unknowns that share a unit.
    """

    damping: float = 1e-3
    scaling: str = "jacobian"
    _name = "lm"

    def __post_init__(self) -> None:
        check_number("damping", self.damping, "a positive number", lambda v: v > 0)
        check_choice("scaling", self.scaling, ("jacobian", "current", "identity"))

    def _rule(self) -> tuple[type, tuple[float, ...]]:
        return _Rule, (self.damping, float(self.scaling == "identity"), float(self.scaling != "current"))


class _Memory(NamedTuple):
    damping: Value
    growth: Value  # what the next failure multiplies the damping by
    scale: Value  # the largest norm that each column has had
    leap: Value  # what the next step is multiplied by


class _Rule(NamedTuple):
    first_damping: Value
    uniform: Value  # 1 or 0
    remembers: Value  # likewise
    takes_undamped_steps = False  # type: ignore[misc]

    def begin(self, ops: Ops, at: Value, resumed: bool) -> _Memory:
        scalar = ops.sum(at)
        # Ordinary damping would hide the weak directions that the normal equations could not resolve.
        damping = ops.finfo.eps if resumed else self.first_damping
        return _Memory(
            ops.full_like(scalar, damping),
            ops.full_like(scalar, 2.0),
            ops.full_like(at, 0.0),
            ops.full_like(scalar, 1.0),
        )

    def judge(self, ops: Ops, memory: _Memory, found: Evidence) -> tuple[Value, _Memory]:
        return gains_enough(found.decrease, found.predicted), memory

    def learn(self, ops: Ops, memory: _Memory, trial: Trial, at: Value, point: Point) -> _Memory:
        gain, leapt = trial.decrease / trial.predicted, memory.leap > 1
        swing = 2 * gain - 1
        eased = ops.minimum(ops.maximum(1 - swing * swing * swing, 1 / 3), 2.0)
        factor = ops.where(trial.first | leapt, 1.0, ops.where(trial.accepted, eased, memory.growth))
        # Near a minimum whose curvature JᵀJ overstates, every other step goes as far as the last one should have.
        leap = ops.minimum(1 / ops.maximum(2 - gain, 1e-3), _LONGEST_LEAP / ops.sqrt(trial.predicted))
        leap = ops.where(trial.accepted & ~leapt & (gain > SURPLUS) & (leap > 1), leap, 1.0)
        damping = ops.maximum(memory.damping * factor, thresholds.LEAST_DAMPING(ops.finfo.eps))
        scale = ops.maximum(self.remembers * memory.scale, point.columns)
        limit = ops.finfo.max * thresholds.SQUARED_ROUNDING(ops.finfo.eps) / 16
        return _Memory(
            ops.minimum(damping, limit),
            ops.where(trial.first | trial.accepted | leapt, 2.0, 2 * memory.growth),
            ops.maximum(scale, self.uniform * ops.max(point.columns)),
            leap,
        )

    def is_undamped(self, ops: Ops, memory: _Memory) -> Value:
        return memory.damping <= smallest_eigenvalue(ops.finfo)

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
        stretch = shrinkage(ops, memory.scale, point)
        weights = memory.damping * stretch * stretch
        step = model.damped(weights)
        z = ops.where(step.reliable, step.z, 0.0)
        slope = ops.where(step.reliable, step.slope, 0.0)

        bound = first_bound(ops, at, point)
        share = ops.where(first, ops.minimum(bound / nonzero(ops, length(ops, z)), 1.0), 1.0)
        z = share * z
        predicted = share * (2 - share) * slope + ops.sum(weights * z * z)
        return Proposal(memory.leap * z, memory.leap * share * slope, memory.leap * predicted, weights)
