"""The two kinds of iteration on tensors: least squares, and descent."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..methods.box import Box
from ..methods.least_squares.iteration import SquaresIteration
from ..methods.line_search import Fixed
from ..methods.linear_model import LinearModel, Point
from ..methods.minimize.first_order import GradientDescent
from ..methods.minimize.iteration import CostIteration
from ..methods.minimize.newton_krylov import JacobianProducts, NewtonKrylov
from ..methods.ops import FLAT, Space, nonzero
from ..methods.settings import Limits
from ..methods.step_rule import Method, Minimiser
from .engine import Work, joined
from .evaluator import Evaluator
from .linear import HessianModel, NormalModel, OrthogonalModel, TallModel
from .ops import TensorOps, box_of, space_of
from .surface import DENSE, Surface

_ROUGH_FTOL = 1e-2


class SquaresScheme:
    """With `equations`, only a root is success."""

    def __init__(
        self,
        evaluator: Evaluator,
        method: Method,
        limits: Limits,
        equations: int | None,
        differentiable: bool,
    ) -> None:
        problem = evaluator.problem
        evaluator.check_dense()
        self._evaluator, self.limits, self.state_size = evaluator, limits, problem.chart.n**2
        self._ops, self._resumed = TensorOps(problem.dtype), False
        rule, settings = method._rule()
        watched = problem.equality is None and not differentiable
        self._iteration = SquaresIteration(
            self._ops,
            rule(*settings),
            limits,
            False,
            space_of(problem),
            None,
            equations,
            watched,
            evaluator.size < problem.chart.n,
        )
        self._ftol: Tensor | None = None  # if it differs from problem to problem
        self._fallback_model = TallModel if differentiable else OrthogonalModel

    def varied(self, rough: Tensor, resumed: bool) -> SquaresScheme:
        twin, ftol = copy.copy(self), self.limits.ftol
        twin._resumed, twin._ftol = resumed, self._ops.where(rough, max(ftol, _ROUGH_FTOL), ftol)
        return twin

    def begin(self, x: Tensor, iterations: Tensor, rows: Tensor, fallback: bool) -> Work:
        state = self._iteration._replace(orthogonal=fallback).begin(x, iterations, self._resumed)
        return Work(rows, state, box_of(self._evaluator.problem, rows) or ())

    def step(self, work: Work, fallback: bool, again: bool) -> Work:
        model: Any = self._fallback_model if fallback else NormalModel
        x = work.state.x if again else work.state.trial
        chunks = (self._evaluator.chunks if fallback else self._evaluator.sums)(x.T.contiguous(), work.rows)
        found, matrix = joined([model.summarise(self._ops, *chunk) for chunk in chunks])

        def adopt(taken: Tensor, point: Point, held: Tensor | None) -> LinearModel:
            nonlocal matrix
            matrix = _adopted(model, taken, matrix, work.matrix, held)
            rounding = [self.limits.rounding] if model is OrthogonalModel else []
            return model(self._ops, matrix, point, self._evaluator.size, *rounding)

        iteration = self._iteration._replace(orthogonal=fallback, box=work.box or None)
        if self._ftol is not None:
            iteration = iteration._replace(limits=self.limits._replace(ftol=self._ftol[work.rows]))
        state = (iteration.repropose if again else iteration.advance)(work.state, found, adopt)
        return work._replace(state=state, matrix=matrix)


def _adopted(model: Any, taken: Tensor, new: Tensor, old: Any, held: Tensor | None) -> Tensor:
    new = new if held is None else model.without(new, held)
    return torch.where(taken, new, old) if isinstance(old, Tensor) else new


class _Scaled(NamedTuple):
    """Unknowns in other units, which are powers of two so that nothing is rounded."""

    units: Tensor

    def coordinates(self, x: Tensor) -> Tensor:
        return x * self.units

    def move(self, x: Tensor, step: Tensor, landing: Tensor) -> Tensor:
        return landing / self.units


class _DerivativeProducts(NamedTuple):
    """Products with the derivatives at x."""

    surface: Surface
    x: Tensor
    rows: Tensor
    units: Any

    def hessian(self) -> Any:
        product = self.surface.hessian(self.x.T, self.rows)
        if not isinstance(self.units, Tensor):
            return product
        return lambda vector: product(vector / self.units.T) / self.units.T

    def jacobian(self) -> JacobianProducts:
        return self.surface.jacobian(self.x.T, self.rows)


class DescentScheme:
    """The fallback of a method without the Hessian is a second attempt, in units from the Hessian's diagonal."""

    def __init__(self, surface: Surface, method: Minimiser, limits: Limits) -> None:
        problem = surface.problem
        self._surface, self.limits, self.state_size = surface, limits, method._state_size(problem.chart.n)
        self._ops, self._space = TensorOps(problem.dtype), space_of(problem)
        make, settings = method._rule()
        self._rule = make(*settings)
        if self._rule.uses_hessian or problem.equality is not None:
            surface.evaluator.check_dense()
        own_units = isinstance(getattr(method, "line_search", None), Fixed) or (
            isinstance(method, GradientDescent) and method.norm is not None
        )
        self._rescales = not (self._rule.uses_hessian or own_units or isinstance(method, NewtonKrylov))
        self._rescales &= self._space is FLAT and problem.n <= DENSE

    def varied(self, rough: Tensor, resumed: bool) -> DescentScheme:
        return self

    def _iteration_for(self, work: Work, fallback: bool) -> CostIteration:
        space: Space = _Scaled(work.units) if fallback else self._space
        return CostIteration(
            self._ops, self._rule, self.limits, fallback or not self._rescales, space, work.box or None
        )

    def begin(self, x: Tensor, iterations: Tensor, rows: Tensor, fallback: bool) -> Work:
        work = Work(rows, (), box_of(self._surface.problem, rows) or ())
        if fallback:
            with torch.no_grad():
                units = self._surface.sample(x.T, rows, hessian=True)[0].units
            units = torch.where((units > 0) & units.isfinite(), units / units.amax(0), 1.0).log2().round().exp2()
            work = work._replace(units=units, box=Box(*(side * units for side in work.box)) if work.box else ())
        return work._replace(state=self._iteration_for(work, fallback).begin(x, iterations))

    def step(self, work: Work, fallback: bool, again: bool) -> Work:
        x = work.state.x if again else work.state.trial
        sample, matrix = self._surface.sample(x.T, work.rows, self._rule.uses_hessian)
        if fallback:
            sample = sample._replace(gradient=sample.gradient / work.units)

        def adopt(taken: Tensor, x: Tensor, point: Point | None, held: Tensor | None) -> Any:
            nonlocal matrix
            if point is None:  # the method forms no Hessian
                return _DerivativeProducts(self._surface, x, work.rows, work.units)
            ratio = torch.where(sample.units > 0, sample.units / nonzero(self._ops, point.columns), 0.0)
            matrix = matrix * ratio * ratio[:, None]  # the iteration has the last word on the units
            matrix = _adopted(HessianModel, taken, matrix, work.matrix, held)
            return HessianModel(self._ops, matrix, point, 0)

        iteration = self._iteration_for(work, fallback)
        with np.errstate(all="ignore"):  # one problem's small algebra is NumPy's
            state = (iteration.repropose if again else iteration.advance)(work.state, sample, adopt)
        return work._replace(state=state, matrix=matrix)
