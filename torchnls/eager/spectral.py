"""Eigenvalues and singular values of a batch of finite matrices.

torch's routines have no `_ex` form, so each call makes the host wait for a device. There, Jacobi's rotations of
the columns take their place. They cost next to nothing for a matrix of zeros.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..problem.host import Straggler, constant, on_host

_MOST_COLUMNS = 128  # with more, the rotations take so many launches that a wait is far cheaper
_MOST_SWEEPS = 30


def _is_for_torch(matrix: Tensor) -> bool:
    return on_host(matrix) or matrix.requires_grad or matrix.shape[2] > _MOST_COLUMNS


def svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin one, of matrices that are not wide. Where a value is only rounding, its left vector means nothing."""
    if _is_for_torch(matrix):
        return torch.linalg.svd(matrix, full_matrices=False)
    peak = _peak(matrix)
    columns, right = _orthogonalised(matrix / peak)
    values = torch.linalg.vector_norm(columns, dim=1, keepdim=True)
    return columns / torch.where(values > 0, values, 1.0), (values * peak)[:, 0], right.mT


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if _is_for_torch(matrix):
        return torch.linalg.eigh(matrix)
    scaled = matrix / _peak(matrix)
    # Shifted until it is well positive definite, its singular vectors are its eigenvectors.
    shift = 2 * scaled.abs().sum(2).amax(1, keepdim=True)
    _, vectors = _orthogonalised(torch.diag_embed(shift.expand(-1, matrix.shape[2])) - scaled)
    return (vectors * (matrix @ vectors)).sum(1), vectors


def _peak(matrix: Tensor) -> Tensor:
    peak = matrix.abs().amax((1, 2), keepdim=True)
    return torch.where(peak > 0, peak, 1.0)


def _orthogonalised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """AV with orthogonal columns, the longest first; and the orthogonal V. No entry of A is far above 1."""
    (count, m, n), eps = matrix.shape, torch.finfo(matrix.dtype).eps
    eye = torch.eye(n, dtype=matrix.dtype, device=matrix.device)
    both = torch.nn.functional.pad(torch.cat([matrix, eye.expand(count, n, n)], 1), (0, n % 2))
    size, half = both.shape[2], both.shape[2] // 2
    # Column k meets column half + k. All but the first then move on round a table, until each has met every other.
    table = [*range(1, half), *range(size - 1, half - 1, -1)]
    source = dict(zip(table, table[-1:] + table[:-1], strict=True))
    onward = constant([source.get(k, k) for k in range(size)], matrix.new_empty(0, dtype=torch.int64))

    straggler, negligible = Straggler(matrix), (eps / 8) ** 2
    for step in range(_MOST_SWEEPS * (size - 1)):
        if step % (size - 1) == 0:
            turning = _is_skew(both[:, :m], eps * (4 + m**0.5), negligible)
            straggler.post(turning)
        if not straggler.may_remain:
            break
        both = _rotated(both, m, turning, negligible).index_select(2, onward)
    is_real = both[:, m:].any(1)
    order = torch.where(is_real, both[:, :m].square().sum(1), -1.0).argsort(1, descending=True)[:, None, :n]
    both = both.gather(2, order.expand(-1, m + n, -1))
    return both[:, :m], both[:, m:]


def _is_skew(columns: Tensor, tolerance: float, negligible: float) -> Tensor:
    products = columns.mT @ columns
    squares = products.diagonal(dim1=1, dim2=2)
    lengths = torch.where(squares > negligible, squares.sqrt(), torch.inf)
    return (products.triu(1).abs() > tolerance * lengths[:, None] * lengths[..., None]).flatten(1).any(1)


def _rotated(both: Tensor, m: int, turning: Tensor, negligible: float) -> Tensor:
    """Make each column of the first half orthogonal, in its first m rows, to its partner in the second."""
    p, q = both.chunk(2, 2)
    first, second = both[:, :m].square().sum(1, keepdim=True).chunk(2, 2)
    overlap = (p[:, :m] * q[:, :m]).sum(1, keepdim=True)
    turns = turning[:, None, None] & (torch.minimum(first, second) > negligible) & (overlap != 0)
    ratio = (second - first) / (2 * overlap)
    tangent = torch.where(turns, 1 / (ratio + torch.copysign((1 + ratio * ratio).sqrt(), ratio)), 0.0)
    return torch.cat([p - tangent * q, q + tangent * p], 2) * (1 + tangent * tangent).rsqrt().repeat(1, 1, 2)
