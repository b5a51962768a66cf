"""Marginal covariances of some of a graph's variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..eager.second_derivative import barred_if_inexact
from ..methods.status import Status
from ..runtime.environment import without_derivatives
from ..runtime.errors import check_unchanged
from ..runtime.wrappers import as_array, change_of
from .pseudoinverse import MOST_FREE, Pseudoinverse
from .system import System, VariableArray
from .variables import Selection, as_selection

_MOST_JOINT = 4096  # unknowns
_ELEMENTS_AT_ONCE = 2**22
_FIXED, _UNUSED = -1, -2


def _array_of(system: System, selection: Any) -> VariableArray:
    if not isinstance(selection, Selection):
        raise TypeError(f"of must be variables of the graph, such as poses[3], or a tuple of them; got {selection!r}.")
    array = next((array for array in system.arrays if array.variables is selection.variables), None)
    if array is None or (selection.index >= array.shape[0]).any():
        raise ValueError(f"These variables of {selection.variables.name} were not in the graph that was solved.")
    return array


def columns_of(system: System, selection: Selection, fixed: Sequence[Tensor] | None = None) -> Tensor:
    """`(*index, tangent)`, with `_FIXED` or `_UNUSED` for a variable that has none."""
    array, index = _array_of(system, selection), as_array(selection.index)
    first = array.first_columns[index][..., None]
    held = (
        True
        if fixed is None
        else as_array(fixed[[a.variables for a in system.arrays].index(array.variables)])[index][..., None]
    )
    columns = np.where(first >= 0, first + np.arange(array.chart.n), np.where(held, _FIXED, _UNUSED))
    return system.pattern.tensor(columns)


def complete_inverse(system: System, matrix: Tensor) -> Pseudoinverse:
    inverse = Pseudoinverse(system.structure, matrix)
    if not inverse.complete:
        raise RuntimeError(f"The graph leaves {MOST_FREE} or more directions free. Fix the loose variables first.")
    return inverse


def covariance(
    system: System, fixed: Sequence[Tensor], x: Tensor, cost: Tensor, status: Tensor, scaled: bool, of: Any
) -> Tensor:
    """`x`, `cost` and `status` have the graphs on axis 0."""
    of = tuple(array.variables[: array.shape[0]] for array in system.arrays) if of is None else of
    joint = isinstance(of, tuple | list)
    parts = [columns_of(system, as_selection(one), fixed) for one in (of if joint else [of])]
    columns = torch.cat([part.reshape(-1) for part in parts]) if joint else parts[0]
    size = columns.shape[-1]
    if size > _MOST_JOINT:
        raise ValueError(
            f"A joint covariance of {size} unknowns is too large; at most {_MOST_JOINT} are taken. "
            "covariance(of=poses[index]) gives that of each variable."
        )
    results = []
    for term in system.terms:
        term.evaluator.check_anew()
    for graph in range(system.count):
        result = x.new_full((columns.numel() // size, size, size), torch.nan)
        if status[graph] != Status.NON_FINITE:
            result = _of_graph(system, x[graph, None], cost[graph], graph, columns.view(-1, size), scaled)
        results.append(result.view(*columns.shape, size))
    matrices, graphs = torch.stack(results), (status != Status.NON_FINITE).nonzero()[:, 0]
    for term in system.terms if matrices.requires_grad and len(graphs) else ():
        matrices = barred_if_inexact(matrices, term.evaluator, term.points(x), term.rows(graphs))
    return system.present(matrices)


def _of_graph(system: System, x: Tensor, cost: Tensor, graph: int, columns: Tensor, scaled: bool) -> Tensor:
    graphs, n = torch.tensor([graph], device=x.device), system.n
    connected = torch.is_grad_enabled() and x.requires_grad
    # The step's rows lessen a loss's curvature along r, which the information does not.
    matrix, squares, linearised = system.new_sums(1), 0.0, []
    with torch.set_grad_enabled(connected):
        for term in system.terms:
            for part in term.parts(1, 2**21):
                r, jacobian = term.evaluator.weighed(
                    *term.derivatives(x, graphs, part), term.rows(graphs, part), radial=False
                )
                jacobian = torch.where(term.columns[part, None] < n, jacobian, 0.0).to(matrix.dtype)
                term.add_matrices(matrix, jacobian.detach().mT @ jacobian.detach(), part)
                squares += float(r.detach().square().sum())
                linearised += [(term.columns[part], jacobian)] * connected
    matrix, size = matrix[0, : system.pattern.size], columns.shape[1]
    unknown, result = columns == _UNUSED, matrix.new_zeros(len(columns), size, size)
    if n:
        with without_derivatives():
            terms = (system.pattern.diagonal(matrix).sqrt() * system.coordinates(x.T)[:, 0]).abs().max()
            check_unchanged(cost.new_tensor(squares / 2).to(system.given_dtype), cost.to(system.given_dtype), terms)
            inverse = complete_inverse(system, matrix)
        parts = columns.split(max(1, _ELEMENTS_AT_ONCE // (n * size)))
        result = torch.cat([_blocks(inverse, part, n, matrix, linearised) for part in parts])
        unknown = unknown | (inverse.undetermined[columns.clamp_min(0)] & (columns >= 0))
    if scaled:
        observations = sum(int(term.problem.objective.observations(term.rows(graphs)).sum()) for term in system.terms)
        freedom = observations - (inverse.rank if n else 0)
        result, unknown = result * (2 * cost / max(freedom, 1)), unknown | (freedom <= 0)
    free = columns != _FIXED
    return torch.where((unknown[:, None] | unknown[..., None]) & free[:, None] & free[..., None], torch.inf, result).to(
        x
    )


def _blocks(
    inverse: Pseudoinverse, columns: Tensor, n: int, like: Tensor, linearised: Sequence[tuple[Tensor, Tensor]]
) -> Tensor:
    places = torch.where(columns < 0, n, columns)
    with without_derivatives():
        units = like.new_zeros(columns.numel(), n + 1).scatter_(1, places.view(-1, 1), 1)
        solved = torch.nn.functional.pad(inverse(units[:, :n]), (0, 1)).view(*columns.shape, n + 1)
        blocks = solved.gather(2, places[:, None].expand(-1, columns.shape[1], -1))
    # The change of Eᵀ(JᵀJ)⁻¹E is that of −(JX)ᵀ(JX), for X = (JᵀJ)⁻¹E held constant.
    for own, jacobian in linearised:
        image = torch.einsum("fmj,kdfj->kdfm", jacobian, solved[:, :, own]).flatten(2)
        blocks = blocks - change_of(image @ image.mT)
    return 0.5 * (blocks + blocks.mT)
