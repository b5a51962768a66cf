"""Trust regions for minimisation, and Newton's method with the exact step within one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ...runtime import thresholds
from ..linear_model import Spectrum, step_in_x
from ..ops import Ops, Value, length, nonzero
from ..settings import check_number
from ..step_rule import Minimiser, Proposal
from ..trust import FIRST_STEP, gains_enough
from .iteration import Finding, Outlook, Site, Verdict
from .newton import lifted

_SECULAR_STEPS = 7


class Answer(NamedTuple):
    step: Value
    length: Value  # in the region's norm
    predicted: Value  # the decrease of the cost
    outlook: Outlook


class Subproblem(Protocol):
    @property
    def uses_hessian(self) -> bool: ...

    def first_radius(self, ops: Ops, site: Site) -> Value: ...

    def solve(self, ops: Ops, site: Site, memory: Memory, bold: Value) -> Answer:
        """Where `bold`, the Newton step may be taken even if it leaves the region."""


class Memory(NamedTuple):
    radius: Value
    length: Value
    predicted: Value
    first_slope: Value
    bold: Value
    gain_ratio: Value  # of the last trial, for callbacks


class TrustRegion(NamedTuple):
    subproblem: Subproblem
    first_radius: Value  # relative

    @property
    def uses_hessian(self) -> bool:
        return self.subproblem.uses_hessian

    def begin(self, ops: Ops, zeros: Value) -> Memory:
        return Memory(*[ops.sum(zeros)] * len(Memory._fields))

    def judge(self, ops: Ops, memory: Memory, found: Finding) -> tuple[Verdict, Memory]:
        decrease, predicted = -found.change, memory.predicted
        good = decrease > 0.75 * predicted
        # A bold step has to prove itself.
        accepted = gains_enough(decrease, predicted) & (good | (memory.length <= 1.01 * memory.radius))
        poor = ~accepted | (decrease < 0.25 * predicted)
        radius = ops.where(good, ops.maximum(memory.radius, 2 * memory.length), memory.radius)
        radius = ops.where(poor, ops.minimum(memory.radius, 0.35 * memory.length), radius)
        hopeless = ~accepted & (ops.all(abs(found.moved) <= 0) | ~(radius > ops.finfo.tiny**0.8))
        return Verdict(accepted, accepted | ~accepted, hopeless), memory._replace(
            radius=radius, gain_ratio=decrease / predicted
        )

    def propose(
        self, ops: Ops, memory: Memory, site: Site, found: Finding, verdict: Verdict
    ) -> tuple[Value, Outlook, Memory]:
        first = found.first
        if ops.may_hold(first):
            radius = self.first_radius * self.subproblem.first_radius(ops, site)
            memory = memory._replace(
                radius=ops.where(first, radius, memory.radius),
                first_slope=ops.where(first, ops.max(abs(site.gradient)), memory.first_slope),
            )
        memory = memory._replace(bold=ops.where(first & (self.first_radius >= 1), 1.0, 0.0))
        answer = self.subproblem.solve(ops, site, memory, memory.bold > 0)
        return answer.step, answer.outlook, memory._replace(length=answer.length, predicted=answer.predicted)

    def repeat(self, ops: Ops, memory: Memory, site: Site) -> tuple[Value, Memory]:
        return self.subproblem.solve(ops, site, memory, memory.bold > 0).step, memory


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

    def _rule(self) -> tuple[Any, tuple[float, ...]]:
        return _stepper, (self.radius,)


def _stepper(radius: Value) -> TrustRegion:
    return TrustRegion(_Exact(), radius)


class _Exact:
    uses_hessian = True

    def first_radius(self, ops: Ops, site: Site) -> Value:
        point = site.sample.as_point(ops, site.held)
        radius = ops.maximum(FIRST_STEP * length(ops, point.columns * site.at), length(ops, point.cosines))
        return ops.where(radius > 0, radius, nonzero(ops, ops.max(point.columns)))

    def solve(self, ops: Ops, site: Site, memory: Memory, bold: Value) -> Answer:
        point, model = site.sample.as_point(ops, site.held), site.model
        newton = model.undamped()
        inside = newton.reliable & (bold | (length(ops, newton.z) <= memory.radius))
        z, shift, escaping = newton.z, ops.full_like(memory.radius, 0.0), inside & ~inside
        if ops.may_hold(~inside):
            bounded, multiplier, bent = ops.when(
                ~inside, lambda: exact_step(ops, model.spectrum(), point.cosines, memory.radius)
            )
            z, shift, escaping = (
                ops.where(inside, z, bounded),
                ops.where(inside, 0.0, multiplier),
                ~inside & bent,
            )
        slope = -ops.sum(point.cosines * z)
        proposal = Proposal(z, slope, 2 * slope - model.curvature(z), ops.full_like(z, 0.0) + shift)
        step = step_in_x(ops, point, z)
        if site.box:
            proposal, landing = site.box.confine(ops, site.at, point, model, proposal)
            step = landing - site.at
        remaining = step_in_x(ops, point, ops.where(newton.reliable, newton.z, z))
        return Answer(step, length(ops, z), 0.5 * proposal.predicted, Outlook(remaining, newton.reliable, escaping))


def exact_step(ops: Ops, spectrum: Spectrum, gradient: Value, radius: Value) -> tuple[Value, Value, Value]:
    """The z within the radius that minimises gᵀz + ½zᵀAz; its multiplier; and whether A is indefinite."""
    eps = ops.finfo.eps
    values = ops.where(
        spectrum.values < -(thresholds.FLAT_CURVATURE(eps)), spectrum.values, lifted(ops, spectrum.values)
    )
    deficit = ops.maximum(ops.max(-values), 0.0)
    gaps, pull = values + deficit, spectrum.into(gradient) / radius
    # Newton's method on 1/‖z‖ converges from this lower bound without overshooting.
    extra = ops.maximum(ops.max(abs(pull) - gaps), thresholds.SQUARED_ROUNDING(eps))
    for _ in range(_SECULAR_STEPS):
        z = pull / (gaps + extra)
        squared = ops.sum(z * z)
        excess = ops.maximum(ops.sqrt(squared) - 1, 0.0)
        extra = extra + excess * squared / nonzero(ops, ops.sum(z * z / (gaps + extra)))
    z = -pull / (gaps + extra)
    # The hard case: the gradient has no part along the lowest curvature, which then takes the rest of the radius.
    lowest = ops.where(gaps <= 0, ops.where(pull > 0, -1.0, 1.0), 0.0)
    spare = 1 - ops.sum(z * z)
    hard = spare > thresholds.TOLERABLE_CANCELLATION(eps)
    rest = ops.sqrt(ops.where(hard, spare + ops.sum(abs(lowest) * z * z), 1.0) / nonzero(ops, ops.sum(abs(lowest))))
    z = ops.where(hard & (gaps <= 0), rest * lowest, z)
    return radius * spectrum.out_of(z), deficit + extra, deficit > 0
