"""A scalar cost over many problems: its gradient, its Hessian, and products with that.

Problems do not interact, so one backward pass through the sum of their costs serves them all.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..methods.descent import Sample, curvature_units
from ..methods.krylov import Product
from ..methods.newton_krylov import Linearisation
from ..problem.mapping import vectorised
from ..problem.objective import CONSTRAINTS
from ..runtime.errors import ResidualError, first_line
from ..runtime.wrappers import as_variable, in_forward_mode
from .evaluator import Evaluator, warn_of_loop
from .ops import TensorOps
from .shims import residual_of, transformable

DENSE = 256  # with more unknowns, no matrix is formed unless the method asks for one
_BATCHED_COLUMNS = 4  # fewer are quicker one by one
_COLUMNS_AT_ONCE = 2**18  # unknowns times problems times columns


class Surface:
    """Results stay connected to x and the data if grad mode is on. Tensors have the problems first."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.problem = evaluator, evaluator.problem
        self._function = residual_of(self.problem, evaluator.traits)
        self._looped = evaluator.jacobian == "loop"
        self._batches_columns = True

    def _each(self, fn: Callable[..., Tensor], x: Tensor, rows: Tensor, size: int) -> Tensor:
        data = [value[rows] for value in self.problem.data]
        if len(x) > 1 and not self._looped:
            try:
                return vectorised(fn, x, data)
            except ResidualError:
                raise
            except torch.linalg.LinAlgError:
                pass
            except RuntimeError as error:
                self._looped = True
                warn_of_loop(self.evaluator.traits, error)

        def one(*inputs: Tensor) -> Tensor:
            try:
                return fn(*inputs)
            except torch.linalg.LinAlgError:  # that problem's trial is of no use, and no more
                return x.new_full((size,), torch.nan)

        return torch.stack([one(*inputs) for inputs in zip(x, *data, strict=True)])

    def outputs(self, x: Tensor, rows: Tensor) -> Tensor:
        return self._each(self._function, x, rows, self.evaluator.size)

    def costs(self, x: Tensor, rows: Tensor) -> Tensor:
        """With the terms that constraints add."""
        objective, output = self.problem.objective, self.outputs(x, rows)
        cost = objective.cost(output, rows)
        if not (count := objective.formula.constraints):
            return cost
        penalty, shift, wall = (objective.tensors[CONSTRAINTS, name][rows] for name in ("penalty", "shift", "wall"))
        scaled = penalty * output[:, -count:]
        cost = cost + (scaled * (0.5 * scaled + penalty * shift)).sum(1)
        # Far from the constraints a cost may fall without end. With no slope there, the round ends.
        return torch.where(scaled.square().sum(1).sqrt() > wall[:, 0], cost.detach(), cost)

    def _moved(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A zero step that autograd watches, and x after it."""
        chart = self.problem.chart
        step = as_variable(x.new_zeros(len(x), chart.n))
        return step, chart.over_batch(chart.retract, x, step)

    def _gradient(self, x: Tensor, rows: Tensor, graph: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The step, the cost and the gradient."""
        with torch.enable_grad():
            step, moved = self._moved(x)
            if not callable(self.evaluator.jacobian):
                cost = self.costs(moved, rows)
                return step, cost, pulled(cost, step, torch.ones_like(cost), graph)
        with torch.set_grad_enabled(graph):
            cost, ambient = (
                self.costs(x, rows),
                self._each(self._given_gradient, moved if graph else x, rows, x.shape[1]),
            )
        return step, cost, pulled(moved, step, ambient, graph)

    def _given_gradient(self, x: Tensor, *data: Tensor) -> Tensor:
        problem, given = self.problem, self.evaluator.jacobian
        assert callable(given)
        leaves = pytree.tree_leaves(
            transformable(problem, self.evaluator.traits, lambda at, *d: problem.apply(given, at, d))(x, *data)
        )
        if not all(isinstance(leaf, Tensor) for leaf in leaves) or sum(leaf.numel() for leaf in leaves) != problem.n:
            raise ResidualError(f"jacobian must return the gradient, as tensors shaped like x0 ({problem.describe()}).")
        return torch.cat([leaf.reshape(-1) for leaf in leaves]).to(x)

    def sample(self, x: Tensor, rows: Tensor, hessian: bool) -> tuple[Sample, Any]:
        """Problems last. With `hessian`, also H in the sample's units."""
        connected = torch.is_grad_enabled()
        step, cost, gradient = self._gradient(x, rows, connected or hessian)
        matrix = self._hessian(gradient, step, connected) if hessian else None
        cost, gradient = (cost, gradient.T) if connected else (cost.detach(), gradient.detach().T)
        if matrix is None:
            zeros = torch.zeros_like(gradient)
            return Sample(cost, gradient, zeros, zeros), ()
        if self.problem.bounds is not None:
            lower, upper = self.problem.bounds.of(rows)
            fixed = lower >= upper
            matrix, gradient = (
                torch.where(fixed[:, None] | fixed[..., None], 0.0, matrix),
                torch.where(fixed.T, 0.0, gradient),
            )
        at = self.problem.chart.places(x)
        matrix = 0.5 * (matrix + matrix.mT)
        terms = (matrix.abs() * at.abs()[:, None]).sum(2).T
        units = curvature_units(TensorOps(x.dtype), matrix.diagonal(dim1=1, dim2=2).T, terms, gradient, at.T)
        inverse = torch.where(units > 0, 1 / units, 0.0)
        return Sample(cost, gradient, units, terms), matrix.permute(1, 2, 0) * inverse * inverse[:, None]

    def _hessian(self, gradient: Tensor, step: Tensor, graph: bool) -> Tensor:
        count, n = step.shape
        directions = torch.eye(n, dtype=step.dtype, device=step.device)[:, None].expand(n, count, n)
        if (
            self._batches_columns
            and n >= _BATCHED_COLUMNS
            and not graph
            and not self.evaluator.traits.hidden_derivative
        ):
            try:
                size = max(1, _COLUMNS_AT_ONCE // step.numel())
                return torch.vmap(lambda v: pulled(gradient, step, v, False), out_dims=1, chunk_size=size)(directions)
            except RuntimeError:
                self._batches_columns = False
        return torch.stack([pulled(gradient, step, direction, graph) for direction in directions], 1)

    def hessian(self, x: Tensor, rows: Tensor) -> Product:
        step, _, gradient = self._gradient(x, rows, graph=True)
        return lambda vector: pulled(gradient, step, vector, torch.is_grad_enabled())

    def second_derivative_fault(self) -> str | None:
        """Why products with the Hessian cannot be had, or None."""
        traits = self.evaluator.traits
        if callable(self.evaluator.jacobian) and (traits.lost_derivative or not traits.uses_unknowns):
            return "the function leaves torch, so autograd cannot differentiate it"
        x, row = self.problem.x0[:1].detach(), torch.zeros(1, dtype=torch.int64, device=self.problem.device)
        try:
            self.hessian(x, row)(x.new_ones(1, self.problem.chart.n))
        except RuntimeError as error:
            return first_line(error)
        return None

    def jacobian(self, x: Tensor, rows: Tensor) -> Linearisation:
        """Of the outputs."""
        with torch.enable_grad():
            step, moved = self._moved(x)
            output = self.outputs(moved, rows)
            weights = as_variable(torch.zeros_like(output))
            back = pulled(output, step, weights, graph=True)
        return Linearisation(
            output if torch.is_grad_enabled() else output.detach(),
            lambda vector: pulled(back, weights, vector, torch.is_grad_enabled()),
            lambda vector: pulled(output, step, vector, torch.is_grad_enabled()),
        )


def pulled(output: Tensor, variable: Tensor, cotangent: Tensor, graph: bool) -> Tensor:
    found = None
    if output.requires_grad:
        (found,) = torch.autograd.grad(
            output, variable, cotangent, retain_graph=True, create_graph=graph, allow_unused=True
        )
    # In forward mode the backward of `0.5 * x[0]` has a float64 tangent; a copy casts it back.
    return torch.zeros_like(variable) if found is None else found.to(found.dtype, copy=in_forward_mode())
