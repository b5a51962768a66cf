"""Jacobi's rotations of the columns of a batch of matrices. They never make the host wait for a device.

They cost next to nothing for matrices of zeros, and further rounds do not change one that is done.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..problem.host import Straggler, constant

_MOST_IN_TURN = 32  # columns; with more, a sweep takes more launches than turning all pairs at once takes in all
_MOST_SWEEPS, _MOST_ROUNDS_AT_ONCE = 30, 200


def orthogonalised(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """AV with orthogonal columns, the longest first; and the orthogonal V. No entry of A is far above 1."""
    count, m, n = matrix.shape
    eye = torch.eye(n, dtype=matrix.dtype, device=matrix.device)
    both = torch.cat([matrix, eye.expand(count, n, n)], 1)
    # Only the sweeps are proven to converge, so they have the last word. They rarely find anything left to do.
    both = _swept(_turned_at_once(both, m) if n > _MOST_IN_TURN else both, m)
    is_real = both[:, m:].any(1)
    order = torch.where(is_real, both[:, :m].square().sum(1), -1.0).argsort(1, descending=True)[:, None, :n]
    both = both.gather(2, order.expand(-1, m + n, -1))
    return both[:, :m], both[:, m:]


def _negligible(like: Tensor) -> float:
    """The square of a column's length."""
    return (torch.finfo(like.dtype).eps / 8) ** 2


def _skew(columns: Tensor) -> tuple[Tensor, Tensor]:
    """The columns' products; and for each pair its cosine, as a multiple of what rounding explains."""
    products, rounding = columns.mT @ columns, torch.finfo(columns.dtype).eps * (4 + columns.shape[1] ** 0.5)
    squares = products.diagonal(dim1=1, dim2=2)
    lengths = torch.where(squares > _negligible(columns), squares.sqrt(), torch.inf)
    return products, products.triu(1).abs() / (rounding * lengths[:, None] * lengths[..., None])


def _turned_at_once(both: Tensor, m: int) -> Tensor:
    """Each round turns every pair as if it were the only one, and makes the sum of these turns orthogonal."""
    n, straggler = both.shape[2], Straggler(both)
    eye = torch.eye(n, dtype=both.dtype, device=both.device)
    # Columns that are all nearly parallel would take a round for each bit.
    both = both @ torch.linalg.qr(both[:, :m].mT, mode="complete" if m < n else "reduced").Q
    for _ in range(_MOST_ROUNDS_AT_ONCE):
        products, skew = _skew(both[:, :m])
        turning = (skew > 1).flatten(1).any(1)
        if not straggler.may_be_among(turning):
            break
        squares = products.diagonal(dim1=1, dim2=2)[:, None]
        angles = 0.5 * (2 * products / (squares - squares.mT)).atan()
        angles = torch.where(turning[:, None, None] & (skew > 0.25), angles, 0.0)
        turn = eye + angles - angles.mT
        for _ in range(2):  # one pass would lose orthogonality
            factor = torch.linalg.cholesky_ex(turn.mT @ turn).L
            turn = torch.linalg.solve_triangular(factor.mT, turn, upper=True, left=False)
        both = both @ turn
    return both


def _swept(both: Tensor, m: int) -> Tensor:
    """In any order of the columns, and with one of zeros added to an odd number."""
    both = torch.nn.functional.pad(both, (0, both.shape[2] % 2))
    size, half = both.shape[2], both.shape[2] // 2
    # Column k meets column half + k. All but the first then move on round a table, until each has met every other.
    table = [*range(1, half), *range(size - 1, half - 1, -1)]
    source = dict(zip(table, table[-1:] + table[:-1], strict=True))
    onward = constant([source.get(k, k) for k in range(size)], both.new_empty(0, dtype=torch.int64))
    straggler = Straggler(both)
    for step in range(_MOST_SWEEPS * (size - 1)):
        if step % (size - 1) == 0:
            turning = (_skew(both[:, :m])[1] > 1).flatten(1).any(1)
            straggler.post(turning)
        if not straggler.may_remain:
            break
        both = torch.where(turning[:, None, None], _rotated(both, m).index_select(2, onward), both)
    return both


def _rotated(both: Tensor, m: int) -> Tensor:
    """Make each column of the first half orthogonal, in its first m rows, to its partner in the second."""
    p, q = both.chunk(2, 2)
    first, second = both[:, :m].square().sum(1, keepdim=True).chunk(2, 2)
    overlap = (p[:, :m] * q[:, :m]).sum(1, keepdim=True)
    turns = (torch.minimum(first, second) > _negligible(both)) & (overlap != 0)
    ratio = (second - first) / (2 * overlap)
    tangent = torch.where(turns, 1 / (ratio + torch.copysign((1 + ratio * ratio).sqrt(), ratio)), 0.0)
    return torch.cat([p - tangent * q, q + tangent * p], 2) * (1 + tangent * tangent).rsqrt().repeat(1, 1, 2)
