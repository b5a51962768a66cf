"""A cost that may have kinks, sampled around one point for each problem, and the scales to measure it by."""

from __future__ import annotations

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ...derivatives.checked import Derivative, Hints
from ...eager.ops import wiggle
from ...eager.surface import Surface
from ...runtime import thresholds
from ...runtime.host import positions
from ...runtime.internals import pytree

NOISE = 16  # rounding errors of the cost, in units of eps times its magnitude
_RESURVEYS = 2
_LADDER = (5 / 6, 2 / 3, 1 / 2, 1 / 3, 1 / 6)  # powers of eps: the distances at which a survey compares gradients


class Cuts(NamedTuple):
    """Quadratic models of the smooth pieces that some points lie on. The axes are problems, points, unknowns."""

    at: Tensor
    cost: Tensor
    gradient: Tensor
    hessian: Tensor

    def take(self, *index: Tensor | slice) -> Cuts:
        return Cuts(*(value[index] for value in self))

    def transported(self, to: Tensor) -> tuple[Tensor, Tensor]:
        """Each model's value and gradient at one point of its problem."""
        offset = to[:, None] - self.at
        change = (self.hessian @ offset[..., None])[..., 0]
        return self.cost + ((self.gradient + 0.5 * change) * offset).sum(2), self.gradient + change


class Scale(NamedTuple):
    magnitude: Tensor  # of the terms that make up the cost
    sizes: Tensor  # how far each unknown must move to change the cost by that much, and at least its own size
    curvatures: Tensor  # the Hessian's diagonal, well away from x

    def take(self, index: Tensor) -> Scale:
        return Scale(*(value[index] for value in self))

    @property
    def stiffness(self) -> Tensor:
        """The diagonal of a metric in which moves of `sizes` change the cost by `magnitude`."""
        return self.magnitude[:, None] / self.sizes.square()

    def length(self, moves: Tensor) -> Tensor:
        """Of several moves for each problem."""
        return (moves / self.sizes[:, None]).abs().amax(2)

    def blunted(self, cuts: Cuts, eps: float) -> Cuts:
        """Without the unbounded curvature at the tip of a cone, which would make any step look like a Newton step."""
        most = thresholds.CONE_CURVATURE(eps) * (self.curvatures + self.stiffness)
        sharp = cuts.hessian.diagonal(dim1=2, dim2=3).abs() > most[:, None]
        return cuts._replace(hessian=cuts.hessian.masked_fill(sharp[..., None] | sharp[..., None, :], 0.0))


class Survey(NamedTuple):
    scale: Scale
    kinked: Tensor  # whether the gradient jumps at the point
    near_a_kink: Tensor  # or a little way off
    beside: Cuts  # on two opposite sides of the point


class Nearby:
    """In one chart for each of the problems `rows`, around `x`. Without a manifold, a point's coordinates are its own.

    `which` picks some of these problems. Results are in float64 where the device has it.
    """

    def __init__(self, surface: Surface, x: Tensor, rows: Tensor) -> None:
        self._surface, self._problem, self._x, self._rows = surface, surface.problem, x, rows
        problem, wide = surface.problem, x.dtype if x.is_mps else torch.float64
        self.eps = torch.finfo(x.dtype).eps
        self.origin = problem.chart.tangent_coordinates(x).to(wide)
        self.start = problem.chart.tangent_coordinates(problem.x0.detach()[rows]).abs().to(wide)
        self.bounds = problem.bounds and [
            side.detach().to(wide).expand_as(self.origin) for side in problem.bounds.of(rows)
        ]

    def points(self, which: Tensor, at: Tensor) -> Tensor:
        """x, from one set of coordinates for each problem."""
        step = (at - self.origin[which]).to(self._x)
        return self._problem.chart.moved(self._x[which], step, at.to(self._x))

    def feasible(self, which: Tensor, at: Tensor) -> Tensor:
        """The nearest points that the dtype and the bounds allow."""
        at = at.to(self._x).to(at)
        return at.clamp(*(side[which, None] for side in self.bounds)) if self.bounds else at

    def costs(self, which: Tensor, at: Tensor) -> Tensor:
        each = which.repeat_interleave(at.shape[1])
        x = self.points(each, self.feasible(which, at).flatten(0, 1))
        return self._surface.evaluator.total(self._surface.costs(x, self._rows[each])).to(at).view(at.shape[:2])

    def cuts(self, which: Tensor, at: Tensor) -> Cuts:
        """One evaluation, however many points each problem has. The cost is NaN where a cut is of no use."""
        cuts = self._evaluated(which, at)
        cost = torch.where(cuts.cost.isfinite() & cuts.gradient.isfinite().all(2), cuts.cost, torch.nan)
        return cuts._replace(cost=cost, gradient=cuts.gradient.nan_to_num(0.0, 0.0, 0.0))

    def _evaluated(self, which: Tensor, at: Tensor) -> Cuts:
        at, each = self.feasible(which, at), which.repeat_interleave(at.shape[1])
        x = self.points(each, at.flatten(0, 1))
        cost, gradient, hessian = self._derivatives(x, self._rows[each])
        if not self._problem.chart.flat:
            change = self._change_of_chart(each, at.flatten(0, 1), x)
            gradient, hessian = (gradient[:, None] @ change)[:, 0], change.mT @ hessian @ change
        found = cost, gradient, hessian.nan_to_num(0.0, 0.0, 0.0)
        return Cuts(at, *(value.unflatten(0, at.shape[:2]) for value in found))

    def _derivatives(self, x: Tensor, rows: Tensor) -> list[Tensor]:
        """Without second derivatives, the Hessian is JᵀJ for a fit and zero for a scalar cost."""
        surface, scalar = self._surface, self._problem.scalar
        given = callable(surface.evaluator.jacobian) and not scalar
        curved = not (surface.evaluator.ranks or given or surface.second_derivative_fault)
        if not (curved or scalar):
            return self._gauss_newton(x, rows)
        sample, matrix = surface.sample(x, rows, curved)
        cost, gradient, units = (value.to(self.origin) for value in (sample.cost, sample.gradient.T, sample.units.T))
        hessian = units[:, None] * units[..., None] * (matrix.permute(2, 0, 1) if curved else 0.0)
        found = [cost, gradient, hessian]
        # Only the Jacobian is mended where it holds 0 · inf.
        if not scalar and len(spoiled := positions(cost.isfinite() & ~gradient.isfinite().all(1))):
            mended = self._gauss_newton(x[spoiled], rows[spoiled])
            found = [old.index_copy(0, spoiled, new) for old, new in zip(found, mended, strict=True)]
        return found

    def _gauss_newton(self, x: Tensor, rows: Tensor) -> list[Tensor]:
        parts = zip(*self._surface.evaluator.sums(x, rows), strict=True)
        squares, gram, gradient = (torch.cat(part).to(self.origin) for part in parts)
        return [0.5 * squares, gradient, gram]

    @functools.cached_property
    def _retraction(self) -> Derivative:
        chart = self._problem.chart
        return Derivative(lambda step, x: chart.retract(x, step), 1, self._x.shape[1:], chart.n, Hints("reverse"))

    def _change_of_chart(self, which: Tensor, at: Tensor, x: Tensor) -> Tensor:
        """The derivative of a step from `x` by the coordinates `at`."""
        moves = self._retraction((at - self.origin[which]).to(x), self._x[which])[1].to(at)
        return torch.linalg.pinv(self._problem.chart.basis(x).to(at).nan_to_num(0.0, 0.0, 0.0)) @ moves

    def scale(self, which: Tensor, at: Tensor, cost: Tensor, slopes: Tensor, curvatures: Tensor) -> Scale:
        """At `at`, where the gradient's entries are about as large as `slopes`."""
        cost, start = cost.abs()[:, None], self.start[which]
        extent = at.abs() + thresholds.SIZE_OF_A_ZERO(self.eps) * start
        own = torch.maximum(at.abs(), start)
        magnitude = cost + torch.maximum(slopes * extent, (cost * curvatures).sqrt() * at.abs()).sum(1, keepdim=True)
        # Where everything is zero, nothing gives a scale.
        magnitude = torch.where(magnitude > 0, magnitude, thresholds.SIZE_OF_A_ZERO(self.eps) * slopes.sum(1, True))
        magnitude = torch.where(magnitude > 0, magnitude, 1.0)
        sizes = torch.minimum(magnitude / slopes, (magnitude / curvatures).sqrt())
        faint = sizes * thresholds.SIZE_OF_A_ZERO(self.eps) > own.clamp_min(1.0)
        sizes = torch.where(faint, torch.where(own > 0, own, 1.0), torch.maximum(sizes, at.abs()))
        return Scale(magnitude[:, 0], sizes, curvatures)

    def may_be_kinked(self) -> Tensor:
        """A cheap `survey` of the origins: one evaluation, without a Hessian or a scale."""
        surface, at, which = self._surface, self.origin, torch.arange(len(self._x), device=self._x.device)
        sizes = torch.maximum(at.abs(), self.start)
        sizes = torch.where(self.start > 0, sizes, sizes.amax(1, keepdim=True))
        near, far = thresholds.SUBGRADIENT_RADIUS(self.eps), thresholds.SECOND_ORDER_PROBE(self.eps)
        points = at[:, None] + at.new_tensor([[near], [-near], [far], [-far]]) * wiggle(sizes)[:, None]
        each = which.repeat_interleave(4)
        x, rows = self.points(each, self.feasible(which, points).flatten(0, 1)), self._rows[each]
        gradient = surface.evaluator.total(surface.sample(x, rows, hessian=False)[0].gradient).T.reshape(points.shape)
        changes = (gradient[:, ::2] - gradient[:, 1::2]).abs()
        return (changes[:, 0] > (near / far) ** 0.5 * changes[:, 1]).any(1)

    def hidden_terms(self, which: Tensor, at: Tensor, scale: Scale) -> Tensor:
        """How large the terms may be that cancel in a scalar cost, as in 1 − cos x. Those of a fit show in J."""
        extent = torch.maximum(at.abs(), self.start[which])
        slopes = scale.magnitude[:, None] / scale.sizes
        return ((slopes + scale.curvatures * extent) * extent).sum(1) * self._problem.scalar

    def first_survey(self) -> tuple[Tensor, Survey]:
        """The cost at the origins, and a survey of them."""
        which = torch.arange(len(self._x), device=self._x.device)
        at, cost, gradient, hessian = (value[:, 0] for value in self._evaluated(which, self.origin[:, None]))
        slopes = gradient.nan_to_num(0.0, 0.0, 0.0).abs()  # that of √(x·x) is NaN at 0
        scale = self.scale(which, at, cost.nan_to_num(0.0), slopes, hessian.diagonal(0, 1, 2).abs())
        survey = found = self.survey(which, at, scale)
        # At the tip of a cone the curvature makes the sizes far too small.
        for _ in range(_RESURVEYS):
            if not len(grown := positions((found.scale.sizes > 16 * scale.sizes).any(1))):
                break
            which, scale = which[grown], found.scale.take(grown)
            found = self.survey(which, at[which], scale)
            for old, new in zip(pytree.tree_leaves(survey), pytree.tree_leaves(found), strict=True):
                old[which] = new
        return cost, survey

    def survey(self, which: Tensor, at: Tensor, scale: Scale) -> Survey:
        """Look for a kink: across one, the gradient's change does not shrink with the distance."""
        distances = self.eps ** at.new_tensor(_LADDER)
        moves = torch.stack([distances, -distances], 1).view(-1, 1) * wiggle(scale.sizes)[:, None]
        cuts = self.cuts(which, at[:, None] + moves)
        gradients = cuts.transported(at)[1]
        changes = (gradients[:, ::2] - gradients[:, 1::2]).abs() * scale.sizes[:, None]
        inner, outer = cuts.hessian.diagonal(dim1=2, dim2=3).abs().unflatten(1, (-1, 2)).amax(2)[:, -2:].unbind(1)
        # A curvature that falls with the distance is that of a cone, and says nothing of the scale.
        curvatures = outer.masked_fill(outer < inner * (distances[-2] / distances[-1]).sqrt(), 0.0)
        rounding = 4 * NOISE * self.eps * (scale.magnitude[:, None] + curvatures * scale.sizes.square())
        smooth = changes[:, 1:] * (distances[:-1] / distances[1:]).sqrt()[:, None]
        usable = cuts.cost.isfinite().unflatten(1, (-1, 2)).all(2)[:, :-1]
        kinked = usable & (changes[:, :-1] > torch.maximum(smooth, rounding[:, None])).any(2)
        beside = cuts.take(slice(None), slice(4, 6))
        cost, slopes = beside.cost.nan_to_num(0.0).abs().amax(1), beside.gradient.abs().amax(1)
        return Survey(self.scale(which, at, cost, slopes, curvatures), kinked[:, :3].any(1), kinked.any(1), beside)
