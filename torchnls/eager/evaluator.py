"""Evaluate r and J for many problems, by the fastest way that the function allows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..derivatives.strong_zeros import with_strong_zeros
from ..problem.mapping import PerProblem, one_by_one, vectorised
from ..problem.objective import CONSTRAINTS
from ..problem.probe import Traits
from ..problem.problem import Problem
from ..problem.ranks import Ranks
from ..runtime.errors import ResidualError, first_line, warn
from ..runtime.host import on_host, positions
from ..runtime.wrappers import as_array
from . import jacobians
from .curvature import constraint_curvature, with_curvature
from .linear import summary
from .ops import box_of
from .shims import residual_of, transformable

JacobianOption = str | Callable[..., Any]

_ELEMENTS_AT_ONCE = 2**20  # of J: larger chunks fall out of the cache and gain nothing
_ELEMENTS_ON_A_DEVICE = 2**25  # where each launch should fill it
_TANGENTS_AT_ONCE = 2**24


class _Way(NamedTuple):
    fn: PerProblem
    looped: bool
    directions: int  # how many tangents or cotangents travel through the function together
    unverified: bool = False  # torch batches the backward of some operations wrongly, without a word


class Evaluator:
    """Tries the ways in order of speed, and keeps to the first that works."""

    ranks: Ranks | None = None

    def __init__(self, problem: Problem, traits: Traits, jacobian: JacobianOption) -> None:
        self.problem, self.traits, self.jacobian = problem, traits, jacobian
        self.size = traits.size

    @property
    def looped(self) -> bool:
        return self._ways[0].looped

    @functools.cached_property
    def _ways(self) -> list[_Way]:
        problem, traits, option = self.problem, self.traits, self.jacobian
        m, n = max(traits.size, 1), problem.n
        residual = residual_of(problem, traits)
        if callable(option):
            own = transformable(problem, traits, lambda x, *data: problem.apply(option, x, data))
            fn = jacobians.given(problem, residual, own, transformable(problem, traits, problem.constraints))
            return [_Way(fn, False, n), _Way(fn, True, n)][not problem.batched :]

        rows_at_once = max(1, _TANGENTS_AT_ONCE // m)
        forward = _Way(jacobians.forward(residual), False, n)
        reverse = _Way(jacobians.reverse(residual, rows_at_once if rows_at_once < m else None), False, m, True)
        loop = _Way(jacobians.plain_autograd(residual), True, n)
        if option != "auto":
            return {"forward": [forward], "reverse": [reverse, loop], "loop": [loop]}[option]
        # Forward mode sees through no_grad, so it would differentiate another function.
        usable = m >= n and not traits.hidden_derivative
        ways = [forward] if usable else []
        if m > 8 * n and usable:
            ways.append(_Way(jacobians.reverse_twice(residual), False, n, True))
        # Reverse mode takes m passes, and the loop n: for a very tall J the loop is faster.
        return [*ways, loop, reverse] if m > max(1500, 20 * n) else [*ways, reverse, loop]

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
            return box.holds(self.problem.chart.places(x).T, summary([(r, jacobian)])).T
        return torch.zeros_like(jacobian[:, 0], dtype=torch.bool)

    def curvature(self, x: Tensor, r: Tensor, rows: Tensor) -> Tensor | None:
        """Of the constraints, with the multipliers that the objective's rows `r` imply."""
        problem = self.problem
        if not (count := problem.objective.formula.constraints):
            return None
        multipliers = problem.objective.tensors[CONSTRAINTS, "penalty"][rows] * r[:, -count:]
        constraints = transformable(problem, self.traits, problem.constraints)
        return constraint_curvature(constraints, problem.chart, multipliers, x, [value[rows] for value in problem.data])

    def weighed(self, r: Tensor, jacobian: Tensor, rows: Tensor, radial: bool = True) -> tuple[Tensor, Tensor]:
        if self.problem.bounds is not None:
            # The derivative by a fixed unknown may be infinite, and is of no use.
            lower, upper = self.problem.bounds.of(rows)
            jacobian = torch.where((lower >= upper)[:, None], 0.0, jacobian)
        return self.problem.objective.linearised(r, jacobian, rows, radial)

    def raw_chunks(self, x: Tensor, rows: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For a part of the problems `rows`, their output at `x` and its derivative by a step."""
        chart, start = self.problem.chart, 0
        elements = _ELEMENTS_AT_ONCE if on_host(x) else _ELEMENTS_ON_A_DEVICE
        while start < len(rows):
            size = max(1, elements // (max(self.traits.size, 1) * self._ways[0].directions))
            stop = start + size
            data = [value[rows[start:stop]] for value in self.problem.data]
            try:
                r, jacobian = self._isolating_failures(x[start:stop], data)
            except ResidualError:
                raise
            except RuntimeError as error:
                self._give_up_way(error)
                continue
            yield slice(start, stop), r, jacobian if chart.flat else jacobian @ chart.basis(x[start:stop])
            start = stop

    def _isolating_failures(self, x: Tensor, data: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """A singular matrix inside the residual makes that problem NaN, and spares its neighbours."""
        way = self._ways[0]
        try:
            fn = with_strong_zeros(way.fn) if self.problem.has_dead_values and torch.is_grad_enabled() else way.fn
            r, jacobian = (one_by_one if way.looped else vectorised)(fn, x, data)
        except torch.linalg.LinAlgError:
            if len(x) == 1:
                r = x.new_full((1, self.traits.size), torch.nan)
                return r, r[..., None].expand(-1, -1, x.shape[1])
            parts = [
                self._isolating_failures(x[half], [value[half] for value in data])
                for half in (slice(len(x) // 2), slice(len(x) // 2, None))
            ]
            r, jacobian = (torch.cat(halves) for halves in zip(*parts, strict=True))
            return r, jacobian
        if way.unverified:
            residual = residual_of(self.problem, self.traits)
            if not jacobians.agrees_with_backward(
                residual, jacobian[-1].detach(), x[-1], *(value[-1] for value in data)
            ):
                raise RuntimeError("its batched Jacobian is not that of plain autograd")
            self._ways[0] = way._replace(unverified=False)
        return r, self._repaired(x, data, r, jacobian.to(r.dtype))

    def _repaired(self, x: Tensor, data: Sequence[Tensor], r: Tensor, jacobian: Tensor) -> Tensor:
        """Mend the NaN that 0 · inf leaves where r is fine, as in the derivative of √(a·t) by a at t = 0."""
        if callable(self.jacobian) or not as_array(jacobian.detach().sum().isnan()):
            return jacobian
        spoiled = jacobian.isnan() & r.isfinite()[..., None]
        rows = positions(spoiled.any((1, 2)))
        if not len(rows):
            return jacobian
        residual = with_strong_zeros(residual_of(self.problem, self.traits))
        tall = r.shape[1] > 8 * x.shape[1]
        vectorisable = jacobians.reverse_twice(residual) if tall else jacobians.reverse(residual, None)
        inputs = x[rows], [value[rows] for value in data]
        try:
            mended = vectorised(vectorisable, *inputs)[1]
        except RuntimeError:
            mended = one_by_one(jacobians.plain_autograd(residual), *inputs)[1]
        if mended.shape[1:] != jacobian.shape[1:]:
            return jacobian
        return torch.where(spoiled, jacobian.index_copy(0, rows, mended.to(jacobian)), jacobian)

    def _give_up_way(self, error: RuntimeError) -> None:
        if len(self._ways) == 1:
            if self.jacobian == "forward":
                raise ResidualError(
                    f'jacobian="forward" cannot differentiate this residual: {first_line(error)} Use jacobian="auto".'
                ) from error
            raise error
        del self._ways[0]
        if self._ways[0].looped and self.problem.count > 1:
            warn_of_loop(self.traits, error)


def warn_of_loop(traits: Traits, error: RuntimeError) -> None:
    warn(
        f"torch.vmap cannot batch the function ({traits.python_read or first_line(error)}), so the problems "
        "are evaluated one by one in a Python loop, which is slow. Write it with tensor operations only, "
        'such as torch.where for a branch; or pass jacobian="loop" to accept the speed.'
    )
