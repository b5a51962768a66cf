"""The shortest solution of a linear least-squares problem, with or without constraints. Differentiable.

Ranks are judged after scaling, so that units do not matter, yet "shortest" is meant in the user's units.
Every tensor has the problems on axis 0, and is finite.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..methods.linear_model import rank_cutoff
from ..runtime import thresholds

_NEIGHBOURS = 3  # how far a unit is handed on


def column_norms(matrix: Tensor) -> Tensor:
    """Without forming squares that could overflow or underflow."""
    if matrix.shape[-2] == 0:
        return matrix.sum(-2)
    peak = matrix.detach().abs().amax(-2, keepdim=True)
    return peak[..., 0, :] * torch.linalg.vector_norm(matrix / _nonzero(peak), dim=-2)


def _nonzero(size: Tensor) -> Tensor:
    return torch.where(size > 0, size, 1.0)


def row_sizes(matrix: Tensor) -> Tensor:
    """To divide the rows by."""
    return _nonzero(column_norms(matrix.detach().mT))[..., None]


def _cutoff(matrix: Tensor) -> float:
    return rank_cutoff(torch.finfo(matrix.dtype), max(matrix.shape[-2:]))


def null_projector(matrix: Tensor) -> Tensor:
    """I − A⁺A. Any leading axes are a batch."""
    sizes = column_norms(matrix.detach().mT)[..., None]
    # A row that is all rounding, beside the largest, is not scaled up.
    largest = torch.nn.functional.pad(sizes, (0, 0, 0, 1)).amax(-2, keepdim=True)
    matrix = matrix / _nonzero(torch.where(sizes > _cutoff(matrix) * largest, sizes, largest))
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return eye - torch.linalg.pinv(matrix, rtol=_cutoff(matrix)) @ matrix


def shortest_solution(a: Tensor, b: Tensor, units: Tensor | None = None) -> Tensor:
    """Of the x that minimise ‖ax − b‖, the one with the shortest x / `units`. `b` is a matrix."""
    scale = _nonzero(column_norms(a.detach()))
    return _shortest(a / scale[:, None], b, scale if units is None else scale * units) / scale[..., None]


def shared_units(a: Tensor, c: Tensor) -> Tensor:
    """The norms of a's columns. An unknown that only c sees takes its unit from its neighbours there."""
    units = column_norms(a)
    for _ in range(_NEIGHBOURS):
        sizes = column_norms(torch.where(units[:, None] > 0, c / _nonzero(units)[:, None], 0.0).mT)[..., None]
        units = torch.where(units > 0, units, column_norms(torch.where(sizes > 0, c / _nonzero(sizes), 0.0)))
    return torch.where(units > 0, units, _nonzero(units.amax(1, keepdim=True)))


def constrained_solution(a: Tensor, b: Tensor, c: Tensor, h: Tensor) -> Tensor:
    """The same subject to cx = h; if that cannot hold, subject to the least violation."""
    scale = shared_units(a.detach(), c.detach())
    a, c = a / scale[:, None], c / scale[:, None]
    sizes = row_sizes(c)
    c, h = c / sizes, h / sizes
    inverse = torch.linalg.pinv(c, rtol=_cutoff(c))
    particular = inverse @ h
    fixed = inverse @ c
    # The second block holds x to the constraints, and leaves the first the null space that it needs.
    stacked = torch.cat([a - a @ fixed, fixed], 1)
    blur = _cutoff(c) * inverse.detach().abs().amax((1, 2))  # the error of the projector
    return _shortest(stacked, torch.cat([b - a @ particular, particular], 1), scale, blur) / scale[..., None]


def _shortest(a: Tensor, b: Tensor, units: Tensor, blur: Tensor | None = None) -> Tensor:
    n = a.shape[2]
    _, values, right = torch.linalg.svd(a.detach(), full_matrices=a.shape[1] < n)
    floor = _cutoff(a) * values[:, 0] + (0 if blur is None else blur)
    null = torch.nn.functional.pad(values, (0, n - values.shape[1])) <= floor[:, None]
    inverse = torch.linalg.pinv(a, atol=floor, rtol=torch.zeros_like(floor))
    # Projected, the null vectors follow a change of `a`.
    basis = right.mT
    turn = inverse @ (a @ basis) * null[:, None]
    basis = basis - (turn - turn.detach())
    # Shortening can cancel large entries, so refine once.
    z = shortest_in_units(inverse @ b, basis, null, units)
    return shortest_in_units(z + inverse @ (b - a @ z), basis, null, units)


def shortest_in_units(z: Tensor, basis: Tensor, null: Tensor, units: Tensor) -> Tensor:
    """Add to each column of `z` the mix of null vectors that makes `z / units` shortest.

    The null vectors are the last of the unit columns of `basis`, marked by `null`.
    """
    eps = torch.finfo(z.dtype).eps
    # A rounding error in a null vector would be amplified by the ratio of two units.
    basis = basis - torch.where(basis.abs() > 16 * z.shape[1] * eps, 0.0, basis.detach())
    relative = (units / units.amax(1, keepdim=True))[..., None]
    # Only the first columns of Q are used. The others are made harmless to its derivative.
    vectors = torch.where(null[:, None], basis / relative, basis.detach() * relative.detach()).flip(2)
    directions = torch.linalg.qr(vectors).Q.flip(2) * null[:, None]
    shortest = z - relative * (directions @ (directions.mT @ (z / relative)))
    safe = shortest.abs().amax((1, 2)) * thresholds.TOLERABLE_CANCELLATION(eps) <= z.abs().amax((1, 2))
    return torch.where(safe[:, None, None], shortest, z)
