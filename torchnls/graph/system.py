"""A graph as one problem: a flat x for each graph of the batch, and the sums at any x."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..api.options import EngineName
from ..eager.evaluator import Evaluator
from ..eager.first_derivative import OTHER_BRANCH, check_derivative, check_other_branches, compiles_as_autograd_sees_it
from ..geometry.chart import Chart
from ..problem.leaves import Leaf, common_device, common_dtype
from ..runtime.environment import without_derivatives
from ..runtime.errors import CallError, ResidualError, Unsupported
from ..runtime.memory import check_dense
from ..runtime.wrappers import as_array
from ..trace.cache import Observed, observe
from .factors import Factors
from .linearise import FactorTerm
from .structure import LinearSolverName, Topology, analysed
from .variables import Variables

_SMALLER_FACTORS = "That problem is one factor. Give the graph many small variables, and each factor a few of them."


class Sums(NamedTuple):
    """For each graph."""

    matrix: Tensor  # JᵀJ, as its pattern stores it
    gradient: Tensor
    squares: Tensor


class VariableArray(NamedTuple):
    variables: Variables
    chart: Chart
    start: int  # in x
    shape: tuple[int, ...]  # N, and the axes of one variable
    first_columns: np.ndarray
    free: Tensor
    columns: Tensor  # of the free variables, in a step

    def points(self, x: Tensor) -> Tensor:
        """From `(graphs, entries)`, a view `(graphs, N, size)`."""
        return x.narrow(1, self.start, math.prod(self.shape)).unflatten(1, (self.shape[0], -1))

    def free_points(self, x: Tensor) -> Tensor:
        return self.points(x).index_select(1, self.free).flatten(0, 1)

    def tangents(self, step: Tensor) -> Tensor:
        return step.index_select(1, self.columns).view(-1, self.chart.n)


class _Widen(Exception):
    """A function returns float64."""


class System:
    """`x0` is `(graphs, entries)`, with every variable in it, and keeps the derivatives of the starts."""

    def __init__(
        self,
        starts: Mapping[Variables, Leaf],
        fixed: Sequence[Tensor],
        factors: Sequence[Factors],
        batch_size: int | None,
        linear_solver: LinearSolverName,
        engine: EngineName,
    ) -> None:
        self.batched, self.count = batch_size is not None, batch_size or 1
        leaves = [*starts.values(), *(leaf for own in factors for leaf in own.data)]
        self.device = common_device(leaves)
        self.given_dtype = common_dtype(leaves) or torch.promote_types(torch.get_default_dtype(), torch.float32)
        self.sums_dtype = torch.float32 if self.device.type == "mps" else torch.float64
        observed = self._observed_in_best_dtype(starts, factors, engine)
        for seen in observed:
            check_dense(seen.traits.size, seen.problem.chart.n, seen.problem.x0, _SMALLER_FACTORS)
        self.x0 = torch.cat([points.flatten(1) for points in self._points.values()], 1)

        charts = [Chart((piece,)) for piece in self._pieces.values()]
        numbers = {variables: k for k, variables in enumerate(starts)}
        uses = [
            [(numbers[s.variables], as_array(index)) for s, index in zip(own.selections, own.indices(), strict=True)]
            for own in factors
        ]
        sizes, masks = [chart.n for chart in charts], [as_array(mask) for mask in fixed]
        self.structure = analysed(Topology(sizes, masks, uses, linear_solver, self.device))
        self.pattern, self.n = self.structure.pattern, self.structure.pattern.n
        self.arrays = list(self._arrays(starts, charts))
        self._moving = [array for array in self.arrays if len(array.free)]

        self.terms: list[FactorTerm] = []
        self.reason: str | None = None
        for own, seen, used, targets in zip(factors, observed, uses, self.structure.targets, strict=True):
            places = [(self.arrays[k].start, math.prod(self.arrays[k].shape[1:]), sizes[k]) for k, _ in used]
            self.terms.append(
                FactorTerm(
                    own,
                    Evaluator(seen.problem, seen.traits, "auto", seen.retains_no_tensors),
                    places,
                    targets,
                    self.pattern.size,
                    self.n,
                )
            )
            self._prepare(self.terms[-1], seen, engine)

    def _observed_in_best_dtype(
        self, starts: Mapping[Variables, Leaf], factors: Sequence[Factors], engine: EngineName
    ) -> list[Observed]:
        """On the CPU that is float64 if the functions take it: a long chain is too ill-conditioned for less."""

        def attempt(dtype: torch.dtype) -> list[Observed]:
            self.dtype = dtype
            entered = {v: v._entered(start.value.to(self.device, dtype)) for v, start in starts.items()}
            self._pieces = {variables: piece for variables, (piece, _) in entered.items()}
            self._points = {variables: points for variables, (_, points) in entered.items()}
            return [self._observed(own, engine) for own in factors]

        if self.device.type == "cpu" and self.given_dtype != torch.float64:
            try:
                observed = attempt(torch.float64)
                if not any(seen.traits.narrows_to for seen in observed):
                    return observed
            except RuntimeError:
                pass
        try:
            return attempt(self.given_dtype)
        except _Widen:
            return attempt(torch.float64)

    def _observed(self, factors: Factors, engine: EngineName) -> Observed:
        def make_problem(dtype: torch.dtype | None) -> Any:
            if dtype is not None:
                raise _Widen
            problem = factors.problem(self._pieces, self._points)
            problem.dtype_is_guessed = False
            return problem

        try:
            compiles = engine != "eager" and factors.compiles
            return observe(
                make_problem, None if compiles else 'engine="eager" was asked for', "where graphs are not compiled"
            )
        except CallError as error:
            if isinstance(error, ResidualError) or (cause := error.__cause__) is None:
                raise
            raise CallError(
                f"The factors' function {factors.name} raised {type(cause).__name__}: {cause}\nIt is called on one "
                "row: with one variable of each selection, and one row of each tensor that in_dims does not mark None."
            ) from cause

    @property
    def unknowns(self) -> tuple[list[Any], ...]:
        """For each array of variables: its name, the shape of one step, and each variable's first column."""
        each = [(own.variables.name, (own.chart.n,), torch.from_numpy(own.first_columns)) for own in self.arrays]
        return tuple(map(list, zip(*each, strict=True)))

    def _arrays(self, starts: Mapping[Variables, Leaf], charts: Sequence[Chart]) -> Iterator[VariableArray]:
        start = 0
        for (variables, leaf), chart, columns in zip(starts.items(), charts, self.structure.columns, strict=True):
            shape, free = tuple(leaf.value.shape[self.batched :]), np.flatnonzero(columns >= 0)
            entries = (columns[free, None] + np.arange(chart.n)).ravel()
            yield VariableArray(variables, chart, start, shape, columns, *map(self.pattern.tensor, (free, entries)))
            start += math.prod(shape)

    def _prepare(self, term: FactorTerm, seen: Observed, engine: EngineName) -> None:
        term.factors.weigh(term.problem)
        try:
            with without_derivatives():
                if isinstance(seen.recording, Unsupported):
                    raise Unsupported(str(seen.recording))
                if not compiles_as_autograd_sees_it(term.evaluator, seen.plans):
                    raise Unsupported(OTHER_BRANCH)
            term.compile(seen.recording)
        except Unsupported as obstacle:
            with without_derivatives():
                check_derivative(term.evaluator)
            if not term.factors.compiles:
                return
            self.reason = self.reason or (str(obstacle) if engine == "eager" else f"in {term.factors.name}, {obstacle}")
            if engine == "fused":
                raise CallError(
                    f'engine="fused" cannot serve this graph: {self.reason}. With engine="auto" it runs eagerly.'
                ) from None

    @property
    def inputs(self) -> list[Tensor]:
        """The tensors that the factors are known to use."""
        found = (
            (t.problem.arguments, t.evaluator.traits.captured, t.problem.objective.tensors.values()) for t in self.terms
        )
        return [value for own in found for part in own for value in part]

    def check_other_branches(self, x: Tensor) -> None:
        for term in self.terms:
            if term.evaluator.traits.python_read:
                check_other_branches(term.evaluator, term.points(x.detach()))

    def rerun_at_solution(self, x: Tensor) -> None:
        """As `Evaluator.rerun_at_solution`, for each set of factors."""
        for term in self.terms:
            if not term.evaluator.retains_no_tensors:
                term.evaluator.rerun_at_solution(x.detach()[:1, term.sources[0]])

    def unobserved(self, graphs: Tensor) -> Tensor:
        """For each, whether masks and weights leave nothing to fit."""
        counts = [term.problem.objective.observations(term.rows(graphs)).view(len(graphs), -1) for term in self.terms]
        return torch.cat(counts, 1).sum(1) == 0

    def new_sums(self, graphs: int) -> Tensor:
        return torch.zeros(graphs, self.pattern.size + self.n + 2, dtype=self.sums_dtype, device=self.device)

    def sums(self, x: Tensor, graphs: Tensor) -> Sums:
        """At `x`, which has a row for each of `graphs`."""
        sums, x = self.new_sums(len(x)), x.detach().contiguous()
        for term in self.terms:
            term.add_to(sums, x, graphs)
        return Sums(sums[:, : self.pattern.size], sums[:, self.pattern.size : -2], sums[:, -2])

    def coordinates(self, x: Tensor) -> Tensor:
        """With `move`, a `Space`. These two have the graphs on the last axis."""
        at = x.new_empty(x.shape[1], self.n)
        for array in self._moving:
            at.index_copy_(
                1, array.columns, array.chart.tangent_coordinates(array.free_points(x.T)).reshape(len(at), -1)
            )
        return at.T

    def move(self, x: Tensor, step: Tensor, landing: Tensor | None = None) -> Tensor:
        moved = x.T.clone(memory_format=torch.contiguous_format)
        for array in self._moving:
            steps = [array.tangents(value.T) for value in (step, landing) if value is not None]
            points = array.chart.moved(array.free_points(x.T), *steps)
            array.points(moved)[:, array.free] = points.view(len(moved), len(array.free), -1)
        return moved.T

    def unflatten(self, x: Tensor) -> dict[str, Tensor]:
        x = x.to(self.given_dtype)
        return {a.variables.name: x.narrow(-1, a.start, math.prod(a.shape)).unflatten(-1, a.shape) for a in self.arrays}

    def present(self, values: Tensor) -> Tensor:
        values = values.to(self.given_dtype) if values.is_floating_point() else values
        return values if self.batched else values[0]
