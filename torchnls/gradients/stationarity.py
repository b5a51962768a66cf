"""The optimality condition of a batch of problems: the gradient of each one's Lagrangian is zero."""

from __future__ import annotations

import torch
from torch import Tensor

from ..derivatives.passes import vjp
from ..derivatives.second_order import Fault
from ..driver.goal import Goal
from ..eager.sharded import ShardedEvaluator
from ..eager.surface import DENSE
from ..runtime.environment import without_derivatives
from ..runtime.wrappers import as_variable
from . import implicit
from .implicit import LinearisedCondition, LinearSolver
from .inverse import Inverse, pseudoinverse, without_mixing
from .lagrangian import Lagrangian
from .products import IterativeInverse


def attach(goal: Goal, solved: Tensor, status: Tensor, x: Tensor, cost: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """Add the derivatives of the solution `solved` to `x` and `cost`."""
    return implicit.attach(lambda: Stationarity(goal, solved), [goal.problem], status, x, cost, exact)


class Stationarity:
    """The `Condition` at the solutions `x`."""

    def __init__(self, goal: Goal, x: Tensor) -> None:
        self._goal, self._evaluator, self._x, self.scalar = goal, goal.evaluator, x, goal.problem.scalar
        self._lagrangian = lagrangian = Lagrangian(goal.evaluator, x)
        self._exact, self._linear = lagrangian.derivatives(exact=True), lagrangian.derivatives(exact=False)
        self._holds_jacobian = False  # constant in g, for want of second derivatives

    def examine(self, rows: Tensor, exact: bool) -> tuple[Fault | None, bool]:
        is_root = self._goal.kind == "root"  # there JᵀJ is the whole Hessian
        if fault := self._lagrangian.fault(rows):
            spared = exact and fault.functions and (is_root or self._lagrangian.is_spared(fault, rows))
            self._holds_jacobian = not spared
        return fault, exact and self._holds_jacobian and not is_root

    def costs(self, rows: Tensor) -> Tensor:
        return self._goal.costs(self._x[rows], rows)

    def x_change(self, rows: Tensor, step: Tensor) -> Tensor:
        return self._lagrangian.x_change(rows, step)

    def linearise(self, rows: Tensor, exact: bool) -> LinearisedCondition | None:
        lagrangian, problem, exact = self._lagrangian, self._goal.problem, exact and not self._holds_jacobian
        large = problem.chart.n > DENSE and problem.equality is None
        if large and self._goal.kind == "root" and not self._holds_jacobian and problem.bounds is None:
            return self._of_a_large_root(rows)
        solver: LinearSolver
        with without_derivatives():
            if large and problem.scalar:
                solver = self._iterative_inverse(rows)
            else:
                rows, solver, jacobian = self._direct_inverse(rows, exact)
        if not len(rows):
            return None
        w = lagrangian.start(rows)
        if self._holds_jacobian:
            outputs = self._goal.surface.outputs(self._x[rows], rows)
            derivatives, inputs = self._linear, lagrangian.linear_inputs(rows, outputs, jacobian)
        else:
            derivatives, inputs = self._exact, lagrangian.inputs(rows)

        def evaluate(step: Tensor | None) -> tuple[Tensor, Tensor]:
            return self._totals(*derivatives.cost_and_gradient(w if step is None else w + step, inputs))

        return LinearisedCondition(
            rows,
            solver,
            exact,
            evaluate,
            solver.ill_conditioned() if isinstance(solver, Inverse) and not self.scalar else None,
        )

    def _totals(self, cost: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the cost over all ranks. One with nothing to differentiate must still join the backward."""
        if not isinstance(self._evaluator, ShardedEvaluator):
            return gradient, cost
        both = torch.cat([gradient, cost[:, None]], 1) + cost.new_zeros((), requires_grad=True)
        both = self._evaluator.total(both)
        return both[:, :-1], both[:, -1]

    def _of_a_large_root(self, rows: Tensor) -> LinearisedCondition:
        """The condition is the function itself."""
        x, surface, chart = self._x[rows], self._goal.surface, self._goal.problem.chart
        with without_derivatives():
            _, product, transposed = surface.jacobian(x, rows)

        def evaluate(step: Tensor | None) -> tuple[Tensor, None]:
            return surface.outputs(x if step is None else chart.moved(x, step), rows), None

        return LinearisedCondition(
            rows, IterativeInverse(product, transposed, self._evaluator.size, chart.n), True, evaluate
        )

    def _iterative_inverse(self, rows: Tensor) -> IterativeInverse:
        lagrangian = self._lagrangian
        lagrangian.hold(rows)
        with torch.enable_grad():
            w = as_variable(lagrangian.start(rows))
            _, gradient = self._exact.cost_and_gradient(w, lagrangian.inputs(rows))
        return IterativeInverse(lambda vector: vjp(gradient, w, vector, False), None, w.shape[1], w.shape[1])

    def _direct_inverse(self, rows: Tensor, exact: bool) -> tuple[Tensor, Inverse, Tensor]:
        """The problems whose derivatives are finite, their H⁺, and their J if g is to hold that constant."""
        self._evaluator.check_dense()
        lagrangian, parts = self._lagrangian, []
        for local in lagrangian.linearise(rows):
            own = local.rows
            derivatives = self._exact if exact else self._linear
            inputs = lagrangian.inputs(own) if exact else lagrangian.linear_inputs(own, local.output, local.jacobian)
            whitening, w = local.whitening, lagrangian.start(own)
            hessian = self._evaluator.total(derivatives.hessian_along(whitening.steps, w, inputs))
            if not self.scalar and (plain := without_mixing(whitening, hessian)):
                whitening, hessian = plain, self._evaluator.total(derivatives.hessian_along(plain.steps, w, inputs))
            inverse = pseudoinverse(whitening, hessian.nan_to_num(0.0, 0.0, 0.0))
            finite = local.finite & hessian.isfinite().all((1, 2))
            parts.append((finite, *inverse, local.jacobian if self._holds_jacobian else finite))
        keep, units, matrix, jacobian = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
        return rows[keep], Inverse(units[keep], matrix[keep]), jacobian[keep]
