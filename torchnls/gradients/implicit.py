"""Connect a solution to autograd through the optimality condition g(x, θ) = ∇ₓcost = 0.

At the solution x*, the expression x* − H⁺(g(x*, θ) − g(x*, θ₀)) has the value x* and the derivative
−H⁺ ∂g/∂θ that the implicit function theorem gives. Evaluating g under autograd reaches whatever the
function used, captured tensors included. It is evaluated right after the solve: by the time of the
backward pass, the function's globals and closure may have changed.
"""

from __future__ import annotations

import contextlib

import torch
from torch import Tensor

from ..eager.evaluator import Evaluator
from ..eager.shims import residual_of
from ..methods.progress import Progress
from ..methods.status import Status
from ..problem.errors import warn
from ..problem.probe import Traits
from ..problem.problem import Problem
from .derivatives import CostDerivatives
from .exactness import second_derivative_fault
from .gates import failing, for_second_order, gate
from .inverse import Inverse, pseudoinverse, whiten


def attach(
    problem: Problem, traits: Traits, evaluator: Evaluator, progress: Progress, backward: str
) -> tuple[Tensor, Tensor]:
    """`progress.x` and `progress.cost`, differentiable."""
    inputs = [value for value in (*problem.arguments, *traits.captured) if value.requires_grad]
    # Another branch of the function may use a tensor that the probe did not meet.
    if not inputs and not traits.python_read:
        return progress.x, progress.cost
    rows = (progress.status != Status.NON_FINITE).nonzero()[:, 0]
    implicit = _Implicit(problem, traits, evaluator, progress.x, rows)
    if not inputs and not (len(rows) and implicit.cost().requires_grad):
        return progress.x, progress.cost

    # An empty sum is a zero whose gradient is zero, so every input gets one even if no problem is finite.
    link = sum(
        (value.unsqueeze(0)[:0].sum().real.to(progress.x) for value in inputs), progress.x.new_zeros(())
    )
    x, cost = progress.x + link, progress.cost + link
    if len(rows):
        change, cost_change = implicit.changes(exact=backward == "implicit")
        x, cost = x.index_add(0, implicit.rows, change), cost.index_add(0, implicit.rows, cost_change)

    doubtful = (progress.status != Status.CONVERGED) & (progress.status != Status.NON_FINITE)
    x, cost = (_warning(value, doubtful, _UNCONVERGED) for value in (x, cost))
    undefined = (progress.status != Status.NON_FINITE).index_fill(0, implicit.rows, False)
    return _warning(x, undefined, _UNDEFINED), _warning(cost, undefined, _UNDEFINED)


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


def _change(value: Tensor) -> Tensor:
    """Zero, with the derivative of `value`."""
    return torch.where(value.isfinite(), value - value.detach(), 0.0)


class _Implicit:
    """Only the problems `rows` are ever evaluated, so no NaN of another can reach a shared gradient."""

    def __init__(
        self, problem: Problem, traits: Traits, evaluator: Evaluator, x: Tensor, rows: Tensor
    ) -> None:
        self._problem, self._traits, self._evaluator, self._all_x = problem, traits, evaluator, x
        self.rows = rows
        self._residual = residual = residual_of(problem, traits)
        self._derivatives = CostDerivatives(
            lambda *inputs: 0.5 * residual(*inputs).square().sum(), evaluator.looped
        )

    def _inputs(self, rows: Tensor) -> tuple[Tensor, list[Tensor]]:
        return self._all_x[rows], [value[rows] for value in self._problem.data]

    def cost(self) -> Tensor:
        cost = self._derivatives.cost
        return self._derivatives.each(lambda *inputs: (cost(*inputs)[None],), *self._inputs(self.rows))[0][
            :, 0
        ]

    def changes(self, exact: bool) -> tuple[Tensor, Tensor]:
        """Zeros that carry the derivatives of x and of the cost."""
        with torch.no_grad():
            own_jacobian = callable(self._evaluator.jacobian)
            fault = second_derivative_fault(
                self._derivatives, self._traits, own_jacobian, *self._inputs(self.rows[:1])
            )
        if fault and exact:
            cost = _change(self.cost())
            message = (
                f"The exact backward needs second derivatives of the residual, but {fault.rstrip('.')}. "
                'Pass backward="gauss_newton", which needs only first derivatives.'
            )
            return failing(cost[:, None].expand(-1, self._problem.n), message), cost
        with torch.no_grad():
            inverse = self._inverse(exact)
        x, data = self._inputs(self.rows)
        if not len(x):
            return x, x[:, 0]
        if fault:
            return self._by_first_derivatives(inverse, x, data)

        gradient, cost = self._derivatives.gradient_and_cost(x, data)
        change = -inverse.apply(_change(gradient))
        if not exact:
            return change, _change(cost)
        # Each Newton step with the same H makes one more order of derivative exact.
        change = for_second_order(change)
        again, cost = self._derivatives.gradient_and_cost(x + change, data)
        return change - inverse.apply(_change(again)), _change(cost) - (gradient.detach() * change).sum(1)

    def _inverse(self, exact: bool) -> Inverse:
        """H⁺, or (JᵀJ)⁺. Drops the problems whose derivatives are not finite from `rows`."""
        parts, finite = [], []
        start = 0
        for r, jacobian in self._evaluator.chunks(self._all_x[self.rows], self.rows):
            x, data = self._inputs(self.rows[start : start + len(r)])
            start += len(r)
            whitening = whiten(x, r, jacobian)
            if exact:
                hessian = self._derivatives.hessian_along(whitening.steps, x, data)
            else:
                hessian = torch.diag_embed(whitening.in_range.to(x.dtype))
            finite.append(hessian.isfinite().all((1, 2)) & jacobian.isfinite().all((1, 2)))
            parts.append(pseudoinverse(whitening, hessian.nan_to_num(0.0, 0.0, 0.0)))
        keep = torch.cat(finite)
        self.rows = self.rows[keep]
        return Inverse(*(torch.cat(pieces)[keep] for pieces in zip(*parts, strict=True)))

    def _by_first_derivatives(self, inverse: Inverse, x: Tensor, data: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Hold J constant in g = Jᵀr."""
        gradients, costs = [], []
        start = 0
        with torch.no_grad():
            jacobians = [jacobian for _, jacobian in self._evaluator.chunks(x, self.rows)]
        for jacobian in jacobians:
            part = slice(start, start := start + len(jacobian))
            (r,) = self._derivatives.each(
                lambda *inputs: (self._residual(*inputs),), x[part], [v[part] for v in data]
            )
            gradients.append((jacobian * r[..., None]).sum(1))
            costs.append(0.5 * r.square().sum(1))
        return -inverse.apply(_change(torch.cat(gradients))), _change(torch.cat(costs))
