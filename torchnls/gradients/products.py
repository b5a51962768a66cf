"""The inverse of a large operator, applied without a matrix, as a step that autograd can go through."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..methods.krylov import Product, Result, conjugate_gradients, gmres, normal_equations
from ..runtime import thresholds
from ..runtime.environment import FullPrecision
from ..runtime.errors import warn

_UNSOLVED = (
    "The backward's iterative solve did not converge for some problems, so their gradients are approximate. "
    "The Hessian or Jacobian at the solution is singular or very ill-conditioned."
)


class _Linear(torch.autograd.Function):
    """A linear map, given with its transpose."""

    @staticmethod
    def forward(vector: Tensor, apply: Product, transposed: Product) -> Tensor:
        return apply(vector)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.maps = inputs[1:]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None, None]:
        return None if gradient is None else _Linear.apply(gradient, *ctx.maps[::-1]), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Linear.apply(tangent, *ctx.maps)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], vector: Tensor, *maps: Product) -> tuple[Tensor, int]:
        return torch.stack([_Linear.apply(one, *maps) for one in vector.unbind(in_dims[0])]), 0


def linear_map(vector: Tensor, apply: Product, transposed: Product) -> Tensor:
    """`apply(vector)`, which need not be made of differentiable operations."""
    return _Linear.apply(vector, apply, transposed)


class IterativeInverse(NamedTuple):
    """Of the operator `product`, which maps `columns` numbers to `rows`. It is symmetric without `transposed`."""

    product: Product
    transposed: Product | None
    rows: int
    columns: int
    precondition: Product | None = None

    def apply(self, vector: Tensor) -> Tensor:
        back = self.transposed or self.product
        return linear_map(
            vector,
            self._solver(self.product, back, self.columns),
            self._solver(back, self.product, self.rows),
        )

    def _solver(self, product: Product, transposed: Product, size: int) -> Product:
        def solve(b: Tensor) -> Tensor:
            finite = b.isfinite().all(1, keepdim=True)
            b = torch.where(finite, b, 0.0)
            x = b.new_zeros(len(b), size)
            if b.any():
                with torch.no_grad(), FullPrecision():
                    x = self._solved(product, transposed, b)
            return torch.where(finite, x, torch.nan)

        return solve

    def _solved(self, product: Product, transposed: Product, b: Tensor) -> Tensor:
        eps, steps = torch.finfo(b.dtype).eps, 10 * max(self.rows, self.columns) + 100
        attempts: list[Callable[[Tensor], Result]] = []
        if self.transposed is None:
            attempts.append(
                lambda b: conjugate_gradients(product, b, thresholds.KRYLOV_RESIDUAL(eps), steps, self.precondition)
            )
        elif self.rows == self.columns:
            attempts.append(lambda b: gmres(product, b, thresholds.KRYLOV_RESIDUAL(eps), steps))
        # This one gives the minimum-norm answer where the others have none.
        attempts.append(lambda b: normal_equations(product, transposed, b, thresholds.KRYLOV_RESIDUAL(eps), steps))
        x, lowest = None, b.new_full((len(b),), torch.inf)
        pending = torch.ones_like(lowest, dtype=torch.bool)
        for attempt in attempts:
            result = attempt(b * pending[:, None])
            error = (product(result.x) - b).norm(dim=1) / b.norm(dim=1).clamp_min(torch.finfo(b.dtype).tiny)
            good = (error <= thresholds.PLAUSIBLE_ERROR(eps)) | (result.solved & (attempt is attempts[-1]))
            better = pending & (good | (error < lowest))
            x = torch.where(better[:, None], result.x, 0.0 if x is None else x)
            lowest, pending = torch.where(better, error, lowest), pending & ~good
            if not pending.any():
                break
        else:
            warn(_UNSOLVED)
        assert x is not None
        return x
