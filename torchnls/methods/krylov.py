"""Linear solves that need only products. Vectors are `(problems, n)`, and each problem stops by itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.host import on_host

Product = Callable[[Tensor], Tensor]

_BASIS_ELEMENTS = 2**24
_STEPS_BETWEEN_READBACKS = 4
_SHORTEST_RESTART, _LONGEST_RESTART = 20, 1000


class Result(NamedTuple):
    x: Tensor
    solved: Tensor
    curved_down: Tensor  # a direction without positive curvature was met
    residual: Tensor | None = None  # b − Ax


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def _all_done(going: Tensor, step: int) -> bool:
    """A device is asked only every few steps. Those in between change nothing for a problem that has stopped."""
    return (on_host(going) or step % _STEPS_BETWEEN_READBACKS == 0) and not going.any()


def peak_of(vector: Tensor) -> Tensor:
    """To divide by."""
    peak = vector.detach().abs().amax(1, keepdim=True)
    return torch.where(peak > 0, peak, 1.0)


def conjugate_gradients(
    product: Product,
    b: Tensor,
    tolerance: Tensor | float,
    steps: int,
    precondition: Product | None = None,
    radius: Tensor | None = None,
) -> Result:
    """Ax = b, until the residual is `tolerance` times b. With a `radius` x stops there, as Steihaug does."""
    scale = peak_of(b)
    residual = b / scale
    radius = None if radius is None else radius / scale
    target = tolerance**2 * _dot(residual, residual)
    x, direction, previous = torch.zeros_like(b), torch.zeros_like(b), torch.ones_like(target)
    going = _dot(residual, residual) > target
    solved, curved_down = _dot(residual, residual) <= target, torch.zeros_like(going)
    for count in range(steps):
        if _all_done(going, count):
            break
        eased = residual if precondition is None else precondition(residual)
        agreement = _dot(residual, eased)
        direction = torch.where(going, eased + agreement / previous * direction, 0.0)
        image = product(direction)
        curvature = _dot(direction, image)
        down = going & ~(curvature > 0)
        step, stopped = torch.where(going & ~down, agreement / curvature, 0.0), down
        if radius is not None:
            edge = _to_the_edge(x / radius, direction) * radius
            stopped = down | (going & (step >= edge))
            step = torch.where(stopped, edge, step)
        x, residual = x + step * direction, residual - step * torch.where(going, image, 0.0)
        arrived = going & ~stopped & (_dot(residual, residual) <= target)
        solved, curved_down, going = solved | arrived, curved_down | down, going & ~stopped & ~arrived
        previous = torch.where(going, agreement, 1.0)
    return Result(x * scale, solved[:, 0], curved_down[:, 0], residual * scale)


def _to_the_edge(x: Tensor, direction: Tensor) -> Tensor:
    """The t ≥ 0 with ‖x + t · direction‖ = 1."""
    along, spare = _dot(x, direction), (1 - _dot(x, x)).clamp_min(0)
    return spare / (along + (along * along + _dot(direction, direction) * spare).sqrt())


def normal_equations(product: Product, transposed: Product, b: Tensor, tolerance: Tensor | float, steps: int) -> Result:
    """The shortest x that minimises ‖Ax − b‖, for any A. Slow, since it squares the condition number."""
    scale = peak_of(b)
    normal_b = transposed(b / scale)
    gain = peak_of(normal_b)
    result = conjugate_gradients(lambda v: transposed(product(v) / gain) / gain, normal_b / gain, tolerance, steps)
    return result._replace(x=result.x * (scale / gain))


def gmres(product: Product, b: Tensor, tolerance: Tensor | float, steps: int) -> Result:
    """Ax = b for a square A. It restarts when its basis has filled a fixed amount of memory."""
    scale = peak_of(b)
    b = b / scale
    target = tolerance * _dot(b, b).sqrt()
    restart = min(b.shape[1], max(_SHORTEST_RESTART, min(_BASIS_ELEMENTS // b.numel(), _LONGEST_RESTART)))
    x, residual, size = torch.zeros_like(b), b, _dot(b, b).sqrt()
    going = (size > target) & (steps > 0)
    left = torch.full_like(going, steps, dtype=torch.int64)  # a round that a problem sits out costs it nothing
    while going.any():
        change, used = _cycle(product, torch.where(going, residual, 0.0), target, left, restart)
        after = b - product(x + change)
        better = going & (_dot(after, after).sqrt() < size)
        x, residual = torch.where(better, x + change, x), torch.where(better, after, residual)
        before, size, left = size, _dot(residual, residual).sqrt(), left - used
        going = better & (size > target) & (size < 0.999 * before) & (left > 0)
    return Result(x * scale, (size <= target)[:, 0], torch.zeros_like(going[:, 0]))


def _cycle(product: Product, b: Tensor, target: Tensor, steps: Tensor, restart: int) -> tuple[Tensor, Tensor]:
    """The change of x; and how many products each problem has needed, with the one that checks it."""
    size = _dot(b, b).sqrt()
    going = size > target
    basis = (b / torch.where(going, size, 1.0))[:, None]
    columns = []
    # The residual is size/‖null‖, where `null` spans what the Hessenberg matrix cannot reach.
    null = torch.ones_like(size)
    used = 0
    while not used or (used < restart and not _all_done(going, used)):
        known = basis[:, : used + 1]
        image = torch.where(going, product(known[:, -1]), 0.0)
        column = torch.zeros_like(null)
        for _ in range(2):  # one pass of Gram–Schmidt would lose orthogonality
            overlap = (known @ image[..., None])[..., 0]
            image, column = image - (overlap[:, None] @ known)[:, 0], column + overlap
        peak = peak_of(image)
        below = peak * _dot(image / peak, image / peak).sqrt()
        columns.append((torch.cat([column, below], 1), going))
        null = torch.cat([null, torch.where(going, -_dot(null, column) / below, 0.0)], 1)
        used += 1
        going = going & (size > target * _dot(null, null).sqrt()) & (used < steps)
        basis = _with_row(basis, used, torch.where(going, image / below, 0.0))
    # A problem that had already stopped gets columns that change nothing.
    hessenberg = torch.stack(
        [torch.nn.functional.pad(column, (0, used + 1 - column.shape[1])) for column, _ in columns], 2
    )
    active = torch.cat([active for _, active in columns], 1)
    idle = torch.diag_embed(~active).to(b.dtype)
    q, triangle = torch.linalg.qr(torch.cat([hessenberg, idle], 1).nan_to_num(0.0, 0.0, 0.0))
    weights = torch.linalg.solve_triangular(triangle, (q[:, 0] * size)[..., None], upper=True)
    return (weights.mT @ basis[:, :used])[:, 0].nan_to_num(0.0, 0.0, 0.0), active.sum(1, keepdim=True) + 1


def _with_row(basis: Tensor, position: int, row: Tensor) -> Tensor:
    if torch.is_grad_enabled():
        return torch.cat([basis, row[:, None]], 1)
    if position == basis.shape[1]:
        basis = torch.cat([basis, torch.empty_like(basis)], 1)
    basis[:, position] = row
    return basis
