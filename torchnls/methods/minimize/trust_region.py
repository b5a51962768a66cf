"""Trust regions for minimisation, and Newton's method with the exact step within one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...runtime import thresholds
from ..linear_model import ScaledStep, Spectrum, step_in_x
from ..ops import Operand, Ops, Value, length, nonzero
from ..settings import check_number
from ..step_rule import FIRST_STEP, Decision, Minimiser, RuleSpec, gains_enough
from .newton import lifted
from .rule import CostIterate, CostStep, CostTrial, Forecast

_SECULAR_STEPS = 7


class RegionStep(NamedTuple):
    step: Value
    length: Value  # in the region's norm
    predicted: Value  # the decrease of the cost
    forecast: Forecast


class Subproblem(Protocol):
    @property
    def uses_hessian(self) -> bool: ...

    def first_radius(self, ops: Ops, iterate: CostIterate) -> Value: ...

    def solve(self, ops: Ops, iterate: CostIterate, state: RegionState, unbounded: Value) -> RegionStep:
        """Where `unbounded`, the Newton step may be taken even if it leaves the region."""


class RegionState(NamedTuple):
    radius: Value
    length: Value
    predicted: Value
    first_slope: Value
    unbounded: Value  # 1 if the Newton step may be taken even beyond the radius
    gain_ratio: Value  # of the last trial, for callbacks


class TrustRegion(NamedTuple):
    subproblem: Subproblem
    first_radius: Operand  # relative

    @property
    def uses_hessian(self) -> bool:
        return self.subproblem.uses_hessian

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> RegionState:
        return RegionState(*[ops.sum(zeros)] * len(RegionState._fields))

    def judge(self, ops: Ops, state: RegionState, trial: CostTrial) -> tuple[Decision, RegionState]:
        decrease, predicted = -trial.change, state.predicted
        good = decrease > 0.75 * predicted
        # A step beyond the region has to prove itself.
        accepted = gains_enough(decrease, predicted) & (good | (state.length <= 1.01 * state.radius))
        poor = ~accepted | (decrease < 0.25 * predicted)
        ratio = decrease / predicted
        # Where there is no curvature the model is exact, and the radius may have orders of magnitude to cross.
        growth = ops.where(abs(ratio - 1) < 1e-3, 4.0, 2.0) if self.uses_hessian else 2.0
        radius = ops.where(good, ops.maximum(state.radius, growth * state.length), state.radius)
        radius = ops.where(poor, ops.minimum(state.radius, 0.35 * state.length), radius)
        hopeless = ~accepted & (ops.all(abs(trial.moved) <= 0) | ~(radius > ops.finfo.tiny**0.8))
        decision = Decision.of(trial.first, accepted, hopeless=hopeless)
        return decision, state._replace(radius=radius, gain_ratio=ratio)

    def update(
        self, ops: Ops, state: RegionState, iterate: CostIterate, trial: CostTrial, decision: Decision
    ) -> RegionState:
        first = decision.first
        if ops.may_hold(first):
            radius = self.first_radius * self.subproblem.first_radius(ops, iterate)
            state = state._replace(
                radius=ops.where(first, radius, state.radius),
                first_slope=ops.where(first, ops.max(abs(iterate.gradient)), state.first_slope),
            )
        return state._replace(unbounded=ops.where(first & (self.first_radius >= 1), 1.0, 0.0))

    def propose(
        self, ops: Ops, state: RegionState, iterate: CostIterate, decision: Decision
    ) -> tuple[CostStep, RegionState]:
        found = self.subproblem.solve(ops, iterate, state, state.unbounded > 0)
        return CostStep(None, found.step, found.forecast), state._replace(
            length=found.length, predicted=found.predicted
        )


@dataclass(frozen=True)
class TrustNewton(Minimiser):
    """`method="trust-newton"`: the exact minimum of the quadratic model within a region. It leaves saddles.

    Args:
        radius: The first radius, relative to the start. Both are scaled by the Hessian's diagonal. Unless it
            is below 1, the first trial is the whole Newton step.
    """

    radius: float = 1.0
    _name, _honours, _compiles = "trust-newton", ("bounds", "equality", "manifold"), True

    def __post_init__(self) -> None:
        check_number("radius", self.radius, "a positive number", lambda v: v > 0)

    def _rule(self) -> RuleSpec:
        return _rule_for, (self.radius,)


def _rule_for(radius: Value) -> TrustRegion:
    return TrustRegion(_MoreSorensen(), radius)


class _MoreSorensen:
    uses_hessian = True

    def first_radius(self, ops: Ops, iterate: CostIterate) -> Value:
        point = iterate.sample.as_point(ops, iterate.held)
        radius = ops.maximum(FIRST_STEP * length(ops, point.columns * iterate.at), length(ops, point.cosines))
        return ops.where(radius > 0, radius, nonzero(ops, ops.max(point.columns)))

    def solve(self, ops: Ops, iterate: CostIterate, state: RegionState, unbounded: Value) -> RegionStep:
        point, model = iterate.sample.as_point(ops, iterate.held), iterate.model
        newton = model.undamped()
        inside = newton.reliable & (unbounded | (length(ops, newton.z) <= state.radius))
        z, shift, escaping = newton.z, ops.full_like(state.radius, 0.0), inside & ~inside
        if ops.may_hold(~inside):
            bounded, multiplier, bent = ops.when(
                ~inside, lambda: exact_step(ops, model.spectrum(), point.cosines, state.radius)
            )
            z, shift, escaping = (
                ops.where(inside, z, bounded),
                ops.where(inside, 0.0, multiplier),
                ~inside & bent,
            )
        slope = -ops.sum(point.cosines * z)
        proposal = ScaledStep(z, slope, 2 * slope - model.curvature(z), ops.full_like(z, 0.0) + shift)
        step = step_in_x(ops, point, z)
        if iterate.box:
            proposal, landing = iterate.box.confine(ops, iterate.at, point, model, proposal)
            step = landing - iterate.at
        remaining = step_in_x(ops, point, ops.where(newton.reliable, newton.z, z))
        return RegionStep(
            step, length(ops, z), 0.5 * proposal.predicted, Forecast(remaining, newton.reliable, escaping)
        )


def exact_step(ops: Ops, spectrum: Spectrum, gradient: Value, radius: Value) -> tuple[Value, Value, Value]:
    """The z within the radius that minimises gᵀz + ½zᵀAz; its multiplier; and whether A is indefinite."""
    eps = ops.finfo.eps
    values = ops.where(
        spectrum.values < -(thresholds.FLAT_CURVATURE(eps)), spectrum.values, lifted(ops, spectrum.values)
    )
    deficit = ops.maximum(ops.max(-values), 0.0)
    gaps, projections = values + deficit, spectrum.into(gradient) / radius
    # Moré and Sorensen: Newton's method on 1/‖z‖ converges from this lower bound without overshooting.
    extra = ops.maximum(ops.max(abs(projections) - gaps), thresholds.SQUARED_ROUNDING(eps))
    for _ in range(_SECULAR_STEPS):
        z = projections / (gaps + extra)
        squared = ops.sum(z * z)
        excess = ops.maximum(ops.sqrt(squared) - 1, 0.0)
        extra = extra + excess * squared / nonzero(ops, ops.sum(z * z / (gaps + extra)))
    z = -projections / (gaps + extra)
    # The hard case: the gradient has no part along the lowest curvature, which then takes the rest of the radius.
    lowest = ops.where(gaps <= 0, ops.where(projections > 0, -1.0, 1.0), 0.0)
    spare = 1 - ops.sum(z * z)
    hard = spare > thresholds.TOLERABLE_CANCELLATION(eps)
    rest = ops.sqrt(ops.where(hard, spare + ops.sum(abs(lowest) * z * z), 1.0) / nonzero(ops, ops.sum(abs(lowest))))
    z = ops.where(hard & (gaps <= 0), rest * lowest, z)
    return radius * spectrum.out_of(z), deficit + extra, deficit > 0
