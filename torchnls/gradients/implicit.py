"""Connect a solution to autograd through the optimality condition g(w, θ) = 0.

g is the gradient of the Lagrangian, and H its Hessian: the KKT matrix, under constraints. At the solution
w*, the expression w* − H⁺(g(w*, θ) − g(w*, θ₀)) has the value w* and the derivative −H⁺ ∂g/∂θ that the
implicit function theorem gives. Evaluating g under autograd reaches whatever the function used, captured
tensors included. It is evaluated right after the solve: by the time of the backward pass, the function's
globals and closure may have changed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..derivatives.backward_hooks import failing, first_order_only, for_second_order, gate
from ..derivatives.passes import vjp
from ..derivatives.second_order import Fault
from ..derivatives.strong_zeros import watch
from ..driver.goals import Goal
from ..eager.sharded import ShardedEvaluator
from ..eager.surface import DENSE
from ..methods.progress import Progress
from ..methods.status import Status
from ..runtime.environment import without_derivatives
from ..runtime.errors import warn
from ..runtime.wrappers import as_variable, change_of
from .inverse import Inverse, pseudoinverse
from .lagrangian import Lagrangian
from .products import IterativeInverse


def attach(goal: Goal, progress: Progress, x: Tensor, cost: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """Add the derivatives of the solution `progress` to `x` and `cost`."""
    finite = progress.status != Status.NON_FINITE
    implicit = _Implicit(goal, progress.x, finite.nonzero()[:, 0])
    change, cost_change = implicit.changes(exact)
    if len(implicit.rows) < finite.sum() and not goal.problem.has_dead_values:
        # As from tᵖ at t = 0, or from the unused branch of a torch.where. Guarding against it takes time.
        goal.problem.has_dead_values = True
        implicit = _Implicit(goal, progress.x, finite.nonzero()[:, 0])
        change, cost_change = implicit.changes(exact)
    if goal.problem.has_dead_values:
        change, cost_change = (watch(value, goal.problem.arrivals) for value in (change, cost_change))
    x, cost = x.index_add(0, implicit.rows, change), cost.index_add(0, implicit.rows, cost_change)
    return with_warnings(x, cost, progress.status, implicit.rows)


def with_warnings(x: Tensor, cost: Tensor, status: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`rows` are the problems that have derivatives."""
    finite = status != Status.NON_FINITE
    doubtful, undefined = finite & (status != Status.CONVERGED), finite.index_fill(0, rows, False)
    x, cost = (_warning(_warning(value, doubtful, UNCONVERGED), undefined, _UNDEFINED) for value in (x, cost))
    return x, cost


UNCONVERGED = (
    "Some problems did not converge and are differentiated where they stopped, so their gradients are "
    "approximate. See Solution.status; leave them out of the loss with Solution.success."
)
_UNDEFINED = (
    "At the solution of some problems the derivatives of the cost are NaN or inf, so those problems "
    "contribute no gradient."
)


def _warning(value: Tensor, affected: Tensor, message: str) -> Tensor:
    """Warn in the backward pass, if the loss depends on an affected problem."""

    def check(gradient: Tensor) -> Tensor:
        matters = True
        with contextlib.suppress(RuntimeError):  # under vmap a gradient cannot be looked at
            matters = bool((gradient[affected] != 0).any())
        if matters:
            warn(message)
        return gradient

    return gate(value, check) if affected.any() else value


def without_second_derivatives(cost: Tensor, n: int, fault: Fault, scalar: bool) -> Tensor:
    """A change of x that raises in the backward pass. `cost` connects it to the inputs."""
    remedy = "Write that part with operations that have them."
    if not scalar:
        remedy = f'Pass backward="gauss_newton", which needs only first derivatives; or {remedy[0].lower()}{remedy[1:]}'
    message = f"The exact backward needs second derivatives of the function, but {fault.reason}. {remedy}"
    return failing(change_of(cost)[:, None].expand(-1, n), message)


def only_once(change: Tensor, fault: Fault | None) -> Tensor:
    """For a change of x whose first derivative is exact in spite of the `fault`."""
    if fault is None:
        return change
    return first_order_only(
        change, f"A second derivative of a solution needs those of the function, but {fault.reason}."
    )


def refined(inverse: Any, first: Tensor, condition: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """Zeros that carry the first derivative of w, and the first two. `first` is `condition(0)`, which is g.

    Each Newton step with the same H makes one more order of derivative exact.
    """
    change = for_second_order(-inverse.apply(change_of(first)))
    return change, change - inverse.apply(change_of(condition(change)))


class _Implicit:
    """Only the problems `rows` are ever evaluated, so no NaN of another can reach a shared gradient."""

    def __init__(self, goal: Goal, x: Tensor, rows: Tensor) -> None:
        self._goal, self._evaluator, self._x, self.rows = goal, goal.evaluator, x, rows
        self._lagrangian = lagrangian = Lagrangian(goal.evaluator, x)
        self._exact, self._linear = lagrangian.derivatives(exact=True), lagrangian.derivatives(exact=False)

    def changes(self, exact: bool) -> tuple[Tensor, Tensor]:
        """Zeros that carry the derivatives of x and of the cost."""
        goal, fault = self._goal, self._lagrangian.fault(self.rows)
        if not (fault and exact):
            return self._changes(exact, fault)
        # At a root, JᵀJ is the whole Hessian.
        spared = fault.functions and (goal.equations or self._lagrangian.is_spared(fault, self.rows))
        if not (spared or goal.equations):
            cost = goal.costs(self._x[self.rows], self.rows)
            return without_second_derivatives(cost, self._x.shape[1], fault, goal.problem.scalar), change_of(cost)
        change, cost_change = self._changes(exact, None if spared else fault)
        return only_once(change, fault), only_once(cost_change, fault)

    def _changes(self, exact: bool, fault: Fault | None) -> tuple[Tensor, Tensor]:
        lagrangian, problem = self._lagrangian, self._goal.problem
        large = problem.chart.n > DENSE and problem.equality is None
        if large and self._goal.equations and not fault and problem.bounds is None:
            return self._of_a_large_root()
        with without_derivatives():
            inverse, jacobian = (
                (self._iterative_inverse(), self.rows)
                if large and problem.scalar
                else self._inverse(exact and not fault, keep_jacobian=bool(fault))
            )
        rows = self.rows
        if not len(rows):
            return self._x[:0], self._x[:0, 0]
        w = lagrangian.start(rows)
        if fault:  # hold J constant in g
            inputs = lagrangian.linear_inputs(rows, self._goal.surface.outputs(self._x[rows], rows), jacobian)
            cost, gradient = self._linear.cost_and_gradient(w, inputs)
        else:
            inputs = lagrangian.inputs(rows)
            cost, gradient = self._exact.cost_and_gradient(w, inputs)
        gradient, cost = self._totals(cost, gradient)
        if fault or not exact:
            return lagrangian.x_change(rows, -inverse.apply(change_of(gradient))), change_of(cost)

        def condition(change: Tensor) -> Tensor:
            nonlocal cost
            again, cost = self._totals(*self._exact.cost_and_gradient(w + change, inputs))
            return again

        first, change = refined(inverse, gradient, condition)
        return lagrangian.x_change(rows, change), change_of(cost) - (gradient.detach() * first).sum(1)

    def _totals(self, cost: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the cost over all ranks. One with nothing to differentiate must still join the backward."""
        if not isinstance(self._evaluator, ShardedEvaluator):
            return gradient, cost
        both = torch.cat([gradient, cost[:, None]], 1) + cost.new_zeros((), requires_grad=True)
        both = self._evaluator.total(both)
        return both[:, :-1], both[:, -1]

    def _of_a_large_root(self) -> tuple[Tensor, Tensor]:
        """The condition is the function itself."""
        rows, x, surface, chart = self.rows, self._x[self.rows], self._goal.surface, self._goal.problem.chart
        with without_derivatives():
            _, product, transposed = surface.jacobian(x, rows)
        output = surface.outputs(x, rows)
        inverse = IterativeInverse(product, transposed, output.shape[1], chart.n)
        _, change = refined(inverse, output, lambda step: surface.outputs(chart.moved(x, step), rows))
        return self._lagrangian.x_change(rows, change), 0 * change[:, 0]  # a root's cost stays zero

    def _iterative_inverse(self) -> IterativeInverse:
        lagrangian = self._lagrangian
        lagrangian.hold(self.rows)
        with torch.enable_grad():
            w = as_variable(lagrangian.start(self.rows))
            _, gradient = self._exact.cost_and_gradient(w, lagrangian.inputs(self.rows))
        return IterativeInverse(lambda vector: vjp(gradient, w, vector, False), None, w.shape[1], w.shape[1])

    def _inverse(self, exact: bool, keep_jacobian: bool) -> tuple[Inverse, Tensor]:
        """H⁺, and J if asked for. Drops the problems whose derivatives are not finite from `rows`."""
        self._evaluator.check_dense()
        lagrangian, parts = self._lagrangian, []
        for local in lagrangian.linearise(self.rows):
            rows = local.rows
            derivatives = self._exact if exact else self._linear
            inputs = lagrangian.inputs(rows) if exact else lagrangian.linear_inputs(rows, local.output, local.jacobian)
            hessian = derivatives.hessian_along(local.whitening.steps, lagrangian.start(rows), inputs)
            hessian = self._evaluator.total(hessian)
            inverse = pseudoinverse(local.whitening, hessian.nan_to_num(0.0, 0.0, 0.0))
            finite = local.finite & hessian.isfinite().all((1, 2))
            parts.append((finite, *inverse, local.jacobian if keep_jacobian else finite))
        keep, units, matrix, jacobian = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
        self.rows = self.rows[keep]
        return Inverse(units[keep], matrix[keep]), jacobian[keep]
