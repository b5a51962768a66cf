"""Levenberg–Marquardt as a trust region, after Moré (1978): the damping is what keeps the step within a radius.

The region is a ball in u = Dδ. Moré takes D from the columns of J, so an unknown with a faint column is free to leap,
onto a plateau or through a pole. Here D also grows as the unknown itself gets small, which bounds its relative change.
"""

from __future__ import annotations

from typing import NamedTuple

from ...runtime import thresholds
from ..linear_model import ScaledStep, smallest_eigenvalue
from ..ops import EngineValue, Ops, Value, length, nonzero
from ..step_rule import FIRST_STEP, Decision, gains_enough
from .rule import LEAST_FIRST_STEP, SquaresIterate, SquaresTrial, secant_multiple, shrinkage

_WILD, _POOR, _GOOD = -5.0, 0.25, 0.75  # gain ratios
_SLIGHT = 1e-3  # a step that promises a smaller fraction of the cost is near the minimum
_SECULAR_STEPS = 6
_OVERSHOOT = 1.1  # a step this much longer than the radius counts as on it


class RadiusState(NamedTuple):
    extent: Value  # the radius, in the units of the residual
    scale: Value  # the largest norm that each column has had of late
    multiple: Value  # of the next step, if that is undamped
    least_damping: Value  # of the next step
    # Of the step that was proposed last.
    damping: Value  # relative to D²
    length: Value  # in the region's norm
    bounded: Value  # 1 if the radius has shortened it
    ill_conditioned: Value  # 1 if it lies along directions that the normal equations may not resolve


class _Secular(NamedTuple):
    """A step for one damping, and the damping to try next."""

    z: Value
    slope: Value
    damping: Value
    following: Value


class RadiusRule(NamedTuple):
    first_damping: EngineValue
    uniform: EngineValue  # 1 to scale all unknowns by the largest column, else 0
    memory: EngineValue  # what the columns' earlier norms are multiplied by at each step
    first_radius: EngineValue = FIRST_STEP  # relative to the start
    least_first_radius: EngineValue = LEAST_FIRST_STEP  # relative to the residual
    relative_weight: EngineValue = 0.5  # changing an unknown by its own size counts as this much of the residual
    most_weight: EngineValue = 10.0  # which may raise its entry of D by this factor

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> RadiusState:
        zero = ops.sum(zeros)
        # Any damping would hide the weak directions that an earlier run has left unresolved.
        damping = ops.full_like(zero, 0.0 if resumed else self.first_damping)
        return RadiusState(zero, zeros, ops.full_like(zero, 1.0), damping, zero, zero, zero, zero)

    def judge(self, ops: Ops, state: RadiusState, trial: SquaresTrial) -> tuple[Decision, RadiusState]:
        # Poles and mirror images lie at zero, so a long step across it that changes J has to keep its promise.
        suspect = (
            trial.crosses_zero
            & (trial.predicted > _SLIGHT)
            & ~(trial.decrease > _GOOD * trial.predicted)
            & (trial.column_change >= 0.3)
        )
        return Decision.of(trial.first, gains_enough(trial.decrease, trial.predicted) & ~suspect), state

    def update(
        self, ops: Ops, state: RadiusState, iterate: SquaresIterate, trial: SquaresTrial, decision: Decision
    ) -> RadiusState:
        point, gain, accepted = iterate.point, trial.decrease / trial.predicted, decision.accepted
        scale = ops.maximum(ops.where(accepted, self.memory, 1.0) * state.scale, point.columns)
        state = state._replace(scale=ops.maximum(scale, self.uniform * ops.max(point.columns)))

        # The radius grows until the model's error, which goes with its square, would take away 0.4 of the decrease.
        # Where J has hardly changed and the prediction was exact, the model holds much further than the step went.
        error = ops.sqrt(ops.maximum(abs(gain - 1), 1e-8))
        growth = ops.where(gain < 1, ops.minimum(0.4**0.5 / error, 2.0), 2.0)
        growth = ops.maximum(0.1 / ops.maximum(trial.column_change, 0.5 * error), growth)
        radius = ops.where(gain > _GOOD, ops.maximum(state.extent, growth * state.length), state.extent)
        taken = ops.where(state.length > 0, ops.minimum(state.length, state.extent), state.extent)
        radius = ops.where(accepted & (gain >= _POOR), radius, ops.where(gain > _WILD, 0.5, 0.25) * taken)
        if ops.may_hold(trial.first):
            size = length(ops, self._stretch(ops, state, iterate) * point.columns * iterate.at / point.norm)
            first = ops.where(size > 0, ops.maximum(self.first_radius * size, self.least_first_radius), 1.0)
            radius = ops.where(trial.first, first * point.norm, radius)

        # A large residual makes Gauss–Newton steps too long or too short, by about the same factor each time.
        plain = (state.bounded <= 0) & (abs(state.multiple - 1) <= 0)
        corrects = accepted & plain & (trial.predicted < _SLIGHT) & (abs(gain - 1) > 0.1)
        multiple = ops.where(corrects, secant_multiple(ops, trial), 1.0)
        return state._replace(
            extent=ops.minimum(radius, ops.finfo.max / 1024),
            multiple=multiple,
            least_damping=ops.where(trial.first, state.least_damping, 0.0),
        )

    def is_undamped(self, ops: Ops, state: RadiusState) -> Value:
        return state.ill_conditioned > 0

    def _stretch(self, ops: Ops, state: RadiusState, iterate: SquaresIterate) -> Value:
        """D over the norms of the columns."""
        point = iterate.point
        stretch = shrinkage(ops, state.scale, point)
        size = ops.minimum(length(ops, point.columns * iterate.at / point.norm), 1.0)
        extent = point.columns * iterate.reach / point.norm
        relative = ops.where(extent > 0, (1 - self.uniform) * self.relative_weight * size / nonzero(ops, extent), 0.0)
        return ops.maximum(stretch, ops.minimum(relative, self.most_weight * stretch))

    def propose(
        self, ops: Ops, state: RadiusState, iterate: SquaresIterate, decision: Decision
    ) -> tuple[ScaledStep, RadiusState]:
        model, eps, stretch = iterate.model, ops.finfo.eps, self._stretch(ops, state, iterate)
        metric, radius = stretch * stretch, state.extent / iterate.point.norm
        least = 16 * eps * eps if iterate.orthogonal else 2 * eps

        def newton_step(last: _Secular) -> tuple[_Secular, Value]:
            """Hebden's: on 1/‖u‖ as a function of the damping. From below it never overshoots."""
            damping = last.following
            diagonal = damping * metric + least
            step = model.damped(diagonal)
            z, slope = ops.where(step.reliable, step.z, 0.0), ops.where(step.reliable, step.slope, 0.0)
            size = length(ops, stretch * z)
            outside = size > _OVERSHOOT * radius
            # Without rank, a smaller damping would fill the null space with rounding errors.
            following = ops.where(step.reliable, damping, 100 * damping + thresholds.REGULARISATION(eps))
            if ops.may_hold(outside):
                rate = ops.when(outside, lambda: model.damped(diagonal, metric * (z / size) / diagonal).slope)
                following = ops.where(outside, damping + (size / radius - 1) / rate, following)
            return _Secular(z, slope, damping, following), outside | ~step.reliable

        zero = ops.full_like(radius, 0.0)
        start = _Secular(ops.full_like(metric, 0.0), zero, zero, state.least_damping)
        z, slope, damping, _ = ops.iterate(newton_step, start, _SECULAR_STEPS)

        size, diagonal = length(ops, stretch * z), damping * metric + least
        bounded = size > radius / _OVERSHOOT
        multiple = ops.where(bounded, 1.0, state.multiple)
        fraction = ops.minimum(_OVERSHOOT * radius / nonzero(ops, size), multiple)
        # The gain ratio of a corrected step is measured against the curvature that has called for it.
        nominal = fraction / multiple
        predicted = multiple * nominal * ((2 - nominal) * slope + nominal * ops.sum(diagonal * z * z))
        weak = ~bounded & ~decision.first & (4 * ops.sum((diagonal + smallest_eigenvalue(ops.finfo)) * z * z) >= slope)
        return ScaledStep(fraction * z, fraction * slope, predicted, diagonal), state._replace(
            damping=damping + least,
            length=fraction * size * iterate.point.norm,
            bounded=ops.where(bounded | decision.first, 1.0, 0.0),
            ill_conditioned=ops.where(weak, 1.0, 0.0),
        )
