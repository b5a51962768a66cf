"""`Graph`: large sparse least-squares problems."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from ..api.options import EngineName, Options, SquaresMethodName
from ..api.solution import Origin, Solution, check_whole
from ..derivatives.node_modes import with_precise_backward
from ..driver.callbacks import Callback
from ..driver.driver import Driver, at_start
from ..eager.engine import EagerEngine
from ..methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from ..methods.line_search import LineSearch, LineSearchName
from ..methods.progress import Progress
from ..methods.settings import Limits, check_choice, check_count
from ..methods.status import Status
from ..methods.step_rule import Method
from ..problem.leaves import Leaf
from ..runtime.entry import entry_point
from ..runtime.environment import solver_environment, without_derivatives
from ..runtime.tracing import reject_trace
from .backward import differentiable
from .covariance import covariance as marginal_covariance
from .direct import has_cholmod
from .factors import Factors, checked_factors
from .marginalize import divided, prior_for
from .scheme import GraphScheme
from .structure import LINEAR_SOLVERS, LinearSolverName
from .system import System
from .variables import Selection, Variables, as_selection

_MOST_TO_ROUNDING = 1000  # unknowns. Beyond, the last digits cost more than all the others
_LARGE_FTOL = 1e-6


class Graph:
    """A sum of squares whose terms each depend on a few of many variables.

    Args:
        batch_size: Solve this many independent graphs of one structure. Starts and data then have a first axis
            of this length, or of 1.
    """

    _built_from: tuple[str, ...] = ()  # attributes of a subclass

    def __init__(self, batch_size: int | None = None) -> None:
        check_count("batch_size", batch_size)
        self.batch_size = None if batch_size is None else int(batch_size)
        self._arrays: dict[str, Variables] = {}
        self._factors: list[Factors] = []

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name in self._built_from:
            raise AttributeError(
                f"The factors already hold {name}. "
                "Make a new graph; only numbers, and not indices, can be changed in place."
            )
        super().__setattr__(name, value)

    def __getitem__(self, name: str) -> Variables:
        if name not in self._arrays:
            raise KeyError(f"The graph has no variables {name!r}; it has {list(self._arrays)}.")
        return self._arrays[name]

    def __repr__(self) -> str:
        variables = ", ".join(f"{len(array)} {name}" for name, array in self._arrays.items()) or "no variables"
        batch = "" if self.batch_size is None else f", batch_size={self.batch_size}"
        return f"{type(self).__name__}({variables}, {sum(len(own.live) for own in self._factors)} factors{batch})"

    @entry_point
    def variables(self, name: str, x0: Any, *, manifold: Any = None, fixed: Any = None) -> Variables:
        """Add N variables of one kind.

        Args:
            name: Their key in `Solution.x`.
            x0: Their starts, `(N, ...)`.
            manifold: That of one variable, as in `least_squares`.
            fixed: The indices, or a mask, of those that keep their start; True for all.
        """
        if not isinstance(name, str):
            raise TypeError(f"variables takes a name first, and then the starts; got {type(name).__name__}.")
        if name in self._arrays:
            raise ValueError(f"The graph already has variables {name!r}. Use another name, or graph[name].append.")
        self._arrays[name] = Variables(name, x0, manifold, fixed, self.batch_size)
        return self._arrays[name]

    @entry_point
    def factors(
        self,
        residual: Callable[..., Any],
        *args: Any,
        in_dims: Any = 0,
        weights: Any = None,
        mask: Any = None,
        information: Any = None,
        loss: Any = None,
    ) -> None:
        """Add the term `residual(*row)` for each row of `args`.

        Args:
            residual: A function of *one* row, in plain PyTorch.
            *args: Selections such as `poses[i]`, and tensors with the rows on axis 0. An integer index is one
                variable for all rows, and an index `(rows, k)` gives the function k of them, stacked. If every
                index is an integer there is one factor, and it gets the tensors whole.
            in_dims: For each argument 0, or None if all rows share it.
            weights: With `mask`, `information` and `loss`, as in `least_squares`; the rows are the batch.
        """
        options = {"mask": mask, "weights": weights, "information": information, "loss": loss}
        factors = checked_factors(residual, args, in_dims, options, self.batch_size)
        for selection in factors.selections:
            self._check_own(selection)
        if factors.count:
            self._factors.append(factors)

    def _check_own(self, selection: Any) -> None:
        if not isinstance(selection, Selection):
            raise TypeError(f"Expected variables of the graph, such as poses[:10]; got {type(selection).__name__}.")
        variables, index = selection.variables, selection.index
        if self._arrays.get(variables.name) is not variables:
            raise ValueError(f"The variables {variables.name} belong to another graph.")
        if (gone := variables._gone[index]).any():
            raise ValueError(f"{variables.name}[{int(index[gone][0])}] has been marginalised.")

    def _starts(self, x: Any, name: str) -> dict[Variables, Leaf]:
        reject_trace("a Graph")
        x = x.x if isinstance(x, Solution) else {} if x is None else x
        if not isinstance(x, Mapping) or not x.keys() <= self._arrays.keys():
            found = list(x) if isinstance(x, Mapping) else type(x).__name__
            raise ValueError(f"{name} must be a Solution, or a dict with keys among {list(self._arrays)}; got {found}.")
        starts = {}
        for key, array in self._arrays.items():
            starts[array] = leaf = array._checked(x[key]) if key in x else Leaf(key, array.x0, typed=array._typed)
            if leaf.value.shape[array._axis :] != array.x0.shape[array._axis :]:
                raise ValueError(f"{name}[{key!r}] has shape {tuple(leaf.value.shape)}, not {tuple(array.x0.shape)}.")
        return starts

    @entry_point
    def solve(
        self,
        *,
        x0: Any = None,
        method: SquaresMethodName | Method = "lm",
        line_search: LineSearchName | LineSearch | None = None,
        max_iter: int | None = None,
        ftol: float | None = None,
        xtol: float | None = None,
        gtol: float | None = None,
        linear_solver: LinearSolverName = "auto",
        backward: Literal["implicit", "gauss_newton"] = "implicit",
        engine: EngineName = "auto",
        callback: Callback | None = None,
    ) -> Solution:
        """Minimise the sum of all factors. Arguments that are not listed are as in `least_squares`.

        Args:
            x0: Other starts, for this call: a `Solution`, or a dict by name.
            ftol: Default 1e-6 beyond 1000 unknowns.
            linear_solver: `"cholesky"` (which is `"cholmod"` if that is installed, else `"qdldl"`), `"schur"`,
                `"cg"`, `"schur-cg"`, or `"auto"`.
            backward: `"implicit"` or `"gauss_newton"`.

        Returns:
            A `Solution` whose `x` is a dict by name.
        """
        check_choice("backward", backward, ("implicit", "gauss_newton"))
        check_choice("linear_solver", linear_solver, LINEAR_SOLVERS)
        options = Options.among("least_squares", locals() | {"jacobian": "auto"})
        if linear_solver == "cholmod" and not has_cholmod():
            raise ImportError('linear_solver="cholmod" needs cvxopt (GPL): pip install "torchnls[cholmod]"')
        if not self._factors:
            raise ValueError("The graph has no factors, so there is nothing to minimise. Add some with graph.factors.")
        with solver_environment():
            fixed = [array.fixed.clone() for array in self._arrays.values()]
            system = System(self._starts(x0, "x0"), fixed, self._factors, self.batch_size, linear_solver, engine)
            chosen = _default_method(system) if method == "lm" else options.chosen_method(system.n)
            limits = options.limits(chosen, system.dtype, _LARGE_FTOL if system.n > _MOST_TO_ROUNDING else None)
            with without_derivatives():
                progress = _iterated(system, chosen, limits, options.callback)
                system.check_other_branches(progress.x)
            x, cost = progress.x, progress.cost
            if torch.is_grad_enabled():
                x, cost = with_precise_backward(differentiable)(system, progress, backward == "implicit")
            system.rerun_at_solution(x)

        @entry_point
        def covariance(solution: Solution, scaled: bool, of: Any) -> Tensor:
            reject_trace("a Graph")
            check_whole(solution, system.count, system.batched)
            with solver_environment():
                matrix = marginal_covariance(system, fixed, x, cost, progress.status, scaled, of)
                system.rerun_at_solution(x)
            return matrix

        return Solution(
            system.unflatten(system.present(x)),
            system.present(cost),
            system.present(progress.status),
            system.present(progress.iterations),
            engine="eager" if system.reason else "fused",
            engine_reason=system.reason,
            method=options.name_of(chosen),
            _origin=Origin(covariance, (progress.cost, progress.ending, None, limits[:4], *system.unknowns)),
        )

    @entry_point
    def marginalize(self, *variables: Any, at: Any = None) -> None:
        """Replace the factors of these variables by one prior on their neighbours, and fix the variables.

        The prior is a constant: no gradient reaches the factors that it replaces.

        Args:
            *variables: Selections, such as `poses[:10]`.
            at: Where to linearise: a `Solution`, or a dict by name. It becomes the start. Default: the start.
        """
        selections = [as_selection(value) for value in variables]
        for selection in selections:
            self._check_own(selection)
        starts = self._starts(at, "at")
        old = {array: torch.zeros_like(array.fixed) for array in starts}
        for selection in selections:
            old[selection.variables][selection.index] = True
        taken, left, near = divided(self._factors, old)
        if taken:
            with solver_environment():
                left.append(prior_for(starts, taken, old, near, self.batch_size))
        for array, start in starts.items():
            if array.name in ((at.x if isinstance(at, Solution) else at) or {}):
                array._parts = [start.value.detach()]
            array.fixed, array._gone = array.fixed | old[array], array._gone | old[array]
        self._factors = left


def _default_method(system: System) -> Method:
    """The bending of a long chain has so little curvature that any usual damping would freeze it."""
    return LevenbergMarquardt(1e-5 if system.structure.bipartite else 1e-10, scaling="current")


def _iterated(system: System, method: Method, limits: Limits, callback: Callback | None) -> Progress:
    progress = at_start(system.x0.detach())
    if not system.n:
        cost = 0.5 * system.sums(progress.x, torch.arange(system.count, device=system.device)).squares.to(system.dtype)
        return progress._replace(cost=cost, status=torch.where(cost.isfinite(), Status.CONVERGED, Status.NON_FINITE))
    # The linear model promises a point that recedes to infinity a thousand times what there is to gain.
    scheme = GraphScheme(system, method, limits._replace(promise=100.0) if system.structure.bipartite else limits)
    return Driver(EagerEngine(scheme), scheme.verdict(), system, progress).run(callback)
