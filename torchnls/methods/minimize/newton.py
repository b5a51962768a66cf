"""Newton's method with a line search."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ...runtime import thresholds
from ..line_search import Armijo, LineSearch, Search
from ..linear_model import ScaledStep, step_in_x
from ..ops import Ops, Value, length, nonzero
from ..settings import check_number
from ..step_rule import Minimiser, RuleSpec, searching
from .along_line import AlongLine, SearchDirection, SecantUpdate
from .rule import CostIterate


@dataclass(frozen=True)
class Newton(Minimiser):
    """`method="newton"`: along −H⁻¹g, with the negative eigenvalues of H mirrored so that it descends.

    Args:
        line_search: A name or an object. `"fixed"` is the pure method, and `Fixed(0.5)` takes half steps.
        damping: Added to the diagonal of H, relative to that diagonal.
    """

    line_search: str | LineSearch = field(default_factory=Armijo)
    damping: float = 0.0
    _name, _honours, _compiles = "newton", ("bounds", "equality", "manifold"), True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("damping", self.damping, "a number, 0 or more", lambda v: v >= 0)

    def _rule(self) -> RuleSpec:
        return searching(_rule_for, self.line_search, 0.9, self.damping)


def _rule_for(search: Search, damping: Value) -> AlongLine:
    return AlongLine(search, _Direction(damping))


def lifted(ops: Ops, values: Value) -> Value:
    """The size of each eigenvalue of the scaled H, but at least what rounding could make of zero."""
    return ops.maximum(abs(values), thresholds.LEAST_EIGENVALUE(ops.finfo.eps))


class _Direction(NamedTuple):
    damping: Value

    @property
    def uses_hessian(self) -> bool:
        return True

    def begin(self, ops: Ops, zeros: Value) -> tuple[()]:
        return ()

    def learn(self, ops: Ops, history: tuple[()], secant: SecantUpdate) -> tuple[()]:
        return history

    def choose(self, ops: Ops, history: tuple[()], iterate: CostIterate, gradient_scale: Value) -> SearchDirection:
        point, model = iterate.sample.as_point(ops, iterate.held), iterate.model
        newton = model.undamped()
        modified = ~newton.reliable | (newton.reliable & (ops.full_like(gradient_scale, self.damping) > 0))

        def by_eigenvalues() -> tuple[Value, Value]:
            spectrum = model.spectrum()
            z = -spectrum.out_of(spectrum.into(point.cosines) / (lifted(ops, spectrum.values) + self.damping))
            # Without curvature the step has no length of its own.
            bound = 10 * (length(ops, point.columns * iterate.at) + length(ops, point.cosines))
            shortened = ops.where(newton.reliable, 1.0, ops.minimum(bound / nonzero(ops, length(ops, z)), 1.0))
            return shortened * z, 2 * ops.maximum(ops.max(-spectrum.values), 0.0)

        z, shift = newton.z, ops.full_like(gradient_scale, 0.0)
        if ops.may_hold(modified):
            other, lowest = ops.when(modified, by_eigenvalues)
            z, shift = ops.where(modified, other, z), ops.where(modified, lowest, 0.0)
        step = step_in_x(ops, point, z)
        if iterate.box:
            diagonal = ops.full_like(z, 0.0) + shift + self.damping
            slope = -ops.sum(point.cosines * z)
            bent = (
                iterate.box.confine(ops, iterate.at, point, model, ScaledStep(z, slope, slope, diagonal))[1]
                - iterate.at
            )
            # Cut off at the first bound, a direction still descends.
            inward = ops.where(
                iterate.box.excludes(iterate.at + step)
                & ((iterate.at <= iterate.box.lower) | (iterate.at >= iterate.box.upper)),
                0.0,
                step,
            )
            room = iterate.box.clip(ops, iterate.at + inward) - iterate.at
            cut = inward / ops.maximum(ops.max(ops.where(abs(room) > 0, inward / room, 0.0)), 1.0)
            descends = ops.sum(iterate.gradient * bent) < 0
            whole = ops.all(~iterate.box.excludes(iterate.at + step))
            return SearchDirection(ops.where(descends, bent, cut), ~modified | modified, newton.reliable & whole)
        return SearchDirection(step, ~modified | modified, newton.reliable)
