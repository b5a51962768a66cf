"""Levenberg–Marquardt as a trust region, after Moré (1978): the damping is what keeps the step within a radius.

The region is a ball in u = Dδ. Moré takes D from the columns of J, so an unknown with a faint column is free to leap,
onto a plateau or through a pole. Here D also grows as the unknown itself gets small, which bounds its relative change.
"""

from __future__ import annotations

from typing import NamedTuple

from ...runtime import thresholds
from ..linear_model import ScaledStep, smallest_eigenvalue, step_in_x
from ..ops import EngineValue, Ops, Value, choose, length, nonzero, reciprocal
from ..step_rule import FIRST_STEP, Decision, gains_enough
from .rule import LEAST_FIRST_STEP, SquaresIterate, SquaresTrial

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
    kind: Value


_PLAIN, _ALTERED, _WEAK = 0.0, 1.0, 2.0  # Gauss–Newton's; another; one along directions that JᵀJ may not resolve


class _Damped(NamedTuple):
    z: Value
    slope: Value
    damping: Value
    following: Value  # the damping to try next


class RadiusRule(NamedTuple):
    first_damping: EngineValue
    uniform: EngineValue  # 1 to scale all unknowns by the largest column, else 0
    memory: EngineValue  # what the columns' earlier norms are multiplied by at each step
    first_radius: EngineValue = FIRST_STEP  # relative to the start
    least_first_radius: EngineValue = LEAST_FIRST_STEP  # relative to the residual
    relative_weight: EngineValue = 0.5  # changing an unknown by its own size counts as this much of the residual
    most_weight: EngineValue = 10.0  # which may raise its entry of D by this factor
    least_share: EngineValue = 0.01  # but at least this share of it counts, however faint the column

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> RadiusState:
        zero = ops.sum(zeros)
        # Any damping would hide the weak directions that an earlier run has left unresolved.
        damping = ops.full_like(zero, 0.0 if resumed else self.first_damping)
        return RadiusState(zero, zeros, ops.full_like(zero, 1.0), damping, zero, zero, zero)

    def judge(self, ops: Ops, state: RadiusState, trial: SquaresTrial) -> tuple[Decision, RadiusState]:
        # Poles and mirror images lie at zero, so a long step across it that changes J has to keep its promise.
        long = trial.crosses_zero & (trial.predicted > _SLIGHT) & ~trial.keeps_columns(ops, 0.3)
        suspect = long & ~(trial.decrease > _GOOD * trial.predicted)
        return Decision.of(trial.first, gains_enough(trial.decrease, trial.predicted) & ~suspect), state

    def update(
        self, ops: Ops, state: RadiusState, iterate: SquaresIterate, trial: SquaresTrial, decision: Decision
    ) -> RadiusState:
        point, gain, accepted = iterate.point, trial.decrease / trial.predicted, decision.accepted
        scale = ops.maximum(ops.where(accepted, self.memory, 1.0) * state.scale, point.columns)
        state = state._replace(scale=ops.maximum(scale, self.uniform * ops.max(point.columns)))

        # The radius at most doubles, and grows until the model's error, which goes with its square, would take 0.4
        # of the decrease. Where J has hardly changed, the model holds much further than the step went.
        error = ops.sqrt(ops.maximum(abs(gain - 1), 1e-8))
        usual = ops.where(gain < 1, ops.maximum(error * 0.4**-0.5, 0.5), 0.5)
        grown = state.length / ops.where(trial.keeps_columns(ops, 0.02), ops.minimum(5 * error, usual), usual)
        radius = ops.where(gain > _GOOD, ops.maximum(state.extent, grown), state.extent)
        taken = ops.where(state.length > 0, ops.minimum(state.length, state.extent), state.extent)
        radius = ops.where(accepted & (gain >= _POOR), radius, ops.where(gain > _WILD, 0.5, 0.25) * taken)
        if ops.may_hold(trial.first):
            size = length(ops, self._weights(ops, state, iterate) * iterate.at)
            first = ops.where(size > 0, ops.maximum(self.first_radius * size, self.least_first_radius), 1.0)
            radius = ops.where(trial.first, first * point.norm, radius)

        # A large residual makes Gauss–Newton steps too long or too short, by about the same factor each time.
        # The secant through the slopes at the step's ends measures that, with less rounding than the gain ratio has.
        curvature = 1 + 0.5 * trial.end_slope / trial.slope
        corrects = accepted & (state.kind <= _PLAIN) & (trial.predicted < _SLIGHT) & (abs(curvature - 1) > 0.1)
        return state._replace(
            extent=ops.minimum(radius, ops.finfo.max / 1024),
            multiple=ops.where(corrects, 1 / ops.maximum(curvature, 1e-3), 1.0),
            least_damping=ops.where(trial.first, state.least_damping, 0.0),
        )

    def is_undamped(self, ops: Ops, state: RadiusState) -> Value:
        return state.kind >= _WEAK

    def _weights(self, ops: Ops, state: RadiusState, iterate: SquaresIterate) -> Value:
        """D / ‖r‖"""
        scale, reach = state.scale * reciprocal(ops, iterate.point.norm), iterate.reach
        weight = (1 - self.uniform) * self.relative_weight * ops.minimum(iterate.size, 1.0)
        relative = ops.where(reach > 0, weight / nonzero(ops, reach), 0.0)
        return ops.maximum(
            scale, ops.minimum(relative, ops.maximum(self.most_weight * scale, self.least_share * relative))
        )

    def propose(
        self, ops: Ops, state: RadiusState, iterate: SquaresIterate, decision: Decision
    ) -> tuple[ScaledStep, RadiusState]:
        point, newton, eps = iterate.point, iterate.newton, ops.finfo.eps
        stretch = ops.minimum(nonzero(ops, step_in_x(ops, point, self._weights(ops, state, iterate))), 1 / eps)
        radius = state.extent * reciprocal(ops, point.norm)

        def damped() -> tuple[ScaledStep, Value, Value, Value]:
            # Without rank, rounding errors over the damping fill the null space. As Yamashita and Fukushima's, this
            # one shrinks with the residual, and so with the step.
            singular = ops.maximum(1e-4 / ops.maximum(iterate.size, 1.0), smallest_eigenvalue(ops.finfo))
            singular = singular if newton is None else ops.where(newton.reliable, 0.0, singular)
            least = state.least_damping if iterate.orthogonal else ops.maximum(state.least_damping, singular)
            return _within(ops, iterate, stretch, radius, least)

        if newton is None or iterate.orthogonal:
            step, damping, size, kind = damped()
        else:
            z, slope = state.multiple * newton.z, state.multiple * newton.slope
            size = length(ops, stretch * z)
            # The gain ratio of a corrected step is measured against the curvature that has called for it.
            found = (
                ScaledStep(z, slope, slope, ops.full_like(z, 0.0)),
                ops.full_like(size, eps),
                size,
                ops.where(abs(state.multiple - 1) > 0, _ALTERED, _PLAIN),
            )
            other = ~(newton.reliable & (size <= _OVERSHOOT * radius) & (state.least_damping <= 0))
            if ops.may_hold(other):
                found = choose(ops, other, ops.when(other, damped), found)
            step, damping, size, kind = found
        return step, state._replace(damping=damping, length=size * point.norm, kind=kind)


def _within(
    ops: Ops, iterate: SquaresIterate, stretch: Value, radius: Value, least: Value
) -> tuple[ScaledStep, Value, Value, Value]:
    """The step with ‖stretch · z‖ ≤ radius and the least damping from `least` on; that damping, its length and kind."""
    model, eps, metric = iterate.model, ops.finfo.eps, stretch * stretch
    floor = 16 * eps * eps  # QR cuts off the singular values below its root

    def newton_step(last: _Damped) -> tuple[_Damped, Value]:
        """Hebden's: on 1/‖u‖ as a function of the damping. From below it never overshoots."""
        damping = last.following
        diagonal = damping * metric + floor
        step = model.damped(diagonal)
        z, slope = ops.where(step.reliable, step.z, 0.0), ops.where(step.reliable, step.slope, 0.0)
        size = length(ops, stretch * z)
        outside = size > _OVERSHOOT * radius
        following = ops.where(step.reliable, damping, 100 * damping + thresholds.REGULARISATION(eps))
        if ops.may_hold(outside):
            rate = ops.when(outside, lambda: model.damped(diagonal, metric * (z / size) / diagonal).slope)
            following = ops.where(outside, damping + (size / radius - 1) / rate, following)
        return _Damped(z, slope, damping, following), outside | ~step.reliable

    zero = ops.full_like(radius, 0.0)
    z, slope, damping, _ = ops.iterate(
        newton_step, _Damped(ops.full_like(metric, 0.0), zero, zero, least), _SECULAR_STEPS
    )
    size, diagonal = length(ops, stretch * z), damping * metric + floor
    fraction, held_back = ops.minimum(_OVERSHOOT * radius / nonzero(ops, size), 1.0), ops.sum(diagonal * z * z)
    predicted = fraction * ((2 - fraction) * slope + fraction * held_back)
    weak = (size < 0.5 * radius) & (4 * held_back >= slope)
    return (
        ScaledStep(fraction * z, fraction * slope, predicted, diagonal),
        damping + floor,
        fraction * size,
        ops.where(weak, _WEAK, _ALTERED),
    )
