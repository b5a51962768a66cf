"""The implicit backward: connect a solution to autograd through its optimality condition g(w, θ) = 0.

A `Condition` supplies g, and a way to solve with its Jacobian H: the Hessian, or the KKT matrix. At the solution
w*, the expression w* − H⁺(g(w*, θ) − g(w*, θ₀)) has the value w* and the derivative −H⁺ ∂g/∂θ that the
implicit function theorem gives. Evaluating g under autograd reaches whatever the function used, captured
tensors included. It is evaluated right after the solve: by the time of the backward pass, the function's
globals and closure may have changed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from torch import Tensor

from ..derivatives.backward_hooks import backward_hook, failing, first_order_only, for_second_order
from ..derivatives.second_order import Fault
from ..derivatives.strong_zeros import watch
from ..methods.status import Status
from ..problem.problem import Problem
from ..runtime.errors import warn
from ..runtime.wrappers import change_of

T = TypeVar("T")


class LinearSolver(Protocol):
    def apply(self, vector: Tensor) -> Tensor:
        """H⁺ times a vector for each problem, as a linear map that autograd can differentiate."""


class LinearisedCondition(NamedTuple):
    rows: Tensor  # the problems whose derivatives are finite
    solver: LinearSolver
    exact: bool  # whether H is the Jacobian of g, and not its Gauss–Newton approximation
    evaluate: Callable[[Tensor | None], tuple[Tensor, Tensor | None]]  # g and the cost at w* + step; a root has no cost
    ill_conditioned: Tensor | None = None  # the problems whose products with H are mostly rounding, if there are any


class Condition(Protocol):
    """Of a solved batch. Only the problems `rows` are evaluated, so no NaN of another can reach a shared gradient."""

    scalar: bool  # whether the function gives the cost itself

    def examine(self, rows: Tensor, exact: bool) -> tuple[Fault | None, bool]:
        """Any fault in the function's second derivatives, and whether it rules out the exact derivative of x."""

    def costs(self, rows: Tensor) -> Tensor: ...

    def linearise(self, rows: Tensor, exact: bool) -> LinearisedCondition | None:
        """After `examine`. None if no problem has finite derivatives."""

    def x_change(self, rows: Tensor, step: Tensor) -> Tensor:
        """From a zero that carries the derivatives of w, one that carries those of x."""


def attach(
    condition: Callable[[], Condition],
    problems: Sequence[Problem],
    status: Tensor,
    x: Tensor,
    cost: Tensor,
    exact: bool,
) -> tuple[Tensor, Tensor]:
    """Add their derivatives to `x` and `cost`. The `condition` evaluates the functions of `problems`."""
    finite = (status != Status.NON_FINITE).nonzero()[:, 0]
    rows, change, cost_change = _changes(condition(), finite, x, exact)
    if len(rows) < len(finite) and not all(problem.has_ignored_nans for problem in problems):
        # As from tᵖ at t = 0, or from the unused branch of a torch.where. Guarding against it takes time.
        for problem in problems:
            problem.has_ignored_nans = True
        rows, change, cost_change = _changes(condition(), finite, x, exact)
    for problem in problems:
        if problem.has_ignored_nans:
            change, cost_change = (watch(value, problem.arrivals) for value in (change, cost_change))
    return _with_warnings(x.index_add(0, rows, change), cost.index_add(0, rows, cost_change), status, rows)


def _changes(condition: Condition, rows: Tensor, x: Tensor, exact: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The problems that have derivatives, and zeros that carry those of their x and their cost."""
    fault, ruled_out = condition.examine(rows, exact)
    if fault and ruled_out:
        costs = condition.costs(rows)
        return rows, without_second_derivatives(costs, x.shape[1], fault, condition.scalar), change_of(costs)
    if (local := condition.linearise(rows, exact)) is None:
        return rows[:0], x.new_zeros(0, x.shape[1]), x.new_zeros(0)
    gradient, cost = local.evaluate(None)
    ill = local.ill_conditioned if local.exact else None
    if local.exact:
        first, step, cost = two_newton_steps(
            local.solver, gradient if ill is None else gradient * ~ill[:, None], local.evaluate
        )
        cost = None if cost is None else cost - (gradient.detach() * first).sum(1)
    else:
        step = -local.solver.apply(change_of(gradient))
    changes = condition.x_change(local.rows, step), 0 * step[:, 0] if cost is None else change_of(cost)
    if (fault and exact) or ill is not None:
        message = (
            f"A second derivative of a solution needs those of the function, but {fault.reason}."
            if fault and exact
            else _ILL_CONDITIONED
        )
        changes = first_order_only(changes[0], message), first_order_only(changes[1], message)
    return local.rows, *changes


def two_newton_steps(
    solver: LinearSolver, g: Tensor, evaluate: Callable[[Tensor], tuple[Tensor, T]]
) -> tuple[Tensor, Tensor, T]:
    """Zeros that carry the first derivative of w, and the first two; and what else `evaluate` gives beside g.

    Each Newton step with the same H makes one more order of derivative exact.
    """
    first = for_second_order(-solver.apply(change_of(g)))
    again, extra = evaluate(first)
    return first, first - solver.apply(change_of(again)), extra


def _with_warnings(x: Tensor, cost: Tensor, status: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`rows` are the problems that have derivatives."""
    finite = status != Status.NON_FINITE
    doubtful, undefined = finite & (status != Status.CONVERGED), finite.index_fill(0, rows, False)
    x, cost = (warning(warning(value, doubtful, UNCONVERGED), undefined, _UNDEFINED) for value in (x, cost))
    return x, cost


UNCONVERGED = (
    "Some problems did not converge and are differentiated where they stopped, so their gradients are "
    "approximate. See Solution.status; leave them out of the loss with Solution.success."
)
_ILL_CONDITIONED = "Some problems are too ill-conditioned for a second derivative of their solution in this dtype."
_UNDEFINED = (
    "At the solution of some problems the derivatives of the cost are NaN or inf, so those problems "
    "contribute no gradient."
)


def warning(value: Tensor, affected: Tensor, message: str) -> Tensor:
    """Warn in the backward pass, if the loss depends on an affected problem."""

    def check(gradient: Tensor) -> Tensor:
        matters = True
        with contextlib.suppress(RuntimeError):  # under vmap a gradient cannot be looked at
            matters = bool((gradient[affected] != 0).any())
        if matters:
            warn(message)
        return gradient

    return backward_hook(value, check) if affected.any() else value


def without_second_derivatives(cost: Tensor, n: int, fault: Fault, scalar: bool) -> Tensor:
    """A change of x that raises in the backward pass. `cost` connects it to the inputs."""
    remedy = "Write that part with operations that have them."
    if not scalar:
        remedy = f'Pass backward="gauss_newton", which needs only first derivatives; or {remedy[0].lower()}{remedy[1:]}'
    message = f"The exact backward needs second derivatives of the function, but {fault.reason}. {remedy}"
    return failing(change_of(cost)[:, None].expand(-1, n), message)
