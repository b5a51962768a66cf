"""What a graph says about some of its variables: their covariance, and the prior that others leave on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .covariance import check_unchanged
from .gradients.gates import change_of
from .methods.status import Status
from .problem.chart import Chart
from .problem.environment import without_derivatives
from .problem.groups import Group
from .sparse.pseudoinverse import MOST_FREE, Pseudoinverse
from .sparse.scheme import least_damping
from .sparse.system import Array, System
from .sparse.variables import Selection, as_selection

_MOST_JOINT = 4096  # unknowns
_ELEMENTS_AT_ONCE = 2**22
_FIXED, _UNUSED = -1, -2


def _array_of(system: System, selection: Any) -> Array:
    if not isinstance(selection, Selection):
        raise TypeError(f"of must be variables of the graph, such as poses[3], or a tuple of them; got {selection!r}.")
    array = next((array for array in system.arrays if array.variables is selection.variables), None)
    if array is None or (selection.index >= array.shape[0]).any():
        raise ValueError(f"These variables of {selection.variables.name} were not in the graph that was solved.")
    return array


def columns_of(system: System, selection: Selection, fixed: Sequence[Tensor] | None = None) -> Tensor:
    """`(*index, tangent)`, with `_FIXED` or `_UNUSED` for a variable that has none."""
    array, index = _array_of(system, selection), selection.index.numpy()
    first = array.first_columns[index][..., None]
    held = True if fixed is None else fixed[system.arrays.index(array)].numpy()[index][..., None]
    columns = np.where(first >= 0, first + np.arange(array.chart.n), np.where(held, _FIXED, _UNUSED))
    return system.pattern.tensor(columns)


def _inverse(system: System, matrix: Tensor) -> Pseudoinverse:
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
    for graph in range(system.count):
        result = x.new_full((columns.numel() // size, size, size), torch.nan)
        if status[graph] != Status.NON_FINITE:
            result = _of_graph(system, x[graph, None], cost[graph], graph, columns.view(-1, size), scaled)
        results.append(result.view(*columns.shape, size))
    return system.present(torch.stack(results))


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
            inverse = _inverse(system, matrix)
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


def left_behind(
    whole: System, inner: System, old: Sequence[Selection], neighbours: Sequence[Selection]
) -> tuple[Tensor, Tensor]:
    """R and e with ‖R δ + e‖² the least sum of squares for steps δ of the neighbours, to first order.

    `whole` has the factors that touch the old variables. So has `inner`, in which the neighbours are fixed.
    """
    graphs = torch.arange(whole.count, device=whole.device)
    sums, inner_sums = whole.sums(whole.x0, graphs), inner.sums(inner.x0, graphs)
    if not (sums.squares + sums.matrix.sum(1)).isfinite().all():
        raise ValueError("The factors of these variables are NaN or inf where they would be marginalised.")
    none = graphs[:0]
    kept = torch.cat([none, *(columns_of(whole, selection).view(-1) for selection in neighbours)])
    outside, inside = (torch.cat([columns_of(system, s).view(-1) for s in old]) for system in (whole, inner))
    gone = outside[inside >= 0][inside[inside >= 0].argsort()]
    size, results = len(kept), []
    for matrix, gradient, squares, inner_matrix in zip(*sums, inner_sums.matrix, strict=True):
        units = matrix.new_zeros(size, whole.n).scatter_(1, kept[:, None], 1)
        rows = torch.cat(
            [*(whole.pattern.product(matrix[None], part) for part in units.split(8) if size), gradient[None]]
        )
        reduced = torch.cat([rows[:, kept], torch.cat([gradient[kept], squares[None]])[:, None]], 1)
        scale = reduced.diagonal()[:size].sqrt()
        scale = torch.where(scale > 0, scale, 1.0)
        if inner.n:
            reduced = reduced - rows[:, gone] @ _inverse(inner, inner_matrix)(rows[:, gone]).T
        values, vectors = torch.linalg.eigh(reduced[:size, :size] / scale / scale[:, None])
        real = values > 8 * least_damping(matrix.dtype)
        roots = torch.where(real, values, 1.0).sqrt()
        offset = real * (vectors.T @ (reduced[:size, size] / scale)) / roots
        root = torch.nn.functional.pad((real * roots)[:, None] * vectors.T * scale, (0, 0, 0, 1))
        # The last row keeps the part of the cost that no step can remove.
        rest = (reduced[size, size] - offset.square().sum()).clamp_min(0).sqrt()
        results.append((root, torch.cat([offset, rest[None]])))
    roots, offsets = (torch.stack(side) for side in zip(*results, strict=True))
    return roots, offsets


class Prior:
    """The residual R δ + e, where δ leads from the points of linearisation to the variables."""

    __name__ = "a marginalisation's prior"

    def __init__(self, charts: Sequence[Chart]) -> None:
        self._charts = charts

    def __call__(self, variables: Sequence[Tensor], origins: Sequence[Tensor], root: Tensor, offset: Tensor) -> Tensor:
        steps = map(_step_to, self._charts, variables, origins)
        return root.to(offset) @ torch.cat([step.reshape(-1) for step in steps]) + offset


def _step_to(chart: Chart, x: Tensor, origin: Tensor) -> Tensor:
    """For k variables. Without a group's logarithm, the step whose first-order effect is nearest to the change."""
    (piece,) = chart.pieces
    if isinstance(piece.manifold, type) and issubclass(piece.manifold, Group):
        group, x, origin = piece.manifold, x.reshape(-1, *piece.shape), origin.reshape(-1, *piece.shape)
        return group.log(group.compose(group.inverse(origin), x))
    x = x.reshape(len(x), -1)
    return x - origin if chart.flat else ((x - origin[:, 0])[:, None] * origin[:, 1:]).sum(2)


def origins(array: Array, points: Tensor) -> Tensor:
    """What `_step_to` needs of `(graphs, k, size)` points: those, and if there is no logarithm, their dual bases."""
    manifold = array.chart.pieces[0].manifold
    if manifold is None or (isinstance(manifold, type) and issubclass(manifold, Group)):
        return points
    duals = torch.linalg.pinv(array.chart.basis(points.flatten(0, 1))).unflatten(0, points.shape[:2])
    return torch.cat([points[:, :, None], duals], 2)
