"""Powell's dogleg."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..linear_model import ScaledStep
from ..ops import Ops, Value, length, nonzero
from ..settings import check_number
from ..step_rule import Decision, Method, gains_enough
from .rule import SquaresIterate, SquaresTrial, first_bound, shrinkage


@dataclass(frozen=True)
class Dogleg(Method):
    """`method="dogleg"`: between steepest descent and the Gauss–Newton step, within a trust region.

    Args:
        radius: The first radius, relative to the start. Both are scaled by the norms of J's columns.
    """

    radius: float = 1.0
    _name = "dogleg"

    def __post_init__(self) -> None:
        check_number("radius", self.radius, "a positive number", lambda v: v > 0)

    def _rule(self) -> tuple[type, tuple[float, ...]]:
        return _DoglegRule, (self.radius,)


class _DoglegState(NamedTuple):
    radius: Value  # in the units of the residual
    scale: Value  # the largest norm that each column has had


class _DoglegRule(NamedTuple):
    first_radius: Value

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> _DoglegState:
        return _DoglegState(ops.sum(zeros), zeros)

    def judge(self, ops: Ops, state: _DoglegState, trial: SquaresTrial) -> tuple[Decision, _DoglegState]:
        return Decision.of(trial.first, gains_enough(trial.decrease, trial.predicted)), state

    def update(
        self, ops: Ops, state: _DoglegState, iterate: SquaresIterate, trial: SquaresTrial, decision: Decision
    ) -> _DoglegState:
        point = iterate.point
        taken = ops.minimum(point.norm * length(ops, state.scale * trial.moved / point.norm), state.radius)
        poor = ~decision.accepted | (trial.decrease < 0.25 * trial.predicted)
        good = trial.decrease > 0.75 * trial.predicted
        radius = ops.where(good, ops.maximum(state.radius, 2 * taken), state.radius)
        radius = ops.where(poor, ops.where(taken > 0, taken, state.radius) / 2, radius)
        first = self.first_radius * first_bound(ops, iterate) * point.norm
        return _DoglegState(ops.where(trial.first, first, radius), ops.maximum(state.scale, point.columns))

    def is_undamped(self, ops: Ops, state: _DoglegState) -> Value:
        return ~(state.radius < 0)

    def propose(
        self, ops: Ops, state: _DoglegState, iterate: SquaresIterate, decision: Decision
    ) -> tuple[ScaledStep, _DoglegState]:
        _, point, model, newton = iterate[:4]
        assert newton is not None
        # The region is a ball in u = stretch · z.
        stretch, radius = shrinkage(ops, state.scale, point), state.radius / point.norm
        steepness = length(ops, point.cosines / stretch)
        downhill = -point.cosines / (stretch * nonzero(ops, steepness))
        reach = steepness / nonzero(ops, model.curvature(downhill / stretch))
        corner = ops.minimum(reach, radius) * downhill  # the Cauchy point

        leg = stretch * newton.z - corner
        leg_length = length(ops, leg)
        direction = leg / nonzero(ops, leg_length)
        along, spare = ops.sum(corner * direction), ops.maximum((radius - reach) * (radius + reach), 0.0)
        onward = spare / nonzero(ops, along + ops.sqrt(along * along + spare))
        inside = length(ops, stretch * newton.z) <= radius
        z = ops.where(inside, newton.z, (corner + ops.minimum(onward, leg_length) * direction) / stretch)

        slope = ops.where(inside, newton.slope, -ops.sum(point.cosines * z))
        curvature = ops.where(inside, slope, model.curvature(z))
        damping = (slope - curvature) / nonzero(ops, radius * radius)  # what would give so short a step
        return ScaledStep(z, slope, 2 * slope - curvature, damping * stretch * stretch), state
