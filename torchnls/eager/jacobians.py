"""Ways to get r and J for one problem. Each returns `(r, J)` with shapes `(m,)` and `(m, n)`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..problem.mapping import PerProblem
from ..problem.problem import Problem
from ..runtime.errors import ResidualError
from ..runtime.wrappers import as_variable

Residual = Callable[..., Tensor]


def _twice(residual: Residual) -> PerProblem:
    def with_value(x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        r = residual(x, *data)
        return r, r

    return with_value


def forward(residual: Residual) -> PerProblem:
    jacobian = torch.func.jacfwd(_twice(residual), has_aux=True)
    return lambda *inputs: jacobian(*inputs)[::-1]


def reverse(residual: Residual, rows_at_once: int | None) -> PerProblem:
    jacobian = torch.func.jacrev(_twice(residual), has_aux=True, chunk_size=rows_at_once)
    return lambda *inputs: jacobian(*inputs)[::-1]


def reverse_twice(residual: Residual) -> PerProblem:
    """n passes for a tall J where forward mode is missing, by differentiating the linear map w ↦ Jᵀw."""

    def evaluate(x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        r, pull, *_ = torch.func.vjp(lambda at: residual(at, *data), x)
        return r, torch.func.jacrev(lambda w: pull(w)[0])(torch.zeros_like(r)).T

    return evaluate


def agrees_with_backward(residual: Residual, jacobian: Tensor, x: Tensor, *data: Tensor) -> bool:
    """Whether a Jacobian gives the Jᵀw that one plain backward pass does."""
    w = _weights_for(jacobian)
    with torch.enable_grad():
        x = as_variable(x)
        return _is_product(by_rows((residual(x, *data) * w).sum()[None], x)[0], w, jacobian)


def _weights_for(rows: Tensor) -> Tensor:
    return torch.arange(len(rows), device=rows.device).to(rows.dtype).sin() + 2


def _is_product(pulled: Tensor, w: Tensor, jacobian: Tensor) -> bool:
    error = (w @ jacobian - pulled).abs()
    allowed = torch.finfo(w.dtype).eps ** 0.5 * (w @ jacobian.abs())
    return not (error > allowed + allowed.max() * 1e-3).any()


def plain_autograd(residual: Residual) -> PerProblem:
    """Needs nothing of the function but that `backward` works on it."""

    def evaluate(x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        connected = torch.is_grad_enabled()
        with torch.enable_grad():
            x = x if connected and x.requires_grad else as_variable(x)
            r = residual(x, *data)
            if r.numel() == 0:
                return r.detach(), x.new_zeros(0, x.numel())
            jacobian = _by_columns(r, x) if r.numel() > 2 * x.numel() and not connected else None
            return r if connected else r.detach(), by_rows(r, x, connected) if jacobian is None else jacobian

    return evaluate


def by_rows(output: Tensor, x: Tensor, connected: bool = False) -> Tensor:
    if not output.requires_grad:
        return x.new_zeros(output.numel(), x.numel())
    rows = [
        torch.autograd.grad(entry, x, retain_graph=True, create_graph=connected, materialize_grads=True)[0]
        for entry in output
    ]
    return torch.stack(rows)


def _by_columns(r: Tensor, x: Tensor) -> Tensor | None:
    """As `reverse_twice`; None where that does not work."""
    w = as_variable(_weights_for(r))
    try:
        (pulled,) = torch.autograd.grad(r, x, w, create_graph=True)
        jacobian = by_rows(pulled, w).T
    except RuntimeError:
        return None
    # A custom backward can drop terms without a word when it is itself differentiated.
    return jacobian if _is_product(pulled, w, jacobian) else None


def given(problem: Problem, residual: Residual, jacobian: Callable[..., Any], constraints: Residual) -> PerProblem:
    """The user's Jacobian: an `(m, n)` matrix, or the pytree of blocks that `jacrev` would return."""
    sizes = [math.prod(shape) for shape in problem.x_shapes]
    count = problem.objective.formula.constraints

    def evaluate(x: Tensor, *data: Tensor) -> tuple[Tensor, Tensor]:
        r = residual(x, *data)
        blocks = pytree.tree_leaves(jacobian(x, *data))
        matrix = _assemble(blocks, problem.x_shapes, sizes)
        if matrix is None or matrix.shape[0] != r.numel() - count:
            found = ", ".join(str(tuple(b.shape)) if isinstance(b, Tensor) else type(b).__name__ for b in blocks)
            raise ResidualError(
                f"jacobian must return a tensor of shape {(r.numel() - count, problem.n)}, residuals by "
                f"unknowns of one problem, or the blocks that torch.func.jacrev would; got {found}."
            )
        if count:
            return r, torch.cat([matrix.to(r), torch.func.jacrev(constraints)(x, *data).to(r)])
        return r, matrix.to(r)

    return evaluate


def _assemble(blocks: list[Any], shapes: Sequence[torch.Size], sizes: list[int]) -> Tensor | None:
    if not blocks or not all(isinstance(block, Tensor) for block in blocks):
        return None
    if len(blocks) == 1 and blocks[0].shape[-1:] == (sum(sizes),):
        shapes, sizes = [torch.Size([sum(sizes)])], [sum(sizes)]
    if len(blocks) % len(shapes):
        return None
    bands = []
    for start in range(0, len(blocks), len(shapes)):
        band = []
        for block, shape, size in zip(blocks[start:], shapes, sizes, strict=False):
            if block.shape[block.ndim - len(shape) :] != shape:
                return None
            matrix = block.reshape(-1, size)
            if matrix.is_complex():
                matrix = torch.stack([matrix.real, matrix.imag], dim=1).reshape(-1, size)
            band.append(matrix)
        if len({matrix.shape[0] for matrix in band}) > 1:
            return None
        bands.append(torch.cat(band, dim=1))
    return torch.cat(bands)
