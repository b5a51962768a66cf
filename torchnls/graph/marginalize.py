"""Replace the factors of old variables by a linear prior on their neighbours."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry.chart import Chart
from ..geometry.groups import Group
from ..problem.leaves import Leaf
from ..runtime.environment import without_derivatives
from ..runtime.errors import warn
from .covariance import columns_of, complete_inverse
from .factors import Factors, checked_factors
from .scheme import least_damping
from .system import System, VariableArray
from .variables import Selection, Variables


def divided(
    factors: Sequence[Factors], old: Mapping[Variables, Tensor]
) -> tuple[list[Factors], list[Factors], dict[Variables, Tensor]]:
    """The rows that touch old variables; the other rows; and the free variables that the first touch besides."""
    taken, left, near = [], [], {array: torch.zeros_like(mask) for array, mask in old.items()}
    for own in factors:
        uses = [(selection.variables, index) for selection, index in zip(own.selections, own.indices(), strict=True)]
        touches = torch.cat([old[array][index] for array, index in uses], 1).any(1)
        for array, index in uses:
            near[array][index[touches]] = True
        taken += [dataclasses.replace(own, live=own.live[touches])] * bool(touches.any())
        left += [dataclasses.replace(own, live=own.live[~touches])] * (not touches.all())
    return taken, left, {array: mask & ~old[array] & ~array.fixed for array, mask in near.items()}


def prior_for(
    starts: Mapping[Variables, Leaf],
    taken: Sequence[Factors],
    old: Mapping[Variables, Tensor],
    near: Mapping[Variables, Tensor],
    batch_size: int | None,
) -> Factors:
    whole, inner = (
        System(starts, [a.fixed | (near[a] & held) for a in starts], taken, batch_size, "cholesky", "auto")
        for held in (False, True)
    )
    if torch.is_grad_enabled() and any(value.requires_grad for value in whole.inputs):
        warn("marginalize makes a constant of these factors, so no gradient will reach their inputs through it.")
    arrays = [array for array in whole.arrays if near[array.variables].any()]
    neighbours = [array.variables[near[array.variables]] for array in arrays]
    with without_derivatives():
        root, offset = _left_behind(whole, inner, [array[old[array]] for array in starts], neighbours)
        if not neighbours:  # only a cost is left, which has to hang on some variable
            arrays = [next(array for array in whole.arrays if old[array.variables].any())]
            neighbours = [arrays[0].variables[old[arrays[0].variables].nonzero()[:1, 0]]]
            root = root.new_zeros(len(root), 1, arrays[0].chart.n)
        points = [_origins(a, a.points(whole.x0)[:, s.index]) for a, s in zip(arrays, neighbours, strict=True)]
        widths = [len(selection.index) * array.chart.n for array, selection in zip(arrays, neighbours, strict=True)]
        root = torch.cat(list(map(_for_relative_steps, arrays, points, root.split(widths, 2))), 2)
    data = [value[:, None] if whole.batched else value for value in (*points, root.to(whole.dtype), offset)]
    args = [Selection(s.variables, s.index[None]) for s in neighbours], data[:-2], *data[-2:]
    options = dict.fromkeys(("mask", "weights", "information", "loss"))
    prior = checked_factors(_Prior([array.chart for array in arrays]), args, 0, options, batch_size)
    # Untyped, so that these float64 numbers do not decide the dtype of the answer.
    return dataclasses.replace(prior, leaves=tuple(leaf._replace(typed=False) for leaf in prior.leaves), compiles=False)


def _left_behind(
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
            reduced = reduced - rows[:, gone] @ complete_inverse(inner, inner_matrix)(rows[:, gone]).T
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


def _group_of(chart: Chart) -> Any:
    manifold = chart.pieces[0].manifold
    return manifold if isinstance(manifold, type) and issubclass(manifold, Group) else None


def _for_relative_steps(array: VariableArray, points: Tensor, root: Tensor) -> Tensor:
    """R's columns for `(graphs, k, size)` points, for the steps that `_step_to` gives."""
    if not (group := _group_of(array.chart)):
        return root
    n, points = array.chart.n, points.to(root).unflatten(2, array.chart.pieces[0].shape)
    steps = torch.eye(n, dtype=root.dtype, device=root.device).view(n, 1, 1, *array.chart.pieces[0].tangent_shape)
    # How each point steps when all follow the first. It is linear in that one's step.
    seen = group.compose(group.inverse(points), points[:, :1])
    following = group.log(group.compose(group.compose(seen, group.exp(steps)), group.inverse(seen)))
    return torch.cat([root @ following.flatten(2).permute(1, 2, 0), root[..., n:]], 2)


@dataclasses.dataclass
class _Prior:
    """The residual R δ + e, where δ leads from the points of linearisation to the variables."""

    charts: Sequence[Chart]

    def __call__(self, variables: Sequence[Tensor], origins: Sequence[Tensor], root: Tensor, offset: Tensor) -> Tensor:
        return root @ torch.cat([step.reshape(-1) for step in map(_step_to, self.charts, variables, origins)]) + offset


def _step_to(chart: Chart, x: Tensor, origin: Tensor) -> Tensor:
    """For k variables.

    In a group, all but the first are taken in the frame of the first. Else a common rotation would leak into what is
    known of their relative poses, which is often far more. Without a logarithm, the step is right to first order.
    """
    if group := _group_of(chart):
        x, origin = (value.reshape(-1, *chart.pieces[0].shape) for value in (x, origin))
        if len(x) > 1:
            x = torch.cat([x[:1], group.compose(group.compose(origin[0], group.inverse(x[0])), x[1:])])
        return group.log(group.compose(group.inverse(origin), x))
    x = x.reshape(len(x), -1)
    return x - origin if chart.flat else ((x - origin[:, 0])[:, None] * origin[:, 1:]).sum(2)


def _origins(array: VariableArray, points: Tensor) -> Tensor:
    """What `_step_to` needs of `(graphs, k, size)` points: those, and if there is no logarithm, their dual bases."""
    if array.chart.flat or _group_of(array.chart):
        return points
    duals = torch.linalg.pinv(array.chart.basis(points.flatten(0, 1))).unflatten(0, points.shape[:2])
    return torch.cat([points[:, :, None], duals], 2)
