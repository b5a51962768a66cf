"""Conjugate gradients with a block-Jacobi preconditioner, in torch operations."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..methods.krylov import Product, conjugate_gradients
from ..runtime import thresholds
from .direct import Solve
from .pattern import Family, Pattern, times


def inverse_root(blocks: Tensor) -> Tensor:
    """L⁻¹ for blocks L Lᵀ; NaN for one that is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(blocks)
    eye = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device).expand_as(blocks)
    return torch.where(failed[..., None, None] > 0, torch.nan, torch.linalg.solve_triangular(factor, eye, upper=False))


def shifted(family: Family, values: Tensor, shift: Tensor) -> Tensor:
    return family.blocks(values) + torch.diag_embed(family.part(shift))


def block_jacobi(families: Sequence[Family], blocks: Sequence[Tensor]) -> Product:
    inverses = [(root.mT @ root) for root in map(inverse_root, blocks)]

    def precondition(vectors: Tensor) -> Tensor:
        parts = [times(inverse, f.part(vectors)).flatten(1) for f, inverse in zip(families, inverses, strict=True)]
        return torch.cat(parts, 1)

    return precondition


def iterated(product: Product, precondition: Product, diagonal: Tensor) -> Solve:
    """In units that give the matrix a unit diagonal, so that the tolerance treats all unknowns alike."""
    units = diagonal.sqrt()

    def solve(b: Tensor, tolerance: float) -> Tensor:
        columns = []
        for side in b.unbind(1):
            result = conjugate_gradients(
                lambda v: product(v / units) / units,
                side / units,
                max(tolerance, thresholds.KRYLOV_RESIDUAL(torch.finfo(b.dtype).eps)),
                4 * b.shape[2] + 100,
                lambda v: precondition(v * units) * units,
            )
            stuck = result.curved_down & ~result.x.any(1)
            columns.append(torch.where(stuck[:, None], torch.nan, result.x / units))
        return torch.stack(columns, 1)

    return solve


class Iterative:
    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    def factor(self, values: Tensor, shift: Tensor) -> Solve:
        pattern = self._pattern
        precondition = block_jacobi(pattern.families, [shifted(family, values, shift) for family in pattern.families])
        return iterated(
            lambda v: pattern.product(values, v) + shift * v, precondition, pattern.diagonal(values) + shift
        )
