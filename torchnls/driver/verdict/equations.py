"""A system of equations near one point of each problem: its values, and its linear model. Problems first."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...eager.minimum_norm import column_norms, row_sizes, shortest_solution
from ...eager.ops import moved_within_bounds
from ...eager.surface import Surface
from ...methods.krylov import gmres, normal_equations
from ...methods.minimize.newton_krylov import JacobianProducts

_DIRECTIONS = 6  # the terms of an equation may cancel along a few, but hardly along all
_KRYLOV_TOLERANCE = 1e-4
_MOST_PRODUCTS = 2000  # for one step


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Equations:
    """Those of the problems `rows`, at `x`. Nothing is evaluated until it is asked for, and nothing twice."""

    surface: Surface
    matrix_free: bool
    x: Tensor
    rows: Tensor

    def of(self, problems: Tensor) -> Equations:
        """`problems` are increasing positions."""
        if len(problems) == len(self.rows):
            return self
        part = replace(self, x=self.x[problems], rows=self.rows[problems])
        for name in vars(self).keys() & {"values", "_matrix", "terms", "slopes", "newton"}:
            vars(part)[name] = vars(self)[name][problems]
        return part

    def at(self, x: Tensor) -> Equations:
        return replace(self, x=x)

    def moved(self, step: Tensor) -> Equations:
        """As far as the bounds allow."""
        return self.at(moved_within_bounds(self.surface.problem, self.rows, self.x, step)[0])

    def allowed(self, step: Tensor) -> Tensor:
        """What bounds and rounding leave of a step."""
        return moved_within_bounds(self.surface.problem, self.rows, self.x, step)[1]

    def inward(self, step: Tensor) -> Tensor:
        """The step, reversed for the unknowns that have more room the other way."""
        if self.surface.problem.bounds is None:
            return step
        return torch.where(self.allowed(step).abs() < 0.5 * self.allowed(-step).abs(), -step, step)

    @property
    def finfo(self) -> torch.finfo:
        return torch.finfo(self.x.dtype)

    @functools.cached_property
    def coordinates(self) -> Tensor:
        return self.surface.problem.chart.tangent_coordinates(self.x)

    @functools.cached_property
    def start(self) -> Tensor:
        """Its coordinates."""
        problem = self.surface.problem
        return problem.chart.tangent_coordinates(problem.x0.detach()[self.rows])

    @functools.cached_property
    def values(self) -> Tensor:
        return self.surface.outputs(self.x, self.rows)

    @property
    def norm(self) -> Tensor:
        return column_norms(self.values[..., None])[:, 0]

    @property
    def directions(self) -> Tensor:
        """A few that no pattern in the equations favours, with entries of size ½ to 1. The same for every problem."""
        return _directions(self.surface.problem.chart.n).to(self.x)

    @functools.cached_property
    def _matrix(self) -> Tensor:
        return _finite(torch.cat([chunk[2] for chunk in self.surface.evaluator.raw_chunks(self.x, self.rows)]))

    @functools.cached_property
    def _products(self) -> JacobianProducts:
        return self.surface.jacobian(self.x, self.rows)

    def product(self, step: Tensor) -> Tensor:
        """J · step"""
        return _finite(self._products.product(step)) if self.matrix_free else (self._matrix @ step[..., None])[..., 0]

    def spread(self, size: Tensor) -> Tensor:
        """|J| · size, or without a matrix an estimate."""
        if not self.matrix_free:
            return (self._matrix.abs() @ size[..., None])[..., 0]
        return 2 * functools.reduce(torch.maximum, (self.product(size * way).abs() for way in self.directions))

    @functools.cached_property
    def terms(self) -> Tensor:
        """|J| · |x|, as in the componentwise backward error of Oettli and Prager."""
        return _finite(self.spread(self.coordinates.abs()))

    @functools.cached_property
    def slopes(self) -> Tensor:
        """The size of each row of J."""
        return self.spread(torch.ones_like(self.coordinates))

    def unknowns_in(self, equations: Tensor) -> Tensor:
        """Whether each unknown has a part in any of the marked equations."""
        if self.matrix_free:
            return self._products.transposed(equations * _directions(equations.shape[1])[0].to(self.x)) != 0
        return ((self._matrix != 0) & equations[..., None]).any(1)

    def solve(self, target: Tensor, held: Tensor | None = None) -> Tensor:
        """The step that changes the equations by `target`, by least squares, without the unknowns `held`."""
        # With equilibrated rows, an equation counts whatever its units are.
        if self.matrix_free:
            return self._solve_by_products(target, held)
        matrix = self._matrix if held is None else self._matrix * ~held[:, None]
        sizes = row_sizes(matrix).clamp_min(self.finfo.tiny)
        return _finite(shortest_solution(matrix / sizes, _finite(target[..., None] / sizes))[..., 0])

    def _solve_by_products(self, target: Tensor, held: Tensor | None) -> Tensor:
        n, sizes = self.surface.problem.chart.n, torch.where(self.slopes > self.finfo.tiny, self.slopes, 1.0)
        target, steps = _finite(target / sizes), min(2 * n + 10, _MOST_PRODUCTS)

        def product(step: Tensor) -> Tensor:
            return self.product(step) / sizes

        def transposed(weights: Tensor) -> Tensor:
            return self._products.transposed(weights / sizes) * (1 if held is None else ~held)

        if target.shape[1] == n and held is None:
            return _finite(gmres(product, target, _KRYLOV_TOLERANCE, steps).x)
        return _finite(normal_equations(product, transposed, target, _KRYLOV_TOLERANCE, steps).x)

    @functools.cached_property
    def newton(self) -> Tensor:
        return self.solve(-self.values)


@functools.lru_cache(maxsize=4)
def _directions(n: int) -> Tensor:
    uniform = torch.rand(_DIRECTIONS, n, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    return torch.where(uniform < 0.5, uniform - 1, uniform)
