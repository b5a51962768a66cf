"""Eigenvalues, singular values and pseudoinverses of a batch of finite matrices, called like those of `torch.linalg`.

torch's have no `_ex` form, so each call makes the host wait for a device. There, Jacobi's rotations take their place.
Autograd does not follow the rotations. It follows Newton steps from their result, which change no value, and each of
which doubles the order up to which the derivatives are exact.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..methods.krylov import peak_of
from ..problem.host import on_host
from ..runtime.environment import without_derivatives
from ..runtime.wrappers import change_of
from .jacobi import orthogonalised

_NEWTON_STEPS = 3


def svd(matrix: Tensor, full_matrices: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Without derivatives, and with `full_matrices` for wide matrices only.

    Where a value is only rounding, its left vector means nothing.
    """
    if on_host(matrix):
        return torch.linalg.svd(matrix.detach(), full_matrices=full_matrices)
    with without_derivatives():
        peak, rank = peak_of(matrix.flatten(1))[..., None], min(matrix.shape[1:])
        columns, right = orthogonalised(matrix / peak)
        values = torch.linalg.vector_norm(columns[..., :rank], dim=1, keepdim=True)
        left = columns[..., :rank] / torch.where(values > 0, values, 1.0)
        return left, (values * peak)[:, 0], right.mT if full_matrices else right.mT[:, :rank]


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Vectors whose values are equal have no derivative toward each other."""
    if on_host(matrix):
        return torch.linalg.eigh(matrix)
    with without_derivatives():
        scaled = matrix / peak_of(matrix.flatten(1))[..., None]
        # Shifted until it is well positive definite, its singular vectors are its eigenvectors.
        shift = 2 * scaled.abs().sum(2).amax(1, keepdim=True)
        _, vectors = orthogonalised(torch.diag_embed(shift.expand(-1, matrix.shape[2])) - scaled)
    for _ in range(_NEWTON_STEPS * torch.is_grad_enabled()):  # Ogita and Aishima's
        turned, gram = vectors.mT @ matrix @ vectors, vectors.mT @ vectors
        values = (turned.diagonal(dim1=1, dim2=2) / gram.diagonal(dim1=1, dim2=2))[:, None]
        gaps, skew, overlap = values - values.mT, change_of(turned), change_of(gram)
        equal = gaps.abs() <= 8 * torch.finfo(gaps.dtype).eps * values.abs().amax(2, keepdim=True)
        turn = torch.where(equal, -0.5 * overlap, (skew - values * overlap) / torch.where(equal, 1.0, gaps))
        vectors = vectors + vectors @ turn
    return (vectors * (matrix @ vectors)).sum(1), vectors


def pinv(matrix: Tensor, *, rtol: Tensor | float, atol: Tensor | None = None) -> Tensor:
    if on_host(matrix):
        return torch.linalg.pinv(matrix, rtol=rtol, atol=atol)
    if matrix.shape[1] < matrix.shape[2]:
        return pinv(matrix.mT, rtol=rtol, atol=atol).mT
    left, values, right = svd(matrix, full_matrices=False)
    floor = rtol * values[:, 0] if atol is None else torch.maximum(rtol * values[:, 0], atol)
    inverse = (right.mT * torch.where(values > floor[:, None], 1 / values, 0.0)[:, None]) @ left.mT
    if not torch.is_grad_enabled():
        return inverse
    # These two give it the range and the null space of a matrix that changes, but keeps its rank.
    change = change_of(matrix)
    moving = inverse + change.mT @ (inverse.mT @ inverse)
    moving = moving + moving @ inverse.mT @ change.mT
    for _ in range(_NEWTON_STEPS):  # Schulz's
        moving = inverse + change_of(2 * moving - moving @ matrix @ moving)
    return moving
