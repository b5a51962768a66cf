"""Powell's dogleg."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..linear_model import LinearModel, Point, Step
from ..ops import Ops, Value, length, nonzero
from ..settings import check_number
from ..step_rule import Evidence, Method, Proposal, Trial
from ..trust import first_bound, gains_enough, shrinkage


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
        return _Rule, (self.radius,)


class _Memory(NamedTuple):
    radius: Value  # in the units of the residual
    scale: Value  # the largest norm that each column has had


class _Rule(NamedTuple):
    first_radius: Value

    def begin(self, ops: Ops, at: Value, resumed: bool) -> _Memory:
        return _Memory(ops.full_like(ops.sum(at), 0.0), ops.full_like(at, 0.0))

    def judge(self, ops: Ops, memory: _Memory, found: Evidence) -> tuple[Value, _Memory]:
        return gains_enough(found.decrease, found.predicted), memory

    def learn(self, ops: Ops, memory: _Memory, trial: Trial, at: Value, point: Point) -> _Memory:
        taken = ops.minimum(point.norm * length(ops, memory.scale * trial.moved / point.norm), memory.radius)
        poor = ~trial.accepted | (trial.decrease < 0.25 * trial.predicted)
        good = trial.decrease > 0.75 * trial.predicted
        radius = ops.where(good, ops.maximum(memory.radius, 2 * taken), memory.radius)
        radius = ops.where(poor, ops.where(taken > 0, taken, memory.radius) / 2, radius)
        first = self.first_radius * first_bound(ops, at, point) * point.norm
        return _Memory(ops.where(trial.first, first, radius), ops.maximum(memory.scale, point.columns))

    def is_undamped(self, ops: Ops, memory: _Memory) -> Value:
        return ~(memory.radius < 0)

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
        # The region is a ball in u = stretch · z.
        stretch, radius = shrinkage(ops, memory.scale, point), memory.radius / point.norm
        steepness = length(ops, point.cosines / stretch)
        downhill = -point.cosines / (stretch * nonzero(ops, steepness))
        reach = steepness / nonzero(ops, model.curvature(downhill / stretch))
        corner = ops.minimum(reach, radius) * downhill

        leg = stretch * newton.z - corner
        leg_length = length(ops, leg)
        heading = leg / nonzero(ops, leg_length)
        along, spare = ops.sum(corner * heading), ops.maximum((radius - reach) * (radius + reach), 0.0)
        onward = spare / nonzero(ops, along + ops.sqrt(along * along + spare))
        inside = length(ops, stretch * newton.z) <= radius
        z = ops.where(inside, newton.z, (corner + ops.minimum(onward, leg_length) * heading) / stretch)

        slope = ops.where(inside, newton.slope, -ops.sum(point.cosines * z))
        curvature = ops.where(inside, slope, model.curvature(z))
        damping = (slope - curvature) / nonzero(ops, radius * radius)  # what would give so short a step
        return Proposal(z, slope, 2 * slope - curvature, damping * stretch * stretch)
