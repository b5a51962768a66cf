"""The optimality condition at a minimum on a kink, which acts as an active constraint.

The smooth pieces f₀ … fₖ that meet there stay equal as the data change. So x minimises f₀ subject to fᵢ − f₀ = 0, and
the condition is the KKT system of that, in w = (δ, μ). Autograd sees one piece at any point, so each is evaluated a
tiny offset to its side of x, and extrapolated back.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..derivatives.second_order import Fault
from ..driver.goal import Goal
from ..driver.verdict.nearby import NOISE, Nearby
from ..methods.linear_model import Point
from ..methods.status import Status
from ..runtime import thresholds
from ..runtime.environment import without_derivatives
from . import implicit
from .implicit import LinearisedCondition
from .inverse import Inverse
from .lagrangian import Lagrangian
from .pieces import Pieces, find_pieces

_ELEMENTS_AT_ONCE = 2**22  # of the samples' Hessians

INEXACT = (
    "Some problems have their minimum on a kink whose smooth pieces could not be differentiated, so their gradients "
    "are approximate. Use float64, or a smooth function in place of the kink."
)


def is_differentiable(goal: Goal, solved: Tensor, rows: Tensor) -> bool:
    """The condition needs the pieces' second derivatives, and all of a problem's residuals on one rank."""
    return not (goal.evaluator.ranks or Lagrangian(goal.evaluator, solved).fault(rows))


def attach(goal: Goal, solved: Tensor, kinked: Tensor, x: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
    """Add the derivatives of the problems that are `kinked` to `x` and `cost`."""
    status, inexact = torch.where(kinked, Status.CONVERGED, Status.NON_FINITE), torch.zeros_like(kinked)
    results = implicit.attach(lambda: Kinks(goal, solved, inexact), [goal.problem], status, x, cost, exact=True)
    x, cost = (implicit.warning(value, inexact, INEXACT) for value in results)
    return x, cost


class Kinks:
    """The `Condition` at the solutions `x`. It marks in `inexact` those whose pieces it is not sure of."""

    def __init__(self, goal: Goal, x: Tensor, inexact: Tensor) -> None:
        self._goal, self._x, self._inexact, self.scalar = goal, x, inexact, goal.problem.scalar
        self._lagrangian = Lagrangian(goal.evaluator, x)
        self._derivatives = self._lagrangian.derivatives(exact=True)

    def examine(self, rows: Tensor, exact: bool) -> tuple[Fault | None, bool]:
        return None, False  # `is_differentiable` has looked

    def costs(self, rows: Tensor) -> Tensor:
        return self._goal.costs(self._x[rows], rows)

    def x_change(self, rows: Tensor, step: Tensor) -> Tensor:
        return self._lagrangian.x_change(rows, step)

    def linearise(self, rows: Tensor, exact: bool) -> LinearisedCondition | None:
        with without_derivatives():
            pieces = self._pieces(rows)
            gradients, hessians = self._models(rows, pieces)
            finite = gradients.isfinite().all((1, 2)) & hessians.isfinite().flatten(1).all(1)
            if not finite.any():
                return None
            rows, pieces = rows[finite], Pieces(*(value[finite] for value in pieces))
            inverse, multipliers, regular = _kkt_inverse(pieces, gradients[finite], hessians[finite], self._x.dtype)
        self._inexact[rows] = ~(pieces.complete & regular)
        n, offsets = self._goal.problem.chart.n, pieces.offsets.to(self._x)
        inputs = self._lagrangian.inputs(rows.repeat_interleave(offsets.shape[1]))

        def evaluate(step: Tensor | None) -> tuple[Tensor, Tensor]:
            at, weights = (
                (offsets, multipliers) if step is None else (offsets + step[:, None, :n], multipliers + step[:, n:])
            )
            costs, slopes = self._derivatives.cost_and_gradient(at.flatten(0, 1), inputs)
            slopes = slopes.view_as(offsets)
            costs = costs.view(offsets.shape[:2]) - (slopes * offsets).sum(2)
            gaps, jumps = costs[:, 1:] - costs[:, :1], slopes[:, 1:] - slopes[:, :1]
            gradient = slopes[:, 0] + (weights[..., None] * jumps).sum(1)
            return torch.cat([gradient, gaps], 1), costs[:, 0] + (weights * gaps).sum(1)

        return LinearisedCondition(rows, inverse, True, evaluate)

    def _pieces(self, rows: Tensor) -> Pieces:
        """With no more slots than are in use. The Lagrangian is told which unknowns the bounds hold."""
        problem = self._goal.problem
        parts = rows.split(max(1, _ELEMENTS_AT_ONCE // (2 * problem.chart.n**3)))
        found = [find_pieces(Nearby(self._goal.surface, self._x[part], part)) for part in parts]
        pieces = Pieces(*map(torch.cat, zip(*found, strict=True)))
        if problem.bounds is not None:
            # One piece's gradient may point away from a bound that holds.
            at, (lower, upper) = problem.chart.tangent_coordinates(self._x[rows]), problem.bounds.of(rows)
            outward = torch.where(lower >= upper, pieces.gradient.to(at), torch.where(at <= lower, 1.0, -1.0))
            self._lagrangian.hold(rows, Point(None, torch.ones_like(at.T), outward.T))
        return pieces._replace(offsets=pieces.offsets[:, : 1 + int(pieces.kinks.max())])

    def _models(self, rows: Tensor, pieces: Pieces) -> tuple[Tensor, Tensor]:
        """The pieces' gradients at x and their Hessians, in units of the sizes and the magnitude."""
        slots, sizes, magnitude = pieces.offsets.shape[:2], pieces.sizes[:, None], pieces.magnitude[:, None, None]
        offsets, inputs = (
            pieces.offsets.flatten(0, 1).to(self._x),
            self._lagrangian.inputs(rows.repeat_interleave(slots[1])),
        )
        steps = torch.diag_embed(pieces.sizes.to(offsets)).repeat_interleave(slots[1], 0)
        gradients = self._derivatives.cost_and_gradient(offsets, inputs)[1].unflatten(0, slots) * sizes
        hessians = self._derivatives.hessian_along(steps, offsets, inputs).unflatten(0, slots).to(sizes)
        gradients = gradients - (hessians @ (pieces.offsets / sizes)[..., None])[..., 0]
        return gradients / magnitude, hessians / magnitude[..., None]


def _kkt_inverse(
    pieces: Pieces, gradients: Tensor, hessians: Tensor, dtype: torch.dtype
) -> tuple[Inverse, Tensor, Tensor]:
    """By the null-space method. Also gives the multipliers μ, and whether the kinks' normals are independent."""
    eps, free = torch.finfo(dtype).eps, ~pieces.held
    used = torch.arange(gradients.shape[1] - 1, device=free.device) < pieces.kinks[:, None]
    normals = (gradients[:, 1:] - gradients[:, :1]) * used[..., None] * free[:, None]
    across = torch.linalg.pinv(normals, atol=thresholds.LEAST_JUMP(eps) / 64)
    regular = (across @ normals).diagonal(dim1=1, dim2=2).sum(1).round() == pieces.kinks
    multipliers = -(gradients[:, :1] @ across)[:, 0]
    weights = torch.cat([1 - multipliers.sum(1, keepdim=True), multipliers], 1)
    hessians = hessians * (free[:, None] & free[..., None])[:, None]
    hessian = (weights[..., None, None] * 0.5 * (hessians + hessians.mT)).sum(1)
    along = torch.diag_embed(free.to(normals)) - across @ normals
    # Along a valley of equal minima, the answer is the one of least norm.
    rounding = NOISE * eps * (1 + (along.abs() @ hessians.abs().amax(1) @ along.abs()).amax((1, 2)))
    reduced = along @ torch.linalg.pinv(along @ hessian @ along, atol=rounding, hermitian=True) @ along
    follows = across - reduced @ hessian @ across
    matrix = torch.cat(
        [torch.cat([reduced, follows], 2), torch.cat([follows.mT, -across.mT @ hessian @ follows], 2)], 1
    )
    root = pieces.magnitude.sqrt()[:, None]
    units = torch.cat([root / pieces.sizes, root.expand_as(multipliers)], 1)
    return Inverse(units.to(dtype), matrix.to(dtype)), multipliers.to(dtype), regular
