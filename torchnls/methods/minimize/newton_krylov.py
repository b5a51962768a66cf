"""Newton's method without a matrix: for a minimum within a trust region, and for a root along a line."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime import thresholds
from ..krylov import Product, conjugate_gradients, gmres, normal_equations
from ..line_search import Armijo, LineSearch, Search
from ..ops import Ops, Value, as_tensor, length, nonzero
from ..settings import check_count
from ..step_rule import FIRST_STEP, Minimiser, RuleSpec, searching
from .along_line import AlongLine, SearchDirection, SecantUpdate
from .rule import CostIterate, Forecast
from .trust_region import RegionState, RegionStep, TrustRegion


@dataclass(frozen=True)
class NewtonCG(Minimiser):
    """`method="newton-cg"`: conjugate gradients on products with the Hessian, within a trust region.

    Args:
        max_cg: The most products for one step. Default: twice the number of unknowns, plus 10.
    """

    max_cg: int | None = None
    _name, _honours = "newton-cg", ("manifold",)

    def __post_init__(self) -> None:
        check_count("max_cg", self.max_cg)

    def _rule(self) -> RuleSpec:
        return lambda: TrustRegion(Steihaug(self.max_cg), 1.0), ()


class Steihaug(NamedTuple):
    """`iterate.model.hessian()` gives the product, on vectors with the problems first."""

    most_products: int | None

    @property
    def uses_hessian(self) -> bool:
        return False

    def first_radius(self, ops: Ops, iterate: CostIterate) -> Value:
        steepness = nonzero(ops, ops.max(abs(iterate.gradient)))
        to_zero = abs(iterate.sample.cost) / steepness / nonzero(ops, length(ops, iterate.gradient / steepness))
        size = FIRST_STEP * length(ops, iterate.at)
        return ops.where(size > 0, size, nonzero(ops, to_zero))

    def solve(self, ops: Ops, iterate: CostIterate, state: RegionState, unbounded: Value) -> RegionStep:
        def column(value: Value) -> Tensor:
            return (torch.ones_like(iterate.gradient[0]) * as_tensor(value))[:, None]

        product, gradient = iterate.model.hessian(), iterate.gradient
        # Tighter as the gradient falls and the steps shrink, which makes the convergence superlinear.
        tolerance = ops.minimum(ops.sqrt(ops.max(abs(gradient)) / nonzero(ops, state.first_slope)), 0.1)
        stride = ops.where(state.length > 0, state.length / length(ops, iterate.at), 1.0)
        tolerance = ops.maximum(ops.minimum(tolerance, ops.sqrt(stride)), thresholds.STEP_RESIDUAL(ops.finfo.eps))
        steps = self.most_products or 2 * len(gradient) + 10
        result = conjugate_gradients(product, -gradient.T, column(tolerance), steps, radius=column(state.radius))
        step = result.x.T
        assert result.residual is not None
        predicted = 0.5 * ops.sum(step * (result.residual.T - gradient))
        never = unbounded & ~unbounded
        return RegionStep(step, length(ops, step), predicted, Forecast(step, never, never))


@dataclass(frozen=True)
class NewtonKrylov(Minimiser):
    """`method="newton-krylov"`, for `root`: Newton steps by GMRES on products with the Jacobian.

    Args:
        line_search: A name or an object.
        max_products: The most for one step. Default: twice the number of unknowns, plus 10.
    """

    line_search: str | LineSearch = field(default_factory=Armijo)
    max_products: int | None = None
    _name = "newton-krylov"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_products", self.max_products)

    def _rule(self) -> RuleSpec:
        def stepper(search: Search) -> AlongLine:
            return AlongLine(search, _Inexact(self.max_products))

        return searching(stepper, self.line_search, 0.9)


class JacobianProducts(NamedTuple):
    output: Tensor
    product: Product
    transposed: Product


class _Inexact:
    """`iterate.model.jacobian()` gives a `JacobianProducts`."""

    uses_hessian = False

    def __init__(self, most_products: int | None) -> None:
        self._most_products = most_products

    def begin(self, ops: Ops, zeros: Tensor) -> tuple[()]:
        return ()

    def learn(self, ops: Ops, history: tuple[()], secant: SecantUpdate) -> tuple[()]:
        return history

    def choose(self, ops: Ops, history: tuple[()], iterate: CostIterate, gradient_scale: Tensor) -> SearchDirection:
        output, product, transposed = iterate.model.jacobian()
        n = len(iterate.gradient)
        steps = self._most_products or 2 * n + 10
        if output.shape[1] == n:
            result = gmres(product, -output, 1e-3, steps)
        else:
            result = normal_equations(product, transposed, -output, 1e-4, steps)
        return SearchDirection(result.x.T, torch.ones_like(result.solved), result.solved)
