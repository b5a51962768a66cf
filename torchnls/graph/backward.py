"""The optimality condition of a graph, with the Hessian in sparse blocks, for the implicit backward."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from ..derivatives.checked import Derivative
from ..derivatives.second_order import Fault
from ..gradients import implicit
from ..gradients.backward import raising_at_cuts, with_zero_gradients
from ..gradients.implicit import LinearisedCondition, LinearSolver
from ..gradients.lagrangian import Lagrangian
from ..gradients.products import IterativeInverse, linear_map
from ..methods.progress import Progress
from ..methods.status import Status
from ..runtime import thresholds
from ..runtime.environment import without_derivatives
from ..runtime.errors import warn
from ..runtime.wrappers import change_of, is_transformed, unwrapped
from .iterative import block_jacobi, shifted
from .linearise import FactorTerm
from .pseudoinverse import MOST_FREE, Pseudoinverse
from .system import System


def differentiable(system: System, progress: Progress, exact: bool) -> tuple[Tensor, Tensor]:
    """`progress.x` and `progress.cost`, with their derivatives. Those reach the starts of fixed variables."""
    inputs = [*system.inputs, system.x0]
    finite = (progress.status != Status.NON_FINITE).nonzero()[:, 0]
    wanted = is_transformed() or any(value.requires_grad for value in inputs)
    if not (
        wanted
        or (len(finite) and any(_Summand(system, term, progress.x).has_derivative(finite) for term in system.terms))
    ):
        return progress.x, progress.cost
    stays = torch.ones_like(system.x0[:1], dtype=torch.bool)
    for array in system.arrays:
        array.points(stays)[:, array.free] = False
    point = progress.x + torch.where(stays, change_of(system.x0), 0.0)
    x, cost = with_zero_gradients(progress._replace(x=point), inputs)
    if len(finite):
        problems = [term.problem for term in system.terms]
        x, cost = implicit.attach(lambda: _GraphCondition(system, point), problems, progress.status, x, cost, exact)
    cuts = [cut for term in system.terms for cut in term.evaluator.cuts]
    return raising_at_cuts(x, cuts), raising_at_cuts(cost, cuts)


class _Summand:
    """One term's part of the cost, around the solution."""

    def __init__(self, system: System, term: FactorTerm, x: Tensor) -> None:
        self._term, self._x, self._n = term, x, system.n
        self._lagrangian = lagrangian = Lagrangian(term.evaluator, term.points(x))
        self._exact, self._linear = lagrangian.derivatives(exact=True), lagrangian.derivatives(exact=False)
        self.holds_jacobian = False  # constant in the gradient, for want of second derivatives

    def has_derivative(self, graphs: Tensor) -> bool:
        return self._lagrangian.has_derivative(self._term.rows(graphs))

    def fault(self, graphs: Tensor, exact: bool) -> Fault | None:
        """Also sets `holds_jacobian`."""
        rows = self._term.rows(graphs)
        if fault := self._lagrangian.fault(rows):
            self.holds_jacobian = not (exact and self._lagrangian.is_spared(fault, rows))
        return fault

    def _linearised(self, graphs: Tensor, part: slice) -> list[Tensor]:
        # What is not finite here belongs to a masked row or a fixed variable.
        return [value.nan_to_num(0.0, 0.0, 0.0) for value in self._term.derivatives(self._x[graphs], graphs, part)]

    def add_hessian(self, sums: Tensor, graphs: Tensor, exact: bool) -> None:
        term, lagrangian = self._term, self._lagrangian
        for part in term.parts(len(graphs), 2**19):
            rows = term.rows(graphs, part)
            w = lagrangian.start(rows)
            inputs = (
                lagrangian.inputs(rows) if exact else lagrangian.linear_inputs(rows, *self._linearised(graphs, part))
            )
            steps = torch.eye(w.shape[1], dtype=w.dtype, device=w.device).expand(len(w), -1, -1)
            hessians = (self._exact if exact else self._linear).hessian_along(steps, w, inputs)
            term.add_matrices(sums, hessians.to(sums.dtype), part)

    def gradient_and_cost(self, graphs: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        term, lagrangian = self._term, self._lagrangian
        rows, padded = term.rows(graphs), torch.nn.functional.pad(step, (0, 1))
        w = padded[:, term.columns].flatten(0, 1)
        if self.holds_jacobian:
            with without_derivatives():
                jacobian = self._linearised(graphs, slice(None))[1]
            inputs = lagrangian.inputs(rows)[-1 - len(term.problem.data) :]
            evaluator = term.evaluator
            (output,) = Derivative(lagrangian.residual, 0, (evaluator.size,), term.problem.n, evaluator.hints())(
                *inputs
            )
            cost, gradient = self._linear.cost_and_gradient(w, lagrangian.linear_inputs(rows, output, jacobian))
        else:
            cost, gradient = self._exact.cost_and_gradient(w, lagrangian.inputs(rows))
        total = torch.zeros_like(padded).index_add(1, term.columns.view(-1), gradient.reshape(len(graphs), -1))
        return total[:, :-1], cost.view(len(graphs), -1).sum(1)


class _GraphCondition:
    """The `Condition` at the solutions `x`: the gradient of the cost by the free variables is zero."""

    scalar = False

    def __init__(self, system: System, x: Tensor) -> None:
        self._system, self._x = system, x
        self._summands = [_Summand(system, term, x) for term in system.terms]

    def examine(self, rows: Tensor, exact: bool) -> tuple[Fault | None, bool]:
        faults = [
            (fault, summand.holds_jacobian) for summand in self._summands if (fault := summand.fault(rows, exact))
        ]
        if not (faults and self._system.n):
            return None, False
        fault, holds_jacobian = max(faults, key=lambda pair: pair[1])
        return fault, exact and holds_jacobian

    def costs(self, rows: Tensor) -> Tensor:
        return self._evaluate(rows, None)[1]

    def _evaluate(self, rows: Tensor, step: Tensor | None) -> tuple[Tensor, Tensor]:
        step = self._x.new_zeros(len(rows), self._system.n) if step is None else step
        gradients, costs = zip(*(summand.gradient_and_cost(rows, step) for summand in self._summands), strict=True)
        return sum(gradients[1:], gradients[0]), sum(costs[1:], costs[0])

    def linearise(self, rows: Tensor, exact: bool) -> LinearisedCondition | None:
        system, exact = self._system, exact and not any(summand.holds_jacobian for summand in self._summands)
        with without_derivatives():
            hessian = system.new_sums(len(rows))
            for summand in self._summands:
                summand.add_hessian(hessian, rows, exact)
            finite = hessian.sum(1).isfinite()
            rows, hessian = rows[finite], hessian[finite, : system.pattern.size]
            if not len(rows):
                return None
            solver = _solver(system, system.sums(self._x[rows], rows).matrix, hessian)
        return LinearisedCondition(rows, solver, exact and system.n > 0, functools.partial(self._evaluate, rows))

    def x_change(self, rows: Tensor, step: Tensor) -> Tensor:
        return change_of(self._system.move(self._x[rows].detach().T, step.T).T)


def _solver(system: System, gram: Tensor, hessian: Tensor) -> LinearSolver:
    gram, hessian, pattern = unwrapped(gram), unwrapped(hessian), system.pattern
    if not (system.n and system.structure.solver_name.endswith("cg")):
        return _DirectInverse(system, gram, hessian)
    diagonal = pattern.diagonal(gram)
    shift = torch.where(diagonal > 0, thresholds.REGULARISATION(torch.finfo(gram.dtype).eps) * diagonal, 1.0)
    precondition = block_jacobi(pattern.families, [shifted(family, gram, shift) for family in pattern.families])
    return IterativeInverse(
        lambda v: pattern.product(hessian, v.to(hessian)).to(v),
        None,
        system.n,
        system.n,
        lambda v: precondition(v.to(gram)).to(v),
    )


class _DirectInverse:
    """Nothing is factorised until a derivative is asked for."""

    def __init__(self, system: System, gram: Tensor, hessian: Tensor) -> None:
        self._of = functools.cache(lambda graph: Pseudoinverse(system.structure, gram[graph], hessian[graph]))
        self._dtype = gram.dtype

    def apply(self, vector: Tensor) -> Tensor:
        return linear_map(vector, self._solve, self._solve)

    def _solve(self, vectors: Tensor) -> Tensor:
        solved = torch.zeros_like(vectors)
        for graph in vectors.any(1).nonzero()[:, 0].tolist():
            inverse = self._of(graph)
            solved[graph] = inverse(vectors[graph, None].to(self._dtype))[0]
            if not inverse.complete:
                warn(
                    f"The graph leaves {MOST_FREE} or more directions free, so its gradient is damped and approximate. "
                    "Fix the loose variables, or give them priors."
                )
        return solved
