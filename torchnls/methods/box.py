"""Bounds, by an active set.

An unknown that the gradient presses against its bound is held there, and leaves the linear model. Where
the step of the others crosses a bound, they are solved for again with the offenders on their bounds:
clipping alone would break a step along a narrow valley.
"""

from __future__ import annotations

from typing import NamedTuple

from .linear_model import LinearModel, Point, ScaledStep, smallest_eigenvalue, step_in_x
from .ops import EngineValue, Operand, Ops, Value, choose, is_finite

_PASSES = 2


class Box(NamedTuple):
    lower: EngineValue
    upper: EngineValue

    def fixed(self) -> EngineValue:
        return self.lower >= self.upper

    def holds(self, at: Value, point: Point) -> EngineValue:
        """The same whether or not the cosines of the held unknowns have been zeroed."""
        pressed = ((at <= self.lower) & (point.cosines >= 0)) | ((at >= self.upper) & (point.cosines <= 0))
        return self.fixed() | (pressed & (point.columns > 0))

    def presses(self, at: Value, gradient: Value) -> EngineValue:
        """`holds`, by a plain gradient."""
        return self.holds(at, Point(None, abs(gradient), gradient))

    def excludes(self, at: Value) -> Value:
        return (at < self.lower) | (at > self.upper)

    def interior(self, ops: Ops, relative: Operand | None = None, absolute: Operand | None = None) -> Box:
        """By default an ulp or two inside. A slope that is infinite on a bound, as that of √x, is finite there."""
        relative, absolute = (
            ops.finfo.eps if relative is None else relative,
            ops.finfo.tiny**0.5 if absolute is None else absolute,
        )
        lower, upper = (ops.where(is_finite(side), relative * abs(side) + absolute, 0.0) for side in self)
        return Box(self.lower + lower, self.upper - upper)

    def is_at_edge(self, ops: Ops, at: Value) -> Value:
        """Of the `interior`."""
        lower, upper = self.interior(ops)
        return (abs(at - lower) <= 0) | (abs(at - upper) <= 0)

    def as_reached(self, ops: Ops, at: Value) -> Box:
        """With an unknown that has stopped at the edge of the `interior` as good as on its bound."""
        inside = self.interior(ops)
        return Box(*(ops.where(abs(at - edge) <= 0, edge, side) for edge, side in zip(inside, self, strict=True)))

    def clip(self, ops: Ops, at: Value) -> EngineValue:
        return ops.where(at < self.lower, self.lower, ops.where(at > self.upper, self.upper, at))

    def snap(self, ops: Ops, at: Value, landing: Value) -> EngineValue:
        """`clip`, for a step from `at` that may have been meant for a bound and missed it by rounding."""
        slack = 4 * ops.finfo.eps * abs(landing - at)
        return ops.where(
            landing - slack <= self.lower,
            self.lower,
            ops.where(landing + slack >= self.upper, self.upper, landing),
        )

    def confine(
        self, ops: Ops, at: Value, point: Point, model: LinearModel, proposal: ScaledStep
    ) -> tuple[ScaledStep, Value]:
        """The proposal within the box, and where it lands, which is exactly on each bound that it meets."""
        unit = step_in_x(ops, point, 1.0)
        room = Box((self.lower - at) / unit, (self.upper - at) / unit)
        proposal = proposal._replace(z=ops.where(self.holds(at, point), 0.0, proposal.z))
        crosses = ~ops.all(~room.excludes(proposal.z))
        bent = ops.when(crosses, lambda: room._bent(ops, point, model, proposal))
        proposal = choose(ops, crosses, bent, proposal)
        z = proposal.z
        inside = self.clip(ops, at + unit * z)
        return proposal, ops.where(z <= room.lower, self.lower, ops.where(z >= room.upper, self.upper, inside))

    def _bent(self, ops: Ops, point: Point, model: LinearModel, proposal: ScaledStep) -> ScaledStep:
        """The best of a few steps within this box, which is in the units of z."""

        def clipped(z: Value) -> ScaledStep:
            z = self.clip(ops, z)
            slope = -ops.sum(point.cosines * z)
            return ScaledStep(z, slope, 2 * slope - model.curvature(z), proposal.damping)

        z, best = proposal.z, clipped(proposal.z)
        damping = ops.maximum(proposal.damping, smallest_eigenvalue(ops.finfo))
        stopped = self.excludes(z)
        for _ in range(_PASSES):
            edge = self.clip(ops, z)
            correction = model.damped(ops.where(stopped, 1 / ops.finfo.eps, damping), towards=edge - z)
            z = ops.where(stopped, edge, z + correction.z)
            stopped = stopped | self.excludes(z)
            candidate = clipped(z)
            best = choose(ops, correction.reliable & (candidate.predicted > best.predicted), candidate, best)
        return best
