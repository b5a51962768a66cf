"""Levenberg–Marquardt."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from ...runtime import thresholds
from ..linear_model import ScaledStep, smallest_eigenvalue
from ..ops import EngineValue, Ops, Value, length, nonzero
from ..settings import check_choice, check_number
from ..step_rule import Decision, Method, gains_enough
from .rule import SURPLUS, SquaresIterate, SquaresTrial, first_bound, shrinkage
from .trust_region import RadiusRule

Scaling = Literal["jacobian", "current", "identity"]

_LONGEST_EXTRAPOLATION = 0.05  # as a fraction of the residual
_USUAL_DAMPING = 1e-3
_MEMORY = 0.85  # of a column's largest norm, from step to step. One that was huge once must not freeze its unknown


@dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """`method="lm"`: Gauss–Newton steps, damped so that they stay within a trust region.

    Args:
        damping: Of the first step, relative to the diagonal of JᵀJ. Up to the default, the trust region alone decides,
            except in a graph, which has none.
        scaling: `"jacobian"` damps each unknown by the largest that its entry of that diagonal has lately been, so
            units do not matter. `"current"` takes the entry as it is, which lets an unknown run far off, as a
            distant point must. `"identity"` damps all by the largest entry, for unknowns that share a unit.
    """

    damping: float = _USUAL_DAMPING
    scaling: Scaling = "jacobian"
    _name = "lm"

    def __post_init__(self) -> None:
        check_number("damping", self.damping, "a positive number", lambda v: v > 0)
        check_choice("scaling", self.scaling, get_args(Scaling))

    def _rule(self) -> tuple[type, tuple[float, ...]]:
        return RadiusRule, RadiusRule(
            self.damping * (self.damping > _USUAL_DAMPING),
            float(self.scaling == "identity"),
            _MEMORY * (self.scaling != "current"),
        )

    def _rule_without_radius(self) -> DampingRule:
        """For graphs and the optimizer, whose large factorisations should each yield a step."""
        return DampingRule(self.damping, float(self.scaling == "identity"), float(self.scaling != "current"))


@dataclass(frozen=True)
class Restart(Method):
    """Levenberg–Marquardt with another trust region."""

    rule: RadiusRule

    def _rule(self) -> tuple[type, tuple[float, ...]]:
        return RadiusRule, self.rule


_PLAIN = RadiusRule(0.0, 0.0, _MEMORY)
RESTARTS = (
    # Short steps, measured relative to each unknown.
    Restart(_PLAIN._replace(first_radius=0.1, least_first_radius=0.0, relative_weight=10.0, most_weight=1e9)),
    # In a ball, whatever the columns.
    Restart(_PLAIN._replace(uniform=1.0)),
    # Long ones, scaled as in MINPACK.
    Restart(_PLAIN._replace(first_radius=100.0, memory=1.0, relative_weight=0.0)),
)


class DampingState(NamedTuple):
    damping: Value
    growth: Value  # what the next failure multiplies the damping by
    scale: Value  # the largest norm that each column has had
    extrapolation: Value  # what the next step is multiplied by


class DampingRule(NamedTuple):
    """The damping is updated directly, after Marquardt and Nielsen."""

    first_damping: EngineValue
    uniform: EngineValue  # 1 or 0
    remembers: EngineValue  # likewise

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> DampingState:
        scalar = ops.sum(zeros)
        return DampingState(
            ops.full_like(scalar, self.first_damping), ops.full_like(scalar, 2.0), zeros, ops.full_like(scalar, 1.0)
        )

    def judge(self, ops: Ops, state: DampingState, trial: SquaresTrial) -> tuple[Decision, DampingState]:
        return Decision.of(trial.first, gains_enough(trial.decrease, trial.predicted)), state

    def update(
        self, ops: Ops, state: DampingState, iterate: SquaresIterate, trial: SquaresTrial, decision: Decision
    ) -> DampingState:
        eps, columns = ops.finfo.eps, iterate.point.columns
        gain, extrapolated = trial.decrease / trial.predicted, state.extrapolation > 1
        # Nielsen's update: shrink the damping smoothly as the gain ratio nears 1, and grow it ever faster on failures.
        swing = 2 * gain - 1
        eased = ops.minimum(ops.maximum(1 - swing * swing * swing, 1 / 3), 2.0)
        factor = ops.where(trial.first | extrapolated, 1.0, ops.where(decision.accepted, eased, state.growth))
        damping = ops.maximum(state.damping * factor, thresholds.LEAST_DAMPING(eps))
        # Near a minimum whose curvature JᵀJ overstates, every other step goes as far as the last one should have.
        further = ops.minimum(1 / ops.maximum(2 - gain, 1e-3), _LONGEST_EXTRAPOLATION / ops.sqrt(trial.predicted))
        falls_short = decision.accepted & ~extrapolated & (gain > SURPLUS) & (further > 1)
        return DampingState(
            ops.minimum(damping, ops.finfo.max / thresholds.MOST_DAMPING(eps) / 16),
            ops.where(trial.first | decision.accepted | extrapolated, 2.0, 2 * state.growth),
            ops.maximum(ops.maximum(self.remembers * state.scale, columns), self.uniform * ops.max(columns)),
            ops.where(falls_short, further, 1.0),
        )

    def is_undamped(self, ops: Ops, state: DampingState) -> Value:
        return state.damping <= smallest_eigenvalue(ops.finfo)

    def propose(
        self, ops: Ops, state: DampingState, iterate: SquaresIterate, decision: Decision
    ) -> tuple[ScaledStep, DampingState]:
        stretch = shrinkage(ops, state.scale, iterate.point)
        damping = state.damping * stretch * stretch
        step = iterate.model.damped(damping)
        z = ops.where(step.reliable, step.z, 0.0)
        slope = ops.where(step.reliable, step.slope, 0.0)

        bounded = ops.minimum(first_bound(ops, iterate) / nonzero(ops, length(ops, z)), 1.0)
        fraction, further = ops.where(decision.first, bounded, 1.0), state.extrapolation
        z = fraction * z
        predicted = fraction * (2 - fraction) * slope + ops.sum(damping * z * z)
        return ScaledStep(further * z, further * fraction * slope, further * predicted, damping), state
