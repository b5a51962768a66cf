"""Connect a solution to autograd through the optimality condition g(w, θ) = 0.

g is the gradient of the Lagrangian, and H its Hessian: the KKT matrix, under constraints. At the solution
w*, the expression w* − H⁺(g(w*, θ) − g(w*, θ₀)) has the value w* and the derivative −H⁺ ∂g/∂θ that the
implicit function theorem gives. Evaluating g under autograd reaches whatever the function used, captured
tensors included. It is evaluated right after the solve: by the time of the backward pass, the function's
globals and closure may have changed.
"""

from __future__ import annotations

import contextlib

import torch
from torch import Tensor

from ..eager.evaluator import Evaluator
from ..methods.progress import Progress
from ..methods.status import Status
from ..problem.environment import without_derivatives
from ..problem.errors import warn
from .derivatives import CostDerivatives
from .exactness import second_derivative_fault
from .gates import change_of, failing, for_second_order, gate
from .inverse import Inverse, pseudoinverse
from .lagrangian import Lagrangian


def attach(
    evaluator: Evaluator, progress: Progress, x: Tensor, cost: Tensor, exact: bool
) -> tuple[Tensor, Tensor]:
    """Add the derivatives of the solution `progress` to `x` and `cost`."""
    finite = progress.status != Status.NON_FINITE
    implicit = _Implicit(evaluator, progress.x, finite.nonzero()[:, 0])
    change, cost_change = implicit.changes(exact)
    x, cost = x.index_add(0, implicit.rows, change), cost.index_add(0, implicit.rows, cost_change)

    doubtful, undefined = (
        finite & (progress.status != Status.CONVERGED),
        finite.index_fill(0, implicit.rows, False),
    )
    x, cost = (
        _warning(_warning(value, doubtful, _UNCONVERGED), undefined, _UNDEFINED) for value in (x, cost)
    )
    return x, cost


_UNCONVERGED = (
    "Some problems did not converge and are differentiated where they stopped, so their gradients are "
    "approximate. See Solution.status; leave them out of the loss with Solution.success."
)
_UNDEFINED = (
    "At the solution of some problems autograd's derivatives of the cost are NaN or inf, so those problems "
    "contribute no gradient. A common cause is a torch.where whose unused branch is NaN: make that branch's "
    "input safe too."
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


def without_second_derivatives(cost: Tensor, n: int, fault: str) -> Tensor:
    """A change of x that raises in the backward pass. `cost` connects it to the inputs."""
    message = (
        f"The exact backward needs second derivatives of the residual, but {fault.rstrip('.')}. "
        'Pass backward="gauss_newton", which needs only first derivatives.'
    )
    return failing(change_of(cost)[:, None].expand(-1, n), message)


class _Implicit:
    """Only the problems `rows` are ever evaluated, so no NaN of another can reach a shared gradient."""

    def __init__(self, evaluator: Evaluator, x: Tensor, rows: Tensor) -> None:
        self._evaluator, self._x, self.rows = evaluator, x, rows
        self._lagrangian = lagrangian = Lagrangian(evaluator, x)
        self._exact = CostDerivatives(lagrangian.exact, evaluator.looped)
        self._linear = CostDerivatives(lagrangian.linear, looped=False)

    def changes(self, exact: bool) -> tuple[Tensor, Tensor]:
        """Zeros that carry the derivatives of x and of the cost."""
        lagrangian = self._lagrangian
        with without_derivatives():
            fault = second_derivative_fault(self._evaluator, lagrangian, self._exact, self.rows[:1])
            inverse, jacobian = self._inverse(exact and not fault, keep_jacobian=bool(fault))
        rows = self.rows
        if not len(rows):
            return self._x[:0], self._x[:0, 0]
        w = lagrangian.start(rows)
        if fault:
            # Hold J constant in g.
            data = [value[rows] for value in self._evaluator.problem.data]
            (output,) = self._exact.each(lambda *one: (lagrangian.residual(*one),), self._x[rows], data)
            gradient, cost = self._linear.gradient_and_cost(
                w, lagrangian.linear_inputs(rows, output, jacobian)
            )
            if exact:
                return without_second_derivatives(cost, self._x.shape[1], fault), change_of(cost)
        else:
            inputs = lagrangian.inputs(rows)
            gradient, cost = self._exact.gradient_and_cost(w, inputs)
        change = -inverse.apply(change_of(gradient))
        if not exact:
            return lagrangian.x_change(rows, change), change_of(cost)
        # Each Newton step with the same H makes one more order of derivative exact.
        change = for_second_order(change)
        again, cost = self._exact.gradient_and_cost(w + change, inputs)
        return (
            lagrangian.x_change(rows, change - inverse.apply(change_of(again))),
            change_of(cost) - (gradient.detach() * change).sum(1),
        )

    def _inverse(self, exact: bool, keep_jacobian: bool) -> tuple[Inverse, Tensor]:
        """H⁺, and J if asked for. Drops the problems whose derivatives are not finite from `rows`."""
        lagrangian, parts = self._lagrangian, []
        for local in lagrangian.linearise(self.rows):
            rows = local.rows
            derivatives = self._exact if exact else self._linear
            inputs = (
                lagrangian.inputs(rows)
                if exact
                else lagrangian.linear_inputs(rows, local.output, local.jacobian)
            )
            hessian = derivatives.hessian_along(local.whitening.steps, lagrangian.start(rows), inputs)
            inverse = pseudoinverse(local.whitening, hessian.nan_to_num(0.0, 0.0, 0.0))
            finite = local.finite & hessian.isfinite().all((1, 2))
            parts.append((finite, *inverse, local.jacobian if keep_jacobian else finite))
        keep, units, matrix, jacobian = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
        self.rows = self.rows[keep]
        return Inverse(units[keep], matrix[keep]), jacobian[keep]
