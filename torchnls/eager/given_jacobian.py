"""The user's Jacobian: an `(m, n)` matrix, or the pytree of blocks that `jacrev` would return."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..derivatives.compositions import Function
from ..problem.problem import Problem
from ..runtime.errors import ResidualError
from ..runtime.internals import pytree


def with_jacobian(problem: Problem, residual: Function, jacobian: Callable[..., Any]) -> Function:
    """A function of one problem that gives [J r], with zeros for the constraints' rows of J."""
    sizes = [math.prod(shape) for shape in problem.x_shapes]
    count = problem.objective.formula.constraints

    def evaluate(x: Tensor, *data: Tensor) -> Tensor:
        r = residual(x, *data)
        blocks = pytree.tree_leaves(jacobian(x, *data))
        matrix = _assemble(blocks, problem.x_shapes, sizes)
        if matrix is None or matrix.shape[0] != r.numel() - count:
            found = ", ".join(str(tuple(b.shape)) if isinstance(b, Tensor) else type(b).__name__ for b in blocks)
            raise ResidualError(
                f"jacobian must return a tensor of shape {(r.numel() - count, problem.n)}, residuals by "
                f"unknowns of one problem, or the blocks that torch.func.jacrev would; got {found}."
            )
        return torch.cat([torch.nn.functional.pad(matrix.to(r), (0, 0, 0, count)), r[:, None]], 1)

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
