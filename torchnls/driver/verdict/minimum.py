"""The verdict on a minimum."""

from __future__ import annotations

import torch
from torch import Tensor

from ...eager.linear import HessianModel
from ...eager.ops import TensorOps, box_of, moved_within_bounds, wiggle
from ...eager.surface import DENSE, Surface
from ...methods.krylov import conjugate_gradients, peak_of
from ...methods.progress import Progress
from ...methods.status import FALLBACK, LAST_DOUBT, Status
from ...runtime import thresholds
from ...runtime.host import positions
from .base import Judgement, Unobserved, Verdict

_PRODUCTS = 30  # with the Hessian, for each run of conjugate gradients
_PLATEAU_MOVES = (1e-3, 1e-2, 0.1, 0.5, 1.0, 3.0)  # relative to x


class MinimumVerdict(Verdict):
    """A scalar cost: the Newton step must be short, and the curvature nowhere negative."""

    def __init__(self, unobserved: Unobserved, surface: Surface, xtol: float) -> None:
        super().__init__(unobserved)
        self._surface, self._xtol = surface, xtol

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        x, last = ends.x, ends.status == LAST_DOUBT
        size = max(1, 2**21 // min(self._surface.problem.chart.n, DENSE) ** 2)
        parts = zip(x.split(size), rows.split(size), last.split(size), strict=True)
        status = torch.cat([_status_of_minimum(self._surface, *part, self._xtol) for part in parts])
        return Judgement(status, torch.zeros_like(rows), ends.cost)


def _status_of_minimum(surface: Surface, x: Tensor, rows: Tensor, last: Tensor, xtol: float) -> Tensor:
    """The status of each of the problems `rows`. Unless it is their `last` attempt, it may ask for another."""
    problem, eps = surface.problem, torch.finfo(x.dtype).eps
    at = problem.chart.tangent_coordinates(x).abs()
    reach = torch.maximum(at, problem.chart.tangent_coordinates(problem.x0[rows].detach()).abs())
    examine = _by_eigenvalues if problem.chart.n <= DENSE else _by_products
    if surface.second_derivative_fault:
        examine = _by_gradient
    remaining, units, saddle, absent = examine(surface, x, rows)

    def within(fraction: float, floor: float) -> Tensor:
        return (units * remaining).abs().amax(1) <= (units * (fraction * at + floor * reach)).amax(1)

    exact = within(max(thresholds.EXACT_MINIMUM(eps), 100 * xtol), thresholds.ROUNDING_OF_A_SOLVE(eps))
    near = within(max(thresholds.NEAR_MINIMUM(eps), xtol**0.5), thresholds.PLAUSIBLE_ERROR(eps))
    status = torch.where(last, torch.where(near, Status.CONVERGED, Status.STALLED), FALLBACK)
    status = torch.where(saddle & (exact | last), Status.STALLED, torch.where(exact, Status.CONVERGED, status))
    # A cost that falls without end stops at the edge of the floating-point range.
    status = torch.where(reach.amax(1) > torch.finfo(x.dtype).max ** 0.5, Status.STALLED, status)
    if len(which := positions(absent.any(1) & (status == Status.CONVERGED))):
        status[which[_cost_on_plateau(surface, x[which], rows[which], absent[which])]] = Status.STALLED
    return status


def _held(surface: Surface, x: Tensor, rows: Tensor, gradient: Tensor) -> Tensor:
    """Problems last."""
    box = box_of(surface.problem, rows)
    if box is None:
        return torch.zeros_like(gradient, dtype=torch.bool)
    return box.presses(surface.problem.chart.tangent_coordinates(x).T, gradient)


def _by_eigenvalues(surface: Surface, x: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
    """The Newton step, the units to measure it in, whether x is a saddle, and the unknowns without effect."""
    ops = TensorOps(x.dtype)
    sample, matrix = surface.sample(x, rows, hessian=True)
    held, eps = _held(surface, x, rows, sample.gradient), ops.finfo.eps
    absent, point = (sample.units <= 0) & ~held, sample.as_point(ops, held)
    spectrum = HessianModel(ops, HessianModel.without(matrix, held | absent), point, 0).spectrum()
    units = torch.where(held | absent, 1.0, sample.units)
    noise = 8 * eps * (sample.terms * ~held / units).norm(dim=0)
    projections = spectrum.into(point.cosines)
    z = spectrum.out_of(
        projections.sign()
        * (projections.abs() - noise).clamp_min(0)
        / spectrum.values.abs().clamp_min(thresholds.LEAST_EIGENVALUE(eps))
    )
    # Along a valley of equal minima, what is left of the gradient bends the floor either way.
    error = (
        point.cosines.norm(dim=0) / (units * surface.problem.chart.tangent_coordinates(x).T).norm(dim=0)
    ).nan_to_num(0.0)
    saddle = spectrum.values.amin(0) < -(10 * error).clamp(thresholds.FLAT_CURVATURE(eps), 0.01)
    return (z / units).T, (units * ~(held | absent)).T, saddle, absent.T


def _by_products(surface: Surface, x: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
    """As `_by_eigenvalues`. A few conjugate gradients give too short a step, so they can only refute."""
    gradient, eps = surface.sample(x, rows, hessian=False)[0].gradient, torch.finfo(x.dtype).eps
    free, hessian = ~_held(surface, x, rows, gradient).T, surface.hessian(x, rows)
    probe = wiggle(torch.zeros_like(gradient.T)) * free
    image = hessian(probe) * free
    size = peak_of(image)

    def product(vector: Tensor) -> Tensor:
        return hessian(vector) * free / size + thresholds.REGULARISATION(eps) * vector

    step = conjugate_gradients(product, gradient.T * free / size, thresholds.STEP_RESIDUAL(eps), _PRODUCTS)
    saddle = (
        step.curved_down | conjugate_gradients(product, probe, thresholds.STEP_RESIDUAL(eps), _PRODUCTS).curved_down
    )
    return step.x, torch.ones_like(probe), saddle, free & (gradient.T == 0) & (image == 0)


def _by_gradient(surface: Surface, x: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
    """As `_by_eigenvalues`, without second derivatives: by how the gradient changes along itself."""
    gradient, at = surface.sample(x, rows, hessian=False)[0].gradient, surface.problem.chart.tangent_coordinates(x)
    free = ~_held(surface, x, rows, gradient).T
    gradient, size = gradient.T * free, wiggle(at).abs().amax(1, keepdim=True)
    step = (
        (-gradient / gradient.abs().amax(1, keepdim=True)).nan_to_num(0.0)
        * size
        * thresholds.GRADIENT_DIFFERENCE(torch.finfo(x.dtype).eps)
    )
    moved, step = moved_within_bounds(surface.problem, rows, x, step)
    turn = surface.sample(moved, rows, hessian=False)[0].gradient.T * free - gradient
    remaining = (step * (gradient * step).sum(1, keepdim=True) / (turn * step).sum(1, keepdim=True)).nan_to_num(0.0)
    return (
        remaining,
        torch.ones_like(at),
        torch.zeros_like(rows, dtype=torch.bool),
        free & (gradient == 0) & (turn == 0),
    )


def _cost_on_plateau(surface: Surface, x: Tensor, rows: Tensor, absent: Tensor) -> Tensor:
    """Whether moving the unknowns without effect lowers the cost, or shows that it merely underflows."""
    problem, cost = surface.problem, surface.costs(x, rows)
    at, noise = problem.chart.tangent_coordinates(x), 16 * torch.finfo(x.dtype).eps * cost.abs()
    lower, higher = torch.zeros_like(absent[:, 0]), torch.zeros_like(absent[:, 0])
    size = torch.where(at == 0, 1.0, at.abs()) * absent
    for move in (*_PLATEAU_MOVES, *(-move for move in _PLATEAU_MOVES)):
        other = surface.costs(moved_within_bounds(problem, rows, x, move * size)[0], rows)
        lower, higher = lower | (other < cost - noise), higher | (other > cost + noise)
    if (lower | higher).all() or problem.bounds is not None or not problem.chart.flat:
        return lower
    return lower | (~higher & surface.costs(torch.where(absent, torch.nan, x), rows).isnan())
