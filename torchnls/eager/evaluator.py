"""Evaluate the user's functions and their derivatives for many problems."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..derivatives.alternatives import DOMAIN_ERRORS
from ..derivatives.checked import Derivative, Hints, OnFailure
from ..derivatives.compositions import Function, Mode
from ..derivatives.first_order import Cut, Findings, examined
from ..derivatives.mended import MendedDerivative
from ..derivatives.rescaled import rescaled
from ..derivatives.strong_zeros import with_strong_zeros
from ..problem.objective import CONSTRAINTS
from ..problem.problem import Problem
from ..runtime.environment import without_derivatives
from ..runtime.errors import ResidualError, first_line, warn
from ..runtime.host import has_float64, on_host
from ..runtime.memory import check_dense
from ..runtime.ranks import Ranks
from ..trace.probe import Traits
from .curvature import Curvature, with_curvature
from .given_jacobian import with_jacobian
from .linear import summary
from .ops import box_of
from .shims import NoGradFrom, transformable

JacobianOption = Mode | Callable[..., Any]

_ELEMENTS_AT_ONCE = 2**20  # of J: larger chunks fall out of the cache and gain nothing
_ELEMENTS_ON_A_DEVICE = 2**25  # where each launch should fill it
_LARGEST_GRAPH = 2**26  # elements. Forward mode keeps none


class Evaluator:
    ranks: Ranks | None = None
    cuts: Sequence[Cut] = ()  # operators without a derivative, once they have been looked for
    has_kinks = False  # whether the verdict has found a minimum on one, so that the backward need not look

    def __init__(
        self, problem: Problem, traits: Traits, jacobian: JacobianOption, retains_no_tensors: bool = False
    ) -> None:
        self.retains_no_tensors = retains_no_tensors
        self.problem, self.traits, self.jacobian = problem, traits, jacobian
        self.size = traits.size
        self.looped = jacobian == "loop"

    def in_float64(self, rows: Tensor, traced: bool) -> Evaluator | None:
        """For the problems `rows` alone. None if the device or the function does not allow it.

        A function that was `traced` is known to use only torch's own operators.
        """
        if not has_float64(rows):
            return None
        traits = dataclasses.replace(self.traits, widened=True, narrows_to=None)
        twin = Evaluator(self.problem.in_float64(rows), traits, self.jacobian, self.retains_no_tensors)
        twin.looped = self.looped
        if traced and not traits.fills_in_place:
            return twin
        try:
            start = self.problem.x0.detach()[rows[0]]
            narrow = self.residual()(start, *(value[rows[0]] for value in self.problem.data))
            wide = twin.residual()(start.double(), *(value[0] for value in twin.problem.data))
            next(twin.raw_chunks(start.double()[None], torch.zeros_like(rows[:1])))  # a custom backward is not widened
        except (RuntimeError, TypeError, AssertionError, *DOMAIN_ERRORS):
            return None
        # A write to a captured tensor would go to a copy, and be lost.
        difference, size = (value.nan_to_num(0.0, 0.0, 0.0).norm() for value in (wide - narrow, wide))
        return twin if difference <= 0.5 * size or not traits.fills_in_place else None

    def examine(self, x: Tensor, row: int) -> Findings:
        with without_derivatives(), torch.enable_grad():
            data = [value[row] for value in self.problem.data]
            return examined(transformable(self.problem, self.traits, self.problem.residual, False), x, data)

    @functools.cached_property
    def findings(self) -> Findings:
        """At the first problem's start."""
        return self.examine(self.problem.x0.detach()[0], 0)

    @property
    def sets_own_derivative(self) -> bool:
        return bool(self.traits.hidden_derivative) or self.findings.branches_differ

    def shimmed(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """One of the user's functions `fn(x, *data)`, ready for torch's transforms."""
        return transformable(self.problem, self.traits, fn, self.findings.plain_branch)

    def residual(self, for_jacobian: bool = True, curved: bool = False) -> Function:
        """The output of one problem, in the solve's dtype. With `curved`, for second derivatives."""
        problem, residual = self.problem, self.shimmed(self.problem.residual)
        if curved and self.traits.exponentials:
            residual = rescaled(residual)
        if problem.has_ignored_nans:
            residual = with_strong_zeros(residual, None if for_jacobian else problem.arrivals)
        return lambda x, *data: residual(x, *data).to(problem.dtype)

    def hints(self, warns: bool = False) -> Hints:
        """For any `Derivative` of these functions. With `warns`, the user hears if it has to loop."""
        mode: Mode = "loop" if self.looped else "auto" if callable(self.jacobian) else self.jacobian
        if mode == "auto" and self.sets_own_derivative:  # forward mode sees through no_grad
            mode = "reverse"
        on_loop = self._note_loop if warns else None
        return Hints(mode, self.traits.lengths, self.traits.narrows_to, wary=self.sets_own_derivative, on_loop=on_loop)

    def _note_loop(self, error: Exception) -> None:
        if not self.looped and self.problem.count > 1:
            warn(
                f"torch.vmap cannot batch the function ({self.traits.python_read or first_line(error)}), so the "
                "problems are evaluated one by one in a Python loop, which is slow. Write it with tensor operations "
                'only, such as torch.where for a branch; or pass jacobian="loop" to accept the speed.'
            )
        self.looped = True

    def check_anew(self) -> None:
        """For a J that is itself a result. At the answers the function may take other branches than on the way."""
        if not callable(self.jacobian):
            self._jacobian.check_anew()

    def rerun_at_solution(self, x: Tensor) -> None:
        """At the first of the points `x`, so that a function that keeps what it computes is left with real values."""
        if not (self.retains_no_tensors or len(x) == 0):
            residual = transformable(self.problem, self.traits, self.problem.residual, False)
            inputs = [value.detach()[0].clone() for value in (x, *self.problem.data)]
            with contextlib.suppress(RuntimeError, *DOMAIN_ERRORS), NoGradFrom(inputs):
                residual(*inputs)

    def check_dense(self) -> None:
        problem = self.problem
        remedy = (
            'Use method="lbfgs"' + " and no equality" * (problem.equality is not None)
            if problem.scalar
            else 'Use a Graph if each residual depends on few unknowns; or minimize, or root\'s "newton-krylov"'
        )
        remedy += ", which form no matrix." if not problem.scalar else ", which forms no matrix."
        if not problem.batched:
            remedy = f"If the inputs ({problem.describe()}) hold a batch, name its axes in in_dims. Else: {remedy}"
        check_dense(self.traits.size, problem.chart.n, problem.x0, remedy)

    def rejecting(self, x: Tensor, rows: Tensor) -> OnFailure:
        """For the problems `rows` at `x`: an error that the value of x has caused only rejects that trial."""

        def on_failure(error: Exception, position: int) -> None:
            row = int(rows[position])
            start = self.problem.x0.detach()[row]
            # Without Python's branches the operations are those of the start, so a RuntimeError is about a value.
            if torch.equal(x[position], start) or (self.traits.python_read and not isinstance(error, DOMAIN_ERRORS)):
                raise error
            with torch.no_grad():  # a function that now fails at the start too has some other trouble
                self.residual()(start, *(value[row] for value in self.problem.data))

        return on_failure

    @functools.cached_property
    def _jacobian(self) -> Derivative:
        hints, (m, n) = self.hints(warns=True), (self.traits.size, self.problem.n)
        if (
            hints.mode == "auto"
            and m >= n
            and min(self.problem.count, self._chunk) * self.traits.elements > _LARGEST_GRAPH
        ):
            hints = hints._replace(mode="forward")
        # Strong zeros would drop a tangent that has overflowed, and leave no trace of it.
        hints = hints._replace(small_tangents=self.problem.has_ignored_nans and self.traits.exponentials)
        return MendedDerivative(self.residual(), 1, (m,), n, hints)

    @property
    def _chunk(self) -> int:
        """How many problems are evaluated at once."""
        elements = _ELEMENTS_AT_ONCE if on_host(self.problem.x0) else _ELEMENTS_ON_A_DEVICE
        return max(1, elements // (max(self.traits.size, 1) * self.problem.n))

    @functools.cached_property
    def _given_jacobian(self) -> Derivative:
        problem, given = self.problem, self.jacobian
        assert callable(given)
        fn = with_jacobian(problem, self.residual(), self.shimmed(lambda x, *data: problem.apply(given, x, data)))
        return Derivative(fn, 0, (self.traits.size, problem.n + 1), problem.n, self.hints(warns=True))

    @functools.cached_property
    def _constraint_jacobian(self) -> Derivative:
        problem = self.problem
        shape = (problem.objective.formula.constraints,)
        return MendedDerivative(self.shimmed(problem.constraints), 1, shape, problem.n, self.hints())

    @functools.cached_property
    def _constraint_curvature(self) -> Curvature:
        return Curvature(self.shimmed(self.problem.constraints), self.problem.chart, self.hints())

    @functools.cached_property
    def output_curvature(self) -> Curvature:
        return Curvature(self.residual(curved=True), self.problem.chart, self.hints())

    def chunks(self, x: Tensor, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The objective's rows `(k, m)` and their Jacobian `(k, m, n)`, a bounded number at a time."""
        for part, r, jacobian in self.raw_chunks(x, rows):
            r, jacobian = self.weighed(r, jacobian, rows[part])
            curvature = self.curvature(x[part], r, rows[part])
            if curvature is not None:
                r, jacobian = with_curvature(r, jacobian, curvature, ~self.held(x[part], r, jacobian, rows[part]))
            yield r, jacobian

    def sums(self, x: Tensor, rows: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """rᵀr, JᵀJ and Jᵀr of each of the `chunks`."""
        for r, jacobian in self.chunks(x, rows):
            yield r.square().sum(1), jacobian.mT @ jacobian, (jacobian * r[..., None]).sum(1)

    # These three matter where other ranks have more rows of the same problems.
    def on_any_rank(self, condition: bool) -> bool:
        return condition

    def total(self, value: Tensor) -> Tensor:
        return value

    def pooled(self, r: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """Rows with the products of all rows."""
        return r, jacobian

    def held(self, x: Tensor, r: Tensor, jacobian: Tensor, rows: Tensor) -> Tensor:
        """The unknowns that bounds hold, going by the objective's rows."""
        if box := box_of(self.problem, rows):
            return box.holds(self.problem.chart.tangent_coordinates(x).T, summary([(r, jacobian)])).T
        return torch.zeros_like(jacobian[:, 0], dtype=torch.bool)

    def curvature(self, x: Tensor, r: Tensor, rows: Tensor) -> Tensor | None:
        """Of the constraints, with the multipliers that the objective's rows `r` imply."""
        problem = self.problem
        if not (count := problem.objective.formula.constraints):
            return None
        multipliers = problem.objective.tensors[CONSTRAINTS, "penalty"][rows] * r[:, -count:]
        return self._constraint_curvature(multipliers, x, [value[rows] for value in problem.data])

    def weighed(self, r: Tensor, jacobian: Tensor, rows: Tensor, radial: bool = True) -> tuple[Tensor, Tensor]:
        if self.problem.bounds is not None:
            # The derivative by a fixed unknown may be infinite, and is of no use.
            lower, upper = self.problem.bounds.of(rows)
            jacobian = torch.where((lower >= upper)[:, None], 0.0, jacobian)
        return self.problem.objective.linearised(r, jacobian, rows, radial)

    def raw_chunks(self, x: Tensor, rows: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For a part of the problems `rows`, their output at `x` and its derivative by a step."""
        chart, evaluate = self.problem.chart, self._output_and_jacobian
        if self.problem.has_ignored_nans and torch.is_grad_enabled():
            evaluate = with_strong_zeros(evaluate)
        for part in (slice(start, start + self._chunk) for start in range(0, len(rows), self._chunk)):
            r, jacobian = evaluate(x[part], rows[part])
            yield part, r, jacobian if chart.flat else jacobian @ chart.basis(x[part])

    def _output_and_jacobian(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        data, on_failure = [value[rows] for value in self.problem.data], self.rejecting(x, rows)
        if callable(self.jacobian):
            (both,) = self._given_jacobian(x, *data, on_failure=on_failure)
            r, jacobian = both[..., -1], both[..., :-1]
            if count := self.problem.objective.formula.constraints:
                slopes = self._constraint_jacobian(x, *data, on_failure=on_failure)[1]
                jacobian = torch.cat([jacobian[:, :-count], slopes.to(r)], 1)
            return r, jacobian
        try:
            r, jacobian = self._jacobian(x, *data, on_failure=on_failure)
        except NotImplementedError as error:
            raise without_derivative(first_line(error).rstrip(".")) from error
        return r, jacobian.to(r.dtype)


def without_derivative(reason: str) -> ResidualError:
    return ResidualError(
        f"Autograd cannot differentiate the function: {reason}. Wrap that operator in a torch.autograd.Function "
        "with a backward of your own, or pass the whole derivative as jacobian=."
    )
