"""A scalar cost over many problems: its gradient, its Hessian, and products with that."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from ..derivatives.checked import Derivative
from ..derivatives.compositions import Function, Results
from ..derivatives.mended import MendedDerivative
from ..derivatives.passes import transposed, vjp
from ..derivatives.second_order import Fault
from ..methods.krylov import Product
from ..methods.minimize.newton_krylov import JacobianProducts
from ..methods.minimize.rule import Sample, curvature_units
from ..problem.broadcast import rows_of
from ..problem.objective import CONSTRAINTS
from ..runtime.errors import ResidualError
from ..runtime.internals import pytree
from ..runtime.wrappers import as_variable
from .evaluator import Evaluator
from .ops import TensorOps
from .second_derivative import second_derivative_fault

DENSE = 256  # with more unknowns, no matrix is formed unless the method asks for one


class Surface:
    """Results stay connected to x and the data if grad mode is on. Tensors have the problems first."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem
        self._output, self._constraints = evaluator.residual(), self.problem.objective.formula.constraints
        self._keys = list(self.problem.objective.tensors)
        self._outputs = self._derivative(self._output, 0, (evaluator.size,))

    def _derivative(self, fn: Function, order: int, shape: tuple[int, ...] = ()) -> Derivative:
        return MendedDerivative(fn, order, shape, self.problem.chart.n, self.evaluator.hints(warns=True))

    def outputs(self, x: Tensor, rows: Tensor) -> Tensor:
        data = [value[rows] for value in self.problem.data]
        return self._outputs(x, *data, on_failure=self.evaluator.rejecting(x, rows))[0]

    def costs(self, x: Tensor, rows: Tensor) -> Tensor:
        """With the terms that constraints add."""
        return self._cost_of(self.outputs(x, rows), *self._weighting(rows))

    def _weighting(self, rows: Tensor) -> list[Tensor]:
        return [rows_of(value, rows) for value in map(self.problem.objective.tensors.__getitem__, self._keys)]

    def _cost_of(self, output: Tensor, *weighting: Tensor) -> Tensor:
        """For one problem or many."""
        values = dict(zip(self._keys, weighting, strict=True))
        cost = self.problem.objective.cost_with(output, values)
        if not self._constraints:
            return cost
        penalty, shift, wall = (values[CONSTRAINTS, name] for name in ("penalty", "shift", "wall"))
        scaled = penalty * output[..., -self._constraints :]
        cost = cost + (scaled * (0.5 * scaled + penalty * shift)).sum(-1)
        # Far from the constraints a cost may fall without end. With no slope there, the round ends.
        return torch.where(scaled.square().sum(-1).sqrt() > wall[..., 0], cost.detach(), cost)

    def _cost(self, output: Function, step: Tensor, x: Tensor, *rest: Tensor) -> Tensor:
        weighting, data = rest[: len(self._keys)], rest[len(self._keys) :]
        return self._cost_of(output(self.problem.chart.retract(x, step), *data), *weighting)

    def _rise(self, curved: bool, step: Tensor, x: Tensor, *data: Tensor) -> Tensor:
        """Of the cost along a step, from the user's gradient: to first order, or by the trapezoidal rule to second."""
        moved, gradient = self.problem.chart.retract(x, step), self._given_gradient(x, *data)
        return ((0.5 * (gradient + self._given_gradient(moved, *data)) if curved else gradient) * (moved - x)).sum()

    def _given_gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        problem, given = self.problem, self.evaluator.jacobian
        assert callable(given)
        leaves = pytree.tree_leaves(self.evaluator.shimmed(lambda at, *own: problem.apply(given, at, own))(x, *data))
        if not all(isinstance(leaf, Tensor) for leaf in leaves) or sum(leaf.numel() for leaf in leaves) != problem.n:
            raise ResidualError(f"jacobian must return the gradient, as tensors shaped like x0 ({problem.describe()}).")
        return torch.cat([leaf.reshape(-1) for leaf in leaves]).to(x)

    @functools.cached_property
    def _derivatives(self) -> dict[tuple[int, bool], Derivative]:
        """By their order, and by whether second derivatives are wanted of them."""
        given = callable(self.evaluator.jacobian)
        curved = (
            functools.partial(self._rise, True)
            if given
            else functools.partial(self._cost, self.evaluator.residual(curved=True))
        )
        first = self._derivative(curved, 1)
        plain = self._derivative(
            functools.partial(self._rise, False) if given else functools.partial(self._cost, self._output), 1
        )
        return {(1, False): plain, (1, True): first, (2, True): self._derivative(curved, 2)}

    def _differentiated(self, order: int, x: Tensor, rows: Tensor, step: Tensor | None = None) -> Results:
        """The cost and its derivatives by a step. A `step` that is given is zero, and watched by autograd."""
        problem, derivative = self.problem, self._derivatives[order, order == 2 or step is not None]
        step = x.new_zeros(len(x), problem.chart.n) if step is None else step
        rest = [*self._weighting(rows), *(value[rows] for value in problem.data)]
        return derivative(step, x, *rest, on_failure=self.evaluator.rejecting(x, rows))

    def sample(self, x: Tensor, rows: Tensor, hessian: bool) -> tuple[Sample, Any]:
        """Problems last. With `hessian`, also H in the sample's units."""
        cost, gradient, *more = self._differentiated(1 + hessian, x, rows)
        cost = self.costs(x, rows) if callable(self.evaluator.jacobian) else cost
        gradient, matrix = gradient.T, more[0] if hessian else None
        if matrix is None:
            zeros = torch.zeros_like(gradient)
            return Sample(cost, gradient, zeros, zeros, zeros), ()
        if self.problem.bounds is not None:
            lower, upper = self.problem.bounds.of(rows)
            fixed = lower >= upper
            matrix, gradient = (
                torch.where(fixed[:, None] | fixed[..., None], 0.0, matrix),
                torch.where(fixed.T, 0.0, gradient),
            )
        at = self.problem.chart.tangent_coordinates(x)
        # Curvature that is not finite, as that of ‖x‖ at 0, counts as none. The gradient still shows the way.
        matrix = (0.5 * (matrix + matrix.mT)).nan_to_num(0.0, 0.0, 0.0)
        terms = (matrix.abs() * at.abs()[:, None]).sum(2).T
        diagonal = matrix.diagonal(dim1=1, dim2=2).T
        units = curvature_units(TensorOps(x.dtype), diagonal, terms, gradient, at.T, cost)
        inverse = torch.where(units > 0, 1 / units, 0.0)
        return Sample(cost, gradient, units, terms, diagonal), matrix.permute(1, 2, 0) * inverse * inverse[:, None]

    def hessian(self, x: Tensor, rows: Tensor) -> Product:
        step = as_variable(x.new_zeros(len(x), self.problem.chart.n))
        with torch.enable_grad():
            gradient = self._differentiated(1, x, rows, step)[1]
        return lambda vector: vjp(gradient, step, vector, torch.is_grad_enabled())

    @functools.cached_property
    def second_derivative_fault(self) -> Fault | None:
        """Going by the starts."""
        x0 = self.problem.x0.detach()
        return second_derivative_fault(self.evaluator, x0, torch.arange(len(x0), device=x0.device))

    def jacobian(self, x: Tensor, rows: Tensor) -> JacobianProducts:
        """Of the outputs."""
        step = as_variable(x.new_zeros(len(x), self.problem.chart.n))
        with torch.enable_grad():
            output = self.outputs(self.problem.chart.moved(x, step), rows)
        pullback = functools.partial(vjp, output, step)
        jvp, _ = transposed(pullback, torch.zeros_like(output))
        return JacobianProducts(
            output if torch.is_grad_enabled() else output.detach(),
            lambda vector: jvp(vector, torch.is_grad_enabled()),
            lambda vector: pullback(vector, torch.is_grad_enabled()),
        )
