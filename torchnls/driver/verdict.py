"""The verdict on an end: which `Status` a problem gets.

The tests in `methods/stopping.py` run inside the iteration, and settle most problems. Where they cannot tell, they
leave the code `DOUBTFUL`, and a `Verdict` looks closer, with evaluations of the function around x.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..eager.linear import HessianModel
from ..eager.ops import TensorOps, box_of, moved_within_bounds, wiggle
from ..eager.surface import DENSE, Surface
from ..methods.box import Box
from ..methods.krylov import conjugate_gradients, peak_of
from ..methods.linear_model import Point
from ..methods.ops import Space
from ..methods.progress import Progress
from ..methods.status import DOUBTFUL, FALLBACK, LAST_DOUBT, Status
from ..methods.stopping import has_no_influence
from ..runtime import thresholds
from ..runtime.environment import without_derivatives
from ..runtime.host import positions

_PRODUCTS = 30  # with the Hessian, for each run of conjugate gradients
_PLATEAU_MOVES = (1e-3, 1e-2, 0.1, 0.5, 1.0, 3.0)  # relative to x


# For each of some problems, whether masks and weights leave nothing to fit. None if there are neither.
Unobserved = Callable[[Tensor], Tensor] | None


class Verdict(ABC):
    may_ask_for_fallback = False

    def __init__(self, unobserved: Unobserved) -> None:
        self._unobserved = unobserved

    def settle(self, progress: Progress) -> None:
        """Replace the codes of doubt in `progress.status`."""
        status = progress.status
        if len(rows := positions((status == DOUBTFUL) | (status == LAST_DOUBT))):
            with without_derivatives():
                status[rows] = self._status(progress.x[rows].detach(), rows, status[rows] == LAST_DOUBT)

    def reject_unobserved(self, progress: Progress, constrained: bool) -> None:
        """Without any data the cost is zero everywhere, which an iteration takes for convergence."""
        if self._unobserved is None:
            return
        status = progress.status
        if len(rows := positions((status == Status.CONVERGED) & ((progress.cost <= 0) | constrained))):
            status[rows[self._unobserved(rows)]] = Status.NON_FINITE

    @abstractmethod
    def _status(self, x: Tensor, rows: Tensor, last: Tensor) -> Tensor:
        """Of the problems `rows`, which are at `x`. `last` marks those that get no further attempt."""


class FitVerdict(Verdict):
    """Least squares: a stationary point is a minimum, unless it lies on a plateau or a summit.

    `linearise(x, rows)` evaluates the problems, and `flat_entries` marks the unknowns that lie on no manifold.
    """

    def __init__(
        self,
        unobserved: Unobserved,
        linearise: Callable[[Tensor, Tensor], Point],
        space: Space,
        box_of: Callable[[Tensor], Box | None],
        flat_entries: Callable[[], Tensor],
    ) -> None:
        super().__init__(unobserved)
        self._linearise, self._space, self._box_of, self._flat_entries = linearise, space, box_of, flat_entries

    def _status(self, x: Tensor, rows: Tensor, last: Tensor) -> Tensor:
        box, entries = self._box_of(rows), self._flat_entries()
        flat = _fit_on_plateau(lambda at: self._linearise(at, rows), self._space, box, x, entries)
        return torch.where(flat, Status.STALLED, Status.CONVERGED)


class MinimumVerdict(Verdict):
    """A scalar cost: the Newton step must be short, and the curvature nowhere negative."""

    may_ask_for_fallback = True

    def __init__(self, unobserved: Unobserved, surface: Surface, xtol: float) -> None:
        super().__init__(unobserved)
        self._surface, self._xtol = surface, xtol

    def _status(self, x: Tensor, rows: Tensor, last: Tensor) -> Tensor:
        size = max(1, 2**21 // min(self._surface.problem.chart.n, DENSE) ** 2)
        parts = zip(x.split(size), rows.split(size), last.split(size), strict=True)
        return torch.cat([_status_of_minimum(self._surface, *part, self._xtol) for part in parts])


class RootVerdict(Verdict):
    """Equations: only a root is success. `mixed` says that the method's rounding is that of the largest unknown."""

    def __init__(self, unobserved: Unobserved, surface: Surface, xtol: float, mixed: bool) -> None:
        super().__init__(unobserved)
        self._surface, self._xtol, self._mixed = surface, xtol, mixed

    def _status(self, x: Tensor, rows: Tensor, last: Tensor) -> Tensor:
        return torch.where(_is_root(self._surface, x, rows, self._xtol, self._mixed), Status.CONVERGED, Status.STALLED)


def _fit_on_plateau(
    summarise: Callable[[Tensor], Point], space: Space, box: Box | None, x: Tensor, flat_entries: Tensor
) -> Tensor:
    """For each problem, whether `x` is on a plateau or a summit."""
    ops = TensorOps(x.dtype)
    eps, at = ops.finfo.eps, space.coordinates(x.T)
    point = summarise(x)
    columns, norm = point.columns, point.norm

    def measure(moving: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        landing = torch.where(moving, at + step, at)
        moved = summarise(space.move(x.T, landing - at, landing).T)
        return moved.columns, moved.norm

    def within(step: Tensor) -> Tensor:
        return step if box is None else box.clip(ops, at + step) - at

    def inward(size: Tensor) -> Tensor:
        return size if box is None else within(torch.where(box.upper - at >= at - box.lower, size, -size))

    held = torch.zeros_like(at, dtype=torch.bool) if box is None else box.holds(at, point)
    suspect = has_no_influence(ops.finfo, at, columns, norm) & ~held
    faint, absent = suspect & (columns > 0), suspect & (columns == 0)
    flat = torch.zeros_like(suspect)
    if faint.any():
        # The linear model says that this step changes r very little. If so, it changes J very little.
        moved, _ = measure(faint, inward(thresholds.ONE_SIDED_DIFFERENCE(eps) * norm / columns))
        flat |= faint & ~((moved - columns).abs() <= 0.5 * columns)
    if box is not None and (asked := held & absent.any(0)).any():
        nudge = 1e-3 * torch.where(at == 0, 1.0, at.abs())
        absent = absent & ~(measure(asked, torch.where(box.fixed(), nudge, inward(nudge)))[0] > 0)
    # Finite moves catch steps and dead zones, whose derivative is zero by definition.
    for sign in (1, -1) if absent.any() else ():
        moved_norm = measure(absent, within(sign * (1 + 2 * at.abs())))[1]
        flat |= absent & ~((moved_norm - norm).abs() <= 100 * eps * norm)
    # A column that is zero for every value of its unknown stays zero for NaN. On a manifold that NaN
    # would spread to the unknowns that do matter.
    absent = absent & ~flat.any(0) & flat_entries[:, None]
    if absent.any():
        flat |= absent & (measure(absent, at * torch.nan)[0] != 0)
    # A symmetric start can be stationary without being a minimum.
    step, lowest = thresholds.SECOND_ORDER_PROBE(eps) * wiggle(at.T).T, norm
    for sign in (1, -1):
        lowest = torch.fmin(lowest, measure(~held, within(sign * step))[1])
    near_a_root = norm <= thresholds.SECOND_ORDER_PROBE(eps) * (columns * at).abs().amax(0)
    return flat.any(0) | (
        (lowest < norm * (1 - 16 * eps))
        & (point.cosines.abs() * ~held <= thresholds.ROUNDING_OF_A_SOLVE(eps)).all(0)
        & ~near_a_root
    )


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


def _is_root(surface: Surface, x: Tensor, rows: Tensor, xtol: float, mixed: bool) -> Tensor:
    """Whether each equation is no further from zero than a change of x within the tolerance takes it."""
    problem, eps = surface.problem, torch.finfo(x.dtype).eps
    size = problem.chart.tangent_coordinates(x).abs()
    reach = torch.maximum(size, problem.chart.tangent_coordinates(problem.x0[rows].detach()).abs())
    if mixed:
        size, reach = (value.amax(1, keepdim=True).expand_as(value) for value in (size, reach))
    output = surface.outputs(x, rows)
    positions = torch.arange(1, size.shape[1] + 1, device=x.device).to(x.dtype)

    def variation(step: Tensor) -> Tensor:
        # Along several directions, since the terms of an equation may cancel along one.
        directions = (torch.ones_like(positions), -(positions.sin().sign()), (2.4 * positions).cos().sign())
        moves = (moved_within_bounds(problem, rows, x, step * direction)[0] for direction in directions)
        return torch.stack(
            [(surface.outputs(moved, rows) - output).abs().nan_to_num(0.0, 0.0) for moved in moves]
        ).amax(0)

    # At a multiple root the variation is of second order, and shows how large the terms are that cancel.
    probe = thresholds.SECOND_ORDER_PROBE(eps)
    wide = x.dtype == torch.float64  # in float32 that second order is itself rounding
    allowed = variation(probe * size) * max(10 * xtol, 64 * eps, 8 * eps / probe * wide) / probe
    floor = thresholds.ROUNDING_OF_A_SOLVE(eps) if wide else 32 * eps  # for a root at zero
    return (output.abs() <= allowed + variation(floor * reach)).all(1)
